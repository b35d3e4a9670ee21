"""The network and fleet of an RTS-GMLC folder: all that does not change with time."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from flexclear.formats._cells import key, to_id
from flexclear.formats._curves import set_points
from flexclear.formats._imported import Log
from flexclear.formats._rts_series import find
from flexclear.formats._sheets import csv_file
from flexclear.formats._table import Row, Table
from flexclear.v1.request_pb2 import ClearRequest

_LABELS: tuple[str, ...] = (
    "Bus ID",
    "Area",
    "UID",
    "From Bus",
    "To Bus",
    "GEN UID",
    "Unit Type",
    "Fuel",
)
_LABELS += ("Category", "Reserve Product", "Eligible Regions")
_COMMITMENT_COLUMNS = (
    "Min Down Time Hr",
    "Min Up Time Hr",
    "Start Heat Cold MBTU",
    "Non Fuel Start Cost $",
)
_UNIT_COLUMNS = (
    *("GEN UID", "Bus ID", "Unit Type", "Fuel", "PMax MW", "PMin MW", "Ramp Rate MW/Min"),
    *_COMMITMENT_COLUMNS,
    *("Fuel Price $/MMBTU", "Output_pct_0", "HR_avg_0"),
)
_START_HEATS = ("Start Heat Cold MBTU", "Start Heat Warm MBTU", "Start Heat Hot MBTU")
_SEGMENTS = [(f"Output_pct_{n}", f"HR_incr_{n}") for n in range(1, 10)]
_FOLLOW_SERIES = ("pv", "rtpv", "hydro", "ror", "csp")


@dataclass
class System:
    """A request that lacks its loads and series, and what is needed to add them."""

    request: ClearRequest = field(default_factory=ClearRequest)
    # By area, each bus's share of the area's load.
    load_shares: dict[str, dict[str, float]] = field(default_factory=dict)
    wind_capacity_mw: dict[str, float] = field(default_factory=dict)
    # The units that are given their limits by a series.
    scheduled_ids: list[str] = field(default_factory=list)
    # By unit, the category that decides which reserves it may serve, as `key` spells it.
    categories: dict[str, str] = field(default_factory=dict)


def table(
    source: Path, name: str, log: Log, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> Table:
    sheet = csv_file(find(source, name) or source / name, required, log)
    return Table(sheet, log, required, optional, labels=_LABELS, closed=False)


def read_system(source: Path, log: Log) -> System:
    system = System()
    system.request.case.name = "RTS-GMLC"
    _read_buses(source, system, log)
    _read_lines(source, system.request, log)
    if find(source, "dc_branch.csv"):
        _read_dc_lines(source, system.request, log)
    _read_units(source, system, log)
    return system


def _read_buses(source: Path, system: System, log: Log) -> None:
    peak_mw: dict[str, dict[str, float]] = defaultdict(dict)
    shunts = []
    optional = ("MW Shunt G", "lng", "lat")
    for row in table(source, "bus.csv", log, ("Bus ID", "MW Load", "Area"), optional):
        bus = row.id("Bus ID")
        area = row.read("Area", to_id) or ""
        system.request.case.buses.add(
            id=bus, area=area, x=row.optional("lng"), y=row.optional("lat")
        )
        if load_mw := row.number("MW Load"):
            peak_mw[row.id("Area")][bus] = load_mw
        if row.optional("MW Shunt G"):
            shunts.append(bus)
    for area, buses in peak_mw.items():
        total_mw = sum(buses.values()) or math.nan
        system.load_shares[area] = {bus: mw / total_mw for bus, mw in buses.items()}
    log.note("Each area's day-ahead load is shared among its buses as MW Load in bus.csv is.")
    log.note_each("Left out the shunt conductance of buses", shunts)


def _read_lines(source: Path, request: ClearRequest, log: Log) -> None:
    columns = ("UID", "From Bus", "To Bus", "X", "Cont Rating", "STE Rating", "Tr Ratio")
    for row in table(source, "branch.csv", log, columns):
        log.places[f"case.lines[{len(request.case.lines)}]"] = row.place
        request.case.lines.add(
            id=row.id("UID"),
            from_bus=row.id("From Bus"),
            to_bus=row.id("To Bus"),
            reactance_pu=row.number("X"),
            limit_mw=row.number("Cont Rating"),
            emergency_limit_mw=row.number("STE Rating"),
            tap_ratio=row.number("Tr Ratio"),
        )
    log.note("Lines take their continuous rating, and their short-term one after an outage.")


def _read_dc_lines(source: Path, request: ClearRequest, log: Log) -> None:
    links = request.case.dc_links
    for row in table(source, "dc_branch.csv", log, ("UID", "From Bus", "To Bus", "MW Load")):
        log.places[f"case.dc_links[{len(links)}]"] = row.place
        mw = abs(row.number("MW Load"))
        ends = {"from_bus": row.id("From Bus"), "to_bus": row.id("To Bus")}
        links.add(id=row.id("UID"), **ends, min_mw=[0 - mw], max_mw=[mw])
    text = "Up to MW Load is scheduled either way, without losses, on DC lines"
    log.note_each(text, [link.id for link in links])


def _read_units(source: Path, system: System, log: Log) -> None:
    case, idle, blank = system.request.case, [], []
    optional: tuple[str, ...] = ("VOM", "Pump Load MW", "Storage Roundtrip Efficiency", "Category")
    optional += (*_START_HEATS[1:], *sum(_SEGMENTS, ()))
    for row in table(source, "gen.csv", log, _UNIT_COLUMNS, optional):
        unit, bus, max_mw = row.id("GEN UID"), row.id("Bus ID"), row.number("PMax MW")
        kind = key(row.id("Unit Type"))
        log.fuels[unit] = row.id("Fuel")
        system.categories[unit] = key(row.read("Category", to_id) or "")
        if max_mw == 0:
            idle.append(unit)
        elif kind == "wind":
            case.vers.add(id=unit, bus=bus)
            system.wind_capacity_mw[unit] = max_mw
        elif kind == "storage":
            _add_storage(source, row, system.request, log)
        elif kind in _FOLLOW_SERIES:
            case.generators.add(id=unit, bus=bus, max_mw=max_mw)
            system.scheduled_ids.append(unit)
        else:
            log.places[f"case.generators[{len(case.generators)}]"] = row.place
            _add_thermal(row, system.request)
            if any(map(row.is_blank, _COMMITMENT_COLUMNS)):
                blank.append(unit)
    text = "Blank start-up cells count as 0, and a warm or hot start stands in for a cold one, for"
    log.note_each(text, blank)
    log.note_each("Left out units that give no power", idle)
    log.note(
        "Thermal units are all on unless --commit-units chooses among them, at the cost of a cold "
        "start. Under fixed participation they share deviations by how far each moves in 5 minutes."
    )
    log.note(
        "Solar and hydro units are generators without cost or ramp limit, held to their day-ahead "
        "series. Solar-thermal units give at most their inflow; their heat store is left out."
    )


def _add_thermal(row: Row, request: ClearRequest) -> None:
    min_mw, max_mw = row.number("PMin MW"), row.number("PMax MW")
    ramp_mw_per_minute, fuel_price = (
        row.number("Ramp Rate MW/Min"),
        row.number("Fuel Price $/MMBTU"),
    )
    unit = request.case.generators.add(
        id=row.id("GEN UID"),
        bus=row.id("Bus ID"),
        min_mw=min_mw,
        max_mw=max_mw,
        ramp_up_mw_per_minute=ramp_mw_per_minute,
        ramp_down_mw_per_minute=ramp_mw_per_minute,
        participation=min(5 * ramp_mw_per_minute, max_mw - min_mw),
    )
    start_heat = next((heat for heat in map(row.optional, _START_HEATS) if heat is not None), 0)
    other_start_cost = row.optional("Non Fuel Start Cost $") or 0
    unit.commitment.startup_cost = start_heat * fuel_price + other_start_cost
    unit.commitment.min_up_minutes = 60 * (row.optional("Min Up Time Hr") or 0)
    unit.commitment.min_down_minutes = 60 * (row.optional("Min Down Time Hr") or 0)

    def price(heat_rate: str) -> float:
        """BTU/kWh are thousandths of MMBTU/MWh."""
        return row.number(heat_rate) / 1000 * fuel_price + (row.optional("VOM") or 0)

    mw = [row.number("Output_pct_0") * max_mw]
    cost = [mw[0] * price("HR_avg_0")]
    for output, heat_rate in _SEGMENTS:
        share = row.optional(output)
        if share and share * max_mw > mw[-1]:
            cost.append(cost[-1] + (share * max_mw - mw[-1]) * price(heat_rate))
            mw.append(share * max_mw)
    curve = request.bids.energy_offers.add(resource_id=unit.id).cost
    if len(mw) > 1:
        set_points(curve, mw, cost)
    else:
        curve.linear = price("HR_avg_0")


def _add_storage(source: Path, row: Row, request: ClearRequest, log: Log) -> None:
    unit = row.id("GEN UID")
    columns = ("GEN UID", "Max Volume GWh", "Initial Volume GWh", "position")
    heads = [
        store
        for store in table(source, "storage.csv", log, columns)
        if store.id("GEN UID") == unit and key(store.id("position")) == "head"
    ]
    if len(heads) != 1:
        row.fault("GEN UID", f"{unit} needs one head store in storage.csv, not {len(heads)}")
        return
    efficiency = math.sqrt(max(row.number("Storage Roundtrip Efficiency"), 0) / 100)
    if efficiency == 0:
        row.fault("Storage Roundtrip Efficiency", "must be above 0")
    request.case.storage.add(
        id=unit,
        bus=row.id("Bus ID"),
        max_charge_mw=row.number("Pump Load MW"),
        max_discharge_mw=row.number("PMax MW"),
        max_mwh=1000 * heads[0].number("Max Volume GWh"),
        initial_mwh=1000 * heads[0].number("Initial Volume GWh"),
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
    )
    log.note("Storage loses as much in charging as in discharging, and may end the horizon empty.")
