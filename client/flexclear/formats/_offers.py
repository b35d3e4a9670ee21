"""Generators' offers and ramp rates from a side table, for networks that come without them."""

from collections import defaultdict
from collections.abc import Container

from flexclear.formats._cells import key, to_id
from flexclear.formats._imported import Log, quoted, some
from flexclear.formats._options import TableSource
from flexclear.formats._sheets import HEADER_ROWS, open_sheet
from flexclear.formats._table import Row, Table
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Generator
from flexclear.v1.request_pb2 import ClearRequest

_KEYS = ("id", "bus", "machine")
_TERMS = ("cost_constant", "cost_linear", "cost_quadratic")
_RAMPS = ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute")
_COMMITMENT = ("startup_cost", "min_up_minutes", "min_down_minutes")
_NUMBERS = (*_TERMS, "ramp_mw_per_minute", *_RAMPS, *_COMMITMENT)


def complete_offers(request: ClearRequest, log: Log) -> None:
    """Apply `--offers`, and name the generators that then still run for free."""
    if log.options.offers is not None:
        _read_offers(request, log.options.offers, log)
    offered = {offer.resource_id for offer in request.bids.energy_offers}
    free = [unit.id for unit in request.case.generators if unit.id not in offered]
    log.note_each("No offer, so no cost (see --offers), for generators", free)


def _read_offers(request: ClearRequest, source: TableSource, log: Log) -> None:
    table = _open(source, log)
    units = {unit.id: unit for unit in request.case.generators}
    rows: dict[str, list[Row]] = defaultdict(list)
    column = "machine" if "machine" in table else "id"
    known, idle = units.keys() | log.idle_units, []
    for row in table:
        unit_id = _unit_id(row, column, known)
        if unit_id in units:
            rows[unit_id].append(row)
            if fuel := row.read("fuel", to_id):
                log.fuels[unit_id] = fuel
        elif unit_id in log.idle_units:
            idle.append(unit_id)
        elif unit_id:
            cause = f"{quoted(unit_id)} is no generator; there are {some(list(units))}"
            row.fault(column, cause)
    log.note_each(f"{table.place}: left out the rows of generators that are out of service", idle)
    offers = request.bids.energy_offers
    positions = {offer.resource_id: index for index, offer in enumerate(offers)}
    for unit_id, own in rows.items():
        numbers = _numbers(own)
        _set_unit(units[unit_id], numbers)
        if (cost := _cost(own, numbers)) is not None:
            offer = offers[positions[unit_id]] if unit_id in positions else offers.add()
            offer.Clear()
            offer.resource_id = unit_id
            offer.cost.CopyFrom(cost)
            index = positions.get(unit_id, len(offers) - 1)
            log.places[f"bids.energy_offers[{index}]"] = own[0].place
    log.check()


def _open(source: TableSource, log: Log) -> Table:
    columns = (*_KEYS, *_NUMBERS, "up_to_mw", "price", "fuel")
    sheet = open_sheet(source, "offers", columns, log)
    by_machine = any("machine" in map(key, cells) for _, cells in sheet.lines[:HEADER_ROWS])
    required = ("bus", "machine") if by_machine else ("id",)
    table = Table(sheet, log, required, columns, labels=(*_KEYS, "fuel"))
    if table.complete and not len(table):
        log.fault(table.place, "lists no generator")
    return table


def _unit_id(row: Row, column: str, units: Container[str]) -> str:
    """A PSS/E generator may be given by its bus and machine id, which PSS/E itself calls `ID`."""
    name = row.id(column)
    if name and "bus" in row.table and (column == "machine" or name not in units):
        return f"G{row.id('bus')}_{name}"
    return name


def _numbers(rows: list[Row]) -> dict[str, float]:
    """What a unit's rows state once, or alike."""
    numbers: dict[str, float] = {}
    for row in rows:
        for column in _NUMBERS:
            value = row.optional(column)
            if value is not None and numbers.setdefault(column, value) != value:
                row.fault(column, f"differs from an earlier row of this unit, {numbers[column]:g}")
            elif value is not None and value < 0 and column not in _TERMS:
                row.fault(column, f"must be at least 0, not {value:g}")
    return numbers


def _set_unit(unit: Generator, numbers: dict[str, float]) -> None:
    for name in _RAMPS:
        if (rate := numbers.get(name, numbers.get("ramp_mw_per_minute"))) is not None:
            setattr(unit, name, rate)
    for name in _COMMITMENT:
        if name in numbers:
            setattr(unit.commitment, name, numbers[name])


def _cost(rows: list[Row], numbers: dict[str, float]) -> Curve | None:
    """None if the rows state no cost, so that the source's own offer stays."""
    terms = {name.removeprefix("cost_"): numbers[name] for name in _TERMS if name in numbers}
    cost = Curve(**terms)  # type: ignore[arg-type]
    blocks = [row for row in rows if not (row.is_blank("price") and row.is_blank("up_to_mw"))]
    if blocks and terms.keys() - {"constant"}:
        blocks[0].fault("price", "does not mix with cost_linear and cost_quadratic")
    elif len(blocks) == 1 and blocks[0].is_blank("up_to_mw"):
        cost.linear = blocks[0].number("price")
    else:
        for up_to_mw, price in sorted((r.number("up_to_mw"), r.number("price")) for r in blocks):
            cost.blocks.add(up_to_mw=up_to_mw, price=price)
    return cost if terms or blocks else None
