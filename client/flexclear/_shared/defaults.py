"""What the unset fields of a request stand for, which clients and servers must agree on."""

from flexclear.v1.case_pb2 import Case


def interval_minutes_of(case: Case) -> float:
    return case.interval_minutes or 60
