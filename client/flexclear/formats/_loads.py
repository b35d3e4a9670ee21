"""Demand from a table of series, or scaled to a total."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from flexclear.formats._imported import Log, quoted
from flexclear.formats._options import TableSource
from flexclear.formats._series import Expected, Horizon, Item, SeriesTable, complete_horizon
from flexclear.formats._unchecked import stacked_mw
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case, Load

_POWERS = {"demand_mw": "load, forecast, load forecast, demand forecast, total, system, total load"}
_ID_NAMES = "name, load id, bus, bus id, node, zone, area, region"
_KIND_OF_TITLE = {"bus": "bus", "bus id": "bus", "node": "bus", "zone": "zone", "area": "area"}


def total_load_mw(case: Case, flag: str, log: Log) -> Floats:
    """One total, or one for each period."""
    total_mw: Floats = stacked_mw(case.loads, "demand_mw", flag, log).sum(axis=0)
    if total_mw.max() <= 0:
        log.refuse(flag, "cannot be applied: the case has no finite load above 0")
    return total_mw


def scale_loads(case: Case, load_mw: float, log: Log) -> None:
    peak_mw = float(np.max(total_load_mw(case, "--load-mw", log)))
    if math.isclose(peak_mw, load_mw, rel_tol=1e-6):
        return
    bands = (band for zone in case.load_zones for band in (zone.down_mw, zone.up_mw))
    for series in (*(load.demand_mw for load in case.loads), *bands):
        series[:] = [mw * load_mw / peak_mw for mw in series]
    what = "loads and their bands" if case.load_zones else "loads"
    log.note(f"Scaled all {what} to a peak total of {load_mw:g} MW, from {peak_mw:g}.")


@dataclass
class _Target:
    """The loads whose total a series gives, by their places in the case."""

    loads: list[int] = field(default_factory=list)
    # Where a load is added if there is none.
    bus: str = field(default="", compare=False)


def read_loads(source: TableSource, case: Case, log: Log) -> None:
    """Each series is the demand of a load, a bus, a zone, an area or the whole system."""
    targets = _targets(case)
    expected = Expected("loads", _POWERS, _ID_NAMES, targets)
    series = SeriesTable(SeriesTable.open(source, expected, log), expected, case, log)
    items = [item for item in series.items.values() if "demand_mw" in item.columns]
    if not items:
        series.refuse_header("has no column of demand")
    series.leave_out_unknown(if_numeric=False)
    chosen = _choose(items, targets, expected, series)
    log.check()
    complete_horizon(case, series)
    horizon, given = Horizon(case, series), dict[int, Item]()
    for item, target in zip(items, chosen, strict=True):
        for index in target.loads:
            if (other := given.setdefault(index, item)) is not item:
                cause = f"both give the demand of load {quoted(case.loads[index].id)}"
                log.refuse(series.place, f"{quoted(other.id)} and {quoted(item.id)} {cause}")
        if (rows := horizon.rows(item)) is not None:
            demand_mw = series.mw(item, "demand_mw", rows).mean(axis=1)
            loads = [case.loads[index] for index in target.loads] or [_new_load(case, target.bus)]
            _share_out(demand_mw, loads, item.id or "the system", log)
    log.check()
    if horizon.samples > 1:
        log.note(f"{series.place}: each period takes the mean of its {horizon.samples} rows.")
    added = sum(not target.loads for target in chosen)
    kept = [
        load.id for n, load in enumerate(case.loads[: len(case.loads) - added]) if n not in given
    ]
    log.note_each(f"{series.place} has no demand for these loads, which keep their own", kept)


def _targets(case: Case) -> dict[str, dict[str, _Target]]:
    """From each name that a series may have to what it may mean, by kind."""
    at_bus = {bus.id: _Target(bus=bus.id) for bus in case.buses}
    areas = {bus.id: bus.area for bus in case.buses}
    places = {load.id: index for index, load in enumerate(case.loads)}
    in_area: dict[str, _Target] = defaultdict(_Target)
    for index, load in enumerate(case.loads):
        at_bus.get(load.bus, _Target()).loads.append(index)
        if area := areas.get(load.bus):
            in_area[area].loads.append(index)
    kinds = {
        "load": {load_id: _Target([index]) for load_id, index in places.items()},
        "zone": {
            zone.id: _Target(loads)
            for zone in case.load_zones
            if (loads := sorted(places[each] for each in zone.load_ids if each in places))
        },
        "area": in_area,
        "bus": at_bus,
    }
    targets: dict[str, dict[str, _Target]] = defaultdict(dict)
    for kind, named in kinds.items():
        for name, target in named.items():
            targets[name][kind] = targets[f"{kind} {name}"][kind] = target
    return dict(targets)


def _choose(
    items: list[Item],
    targets: dict[str, dict[str, _Target]],
    expected: Expected,
    series: SeriesTable,
) -> list[_Target]:
    """A name such as 1 may be a bus or an area. The table's other names, or its header, decide."""
    everything = {target.loads[0] for each in targets.values() if (target := each.get("load"))}
    if not items[0].id and everything:
        return [_Target(sorted(everything))]
    meanings = [targets.get(expected.known_id(item.id) or "", {}) for item in items]
    likely = set.intersection(*(set(each) for each in meanings))
    if (
        (column := series.columns.get("id"))
        and not series.is_wide
        and column.title.lower() in _KIND_OF_TITLE
    ):
        likely = likely & {_KIND_OF_TITLE[column.title.lower()]} or likely
    chosen = []
    for item, kinds in zip(items, meanings, strict=True):
        kinds = {kind: each for kind, each in kinds.items() if kind in likely} or kinds
        first = next(iter(kinds.values()), _Target())
        place = series.place if series.is_wide else series.table.row(item.rows[0]).place
        if not kinds:
            series.log.fault(place, f"{quoted(item.id)} is no load, bus, zone or area of the case")
        elif "load" not in kinds and any(target != first for target in kinds.values()):
            names = " or ".join(quoted(f"{kind} {item.id}") for kind in kinds)
            series.log.fault(place, f"{quoted(item.id)} has several meanings; write {names}")
        chosen.append(first)
    return chosen


def _new_load(case: Case, bus: str) -> Load:
    load_id, taken = f"D{bus}", {load.id for load in case.loads}
    while load_id in taken:
        load_id += "+"
    return case.loads.add(id=load_id, bus=bus)


def _share_out(demand_mw: Floats, loads: list[Load], name: str, log: Log) -> None:
    shares = np.ones(1)
    if len(loads) > 1:
        usual_mw = stacked_mw(loads, "demand_mw", "--loads", log).mean(axis=1)
        if usual_mw.sum() <= 0:
            log.refuse("--loads", f"the loads of {name} have no demand by which to share its own")
        shares = usual_mw / usual_mw.sum()
        log.note("Loads share the demand of their bus, zone, area or system as they did before.")
    for load, share in zip(loads, shares.tolist(), strict=True):
        load.demand_mw[:] = (share * demand_mw).tolist()
