"""A pandapower network as a request, with the meaning that its DC optimal power flow gives it."""

import copy
import inspect
import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

from flexclear.formats._adjust import adjust
from flexclear.formats._branches import note_shared_references
from flexclear.formats._cells import to_id
from flexclear.formats._imported import Imported, Log
from flexclear.formats._matpower import (
    BR_X,
    BUS_TYPE,
    F_BUS,
    GS,
    PD,
    RATE_A,
    REF,
    SHIFT,
    T_BUS,
    TAP,
)
from flexclear.formats._options import ImportOptions
from flexclear.formats._pandapower_units import INJECTIONS, add_units
from flexclear.formats._stand_ins import UNLIMITED_MW
from flexclear.v1.case_pb2 import Bus
from flexclear.v1.request_pb2 import ClearRequest

_READ = {*INJECTIONS, "dcline", "poly_cost", "pwl_cost"}
# These go into pandapower's own bus-branch model.
_READ |= {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "trafo_characteristic_table"}
_READ |= {"shunt", "shunt_characteristic_table", "ward", "xward", "motor"}
_READ |= {"asymmetric_load", "asymmetric_sgen"}
# rundcopp's ratio of resistance to reactance in a switch that has an impedance.
_SWITCH_RX_RATIO = 0.5


def from_pandapower(net: Any, options: ImportOptions | None = None) -> Imported:
    """Convert a `pandapowerNet`, which is not changed. Needs the extra `pandapower`.

    A bus's id is its index. Other ids are table and index, such as `line3` or `gen0`.
    """
    return convert_pandapower(net, Log(options or ImportOptions()))


def convert_pandapower(net: Any, log: Log) -> Imported:
    request = ClearRequest()
    request.case.name, request.case.base_mva = str(net.name or ""), net.sn_mva
    bus_ids = _add_grid(net, request, log)
    add_units(net, bus_ids, request, log)
    log.note("Read as a lossless DC network: reactive power and voltages are left out.")
    log.note_mentions()
    _note_the_rest(net, log)
    return adjust(request, log, report_gaps=True)


def _reduced(net: Any, log: Log) -> tuple[Any, Any]:
    """pandapower's own bus-branch model, which settles switches, taps and three-winding units."""
    from pandapower.converter.pypower.to_ppc import to_ppc

    net = copy.deepcopy(net)
    for table in ("sgen", "load", "storage"):
        net[table]["in_service"] = False
    for table in ("line", "trafo", "trafo3w"):
        if "max_loading_percent" not in net[table]:
            net[table]["max_loading_percent"] = math.nan
    # Voltages play no part, but pandapower refuses two different ones at a bus.
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0
    try:
        return net, to_ppc(net, mode="pf", init="flat", switch_rx_ratio=_SWITCH_RX_RATIO)
    except (UserWarning, ValueError, KeyError, IndexError, FloatingPointError) as error:
        log.refuse("net", f"pandapower cannot build its network model: {error}")


def _add_grid(net: Any, request: ClearRequest, log: Log) -> dict[int, str]:
    """Returns the id of each pandapower bus that is supplied."""
    reduced, model = _reduced(net, log)
    case, lookups, nodes = request.case, reduced._pd2ppc_lookups, model["bus"].real
    in_service = net.bus.index[net.bus.in_service.astype(bool)]
    node_of = {bus: int(lookups["bus"][bus]) for bus in in_service}
    node_of = {bus: node for bus, node in node_of.items() if 0 <= node < len(nodes)}
    names = {node: str(bus) for bus, node in reversed(node_of.items())}
    bus_ids = {bus: names[node] for bus, node in node_of.items()}
    fused = [f"{bus} into {name}" for bus, name in bus_ids.items() if name != str(bus)]
    log.note_each("Closed switches join buses", fused)
    dead = [bus for bus in net.bus.index if bus not in bus_ids]
    log.note_each(
        "Left out buses that are out of service or reach no slack, with all at them", dead
    )
    others = []
    for node, row in enumerate(nodes):
        bus = case.buses.add(id=names.setdefault(node, f"aux{node}")).id
        if demand_mw := row[PD] + row[GS]:
            others.append(case.loads.add(id=f"other{bus}", bus=bus, demand_mw=[demand_mw]).id)
    log.note_each("Shunts, wards, motors and asymmetric elements are the fixed loads", others)
    for index, row in net.bus.to_dict("index").items():
        if bus_ids.get(index) == str(index):
            _place_bus(case.buses[node_of[index]], row)

    live = np.flatnonzero(model["internal"]["branch_is"]).tolist()
    branches = dict(zip(live, model["branch"].real, strict=True))
    unlimited, dropped = [], []
    for table, (first, end) in lookups["branch"].items():
        for line_id, index in zip(_branch_ids(reduced, table), range(first, end), strict=True):
            row = branches.get(index)
            if row is None or row[F_BUS] == row[T_BUS]:
                dropped.append(line_id)
                continue
            line = case.lines.add(
                id=line_id,
                from_bus=names[int(row[F_BUS])],
                to_bus=names[int(row[T_BUS])],
                reactance_pu=row[BR_X],
                tap_ratio=row[TAP],
                phase_shift_degrees=row[SHIFT],
            )
            if 0 < row[RATE_A] < UNLIMITED_MW:
                line.limit_mw = row[RATE_A]
            else:
                unlimited.append(line_id)
    log.note_each("Left out branches that are out of service or shorted", dropped)
    log.note_each("No max_loading_percent, so no limit, for branches", unlimited)
    references = np.flatnonzero(nodes[:, BUS_TYPE] == REF).tolist()
    note_shared_references(case, [names[node] for node in references], log)
    return bus_ids


def _branch_ids(net: Any, table: str) -> list[str]:
    if table == "trafo3w":
        return [
            f"trafo3w{index}{side}" for side in ("hv", "mv", "lv") for index in net[table].index
        ]
    indices = (
        net.switch.index[net._impedance_bb_switches] if table == "switch" else net[table].index
    )
    return [f"{table}{index}" for index in indices]


def _place_bus(bus: Bus, row: dict[str, Any]) -> None:
    """Its area is its zone, and its coordinates are a GeoJSON point."""
    import pandas as pd

    if not pd.isna(zone := row.get("zone")):
        bus.area = to_id(zone)
    with suppress(TypeError, KeyError, ValueError):
        x, y = map(float, json.loads(row["geo"])["coordinates"])
        if math.isfinite(x + y):
            bus.x, bus.y = x, y


def _note_the_rest(net: Any, log: Log) -> None:
    """Tables that are not read, and the user's own columns in those that are."""
    unread = []
    for name, table in net.items():
        if name.startswith(("res_", "_")) or getattr(table, "empty", True):
            continue
        if name not in _READ:
            unread.append(name)
            continue
        standard = _standard_columns(name) or set(table)
        own = [column for column in table if column not in standard]
        if given := [str(column) for column in own if table[column].notna().any()]:
            log.note(f"Left out these columns of {name}: {', '.join(given)}.")
    if unread:
        log.note(f"Left out the tables: {', '.join(unread)}.")
    if len(net.asymmetric_load) or len(net.asymmetric_sgen):
        log.note("asymmetric_load and asymmetric_sgen count, as in rundcpp but not in rundcopp.")


def _standard_columns(table: str) -> set[str]:
    """Those of an empty table, and those that pandapower's function to fill it may add."""
    from pandapower import create
    from pandapower.network_structure import get_structure_dict

    kind = table.replace("trafo", "transformer")
    maker = getattr(
        create, f"create_{kind}_from_parameters", getattr(create, f"create_{kind}", None)
    )
    return {*get_structure_dict()[table], *inspect.signature(maker).parameters} if maker else set()
