"""VERs for a network that has none: from a table, from its own units, or placed at random."""

import random
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flexclear.formats._by_period import ByPeriod
from flexclear.formats._cells import key
from flexclear.formats._files import read_bytes
from flexclear.formats._imported import Log, quoted, some
from flexclear.formats._sheets import csv_sheet, is_workbook, workbook_sheets
from flexclear.formats._table import Row, Table
from flexclear.v1.case_pb2 import Case, Generator, Ver
from flexclear.v1.request_pb2 import ClearRequest

_DEFAULT_BAND = 0.3
_REQUIRED = ("id", "bus", "forecast_mw")
_SERIES = ("forecast_mw", "lower_mw", "upper_mw")
_BIDS = [f"{curve}_{term}" for curve in ("cost", "up", "down") for term in ("linear", "quadratic")]


def add_vers(request: ClearRequest, log: Log) -> None:
    case, options, before = request.case, log.options, len(request.case.vers)
    if options.vers is not None:
        _from_table(request, Path(options.vers), log)
    if options.mark_vers:
        _from_generators(request, options.mark_vers, log)
    if options.ver_share is not None:
        _at_random(case, options.ver_share, log)
    new = case.vers[before:]
    banded = [ver.id for ver in new if _fill_bounds(ver, _band(log))]
    log.note_each(
        f"Bounds lie {_band(log):.0%} from the forecast (see --ver-band) for VERs", banded
    )
    bidders = {bid.ver_id for bid in request.bids.flexibility_bids}
    if options.ver_bid is None:
        silent = [ver.id for ver in new if ver.id not in bidders]
        log.note_each("No flexibility bid (see --ver-bid) for VERs", silent)
    else:
        silent = [ver.id for ver in case.vers if ver.id not in bidders]
        if not silent:
            log.fault("--ver-bid", "has no effect: there is no VER without a bid")
        for ver_id in silent:
            request.bids.flexibility_bids.add(ver_id=ver_id).up.linear = options.ver_bid
        log.note_each(f"An upward bid of {options.ver_bid:g} $/MW for VERs", silent)


def total_load_mw(case: Case, flag: str, log: Log) -> NDArray[np.float64]:
    """One total, or one for each period."""
    if len({len(load.demand_mw) for load in case.loads} - {1}) > 1:
        log.refuse(flag, "cannot be applied: the loads' series differ in length")
    total_mw = sum((np.array(load.demand_mw) for load in case.loads), np.zeros(1))
    if not total_mw.size or not 0 < total_mw.max() < np.inf:
        log.refuse(flag, "cannot be applied: the case has no finite load above 0")
    return total_mw


def _band(log: Log) -> float:
    return _DEFAULT_BAND if log.options.ver_band is None else log.options.ver_band


def _fill_bounds(ver: Ver, band: float) -> bool:
    missing = [(b, f) for b, f in ((ver.lower_mw, 1 - band), (ver.upper_mw, 1 + band)) if not b]
    for bound, factor in missing:
        bound[:] = [mw * factor for mw in ver.forecast_mw]
    return bool(missing)


def _from_table(request: ClearRequest, path: Path, log: Log) -> None:
    """A row for each VER, or for each VER and period."""
    table, case = _open(path, log), request.case
    buses = {bus.id for bus in case.buses}
    rows: dict[str, list[Row]] = defaultdict(list)
    for row in table:
        if ver_id := row.id("id"):
            rows[ver_id].append(row)
    if table.complete and not len(table):
        log.fault(table.place, "lists no VER")
    longest = max(map(len, rows.values()), default=1) if "period" in table else 1
    if longest > 1 and not case.periods:
        case.periods = longest
        log.note(f"The horizon is the {case.periods} periods of {table.place}.")
    for ver_id, own in rows.items():
        ver = case.vers.add(id=ver_id, bus=own[0].id("bus"))
        if ver.bus and ver.bus not in buses:
            own[0].fault("bus", f"VER {quoted(ver_id)} is at the unknown bus {quoted(ver.bus)}")
        series = ByPeriod(ver_id)
        for row in own:
            if row.id("bus") != ver.bus:
                row.fault("bus", f"differs from row {own[0].index} for VER {quoted(ver_id)}")
            series.add(row, required=len(own) > 1 and "period" in table)
        series.check_lone_row(case.periods)
        for name in _SERIES:
            values = series.values(name, table.to_number, required=name == "forecast_mw")
            getattr(ver, name)[:] = values
        log.places[f"case.vers[{len(case.vers) - 1}]"] = series.place
        _read_bids(request, ver_id, own, log)
    log.check()


def _open(path: Path, log: Log) -> Table:
    data = read_bytes(path, log)
    if is_workbook(data):
        sheets = {
            title: each
            for title, each in workbook_sheets(data, str(path), log).items()
            if each.lines
        }
        titles = [title for title in sheets if key(title) == "vers" or len(sheets) == 1]
        if len(titles) != 1:
            log.refuse(str(path), "must have a single sheet, or one named vers")
        sheet = sheets.pop(titles[0])
        log.note_each(f"{path}: left out sheets", list(sheets))
    else:
        sheet = csv_sheet(data, str(path), _REQUIRED, log)
    return Table(sheet, log, _REQUIRED, ("period", *_SERIES[1:], *_BIDS), labels=("id", "bus"))


def _read_bids(request: ClearRequest, ver_id: str, rows: list[Row], log: Log) -> None:
    curves: dict[str, dict[str, float]] = defaultdict(dict)
    for column in _BIDS:
        curve, term = column.split("_")
        for row in rows:
            value = row.optional(column)
            if value is not None and curves[curve].setdefault(term, value) != value:
                row.fault(column, f"differs from an earlier row; {quoted(ver_id)} has one bid")
    bids = request.bids
    if "cost" in curves:
        log.places[f"bids.energy_offers[{len(bids.energy_offers)}]"] = rows[0].place
        bids.energy_offers.add(resource_id=ver_id, cost=curves.pop("cost"))
    if curves:
        log.places[f"bids.flexibility_bids[{len(bids.flexibility_bids)}]"] = rows[0].place
        bids.flexibility_bids.add(ver_id=ver_id, **curves)


def _from_generators(request: ClearRequest, patterns: Sequence[str], log: Log) -> None:
    case, marked = request.case, set[str]()
    ids = {unit.id for unit in case.generators}
    for given in patterns:
        for pattern in [given] if given in ids else map(str.strip, given.split(",")):
            found = {pattern} & ids or {
                unit
                for unit in ids
                if fnmatchcase(unit.lower(), pattern.lower())
                or fnmatchcase(log.fuels.get(unit, unit).lower(), pattern.lower())
            }
            if not found:
                names = sorted(set(log.fuels.values())) or [unit.id for unit in case.generators]
                log.fault(
                    "--mark-vers",
                    f"{quoted(pattern)} is no generator's id or fuel; there are {some(names, 12)}",
                )
            marked |= found
    log.check()
    units = [unit for unit in case.generators if unit.id in marked]
    for unit in units:
        _add_as_ver(unit, case, log)
    log.note_each(
        "Made VERs of generators, with their cost but without minimum, ramp rate and commitment",
        [unit.id for unit in units],
    )
    _remove_generators(case, marked, log)


def _remove_generators(case: Case, ids: set[str], log: Log) -> None:
    """The others move up, and their places in the source with them."""
    kept = [index for index, unit in enumerate(case.generators) if unit.id not in ids]
    moved = {f"case.generators[{old}": f"case.generators[{new}" for new, old in enumerate(kept)}
    paths = [path for path in log.places if path.startswith("case.generators[")]
    for path, place in [(path, log.places.pop(path)) for path in paths]:
        item, _, field = path.partition("]")
        if item in moved:
            log.places[f"{moved[item]}]{field}"] = place
    for index in reversed(range(len(case.generators))):
        if case.generators[index].id in ids:
            del case.generators[index]


def _add_as_ver(unit: Generator, case: Case, log: Log) -> None:
    if unit.max_mw_by_period:
        forecast_mw = np.array(unit.max_mw_by_period)
        upper_mw = np.minimum(forecast_mw * (1 + _band(log)), np.maximum(forecast_mw, unit.max_mw))
        log.note("A marked unit's maximum by period is its forecast; its capacity caps the bounds.")
    else:
        upper_mw = np.array([unit.max_mw])
        forecast_mw = upper_mw / (1 + _band(log))
        log.note("A marked unit's fixed maximum is its upper bound, and sets its forecast.")
    online = np.array(unit.online or [True])
    if len({len(online), len(upper_mw)} - {1}) > 1:
        log.refuse("--mark-vers", f"the series of {quoted(unit.id)} differ in length")
    case.vers.add(
        id=unit.id, bus=unit.bus, forecast_mw=forecast_mw * online, upper_mw=upper_mw * online
    )


def _at_random(case: Case, share: float, log: Log) -> None:
    total_mw = np.maximum(share * total_load_mw(case, "--ver-share", log), 0)
    # Load shows where the network is built to carry power, and needs none of it to travel far.
    load_mw: dict[str, float] = defaultdict(float)
    for load in case.loads:
        load_mw[load.bus] += max(load.demand_mw)
    buses = [bus for bus, mw in load_mw.items() if mw > 0]
    count = log.options.ver_count or min(max(len(case.buses) // 20, 2), 100, len(buses))
    if count > len(buses):
        log.refuse("--ver-count", f"is more than the {len(buses):,} buses that have load")
    # `random()` is the one method whose sequence Python promises to keep.
    seed = log.options.seed or 0
    draw = random.Random(seed).random
    # Weighted sampling without replacement, after Efraimidis and Spirakis.
    chosen = sorted(buses, key=lambda bus: -np.log1p(-draw()) / load_mw[bus])[:count]
    weights = {bus: (0.5 + draw()) * load_mw[bus] for bus in chosen}
    taken = {unit.id for units in (case.generators, case.storage, case.vers) for unit in units}
    scale_mw = total_mw / sum(weights.values())
    for bus in (bus for bus in buses if bus in weights):
        ver_id = f"W{bus}"
        while ver_id in taken:
            ver_id += "+"
        taken.add(ver_id)
        case.vers.add(id=ver_id, bus=bus, forecast_mw=scale_mw * weights[bus])
    log.note(
        f"Placed {count} made-up VERs without energy cost at load buses (seed {seed}). Their "
        f"forecasts add up to {share:.0%} of the load, at most {total_mw.max():,.1f} MW."
    )
