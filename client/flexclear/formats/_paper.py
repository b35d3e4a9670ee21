"""The 118-bus workbook of H. Ye, IEEE Trans. Power Systems, 2018, as its author published it."""

from collections import Counter
from collections.abc import Iterable

from flexclear.formats._cells import key
from flexclear.formats._imported import Log, quoted
from flexclear.formats._sheets import Sheet
from flexclear.formats._table import Row, Table
from flexclear.v1.request_pb2 import ClearRequest

_COLUMNS = {
    "linedata": ("from", "to", "x", "capacity"),
    "generator": ("bus", "min", "max", "a", "b", "c", "ru", "rd", "su", "min_on", "min_off"),
    "ver": ("bus", "forecasted", "maximal up", "Energy-IC", "a-up", "b-up", "a-dn", "b-dn"),
    "load": ("bus", "ratio"),
}
# Each as published, and spelt right.
_DOWN = ("maximul down", "maximal down")
_STATE = ("intial_state", "initial_state")
_OPTIONAL = {"generator": (*_STATE, "segment", "sd"), "ver": _DOWN}


def is_paper_workbook(titles: Iterable[str]) -> bool:
    return "linedata" in map(key, titles)


def from_paper_workbook(sheets: dict[str, Sheet], name: str, log: Log) -> ClearRequest:
    by_key = {key(title): sheet for title, sheet in sheets.items()}
    if missing := [title for title in _COLUMNS if title not in by_key]:
        log.refuse(name, f"has the paper's sheet of line data, but no sheet {', '.join(missing)}")
    log.note_each(f"{name}: left out sheets", [t for t in sheets if key(t) not in _COLUMNS])
    lines, units, vers, loads = (
        Table(by_key[title], log, columns, _OPTIONAL.get(title, ()), labels=("bus", "from", "to"))
        for title, columns in _COLUMNS.items()
    )
    if log.options.load_mw is None:
        log.fault("--load-mw", "is needed: this workbook gives each load as a share of the total")
    request = ClearRequest()
    case = request.case
    case.name = "modified IEEE 118-bus"
    for number, row in enumerate(lines, 1):
        log.places[f"case.lines[{number - 1}]"] = row.place
        case.lines.add(
            id=f"L{number}",
            from_bus=_bus(row, "from"),
            to_bus=_bus(row, "to"),
            reactance_pu=row.number("x"),
            limit_mw=row.number("capacity"),
        )
    buses = {bus for line in case.lines for bus in (line.from_bus, line.to_bus)}
    for bus in sorted(buses, key=lambda bus: (len(bus), bus)):
        case.buses.add(id=bus)
    for unit_id, row in _named("G", units, "case.generators"):
        _add_generator(request, unit_id, row)
    for ver_id, row in _named("VER", vers, "case.vers"):
        _add_ver(request, ver_id, row)
    for load_id, row in _named("D", loads, "case.loads"):
        demand_mw = row.number("ratio") * (log.options.load_mw or 0)
        case.loads.add(id=load_id, bus=_bus(row, "bus"), demand_mw=[demand_mw])
    log.note("Ramp rates are taken as MW per hour, times as hours, and reactances as on 100 MVA.")
    log.note("A cost is a·x² + b·x + c, and a flexibility bid is b·x − a·x².")
    log.note("All units are on unless --commit-units chooses among them.")
    log.note("Left out the columns sd and segment; --objective lp cuts curves into segments.")
    return request


def _named(prefix: str, table: Table, path: str) -> Iterable[tuple[str, Row]]:
    """Items are named after their bus, and numbered from the second at one bus."""
    seen: Counter[str] = Counter()
    for index, row in enumerate(table):
        table.log.places[f"{path}[{index}]"] = row.place
        bus = _bus(row, "bus")
        seen[bus] += 1
        yield prefix + bus + (f"_{seen[bus]}" if seen[bus] > 1 else ""), row


def _bus(row: Row, column: str) -> str:
    """There is no list of buses, so a slip would make a new one."""
    bus = row.id(column)
    if bus and not bus.isdecimal():
        row.fault(column, f"must be a bus number, not {quoted(bus)}")
    return bus


def _either(row: Row, spellings: tuple[str, str]) -> float:
    return row.number(spellings[spellings[0] not in row.table])


def _add_generator(request: ClearRequest, unit_id: str, row: Row) -> None:
    unit = request.case.generators.add(
        id=unit_id,
        bus=_bus(row, "bus"),
        min_mw=row.number("min"),
        max_mw=row.number("max"),
        ramp_up_mw_per_minute=row.number("ru") / 60,
        ramp_down_mw_per_minute=row.number("rd") / 60,
    )
    unit.commitment.startup_cost = row.number("su")
    unit.commitment.min_up_minutes = 60 * row.number("min_on")
    unit.commitment.min_down_minutes = 60 * row.number("min_off")
    hours_on = _either(row, _STATE)
    unit.commitment.initially_off = hours_on < 0
    unit.commitment.initial_state_minutes = 60 * abs(hours_on)
    cost = request.bids.energy_offers.add(resource_id=unit_id).cost
    cost.quadratic, cost.linear, cost.constant = map(row.number, "abc")


def _add_ver(request: ClearRequest, ver_id: str, row: Row) -> None:
    forecast_mw = row.number("forecasted")
    request.case.vers.add(
        id=ver_id,
        bus=_bus(row, "bus"),
        forecast_mw=[forecast_mw],
        lower_mw=[forecast_mw - _either(row, _DOWN)],
        upper_mw=[forecast_mw + row.number("maximal up")],
    )
    request.bids.energy_offers.add(resource_id=ver_id).cost.linear = row.number("Energy-IC")
    bid = request.bids.flexibility_bids.add(ver_id=ver_id)
    for curve, side in ((bid.up, "up"), (bid.down, "dn")):
        curve.linear, curve.quadratic = row.number(f"b-{side}"), 0 - row.number(f"a-{side}")
