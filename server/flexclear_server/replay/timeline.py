"""What was known before each interval, and what then happened."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from flexclear.faults import Fault, InvalidInputError
from flexclear.formats import ImportOptions, RtsGmlc
from flexclear.studies._running import copied
from flexclear.v1.case_pb2 import Case
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.replay.power_flow import Floats

# $/MWh. A replay has to get through every interval, so no limit may be left without a price.
DEFAULT_PENALTIES = {
    "unserved_load_price": 10_000,
    "line_overload_price": 5_000,
    "over_generation_price": 1_000,
    "uncovered_low_forecast_price": 500,
}
_RTS_STEP_MINUTES = 5


@dataclass(frozen=True)
class Timeline:
    # The market as it was known when an interval began: by that interval, and how many follow.
    known: Callable[[int, int], ClearRequest]
    # What the VERs could give: by interval, by sample within it, and by VER.
    actual_mw: Floats
    options: Options
    interval_minutes: float
    start_time: datetime | None
    # Changes with any input that would change a result.
    fingerprint: str

    @property
    def intervals(self) -> int:
        return len(self.actual_mw)

    def request(self, first: int, count: int = 1) -> ClearRequest:
        request = self.known(first, count)
        request.options.CopyFrom(self.options)
        for store in request.case.storage:
            store.ClearField("final_min_mwh")
        return request


def from_request(request: ClearRequest, actual_mw: Floats) -> Timeline:
    """Each period of `request` is an interval, and its forecasts are taken as given."""
    minutes = request.case.interval_minutes or 60
    start_time = _start_time(request.case)

    def known(first: int, count: int) -> ClearRequest:
        part = copied(request)
        part.case.periods = count
        for _, series in varying_series(part.case):
            series[:] = series[first : first + count]
        if start_time:
            part.case.start_time.FromDatetime(start_time + timedelta(minutes=first * minutes))
        return part

    return _timeline(known, actual_mw, request)


def from_rts(data: RtsGmlc, imports: ImportOptions, whole: ClearRequest) -> Timeline:
    """`whole` is what `imports` give. Each interval's forecast is made anew, from its own past."""
    case = whole.case
    start_time = case.start_time.ToDatetime(UTC)
    interval = timedelta(minutes=case.interval_minutes)

    def known(first: int, count: int) -> ClearRequest:
        moved = replace(imports, start_time=start_time + first * interval, periods=count)
        return data.request(moved).request

    wind, ver_ids = data.wind_actual_mw(), [ver.id for ver in case.vers]
    if absent := [ver for ver in ver_ids if ver not in wind]:
        raise InvalidInputError(Fault("FILE", f"has no actual output of {ver!r}") for ver in absent)
    wind = wind[(wind.index >= start_time) & (wind.index < start_time + case.periods * interval)]
    shape = (case.periods, round(case.interval_minutes / _RTS_STEP_MINUTES), len(ver_ids))
    if len(wind) != shape[0] * shape[1]:
        raise InvalidInputError([Fault("--start-time", "actual wind does not cover the replay")])
    return _timeline(known, wind[ver_ids].to_numpy(float).reshape(shape), whole)


def varying_series(case: Case) -> Iterator[tuple[str, Any]]:
    """The name and values of each series that has one value a period."""
    for item in (*case.generators, *case.vers, *case.loads):
        for field, value in item.ListFields():
            if field.is_repeated and len(value) > 1:
                yield field.name, value


def _timeline(
    known: Callable[[int, int], ClearRequest], actual_mw: Floats, whole: ClearRequest
) -> Timeline:
    options = Options()
    options.CopyFrom(whole.options)
    if options.mode in (Options.MODE_RANGE_SEARCH, Options.MODE_RANGE_SEARCH_AT_BEST_COST):
        cause = "a replay needs penalty prices, which a range search cannot take"
        raise InvalidInputError([Fault("options.mode", cause)])
    given = {field.name for field, _ in options.penalties.ListFields()}
    for name in DEFAULT_PENALTIES.keys() - given:
        setattr(options.penalties, name, DEFAULT_PENALTIES[name])
    content = whole.SerializeToString(deterministic=True) + actual_mw.tobytes()
    minutes, start_time = whole.case.interval_minutes or 60, _start_time(whole.case)
    fingerprint = hashlib.sha256(content).hexdigest()
    return Timeline(known, actual_mw, options, minutes, start_time, fingerprint)


def _start_time(case: Case) -> datetime | None:
    return case.start_time.ToDatetime(UTC) if case.HasField("start_time") else None
