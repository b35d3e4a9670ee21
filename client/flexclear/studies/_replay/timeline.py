"""What was known before each interval, and what then happened."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from google.protobuf.message import Message

from flexclear._shared.defaults import interval_minutes_of
from flexclear.faults import Fault, InvalidInputError
from flexclear.formats import ImportOptions, RtsGmlc
from flexclear.studies._replay.power_flow import Floats
from flexclear.studies._running import copied
from flexclear.v1.case_pb2 import Bus, Case
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

# $/MWh. A replay has to get through every interval, so no limit may be left without a price.
DEFAULT_PENALTIES = {
    "unserved_load_price": 10_000,
    "line_overload_price": 5_000,
    "over_generation_price": 1_000,
    "uncovered_low_forecast_price": 500,
    "uncovered_load_band_price": 500,
}
DEFAULT_SHORTAGE_PRICE = 1_000
_RTS_STEP_MINUTES = 5
# Policies run side by side, so they ask for the same interval at about the same time.
_FORECASTS_KEPT = 128


@dataclass(frozen=True)
class Timeline:
    # The market as it was known when an interval began: by that interval, and how many follow.
    known: Callable[[int, int], ClearRequest]
    # What the VERs could give: by interval, by sample within it, and by VER.
    output_mw: Floats
    # Likewise, what the load zones took.
    demand_mw: Floats
    options: Options
    interval_minutes: float
    start_time: datetime | None
    # Changes with any input that would change a result.
    fingerprint: str

    @property
    def intervals(self) -> int:
        return len(self.output_mw)

    def request(self, first: int, count: int = 1) -> ClearRequest:
        request = self.known(first, count)
        request.options.CopyFrom(self.options)
        for store in request.case.storage:
            store.ClearField("final_min_mwh")
            store.ClearField("cyclic")
            store.initial_mwh = min(max(store.initial_mwh, store.min_mwh), store.max_mwh)
        for product in request.case.reserve_products:
            product.shortage_price = product.shortage_price or DEFAULT_SHORTAGE_PRICE
        return request


def notes_on(case: Case) -> Iterator[str]:
    """What `Timeline.request` changes in this case."""
    if any(store.HasField("final_min_mwh") for store in case.storage):
        yield "Left out final_min_mwh, since no clearing of a replay sees the end."
    if any(store.cyclic for store in case.storage):
        yield "Cyclic stores begin with their initial_mwh, and may end at any level."
    if not all(product.shortage_price for product in case.reserve_products):
        yield f"Reserve without a shortage price gets {DEFAULT_SHORTAGE_PRICE:,} $ per MW and hour."


def from_request(request: ClearRequest, actual_mw: Floats) -> Timeline:
    """Each period of `request` is an interval, and its forecasts are taken as given.

    `actual_mw` is by interval, by sample within it, and by VER and then load zone.
    """
    minutes = interval_minutes_of(request.case)
    start_time = _start_time(request.case)

    def known(first: int, count: int) -> ClearRequest:
        part = copied(request)
        part.case.periods = count
        for _, series in varying_series(part):
            del series[first + count :]
            del series[:first]
        if start_time:
            part.case.start_time.FromDatetime(start_time + timedelta(minutes=first * minutes))
        return part

    return _timeline(known, actual_mw, request)


def from_rts(
    data: RtsGmlc, imports: ImportOptions, whole: ClearRequest, *, uncertain_load: bool = False
) -> Timeline:
    """`whole` is what the arguments give. Each interval is forecast anew, from its own past."""
    case = whole.case
    start_time = case.start_time.ToDatetime(UTC)
    interval = timedelta(minutes=case.interval_minutes)

    @functools.lru_cache(_FORECASTS_KEPT)
    def forecast(first: int, count: int) -> ClearRequest:
        moved = replace(imports, start_time=start_time + first * interval, periods=count)
        return data.request(moved, uncertain_load=uncertain_load).request

    def during_replay(frame: pd.DataFrame, what: str) -> Floats:
        end_time = start_time + case.periods * interval
        rows = frame[(frame.index >= start_time) & (frame.index < end_time)]
        shape = (case.periods, round(case.interval_minutes / _RTS_STEP_MINUTES), len(frame.columns))
        if len(rows) != shape[0] * shape[1]:
            cause = f"actual {what} does not cover the replay"
            raise InvalidInputError([Fault("--start-time", cause)])
        return rows.to_numpy(float).reshape(shape)

    wind, ver_ids = data.wind_actual_mw(), [ver.id for ver in case.vers]
    if absent := [ver for ver in ver_ids if ver not in wind]:
        raise InvalidInputError(Fault("FILE", f"has no actual output of {ver!r}") for ver in absent)
    actual_mw = during_replay(wind[ver_ids], "wind")
    if case.load_zones:
        areas = data.load_actual_mw()
        zone_mw = during_replay(areas, "load") @ _zone_shares(case, list(areas.columns))
        actual_mw = np.concatenate([actual_mw, zone_mw], axis=-1)
    return _timeline(lambda first, count: copied(forecast(first, count)), actual_mw, whole)


def varying_series(message: Message) -> Iterator[tuple[str, Any]]:
    """The name and values of each series in `message` that has one value a period.

    Every list of numbers or booleans in a request is a series, and so are its curves by period.
    """
    for field, value in message.ListFields():
        if field.message_type and not field.name.endswith("_by_period"):
            for part in value if field.is_repeated else [value]:
                yield from varying_series(part)
        elif field.is_repeated and field.type != field.TYPE_STRING and len(value) > 1:
            yield field.name, value


def _zone_shares(case: Case, areas: list[str]) -> Floats:
    """By area and zone: the share of the area's load that is in the zone."""
    area_of_bus = {bus.id: bus.area for bus in case.buses}
    zone_of_load = {
        load_id: index for index, zone in enumerate(case.load_zones) for load_id in zone.load_ids
    }
    # The last column holds the loads that are in no zone.
    mw = np.zeros((len(areas), len(case.load_zones) + 1))
    for load in case.loads:
        mw[areas.index(area_of_bus[load.bus]), zone_of_load.get(load.id, -1)] += load.demand_mw[0]
    return np.asarray(mw[:, :-1] / mw.sum(axis=1, keepdims=True))


def _timeline(
    known: Callable[[int, int], ClearRequest], actual_mw: Floats, whole: ClearRequest
) -> Timeline:
    case, options = whole.case, Options()
    options.CopyFrom(whole.options)
    if options.mode in (Options.MODE_RANGE_SEARCH, Options.MODE_RANGE_SEARCH_AT_BEST_COST):
        cause = "a replay needs penalty prices, which a range search cannot take"
        raise InvalidInputError([Fault("options.mode", cause)])
    given = {field.name for field, _ in options.penalties.ListFields()}
    for name in DEFAULT_PENALTIES.keys() - given:
        setattr(options.penalties, name, DEFAULT_PENALTIES[name])
    if not case.load_zones:
        options.penalties.ClearField("uncovered_load_band_price")
    output_mw, demand_mw = np.split(actual_mw, [len(case.vers)], axis=-1)
    minutes, fingerprint = interval_minutes_of(case), _fingerprint(whole, actual_mw)
    return Timeline(known, output_mw, demand_mw, options, minutes, _start_time(case), fingerprint)


def _fingerprint(whole: ClearRequest, actual_mw: Floats) -> str:
    """Leaves out the buses' areas and places, which change no result.

    The first release did not read those, and its checkpoints must still match.
    """
    request = copied(whole)
    for bus in request.case.buses:
        bus.CopyFrom(Bus(id=bus.id))
    content = request.SerializeToString(deterministic=True) + actual_mw.tobytes()
    return hashlib.sha256(content).hexdigest()


def _start_time(case: Case) -> datetime | None:
    return case.start_time.ToDatetime(UTC) if case.HasField("start_time") else None
