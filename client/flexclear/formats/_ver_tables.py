"""Tables of VERs: lists of new plants, and forecasts, bounds and bids for plants that exist."""

from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import Any

import numpy as np

from flexclear.formats._cells import key, to_id
from flexclear.formats._imported import Log, quoted
from flexclear.formats._options import each_table
from flexclear.formats._series import (
    Expected,
    Horizon,
    Item,
    SeriesTable,
    complete_horizon,
    percentile,
)
from flexclear.formats._series.clock import Ticks
from flexclear.formats._sheets import HEADER_ROWS, Sheet
from flexclear.formats._table import Row
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Case, Ver
from flexclear.v1.request_pb2 import ClearRequest

PLANT_NAMES = "name, plant, plant id, plant name, ver, ver id, resource, resource id, site, unit"
_BUS_NAMES = "bus id, bus number, bus no, node"
_POWERS = {
    "forecast_mw": "forecasts, point forecast, expected, mean, predicted, prediction",
    "lower_mw": "lower bound, lower limit, low, min, minimum",
    "upper_mw": "upper bound, upper limit, high, max, maximum",
    "capacity_mw": "installed capacity, nameplate, rated power, pmax",
}
_BID_LISTS = (
    ("energy_offers", "resource_id", ("cost",)),
    ("flexibility_bids", "ver_id", ("up", "down")),
)
_TERMS = ("linear", "quadratic")
_BIDS = [f"{curve}_{term}" for *_, curves in _BID_LISTS for curve in curves for term in _TERMS]
# Columns that describe a plant in numbers, and so cannot be a misspelt bound or bid.
_DESCRIPTIVE = (
    *("portfolio", "group", "cluster", "owner", "area", "zone", "region", "index"),
    *("lat", "lon", "latitude", "longitude", "x", "y", "unnamed0"),
)


@dataclass
class Plants:
    """What the import has learnt of the VERs that it added or gave a new forecast."""

    changed_ids: set[str] = field(default_factory=set)
    capacity_mw: dict[str, float] = field(default_factory=dict)
    # The VER and field of each bound that a table gave.
    stated: set[tuple[str, str]] = field(default_factory=set)


def open_tables(case: Case, log: Log) -> tuple[list[Sheet], list[Sheet]]:
    """The tables of `--vers`: those that place plants at buses, and the others."""
    bus_keys = {"bus", *map(key, _BUS_NAMES.split(", "))}
    with_buses, others = list[Sheet](), list[Sheet]()
    for source in each_table(log.options.vers):
        sheet = SeriesTable.open(source, _expected(case, log), log)
        has_bus = any(key(c) in bus_keys for _, cells in sheet.lines[:HEADER_ROWS] for c in cells)
        (with_buses if has_bus else others).append(sheet)
    return with_buses, others


def _expected(case: Case, log: Log) -> Expected:
    labels = {"bus": _BUS_NAMES}
    if column := log.options.portfolio_column:
        labels[column] = ""
    ids = dict.fromkeys(ver.id for ver in case.vers)
    return Expected("vers", _POWERS, PLANT_NAMES, ids, quantiles=True, prices=_BIDS, labels=labels)


def read_table(sheet: Sheet, request: ClearRequest, plants: Plants, log: Log) -> None:
    case, expected = request.case, _expected(request.case, log)
    series = SeriesTable(sheet, expected, case, log)
    items = list(series.items.values())
    if not items or (not items[0].id and (len(case.vers) != 1 or "bus" in series.columns)):
        advice = "" if case.vers else ", so give the plants' id and bus in another --vers table"
        series.refuse_header(f"has no column id, and none of a VER of the case{advice}")
    series.leave_out_unknown(if_numeric=series.is_wide, allowed=_DESCRIPTIVE)
    log.check()
    complete_horizon(case, series)
    horizon, known = Horizon(case, series), {ver.id: n for n, ver in enumerate(case.vers)}
    buses, absent, rows = {bus.id for bus in case.buses}, [], {}
    for item in items:
        ver_id = item.id or case.vers[0].id
        ver_id = ver_id if "bus" in series.columns else expected.known_id(ver_id) or ver_id
        if ver_id not in known and "bus" not in series.columns:
            absent.append(ver_id)
            continue
        if ver_id not in known:
            known[ver_id] = len(case.vers)
            plants.changed_ids.add(case.vers.add(id=ver_id).id)
        ver = case.vers[known[ver_id]]
        if ver_id in rows:
            series.rows(item)[0].fault(series.columns["id"].title, f"repeats {quoted(ver_id)}")
        if not series.is_wide:
            rows[ver_id] = series.rows(item)
            _read_labels(ver, rows[ver_id], series, buses)
        _read_series(ver, item, series, horizon, plants, f"case.vers[{known[ver_id]}]")
    _read_bids(request, rows, series)
    if len(absent) == len(items):
        series.refuse_header("has no column bus, and names no VER of the case")
    log.note_each(f"{series.place}: left out plants that the case does not have", absent)
    log.check()


def _read_labels(ver: Ver, rows: list[Row], series: SeriesTable, buses: set[str]) -> None:
    if "bus" in series.columns:
        title, case_bus = series.columns["bus"].title, ver.bus
        bus = _only_value(rows, title, ver.id) or rows[0].id(title)
        if bus and bus not in buses:
            rows[0].fault(title, f"VER {quoted(ver.id)} is at the unknown bus {quoted(bus)}")
        elif bus and case_bus not in ("", bus):
            rows[0].fault(title, f"VER {quoted(ver.id)} exists already, at bus {quoted(case_bus)}")
        ver.bus = case_bus or bus
    if column := series.columns.get(series.log.options.portfolio_column or ""):
        series.log.ver_groups[ver.id] = _only_value(rows, column.title, ver.id)


def _only_value(rows: list[Row], title: str, ver_id: str) -> str:
    """A plant's bus or group may stand in each of its rows, or in just one."""
    first_rows: dict[str, Row] = {}
    for row in rows:
        if value := row.read(title, to_id):
            first_rows.setdefault(value, row)
    for first, row in pairwise(first_rows.values()):
        row.fault(title, f"differs from row {first.index} for VER {quoted(ver_id)}")
    return next(iter(first_rows), "")


def _read_series(
    ver: Ver, item: Item, series: SeriesTable, horizon: Horizon, plants: Plants, path: str
) -> None:
    log, rows = series.log, horizon.rows(item)
    is_whole = rows is not None
    rows = horizon.present_rows(item)[:, None] if rows is None else rows
    roles = _roles(item, series, rows)
    read = {name: series.mw(item, role, rows) for name, role in roles.items()}
    if not is_whole:
        return
    first, last = (series.table.row(int(index)) for index in (rows.min(), rows.max()))
    span = f"{series.place}, rows {first.index} to {last.index}" if rows.size > 1 else first.place
    log.places.setdefault(path, span)
    if "capacity_mw" in read:
        plants.capacity_mw[ver.id] = float(read.pop("capacity_mw").max())
    if "forecast_mw" in read:
        plants.changed_ids.add(ver.id)
        # Bounds that were made for another forecast are derived again.
        for name in ("lower_mw", "upper_mw"):
            if (ver.id, name) not in plants.stated:
                del getattr(ver, name)[:]
    for name, mw in read.items():
        # A period's bounds must hold all the samples within it.
        combine = {"lower_mw": np.min, "upper_mw": np.max}.get(name, np.mean)
        getattr(ver, name)[:] = combine(mw, axis=1).tolist()
        plants.stated.add((ver.id, name))
        log.places[f"{path}.{name}"] = span
    if read and horizon.samples > 1:
        log.note(f"{series.place}: each period takes the mean of its {horizon.samples} rows.")


def _roles(item: Item, series: SeriesTable, rows: Ticks) -> dict[str, str]:
    """Which of the item's columns gives each field. Quantiles stand in for those it lacks."""
    given = [role for role in item.columns if not series.is_blank(item, role, rows)]
    roles = {name: name for name in _POWERS if name in given}
    percents = {percent: role for role in given if (percent := percentile(role)) is not None}
    if percents:
        low, high = min(percents), max(percents)
        stand_ins = {
            "lower_mw": low < 50 and percents[low],
            "upper_mw": high > 50 and percents[high],
        }
        lows, highs = (series.values(item, percents[at])[rows] for at in (low, high))
        if low < 50 < high and (lows >= highs).all() and (lows > highs).any():
            # Yield studies call the output that is exceeded 90% of the time P90.
            stand_ins = {"lower_mw": percents[high], "upper_mw": percents[low]}
        stand_ins["forecast_mw"] = percents.get(50, False)
        taken = {name: role for name, role in stand_ins.items() if role and name not in roles}
        words = {"lower_mw": "lower bound", "upper_mw": "upper bound", "forecast_mw": "forecast"}
        uses = [f"{role} as the {words[name]}" for name, role in taken.items()]
        series.log.note(f"{series.place}: of the quantiles, took {', '.join(uses) or 'none'}.")
        roles |= {name: str(role) for name, role in taken.items()}
    if "forecast_mw" in item.columns and "forecast_mw" not in roles and rows.size:
        roles["forecast_mw"] = "forecast_mw"
    return roles


def _read_bids(request: ClearRequest, rows: dict[str, list[Row]], series: SeriesTable) -> None:
    """A curve in the table replaces the one that the VER had."""
    for name, id_field, own_curves in _BID_LISTS:
        bids = getattr(request.bids, name)
        places = {getattr(bid, id_field): index for index, bid in enumerate(bids)}
        for ver_id, curve in product(rows, own_curves):
            if terms := _curve_terms(curve, ver_id, rows[ver_id], series):
                if places.setdefault(ver_id, len(bids)) == len(bids):
                    bids.add(**{id_field: ver_id})
                series.log.places[f"bids.{name}[{places[ver_id]}]"] = rows[ver_id][0].place
                bids[places[ver_id]].ClearField(f"{curve}_by_period")
                getattr(bids[places[ver_id]], curve).CopyFrom(Curve(**terms))


def _curve_terms(curve: str, ver_id: str, rows: list[Row], series: SeriesTable) -> dict[str, Any]:
    terms: dict[str, float] = {}
    for term in _TERMS:
        if column := series.columns.get(f"{curve}_{term}"):
            for row in rows:
                value = row.optional(column.title)
                if value is not None and terms.setdefault(term, value) != value:
                    cause = f"differs from an earlier row; {quoted(ver_id)} has one bid"
                    row.fault(column.title, cause)
    return terms
