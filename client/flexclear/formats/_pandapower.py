"""A pandapower network as a request, with the meaning that its DC optimal power flow gives it."""

import copy
import math
from typing import Any

import numpy as np

from flexclear.formats._adjust import adjust
from flexclear.formats._curves import set_points
from flexclear.formats._imported import Imported, Log
from flexclear.formats._matpower import BR_X, F_BUS, GS, PD, RATE_A, SHIFT, T_BUS, TAP
from flexclear.formats._options import ImportOptions
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.request_pb2 import ClearRequest

# The sign that turns each table's power into generation.
_INJECTIONS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
_LEFT_OUT = ("dcline", "line_dc", "tcsc", "svc", "ssc", "vsc", "controller")


def from_pandapower(net: Any, options: ImportOptions | None = None) -> Imported:
    """Convert a `pandapowerNet`, which is not changed. Needs the extra `pandapower`.

    A bus's id is its index. Other ids are table and index, such as `line3` or `gen0`.
    """
    log, request = Log(options or ImportOptions()), ClearRequest()
    request.case.name, request.case.base_mva = str(net.name or ""), net.sn_mva
    bus_ids = _add_grid(net, request, log)
    _add_injections(net, bus_ids, request, log)
    log.note("Read as a lossless DC network: reactive power and voltages are left out.")
    log.note_each("Left out the tables", [name for name in _LEFT_OUT if len(net.get(name, ()))])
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
        return net, to_ppc(net, mode="pf", init="flat", calculate_voltage_angles=True)
    except (UserWarning, ValueError, KeyError, IndexError, FloatingPointError) as error:
        log.refuse("net", f"pandapower cannot build its network model: {error}")


def _add_grid(net: Any, request: ClearRequest, log: Log) -> dict[int, str]:
    """Returns the id of each pandapower bus that is supplied."""
    reduced, model = _reduced(net, log)
    case, lookups, nodes = request.case, reduced._pd2ppc_lookups, model["bus"].real
    node_of = {bus: int(lookups["bus"][bus]) for bus in net.bus.index[net.bus.in_service]}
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
    if len(net.ext_grid) > 1:
        log.note("External grids are generators here, and hold no voltage angle.")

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
            if 0 < row[RATE_A] < math.inf:
                line.limit_mw = row[RATE_A]
            else:
                unlimited.append(line_id)
    log.note_each("Left out branches that are out of service or shorted", dropped)
    log.note_each("No max_loading_percent, so no limit, for branches", unlimited)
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


def _add_injections(net: Any, bus_ids: dict[int, str], request: ClearRequest, log: Log) -> None:
    case, costs = request.case, _costs(net, log)
    idle, fixed, consuming = [], [], []
    for table, sign in _INJECTIONS.items():
        for index, row in net[table].to_dict("index").items():
            name, bus = f"{table}{index}", bus_ids.get(row["bus"])
            if not row["in_service"] or bus is None:
                idle.append(name)
                continue
            mw = row.get("p_mw", 0) * row.get("scaling", 1)
            flag = row.get("controllable")
            is_free = table == "ext_grid" or (flag if isinstance(flag, bool) else table == "gen")
            if not is_free and sign < 0:
                case.loads.add(id=name, bus=bus, demand_mw=[mw])
                continue
            if is_free:
                limits_mw = [_limit(row, "min_p_mw", -math.inf), _limit(row, "max_p_mw", math.inf)]
                min_mw, max_mw = (sign * mw + 0.0 for mw in limits_mw[::sign])
                consuming += [name] if sign < 0 else []
            else:
                min_mw = max_mw = mw
                fixed.append(name)
            case.generators.add(id=name, bus=bus, min_mw=min_mw, max_mw=max_mw)
            if isinstance(row.get("type"), str):
                log.fuels[name] = row["type"]
            if name in costs and (is_free or table == "gen"):
                request.bids.energy_offers.add(resource_id=name, cost=costs.pop(name))
    log.note_each("Left out elements that are out of service", idle)
    log.note_each("Not controllable, so fixed at p_mw", fixed)
    log.note_each("Generators of negative output, without energy limits, stand for", consuming)
    log.note_each("Left out the costs of elements that are not dispatched", list(costs))
    if not request.bids.energy_offers:
        log.note("The network has no costs, so all generation is free.")


def _limit(row: dict[str, Any], column: str, default: float) -> float:
    value = row.get(column)
    return value if isinstance(value, int | float) and not math.isnan(value) else default


def _costs(net: Any, log: Log) -> dict[str, Curve]:
    """Each as a function of generation, which for a consumer is minus its own power."""
    costs = []
    for row in net.poly_cost.itertuples():
        linear = _INJECTIONS.get(row.et, 1) * row.cp1_eur_per_mw
        curve = Curve(constant=row.cp0_eur, linear=linear, quadratic=row.cp2_eur_per_mw2)
        costs.append((f"{row.et}{row.element}", curve))
    for row in net.pwl_cost[net.pwl_cost.power_type == "p"].itertuples():
        start_mw, end_mw, price = np.array(row.points, dtype=float).reshape(-1, 3).T
        if not len(price) or np.any(start_mw[1:] != end_mw[:-1]) or np.any(end_mw <= start_mw):
            log.fault(f"net.pwl_cost, index {row.Index}", "needs adjoining pieces by rising MW")
            continue
        sign, curve = _INJECTIONS.get(row.et, 1), Curve()
        dollars = np.cumsum([start_mw[0] * price[0], *((end_mw - start_mw) * price)])
        mw = sign * np.append(start_mw[0], end_mw)
        set_points(curve, mw[::sign].tolist(), dollars[::sign].tolist())
        costs.append((f"{row.et}{row.element}", curve))
    by_name: dict[str, Curve] = {}
    for name, curve in costs:
        if by_name.setdefault(name, curve) is not curve:
            log.fault("net.poly_cost, net.pwl_cost", f"{name} has two costs")
    return by_name
