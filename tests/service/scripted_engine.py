"""An engine that does what a request's `case.name` says, so that tests can hold or break a solve.

Its policy is simple: every VER may move over its whole band, and the units share that equally.
"""

import json
import os
import time
from pathlib import Path

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL, STATUS_RELAXED, Clearing, Progress


def warm_up():
    pass


def clear(request, *, time_limit_seconds, on_progress, cancelled, memory_limit_bytes, threads):
    script = json.loads(request.case.name)
    if "mark" in script:
        Path(script["mark"], str(os.getpid())).touch()
    started = time.monotonic()
    on_progress(Progress(stage=f"solving in {os.getpid()}"))
    if "raise" in script:
        raise ZeroDivisionError(script["raise"])
    ballast = b"x" * (script.get("use_mib", 0) * 2**20)
    while "until" in script and not Path(script["until"]).exists():
        time.sleep(0 if script.get("busy") else 0.01)
        if not script.get("deaf"):
            if cancelled():
                raise InterruptedError
            if time.monotonic() - started > time_limit_seconds:
                break
    del ballast
    if "real" in script:
        from flexclear_server import engine

        return engine.clear(request)
    clearing = Clearing(status=script.get("status", STATUS_OPTIMAL))
    clearing.message = json.dumps(
        {"pid": os.getpid(), "limit_seconds": time_limit_seconds, "threads": threads}
    )
    if clearing.status in (STATUS_OPTIMAL, STATUS_RELAXED):
        for index in range(request.case.periods or 1):
            policy = clearing.periods.add(index=index).policy
            policy.secure = clearing.status == STATUS_OPTIMAL
            _fill(policy, request, index)
    return clearing


def _fill(policy, request, index):
    case = request.case
    policy.market_id, policy.period, policy.periods = request.market_id, index, case.periods or 1
    if case.HasField("start_time"):
        length_us = round((case.interval_minutes or 60) * 60e6)
        policy.start_time.FromMicroseconds(case.start_time.ToMicroseconds() + index * length_us)
        policy.end_time.FromMicroseconds(policy.start_time.ToMicroseconds() + length_us)
    policy.generator_ids.extend(unit.id for unit in case.generators)
    policy.generator_mw.extend(unit.max_mw + index for unit in case.generators)
    for ver in case.vers:
        policy.ver_ids.append(ver.id)
        policy.scheduled_mw.append(ver.forecast_mw[0])
        policy.floor_mw.append(ver.lower_mw[0])
        policy.ceiling_mw.append(ver.upper_mw[0])
    units, vers = len(case.generators), len(case.vers)
    for row in range(units):
        policy.gain.row_index.extend([row] * 2 * vers)
        policy.gain.column_index.extend(range(2 * vers))
        policy.gain.values.extend([1 / units] * vers + [-1 / units] * vers)
