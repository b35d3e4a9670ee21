"""The gate: a request becomes a `Market`, or is refused with every fault that can be seen."""

from collections.abc import Iterator

import numpy as np
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.market.bid_checks import check_bids
from flexclear_server.market.case_checks import check_fleet, check_grid
from flexclear_server.market.checks import Place
from flexclear_server.market.limits import size_faults
from flexclear_server.market.market import Grid, Market, PolicyKind
from flexclear_server.market.network import SingularNetworkError
from flexclear_server.market.option_checks import check_options
from flexclear_server.market.reading import read_grid, read_market
from flexclear_server.market.security import Awards, find_extremes, find_violations


def request_faults(request: ClearRequest) -> list[Fault]:
    try:
        validated_market(request)
    except InvalidInputError as error:
        return list(error.faults)
    return []


def validated_market(request: ClearRequest) -> Market:
    if faults := size_faults(request):
        raise InvalidInputError(faults)
    case = Place(faults, request.case, "case")
    check_grid(case)
    grid = None if faults else _sound_grid(request, faults)
    check_fleet(case)
    check_bids(Place(faults, request.bids, "bids"), request.case)
    check_options(Place(faults, request.options, "options"), request)
    for field in ("market_id", "request_id"):
        Place(faults, request, "").short(field)
    faults += _unknown_fields(request, "request")
    if grid is None or faults:
        raise InvalidInputError(faults)

    market = read_market(request, grid)
    if faults := [*_participation_faults(market), *_given_dispatch_faults(market)]:
        raise InvalidInputError(faults)
    return market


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
    if market.policy is not PolicyKind.FIXED_PARTICIPATION or weight is None:
        return
    for island in np.intersect1d(market.column_island, market.unit_island):
        units = np.flatnonzero(market.unit_island == island)
        if not weight[units].any():
            names = ", ".join(repr(market.units.ids[unit]) for unit in units[:20])
            problem = f"is zero for every unit of an island with VERs: {names}"
            yield Fault("case.generators.participation", problem)


def _given_dispatch_faults(market: Market) -> Iterator[Fault]:
    if market.given_dispatch is not None:
        awards = Awards.without_ranges(market.given_dispatch)
        for violation in find_violations(market, awards, find_extremes(market, awards)):
            yield Fault("options.given_dispatch", violation.description)
