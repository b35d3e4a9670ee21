"""What pandapower's DC optimal power flow dispatches: injections and DC lines, with their costs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flexclear.formats._branches import set_linear_law
from flexclear.formats._curves import set_points
from flexclear.formats._imported import Log
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.request_pb2 import ClearRequest

# The sign that turns each table's power into generation.
INJECTIONS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1}
Row = dict[str, Any]


def add_units(net: Any, bus_ids: dict[int, str], request: ClearRequest, log: Log) -> None:
    """`bus_ids` has the id of each pandapower bus that is supplied."""
    costs = _costs(net, log)
    if not costs:
        log.note("The network has no costs. pandapower would then minimise total generation.")
    for table in INJECTIONS:
        for name, row in _in_service(net, table, ("bus",), bus_ids, log):
            _add_injection(table, name, row, bus_ids[row["bus"]], costs, request, log)
    for name, row in _in_service(net, "dcline", ("from_bus", "to_bus"), bus_ids, log):
        ends = {end: bus_ids[row[end]] for end in ("from_bus", "to_bus")}
        _add_dc_line(name, row, ends, costs.pop(name, Curve()), request, log)
        if row["loss_mw"] and net.sn_mva != 1:
            log.mention("loss_mw is in MW, though rundcopp multiplies it by sn_mva, for", name)
    log.note_each("Left out the costs of elements that are not dispatched", list(costs))


def _in_service(
    net: Any, table: str, ends: tuple[str, ...], bus_ids: dict[int, str], log: Log
) -> Iterator[tuple[str, Row]]:
    for index, row in net[table].to_dict("index").items():
        if row["in_service"] and all(row[end] in bus_ids for end in ends):
            yield f"{table}{index}", row
        else:
            log.mention("Left out elements that are out of service", f"{table}{index}")
            log.idle_units.add(f"{table}{index}")


def _add_injection(
    table: str,
    name: str,
    row: Row,
    bus: str,
    costs: dict[str, Curve],
    request: ClearRequest,
    log: Log,
) -> None:
    case, sign, is_free = request.case, INJECTIONS[table], _is_controllable(table, row)
    low_mw, high_mw = _number(row, "min_p_mw", -math.inf), _number(row, "max_p_mw", math.inf)
    if is_free:
        min_mw, max_mw = (sign * mw + 0.0 for mw in (low_mw, high_mw)[::sign])
        if sign < 0:
            log.mention("Generators of negative output, without energy limits, stand for", name)
    elif sign < 0:
        case.loads.add(id=name, bus=bus, demand_mw=[row["p_mw"] * row["scaling"]])
        return
    elif table == "sgen":
        min_mw = max_mw = min(max(row["p_mw"], low_mw), high_mw) * row["scaling"]
        log.mention("Not controllable, so fixed at p_mw within their limits, times scaling", name)
    else:
        min_mw = max_mw = row["p_mw"]
        log.mention("Not controllable, so fixed at p_mw, which rundcopp does not scale", name)
    log.places[f"case.generators[{len(case.generators)}]"] = f"net.{table}, {name}"
    case.generators.add(id=name, bus=bus, min_mw=min_mw, max_mw=max_mw)
    if isinstance(row.get("type"), str):
        log.fuels[name] = row["type"]
    if name in costs and (is_free or table == "gen"):
        request.bids.energy_offers.add(resource_id=name, cost=costs.pop(name))


def _is_controllable(table: str, row: Row) -> bool:
    """pandapower casts the column, whatever its type. In it, NaN is true of a gen alone."""
    flag = row.get("controllable", table == "gen")
    if isinstance(flag, float) and math.isnan(flag):
        return table in ("gen", "ext_grid")
    return table == "ext_grid" or bool(flag)


def _number(row: Row, column: str, default: float) -> float:
    value = row.get(column)
    return default if value is None or math.isnan(value) else float(value)


def _add_dc_line(
    name: str, row: Row, ends: dict[str, Any], cost: Curve, request: ClearRequest, log: Log
) -> None:
    """rundcopp holds `from = to * (1 + loss_percent / 100) + loss_mw`, and limits both ends."""
    gross, loss_mw = 1 + row["loss_percent"] / 100, row["loss_mw"]
    if not gross > 0:
        log.fault(f"net.dcline, {name}", "loss_percent must be above -100")
        return
    most_mw = _number(row, "max_p_mw", math.inf)
    low_mw, high_mw = (0, most_mw) if row["p_mw"] > 0 else (-most_mw, 0)
    min_mw, max_mw = max(low_mw, gross * low_mw + loss_mw), min(high_mw, gross * high_mw + loss_mw)
    links = request.case.dc_links
    log.places[f"case.dc_links[{len(links)}]"] = f"net.dcline, {name}"
    link = links.add(id=name, no_load_loss_mw=loss_mw / gross, **ends)
    price = cost.blocks[0].price if cost.blocks else cost.linear
    set_linear_law(link, min_mw, max_mw, 1 / gross, price)
    way = "forward, as p_mw is above 0" if row["p_mw"] > 0 else "in reverse, as p_mw is not above 0"
    log.mention(f"As in rundcopp, these DC lines run only {way}", name)
    if cost.constant or cost.quadratic or len(cost.blocks) > 1:
        log.mention("Left out all costs but cp1_eur_per_mw, or the first piece, of", name)


def _costs(net: Any, log: Log) -> dict[str, Curve]:
    """Each as a function of generation, which for a consumer is minus its own power."""
    costs = []
    for row in net.poly_cost.itertuples():
        name, sign = f"{row.et}{row.element}", INJECTIONS.get(row.et, 1)
        linear = sign * row.cp1_eur_per_mw
        costs.append(
            (name, Curve(constant=row.cp0_eur, linear=linear, quadratic=row.cp2_eur_per_mw2))
        )
        if sign < 0 and (row.cp0_eur or row.cp2_eur_per_mw2):
            text = "cp0_eur and cp2_eur_per_mw2 keep their signs, which rundcopp turns, for"
            log.mention(text, name)
        if row.cp0_eur and len(net.pwl_cost):
            log.mention("cp0_eur counts, which rundcopp drops beside any pwl_cost, for", name)
    for row in net.pwl_cost[net.pwl_cost.power_type == "p"].itertuples():
        start_mw, end_mw, price = np.array(row.points, dtype=float).reshape(-1, 3).T
        if not len(price) or np.any(start_mw[1:] != end_mw[:-1]) or np.any(end_mw <= start_mw):
            log.fault(f"net.pwl_cost, index {row.Index}", "needs adjoining pieces by rising MW")
            continue
        name, sign, curve = f"{row.et}{row.element}", INJECTIONS.get(row.et, 1), Curve()
        dollars = np.cumsum([start_mw[0] * price[0], *((end_mw - start_mw) * price)])
        mw = sign * np.append(start_mw[0], end_mw)
        set_points(curve, mw[::sign].tolist(), dollars[::sign].tolist())
        costs.append((name, curve))
        if sign < 0 and len(price) > 1:
            text = "pwl_cost is taken against their own power, which rundcopp does not do, for"
            log.mention(text, name)
    by_name: dict[str, Curve] = {}
    for name, curve in costs:
        if by_name.setdefault(name, curve) is not curve:
            log.fault("net.poly_cost, net.pwl_cost", f"{name} has two costs")
    return by_name
