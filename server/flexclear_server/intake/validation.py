"""The gate: a request becomes a `Market`, or is refused with every fault that can be seen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.intake.bids import check_bids
from flexclear_server.intake.checks import MAX_MINUTES, Place
from flexclear_server.intake.grid import check_grid, read_grid
from flexclear_server.intake.limits import size_faults
from flexclear_server.intake.links import check_link
from flexclear_server.intake.option_checks import check_options
from flexclear_server.intake.products import check_product
from flexclear_server.intake.reading import read_market
from flexclear_server.intake.sources import check_portfolios, check_ver, check_zones
from flexclear_server.intake.units import check_generator, check_live_storage, check_storage
from flexclear_server.intake.working_unit import WorkingUnit
from flexclear_server.market.awards import Awards
from flexclear_server.market.grid import Grid
from flexclear_server.market.market import Market, Mode
from flexclear_server.market.network import SingularNetworkError
from flexclear_server.market.security import find_extremes, find_violations

# In seconds since 1970: from year 1 up to a year before protobuf's last.
_EARLIEST, _LATEST = -62_135_596_800, 253_370_764_800


def request_faults(request: ClearRequest) -> list[Fault]:
    try:
        working_market(request)
    except InvalidInputError as error:
        return list(error.faults)
    return []


def validated_market(request: ClearRequest) -> Market:
    market = _sound_market(request)
    _require_clearable(market, WorkingUnit())
    return market


def working_market(request: ClearRequest) -> tuple[Market, WorkingUnit]:
    """`validated_market`, in the unit in which it is to be cleared."""
    market = _sound_market(request)
    if (unit := WorkingUnit.of(market)) != WorkingUnit():
        scaled = unit.from_mw(request)
        scaled.case.base_mva = (request.case.base_mva or 100) * unit.per_mw
        market = read_market(scaled, read_grid(scaled))
    _require_clearable(market, unit)
    return market, unit


def _sound_market(request: ClearRequest) -> Market:
    if faults := size_faults(request):
        raise InvalidInputError(faults)
    case = Place(faults, request.case, "case")
    check_grid(case)
    grid = None if faults else _sound_grid(request, faults)
    _check_horizon(case)
    _check_participants(case, request, grid)
    check_bids(Place(faults, request.bids, "bids"), request.case)
    check_options(Place(faults, request.options, "options"), request)
    for field in ("market_id", "request_id"):
        Place(faults, request, "").short(field)
    faults += _unknown_fields(request, "request")
    if grid is None or faults:
        raise InvalidInputError(faults)
    return read_market(request, grid)


def _require_clearable(market: Market, unit: WorkingUnit) -> None:
    if faults := [*_participation_faults(market), *_given_dispatch_faults(market, unit)]:
        raise InvalidInputError(faults)


def _check_horizon(case: Place) -> None:
    case.number_or_default("periods", 1)
    case.number_or_default("interval_minutes", 1e-3, MAX_MINUTES)
    case.number_or_default("response_minutes", 1e-3, MAX_MINUTES)
    start = case.message.start_time
    end_seconds = start.seconds + max(1, case.message.periods) * 60 * MAX_MINUTES
    if not (start.seconds >= _EARLIEST and end_seconds <= _LATEST and 0 <= start.nanos < 1e9):
        case.fault("start_time", "is not a valid time")


def _check_participants(case: Place, request: ClearRequest, grid: Grid | None) -> None:
    """Without a sound `grid` there are no islands, so nothing is checked against them."""
    periods, buses = max(1, request.case.periods), {bus.id for bus in request.case.buses}
    resources: set[str] = set()
    for field, noun, check in (
        ("generators", "generator", check_generator),
        ("storage", "storage", check_storage),
        ("vers", "VER", check_ver),
    ):
        for resource in case.each(field, noun, taken=resources):
            resource.known("bus", "bus", buses)
            check(resource, periods)
            if field == "storage" and request.market_id:
                check_live_storage(resource)
    for load in case.each("loads", "load"):
        load.known("bus", "bus", buses)
        load.series("demand_mw", periods)
    for link in case.each("dc_links", "DC link"):
        check_link(link, buses, periods)
    units = {unit.id for each in (request.case.generators, request.case.storage) for unit in each}
    for product in case.each("reserve_products", "reserve product"):
        check_product(product, units, periods)
    islands = dict(zip(grid.bus_ids, grid.network.island.tolist(), strict=True)) if grid else {}
    check_portfolios(case, resources, islands)
    check_zones(case, {bid.load_id for bid in request.bids.demand_bids}, islands)


def _sound_grid(request: ClearRequest, faults: list[Fault]) -> Grid | None:
    try:
        grid = read_grid(request)
    except SingularNetworkError:
        negative = [line.id for line in request.case.lines if line.reactance_pu < 0]
        problem = f"negative reactances cancel others, so flows are undefined; see {negative[:20]}"
        faults.append(Fault("case.lines", problem))
        return None
    for index, contingency in enumerate(request.case.contingencies):
        if index < len(grid.outages) and grid.network.splits_without(grid.outages[index]):
            problem = f"losing {', '.join(contingency.line_ids)} splits the network"
            field = f"case.contingencies[{index}].line_ids"
            faults.append(Fault(field, f"contingency {contingency.id!r}: {problem}"))
    return grid


def _unknown_fields(message: Message, path: str) -> list[Fault]:
    """Fields from a newer client, which asks for something that this server cannot do."""
    known = type(message)()
    known.CopyFrom(message)
    known.DiscardUnknownFields()
    if known.ByteSize() == message.ByteSize():
        return []
    unknown = UnknownFieldSet(message)
    numbers = sorted({unknown[index].field_number for index in range(len(unknown))})
    faults = [Fault(path, f"this server knows no field number {number}") for number in numbers]
    prefix = "" if isinstance(message, ClearRequest) else f"{path}."
    for field, value in message.ListFields():
        if isinstance(value, Message):
            faults += _unknown_fields(value, prefix + field.name)
        elif field.message_type is not None:
            for index, item in enumerate(value):
                faults += _unknown_fields(item, f"{prefix}{field.name}[{index}]")
    return faults


def _participation_faults(market: Market) -> Iterator[Fault]:
    weight = market.units.participation
    if not market.policy.fixed_gain or weight is None:
        return
    for island in np.intersect1d(market.sources.island, market.unit_island):
        units = np.flatnonzero(market.unit_island == island)
        if not weight[units].any():
            names = ", ".join(repr(market.units.ids[unit]) for unit in units[:20])
            problem = f"is zero for every unit of an island with VERs: {names}"
            yield Fault("case.generators.participation", problem)


def _given_dispatch_faults(market: Market, unit: WorkingUnit) -> Iterator[Fault]:
    if market.given_dispatch is not None:
        awards = Awards.without_ranges(market, market.given_dispatch)
        plain = replace(market, mode=Mode.DISPATCH_ONLY)
        for violation in find_violations(plain, awards, find_extremes(plain, awards)):
            yield Fault("options.given_dispatch", unit.to_mw(violation).description)
