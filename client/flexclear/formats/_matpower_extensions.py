"""What a MATPOWER case may add to its network: DC lines, interfaces, reserves and other fields."""

import math
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from flexclear.formats._branches import set_linear_law
from flexclear.formats._imported import Log
from flexclear.formats._matpower_costs import COST, MODEL, NCOST, cost_curve
from flexclear.formats._matpower_files import CaseFile, label
from flexclear.formats._stand_ins import UNLIMITED_MW
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.request_pb2 import ClearRequest

# Zero-based columns of dcline, and one of gen, under MATPOWER's own names.
F_BUS, T_BUS, BR_STATUS, PMIN, PMAX, LOSS0, LOSS1 = 0, 1, 2, 9, 10, 15, 16
RAMP_10 = 17

_READ = {"version", "baseMVA", "bus", "branch", "gen", "gencost", "genfuel", "dcline", "dclinecost"}
_READ |= {"if.map", "if.lims", *(f"reserves.{name}" for name in ("zones", "req", "cost", "qty"))}
# User constraints, variables and costs, soft limits, and callbacks.
_OPTIMISED = {"A", "l", "u", "N", "Cw", "H", "fparm", "z0", "zl", "zu", "softlims", "userfcn"}
_DC_GRID = re.compile(r"dc|conv|vsc|^pol$", re.IGNORECASE)
# With the results of an optimal power flow. Extensions for DC grids add columns after these.
_WIDTHS = {"bus": 17, "branch": 21}


def add_dc_lines(
    file: CaseFile, connected: Callable[[str, float, float], bool], request: ClearRequest, log: Log
) -> None:
    """`connected` takes a row's place and buses, and says whether both are in service."""
    if not _counts(file, "dcline", "dcline", log):
        return
    used = (F_BUS, T_BUS, BR_STATUS, PMIN, PMAX, LOSS0, LOSS1)
    rows = file.rows("dcline", LOSS1 + 1, used, log)
    costs = file.rows("dclinecost", COST, (MODEL, NCOST), log) if file.has("dclinecost") else []
    if costs and rows and len(costs) != len(rows):
        cause = f"dclinecost has {len(costs)} rows for {len(rows)} DC lines"
        log.refuse(file.place("dclinecost", 0), cause)
    links = request.case.dc_links
    for index, row in enumerate(rows):
        link_id, place = f"DC{index + 1}", file.place("dcline", index)
        if not (row[BR_STATUS] > 0 and connected(place, row[F_BUS], row[T_BUS])):
            log.mention("Left out DC lines that are out of service", link_id)
            continue
        if not row[LOSS1] < 1:
            log.fault(place, f"LOSS1 of {link_id} must be below 1, not {row[LOSS1]:g}")
            continue
        if row[PMIN] > row[PMAX]:
            log.fault(place, f"PMIN of {link_id}, {row[PMIN]:g}, is above PMAX, {row[PMAX]:g}")
        log.places[f"case.dc_links[{len(links)}]"] = place
        link = links.add(id=link_id, from_bus=label(row[F_BUS]), to_bus=label(row[T_BUS]))
        link.no_load_loss_mw, efficiency = row[LOSS0], 1 - row[LOSS1]
        # MATPOWER applies a negative limit at the "to" end.
        min_mw, max_mw = (
            mw if mw >= 0 else (mw + row[LOSS0]) / efficiency for mw in (row[PMIN], row[PMAX])
        )
        price = 0.0
        if costs:
            cost = cost_curve(costs[index], link_id, file.place("dclinecost", index), log)
            price = _single_price(cost, (min_mw + max_mw) / 2, link_id, log)
        set_linear_law(link, min_mw, max_mw, efficiency, price)


def _single_price(cost: Curve, middle_mw: float, link_id: str, log: Log) -> float:
    if cost.constant:
        log.mention("Left out the constant term in dclinecost of", link_id)
    if cost.quadratic or len({block.price for block in cost.blocks}) > 1:
        text = "A DC link has one price, so dclinecost counts by its slope at mid-range, for"
        log.mention(text, link_id)
    middle_mw = middle_mw if math.isfinite(middle_mw) else 0
    if cost.blocks:
        return next((b for b in cost.blocks if b.up_to_mw > middle_mw), cost.blocks[-1]).price
    return cost.linear + 2 * cost.quadratic * middle_mw


def add_interfaces(file: CaseFile, branch_count: int, request: ClearRequest, log: Log) -> None:
    if not _counts(file, "iflims", "if.lims", log):
        return
    case = request.case
    live = {line.id for line in case.lines}
    weights: dict[float, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for index, (number, branch, *_) in enumerate(file.rows("if.map", 2, (0, 1), log)):
        if not (branch.is_integer() and 1 <= abs(branch) <= branch_count):
            cause = f"interface IF{label(number)} names branch {abs(branch):g} of {branch_count}"
            log.fault(file.place("if.map", index), cause)
        weights[number][f"L{label(abs(branch))}"] += math.copysign(1, branch)
    for index, (number, low_mw, high_mw, *_) in enumerate(file.rows("if.lims", 3, (0, 1, 2), log)):
        name, place = f"IF{label(number)}", file.place("if.lims", index)
        if number not in weights:
            log.fault(place, f"interface {name} has no branch in if.map")
        if low_mw > high_mw:
            log.fault(place, f"the limits of {name} cross: {low_mw:g} is above {high_mw:g}")
        terms = {line: weight for line, weight in weights[number].items() if line in live}
        if not any(terms.values()) or min(-low_mw, high_mw) >= UNLIMITED_MW:
            log.mention("Left out interfaces without a limit or a line in service", name)
            continue
        log.places[f"case.interfaces[{len(case.interfaces)}]"] = place
        interface = case.interfaces.add(id=name)
        for line_id in filter(terms.get, terms):
            interface.terms.add(line_id=line_id, weight=terms[line_id])
        interface.forward_limit_mw[:] = [high_mw] if high_mw < UNLIMITED_MW else []
        interface.reverse_limit_mw[:] = [0 - low_mw] if -low_mw < UNLIMITED_MW else []


def add_reserves(file: CaseFile, units: list[list[float]], request: ClearRequest, log: Log) -> None:
    """Each zone becomes a product. Unlike the network, a market rule must be asked for."""
    if not file.has("reserves.req"):
        if log.options.reserves:
            log.fault("--reserves", f"has no effect: {file.name} has no reserves.req; leave it out")
        return
    log.use("reserves")
    if not (log.options.reserves or file.toggled("reserves")):
        log.note("Left out the reserves; --reserves or toggle_reserves takes them.")
        return
    zones = np.array(file.rows("reserves.zones", len(units), range(len(units)), log)) != 0
    required_mw = file.vector("reserves.req", log)
    log.check()
    if zones.shape != (len(required_mw), len(units)):
        cause = "needs a row for each entry of reserves.req, and a column for each generator"
        log.refuse(file.place("reserves.zones", 0), cause)
    serving = zones.any(axis=0)
    prices = _by_unit(file, "reserves.cost", serving, log)
    most_mw = [row[RAMP_10] or math.inf for row in units]
    if file.has("reserves.qty"):
        most_mw = list(map(min, most_mw, _by_unit(file, "reserves.qty", serving, log)))
    live = {unit.id for unit in request.case.generators}
    for number, (zone, mw) in enumerate(zip(zones, required_mw, strict=True), 1):
        members = {f"G{i + 1}": i for i in np.flatnonzero(zone).tolist() if f"G{i + 1}" in live}
        if not members:
            if mw > 0:
                log.fault(file.place("reserves.zones", number - 1), "has no generator in service")
            continue
        product = request.case.reserve_products.add(
            id=f"R{number}", response_minutes=10, required_mw=[mw], resource_ids=members
        )
        for unit_id, index in members.items():
            offer = request.bids.product_offers.add(product_id=product.id, resource_id=unit_id)
            offer.cost.linear = prices[index]
            if most_mw[index] < UNLIMITED_MW:
                offer.max_mw = most_mw[index]
    log.note("Each reserve zone is a product that units deliver in 10 minutes, at their ramp rate.")
    log.note_each(
        "MATPOWER counts a unit's reserve in all of its zones, and here a MW serves only one, so "
        "the cost may be higher. Generators in several zones",
        [f"G{index + 1}" for index in np.flatnonzero(zones.sum(axis=0) > 1)],
    )


def _by_unit(file: CaseFile, name: str, serving: np.ndarray, log: Log) -> list[float]:
    """The file lists either all generators, or those that are in some zone."""
    given = file.vector(name, log)
    if len(given) == len(serving):
        return given
    if len(given) != serving.sum():
        cause = f"has {len(given)} entries, for {len(serving)} generators, {serving.sum()} in zones"
        log.refuse(file.place(name, 0), cause)
    values = iter(given)
    return [next(values) if serves else 0 for serves in serving]


def _counts(file: CaseFile, extension: str, field: str, log: Log) -> bool:
    """A part of the network counts unless the file switches it off."""
    if not file.has(field):
        return False
    toggled = file.toggled(extension)
    if toggled is None:
        log.note(f"The table {field} counts here; in MATPOWER it needs toggle_{extension}.")
    elif not toggled:
        log.note(f"Left out {field}, which toggle_{extension} switches off.")
    return toggled is not False


def note_the_rest(file: CaseFile, log: Log) -> None:
    toggles = {f"userfcn.status.{name}" for name in ("dcline", "iflims", "reserves")}
    names = [name for name in file.fields if name not in _READ | toggles]
    names = list(dict.fromkeys(name.split(".")[0] for name in names))
    direct = [name for name in (*names, *file.other_matrices) if _DC_GRID.search(name)]
    log.note_each(
        "DC grids are not read: they carry no power, and all of bus and branch counts as AC. "
        "Left out",
        direct,
    )
    optimised = [name for name in names if name in _OPTIMISED]
    log.note_each("Left out fields that can change MATPOWER's optimum", optimised)
    if others := [name for name in names if name not in (*direct, *optimised)]:
        log.note(f"Left out the fields: {', '.join(others)}.")
    for name, width in _WIDTHS.items():
        matrix = file.fields[name]
        if isinstance(matrix, np.ndarray) and matrix[:, width:].any():
            log.note(
                f"Left out the columns of {name} after the {width} of MATPOWER. If they mark a DC "
                "grid or its converters, these are read as AC."
            )
