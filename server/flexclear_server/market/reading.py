"""Turns a request whose fields are sound into a `Market`."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from google.protobuf.message import Message

from flexclear.v1 import case_pb2
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.curves import FREE, Curve
from flexclear_server.market.market import (
    Dispatch,
    Grid,
    Loads,
    Market,
    Mode,
    PolicyKind,
    Storage,
    Switching,
    Units,
    Vers,
)
from flexclear_server.market.network import Network

SINGLE_OUTAGE_PREFIX = "out:"
PENALTY_KINDS = {
    "unserved_load_price": Violation.KIND_UNSERVED_LOAD,
    "over_generation_price": Violation.KIND_OVER_GENERATION,
    "line_overload_price": Violation.KIND_LINE_OVERLOAD,
    "uncovered_low_forecast_price": Violation.KIND_UNCOVERED_LOW_FORECAST,
}


def read_market(request: ClearRequest, grid: Grid) -> Market:
    case, options = request.case, request.options
    periods, interval_minutes = case.periods or 1, case.interval_minutes or 60
    buses = _positions(grid.bus_ids)
    offers = {offer.resource_id: Curve.of(offer.cost) for offer in request.bids.energy_offers}
    units = _units(case, periods, interval_minutes, buses, offers)
    vers = _vers(request, periods, buses, offers)
    loads = _loads(request, periods, buses)
    return Market(
        periods=periods,
        interval_minutes=interval_minutes,
        response_minutes=case.response_minutes or interval_minutes,
        grid=grid,
        units=units,
        storage=_storage(case, periods),
        vers=vers,
        loads=loads,
        mode=Mode(options.mode or Options.MODE_CO_OPTIMIZE),
        policy=PolicyKind(options.policy or Options.POLICY_SURROGATE),
        segments=(options.segments or 10) if options.objective == Options.OBJECTIVE_LP else None,
        symmetric_ranges=options.symmetric_ranges,
        ramp_between_redispatches=options.ramp_between_redispatches,
        given_dispatch=_given_dispatch(options, len(buses), units, vers, loads),
        penalties={
            PENALTY_KINDS[field.name]: price for field, price in options.penalties.ListFields()
        },
    )


def read_grid(request: ClearRequest) -> Grid:
    case, options = request.case, request.options
    bus_ids, line_ids = [bus.id for bus in case.buses], [line.id for line in case.lines]
    buses, lines = _positions(bus_ids), _positions(line_ids)
    table = np.array(
        [
            (
                buses[line.from_bus],
                buses[line.to_bus],
                line.reactance_pu * (line.tap_ratio or 1),
                line.phase_shift_degrees,
            )
            for line in case.lines
        ],
        float,
    )
    network = _network(len(bus_ids), case.base_mva or 100, table.tobytes())
    limit_mw = _optional(case.lines, "limit_mw", math.inf)
    emergency_mw = _optional(case.lines, "emergency_limit_mw", math.nan)
    outages = {c.id: np.array([lines[name] for name in c.line_ids]) for c in case.contingencies}
    skipped = []
    for line in range(len(line_ids)) if options.all_single_outages else ():
        if network.is_bridge[line]:
            skipped.append(line_ids[line])
        else:
            outages[SINGLE_OUTAGE_PREFIX + line_ids[line]] = np.array([line])
    return Grid(
        network=network,
        bus_ids=bus_ids,
        line_ids=line_ids,
        limit_mw=np.full_like(limit_mw, np.inf) if options.ignore_line_limits else limit_mw,
        emergency_limit_mw=np.where(np.isnan(emergency_mw), limit_mw, emergency_mw),
        outage_ids=list(outages),
        outages=list(outages.values()),
        skipped_outage_line_ids=skipped,
    )


# A market is cleared again and again on one network. The key is all that the factorisation
# depends on, so a changed network cannot meet a stale one.
@lru_cache(maxsize=4)
def _network(bus_count: int, base_mva: float, line_table: bytes) -> Network:
    from_bus, to_bus, reactance_pu, shift_degrees = np.frombuffer(line_table).reshape(-1, 4).T
    shift_mw = -base_mva * np.radians(shift_degrees) / reactance_pu
    return Network(bus_count, from_bus.astype(int), to_bus.astype(int), 1 / reactance_pu, shift_mw)


def _units(
    case: case_pb2.Case,
    periods: int,
    interval_minutes: float,
    buses: dict[str, int],
    offers: dict[str, Curve],
) -> Units:
    generators, stores = case.generators, case.storage
    units: list[case_pb2.Generator | case_pb2.Storage] = [*generators, *stores]
    lows = [g.min_mw_by_period or [g.min_mw] for g in generators]
    highs = [g.max_mw_by_period or [g.max_mw] for g in generators]
    online = [g.online or [True] for g in generators]
    initially_on = np.array(
        [not g.commitment.initially_off for g in generators] + [True] * len(stores), bool
    )
    initial_mw = np.r_[_optional(generators, "initial_mw", math.nan), np.full(len(stores), np.nan)]
    store_ramp = _optional(stores, "ramp_mw_per_minute", math.inf)
    participation = _optional(units, "participation", math.nan)
    return Units(
        ids=[unit.id for unit in units],
        bus=_indices(buses, (unit.bus for unit in units)),
        min_mw=_series([*lows, *([-s.max_charge_mw] for s in stores)], periods),
        max_mw=_series([*highs, *([s.max_discharge_mw] for s in stores)], periods),
        online=_series([*online, *([True] for _ in stores)], periods) > 0,
        initially_on=initially_on,
        initial_mw=np.where(initially_on, initial_mw, 0),
        ramp_mw_per_minute=np.array(
            [
                np.r_[_optional(generators, f"ramp_{way}_mw_per_minute", math.inf), store_ramp]
                for way in ("up", "down")
            ]
        ),
        participation=None if np.isnan(participation).all() else np.nan_to_num(participation),
        costs=[offers.get(unit.id, FREE) for unit in units],
        switching={
            index: _switching(generator.commitment, interval_minutes)
            for index, generator in enumerate(generators)
            if generator.HasField("commitment")
        },
    )


def _switching(commitment: case_pb2.Commitment, interval_minutes: float) -> Switching:
    def periods(minutes: float) -> int:
        return max(0, math.ceil(round(minutes / interval_minutes, 9)))

    due = commitment.min_down_minutes if commitment.initially_off else commitment.min_up_minutes
    known = commitment.HasField("initial_state_minutes")
    return Switching(
        startup_cost=commitment.startup_cost,
        min_up_periods=max(1, periods(commitment.min_up_minutes)),
        min_down_periods=max(1, periods(commitment.min_down_minutes)),
        held_periods=periods(due - commitment.initial_state_minutes) if known else 0,
    )


def _storage(case: case_pb2.Case, periods: int) -> Storage:
    stores = case.storage
    min_mwh = _series([[store.min_mwh] for store in stores], periods)
    min_mwh[-1] = np.maximum(min_mwh[-1], [store.final_min_mwh for store in stores])
    return Storage(
        units=len(case.generators) + np.arange(len(stores)),
        initial_mwh=np.array([store.initial_mwh for store in stores]),
        min_mwh=min_mwh,
        max_mwh=np.array([store.max_mwh for store in stores]),
        charge_efficiency=np.array([store.charge_efficiency or 1.0 for store in stores]),
        discharge_efficiency=np.array([store.discharge_efficiency or 1.0 for store in stores]),
    )


def _vers(
    request: ClearRequest, periods: int, buses: dict[str, int], offers: dict[str, Curve]
) -> Vers:
    vers = request.case.vers
    bids = request.bids.flexibility_bids
    down = {bid.ver_id: Curve.of(bid.down, -1) for bid in bids}
    up = {bid.ver_id: Curve.of(bid.up, -1) for bid in bids}
    return Vers(
        ids=[ver.id for ver in vers],
        bus=_indices(buses, (ver.bus for ver in vers)),
        forecast_mw=_series([ver.forecast_mw for ver in vers], periods),
        lower_mw=_series([ver.lower_mw for ver in vers], periods),
        upper_mw=_series([ver.upper_mw for ver in vers], periods),
        costs=[offers.get(ver.id, FREE) for ver in vers],
        range_costs=[way.get(ver.id, FREE) for way in (down, up) for ver in vers],
    )


def _loads(request: ClearRequest, periods: int, buses: dict[str, int]) -> Loads:
    loads = request.case.loads
    ids = [load.id for load in loads]
    position = _positions(ids)
    return Loads(
        ids=ids,
        bus=_indices(buses, (load.bus for load in loads)),
        demand_mw=_series([load.demand_mw for load in loads], periods),
        costs={
            position[bid.load_id]: Curve.of(bid.benefit, -1) for bid in request.bids.demand_bids
        },
    )


def _given_dispatch(
    options: Options, bus_count: int, units: Units, vers: Vers, loads: Loads
) -> Dispatch | None:
    if not options.given_dispatch:
        return None
    periods = len(loads.demand_mw)
    given = {entry.resource_id: entry.mw for entry in options.given_dispatch}
    output_mw = _series([given.pop(name) for name in units.ids], periods)
    schedule_mw = _series([given.pop(name) for name in vers.ids], periods)
    served_mw = loads.demand_mw.copy()
    served_mw[:, _indices(_positions(loads.ids), given)] = _series([*given.values()], periods)
    return Dispatch(output_mw, schedule_mw, served_mw, np.zeros((periods, bus_count)))


def _positions(ids: list[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(ids)}


def _indices(positions: dict[str, int], ids: Iterable[str]) -> Ints:
    return np.array([positions[name] for name in ids], np.intp)


def _optional(items: Iterable[Message], field: str, unset: float) -> Floats:
    return np.array([getattr(item, field) if item.HasField(field) else unset for item in items])


def _series(series: Sequence[Sequence[float]], periods: int) -> Floats:
    rows = [values[:] if len(values) == periods else [values[0]] * periods for values in series]
    return np.array(rows, float).reshape(-1, periods).T.copy()
