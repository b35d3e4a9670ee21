"""A PyPSA network as a request: its dispatch over its snapshots, at today's capacities."""

import math
import re
from typing import Any

import numpy as np

from flexclear.formats._adjust import adjust, start_of
from flexclear.formats._branches import set_linear_law
from flexclear.formats._imported import Imported, Log, hint, some
from flexclear.formats._options import MAX_PERIODS, ImportOptions
from flexclear.formats._pypsa_components import Item, active, place_of
from flexclear.formats._pypsa_units import add_generator, add_storage_unit, add_store
from flexclear.formats._stand_ins import UNLIMITED_MW
from flexclear.formats._time_zones import assumed_zone, in_zone
from flexclear.v1.case_pb2 import Case
from flexclear.v1.request_pb2 import ClearRequest

# PyPSA's impedances are per unit on 1 MVA.
_BASE_MVA = 100
_UNITS = {"generators": add_generator, "storage_units": add_storage_unit, "stores": add_store}
_READ = ("buses", "loads", "lines", "transformers", "links", *_UNITS)
# Components that describe others, and take no part in a dispatch.
_DESCRIPTIONS = ("carriers", "line_types", "transformer_types", "sub_networks", "shapes")
# Columns of buses that may name an area, by preference.
_AREAS = ("area", "zone", "country", "location")


def from_pypsa(network: Any, options: ImportOptions | None = None) -> Imported:
    """Convert a `pypsa.Network`, which is not changed. Needs the extra `pypsa`.

    Names become ids and snapshots periods, of which `periods` and `start_time` can select some.
    `mark_vers` takes carriers, such as `wind`.
    """
    return convert_pypsa(network, Log(options or ImportOptions()), may_change=False)


def convert_pypsa(network: Any, log: Log, *, may_change: bool = True) -> Imported:
    if network.has_scenarios or network.has_investment_periods:
        log.refuse("network", "has scenarios or investment periods; select one")
    _check_components(network, log)
    selected = _selected(network.snapshots, log)
    if selected != slice(None) or log.faults or not may_change:
        # This slow copy lacks the solver, which cannot be copied, and the items at unknown buses.
        network = network.slice_network(snapshots=selected)
    network.calculate_dependent_values()
    request = ClearRequest()
    case = request.case
    case.name, case.base_mva = network.name, _BASE_MVA
    _set_horizon(network, case, log)
    for item in active(network, "buses", log):
        _add_bus(item, case)
    for item in active(network, "loads", log):
        log.places[f"case.loads[{len(case.loads)}]"] = item.place
        demand_mw = -item.value("sign") * item.series("p_set")
        case.loads.add(id=item.id, bus=item.value("bus"), demand_mw=demand_mw)
        if not demand_mw.any():
            log.mention("No p_set, so no demand, for loads", item.id)
    _add_lines(network, case, log)
    for item in active(network, "links", log):
        _add_link(item, case)
    for name, add in _UNITS.items():
        for item in active(network, name, log):
            add(item, request)
    log.note_mentions()
    if any(unit.HasField("commitment") for unit in case.generators):
        request.options.commit_units = True
        log.note("Some generators are committable, so commit_units is set.")
    return adjust(request, log, report_gaps=True)


def _check_components(network: Any, log: Log) -> None:
    for component in network.components:
        name, table = component.list_name, component.static
        table = table[table.active.astype(bool)] if "active" in table else table
        if name == "processes" and len(table):
            # Leaving these out would make it another network.
            advice = f"use links, or set active to False, for {some(table.index)}"
            log.fault("network.processes", f"cannot be cleared; {advice}")
        elif name not in (*_READ, *_DESCRIPTIONS):
            log.note_each(f"Left out {name}", table.index)
        elif name in _READ:
            for column, buses in table.filter(["bus", "bus0", "bus1"]).items():
                for item_id, bus in buses[~buses.isin(network.buses.index)].items():
                    place = place_of(f"network.{name}, {item_id}", log)
                    log.fault(
                        place, f"is at the unknown bus {bus!r}" if bus else f"has no {column}"
                    )
    for name in ("lines", "transformers"):
        types = network.components[name].static.type
        known = network.components[f"{name[:-1]}_types"].static.index
        for item_id, given in types[~types.isin(["", *known])].items():
            place = place_of(f"network.{name}, {item_id}", log)
            log.refuse(place, f"has the unknown type {given!r}{hint(str(given), known)}")


def _selected(snapshots: Any, log: Log) -> slice:
    """Fewer `periods` than snapshots select those from `start_time`, or else the first."""
    periods, first = log.options.periods, 0
    if periods is None or periods >= len(snapshots):
        return slice(None)
    if hasattr(snapshots, "tz") and (start_time := start_of(log)) is not None:
        zone, _ = assumed_zone(log.options.time_zone)
        log.use("time_zone")
        first = snapshots.get_indexer([start_time.astimezone(zone).replace(tzinfo=None)])[0]
        if not 0 <= first <= len(snapshots) - periods:
            span = f"they run from {snapshots[0]} to {snapshots[-1]}"
            log.refuse("--start-time", f"is no snapshot with {periods - 1} more after it; {span}")
    log.note(f"Took {periods} of the {len(snapshots):,} snapshots, from {snapshots[first]}.")
    return slice(first, first + periods)


def _set_horizon(network: Any, case: Case, log: Log) -> None:
    snapshots = network.snapshots
    stores_energy = len(network.storage_units) or len(network.stores)
    hours = np.unique(
        network.snapshot_weightings[["objective", "stores"][: 1 + bool(stores_energy)]]
    )
    if len(snapshots) > MAX_PERIODS:
        cause = f"are more than {MAX_PERIODS:,}; select fewer with --periods and --start-time"
        log.refuse(place_of("network.snapshots", log), cause)
    if len(hours) != 1 or not hours[0] > 0:
        place = place_of("network.snapshot_weightings", log)
        log.refuse(place, "the weightings must all be the same number of hours")
    case.periods, case.interval_minutes = len(snapshots), 60 * hours[0]
    log.note(f"A period is a snapshot's weighting: {case.interval_minutes:g} minutes.")
    if hasattr(snapshots, "tz"):
        _set_start(snapshots, case, log)


def _set_start(snapshots: Any, case: Case, log: Log) -> None:
    """PyPSA allows no zone in its snapshots, so they are on the clock that the user names."""
    minutes = (snapshots[1:] - snapshots[:-1]).total_seconds() / 60
    if not np.allclose(minutes, case.interval_minutes):
        log.note("Left out the snapshots' times, whose steps differ from their weighting.")
        return
    first, (zone, words) = snapshots[0].to_pydatetime(), assumed_zone(log.options.time_zone)
    log.use("time_zone")
    log.note(f"The snapshots' times are {words}.")
    if (start_time := start_of(log)) is None:
        try:
            case.start_time.FromDatetime(in_zone(first, zone))
        except ValueError as error:
            log.refuse("network.snapshots", f"{error} in --start-time")
    elif start_time.astimezone(zone).replace(tzinfo=None) != first:
        log.note(
            f"Moved the snapshots from {first:%Y-%m-%d %H:%M} to the start time. "
            "To select some from that time on instead, give --periods too."
        )


def _add_bus(item: Item, case: Case) -> None:
    areas = (item.value(column) for column in _AREAS if column in item.row)
    area = next((str(area) for area in areas if area == area and area not in ("", None)), "")
    bus = case.buses.add(id=item.id, area=area)
    x, y = item.value("x"), item.value("y")
    # PyPSA puts a bus without coordinates at the origin.
    if (x or y) and math.isfinite(x + y):
        bus.x, bus.y = x, y


def _add_lines(network: Any, case: Case, log: Log) -> None:
    direct = _resistive_buses(network, log)
    for name in ("lines", "transformers"):
        for item in active(network, name, log):
            impedance = "r_pu_eff" if item.value("bus0") in direct else "x_pu_eff"
            is_taken = name == "transformers" and item.id in network.lines.index
            log.places[f"case.lines[{len(case.lines)}]"] = item.place
            line = case.lines.add(
                id=f"transformer {item.id}" if is_taken else item.id,
                from_bus=item.value("bus0"),
                to_bus=item.value("bus1"),
                reactance_pu=item.value(impedance) * _BASE_MVA,
            )
            if not line.reactance_pu:
                log.mention(
                    "Branches without impedance are ties. A loop of them shares its flow equally, "
                    "where PyPSA's optimize may split it at will, so the cost may be higher. Ties",
                    line.id,
                )
            limit_mw = np.minimum(item.per_unit("s_max_pu", item.capacity("s_nom")), UNLIMITED_MW)
            if len(limit_mw) > 1:
                line.forward_limit_mw[:] = line.reverse_limit_mw[:] = limit_mw
            if limit_mw.max() != UNLIMITED_MW:
                line.limit_mw = limit_mw.max()
            if name == "transformers" and item.value("phase_shift"):
                line.phase_shift_degrees = item.value("phase_shift")
                text = "phase_shift counts, as in PyPSA's lpf but not in its optimize, for"
                log.mention(text, item.id)


def _resistive_buses(network: Any, log: Log) -> set[str]:
    """The buses of the islands in which `optimize` splits flows by resistance: all that are not AC.

    An island has the carrier of its first bus.
    """
    branches = [table[table.active.astype(bool)] for table in (network.lines, network.transformers)]
    carriers = network.buses.carrier
    ends = {bus for table in branches for bus in (*table.bus0, *table.bus1)}
    if not ends <= set(carriers.index) or (carriers[list(ends)] == "AC").all():
        return set()
    network.determine_network_topology()
    has_resistance = {bus for table in branches for bus in table.bus0[table.r_pu_eff != 0]}
    resistive: set[str] = set()
    for _, island in carriers[carriers.index.isin(ends)].groupby(network.buses.sub_network):
        carrier = island.iloc[0]
        if carrier == "DC":
            resistive.update(island.index)
        elif carrier != "AC" and has_resistance.intersection(island.index):
            resistive.update(island.index)
            text = "As in PyPSA's optimize, flows split by r and not by x, in islands of carrier"
            log.mention(text, carrier)
        elif carrier != "AC":
            log.mention(
                "Flows split by x. PyPSA's optimize would take r, which is 0, and split them at "
                "will, so the cost may be higher, in islands of carrier",
                carrier,
            )
    return resistive


def _add_link(item: Item, case: Case) -> None:
    for column, bus in item.row.items():
        if re.fullmatch(r"bus([2-9]|\d\d+)", column) and isinstance(bus, str) and bus:
            item.fault(column, "must be blank: a DC link has two ends")
    efficiency = item.value("efficiency")
    if not efficiency > 0:
        item.fault("efficiency", f"must be above 0, not {efficiency:g}")
        return
    item.log.places[f"case.dc_links[{len(case.dc_links)}]"] = item.place
    link = case.dc_links.add(id=item.id, from_bus=item.value("bus0"), to_bus=item.value("bus1"))
    min_mw, max_mw = item.power_range_mw(item.capacity("p_nom"))
    set_linear_law(link, min_mw, max_mw, efficiency, item.series("marginal_cost"))
