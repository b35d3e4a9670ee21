"""Stores in the tests' own process, and clearings to put in them."""

import time
from contextlib import closing, contextmanager
from unittest import mock

from flexclear.v1 import policy_pb2
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE, STATUS_OPTIMAL, Clearing
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.jobs.job import PeriodRecord, Record
from flexclear_server.service.policies.in_force import (
    in_force,
    now_us,
)
from flexclear_server.service.store import Store, Submission

DAY_US = 86_400 * 10**6


@contextmanager
def opened(url):
    store = Store(url)
    with closing(store.database):
        yield store


def clock_ahead(days):
    real = time.time_ns
    return mock.patch("time.time_ns", lambda: real() + round(days * DAY_US * 1000))


def record(message="", start_us=None, periods=1):
    policy = policy_pb2.Policy()
    if start_us:
        policy.start_time.FromMicroseconds(start_us)
        policy.end_time.FromMicroseconds(start_us + DAY_US)
    summary = Clearing(status=STATUS_OPTIMAL if periods else STATUS_INFEASIBLE, message=message)
    return Record(
        summary.SerializeToString(), [PeriodRecord(b"awards", policy.SerializeToString())] * periods
    )


def commit(store, ticket, result):
    return store.commit(ticket, Submission(ClearRequest(), b"", "ems", now_us()), result)[0]


def put(store, market_id, age_days=0, **options):
    with clock_ahead(-age_days):
        ticket = store.tickets.admit(market_id, "", b"digest", now_us())
        commit(store, ticket, record(**options))
    return ticket.clearing_id


def published(store):
    return store.publications.read(now_us())[1]


def followed(store, market_id):
    return in_force(published(store)[market_id], now_us()).horizon
