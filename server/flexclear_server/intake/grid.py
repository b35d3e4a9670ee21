"""Buses, lines, interfaces and contingencies: what makes them sound, and their arrays."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from flexclear.v1.case_pb2 import Case, Interface, Line
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.arrays import Floats
from flexclear_server.intake.checks import Place
from flexclear_server.intake.fields import optional_values, positions
from flexclear_server.market.grid import Grid
from flexclear_server.market.network import Network

SINGLE_OUTAGE_PREFIX = "out:"
# A reactance below this is a tie's.
_LEAST_REACTANCE_PU = 1e-9


def check_grid(case: Place) -> None:
    case.number_or_default("base_mva", 1e-6)
    if not case.message.buses:
        case.fault("buses", "a case needs at least one bus")
    periods, buses = max(1, case.message.periods), set[str]()
    for bus in case.each("buses", "bus", taken=buses):
        bus.number("x")
        bus.number("y")
        bus.short("area")
    lines: set[str] = set()
    for line in case.each("lines", "line", taken=lines):
        check_ends(line, buses)
        _check_line(line, periods)
    for interface in case.each("interfaces", "interface", taken=set(lines)):
        _check_interface(interface, lines, periods)
    for contingency in case.each("contingencies", "contingency"):
        failed = contingency.message.line_ids
        contingency.all_known("line_ids", "line", lines, failed)
        if not failed or len(set(failed)) < len(failed):
            contingency.fault("line_ids", "must name at least one line, and each only once")


def check_ends(branch: Place, buses: set[str]) -> None:
    branch.known("from_bus", "bus", buses)
    branch.known("to_bus", "bus", buses)
    if branch.message.from_bus == branch.message.to_bus:
        branch.fault("to_bus", "both ends are at one bus")


def _check_line(line: Place, periods: int) -> None:
    message = line.message
    line.number("reactance_pu")
    line.number("emergency_limit_mw", 0)
    line.number_or_default("tap_ratio", 1e-3, 1e3)
    line.number("phase_shift_degrees", -360, 360)
    if message.phase_shift_degrees and abs(message.reactance_pu) < _LEAST_REACTANCE_PU:
        line.fault("reactance_pu", "is zero, but a phase shifter needs a reactance")
    both_mw = (
        [message.limit_mw] if line.number("limit_mw", 0) and message.HasField("limit_mw") else []
    )
    if message.forward_limit_mw or message.reverse_limit_mw:
        _check_limits(line, both_mw, periods)


def _check_interface(interface: Place, lines: set[str], periods: int) -> None:
    terms = interface.items("terms")
    if not terms:
        interface.fault("terms", "must name at least one line")
    for term in terms:
        term.known("line_id", "line", lines)
        term.number("weight", -1e3, 1e3)
    interface.distinct("terms", "line", (term.message.line_id for term in terms))
    _check_limits(interface, [], periods)


def _check_limits(flowgate: Place, both_mw: Sequence[float], periods: int) -> None:
    forward_mw = flowgate.series_or(both_mw, "forward_limit_mw", periods)
    reverse_mw = flowgate.series_or(both_mw, "reverse_limit_mw", periods)
    if forward_mw and reverse_mw and (gap_mw := np.add(forward_mw, reverse_mw)).min() < 0:
        problem = f"the limits cross by {-gap_mw.min():g} MW in period {gap_mw.argmin()}"
        flowgate.fault("forward_limit_mw", f"{problem}, so no flow can keep both")


def read_grid(request: ClearRequest) -> Grid:
    case, options = request.case, request.options
    bus_ids, line_ids = [bus.id for bus in case.buses], [line.id for line in case.lines]
    buses, lines = positions(bus_ids), positions(line_ids)
    table = np.array(
        [
            (
                buses[line.from_bus],
                buses[line.to_bus],
                line.reactance_pu * (line.tap_ratio or 1),
                line.phase_shift_degrees,
            )
            for line in case.lines
        ],
        float,
    )
    network = _network(len(bus_ids), case.base_mva or 100, table.tobytes())
    outages = {c.id: np.array([lines[name] for name in c.line_ids]) for c in case.contingencies}
    skipped = []
    for line in range(len(line_ids)) if options.all_single_outages else ():
        if network.is_bridge[line]:
            skipped.append(line_ids[line])
        else:
            outages[SINGLE_OUTAGE_PREFIX + line_ids[line]] = np.array([line])
    limit_mw, emergency_mw = _limits_mw(case)
    return Grid(
        network=network,
        bus_ids=bus_ids,
        flowgate_ids=line_ids + [interface.id for interface in case.interfaces],
        interface_weights=_interface_weights(case.interfaces, lines),
        limit_mw=np.full(limit_mw.shape, np.inf) if options.ignore_line_limits else limit_mw,
        emergency_limit_mw=emergency_mw,
        outage_ids=list(outages),
        outages=list(outages.values()),
        skipped_outage_line_ids=skipped,
    )


def _limits_mw(case: Case) -> tuple[Floats, Floats]:
    """The limits in the intact network, and those after an outage."""
    flowgates: list[Line | Interface] = [*case.lines, *case.interfaces]
    limit_mw = np.full((max(1, case.periods), 2, len(flowgates)), np.inf)
    limit_mw[:, :, : len(case.lines)] = optional_values(case.lines, "limit_mw", math.inf)
    for index, flowgate in enumerate(flowgates):
        for direction, series in enumerate((flowgate.forward_limit_mw, flowgate.reverse_limit_mw)):
            if series:
                limit_mw[:, direction, index] = series
    own_mw = np.r_[
        optional_values(case.lines, "emergency_limit_mw", math.nan),
        [math.nan if interface.after_outages else math.inf for interface in case.interfaces],
    ]
    return limit_mw, np.where(np.isnan(own_mw), limit_mw, own_mw)


def _interface_weights(interfaces: Sequence[Interface], lines: dict[str, int]) -> sp.csr_array:
    terms = [term for interface in interfaces for term in interface.terms]
    rows = np.repeat(np.arange(len(interfaces)), [len(each.terms) for each in interfaces])
    places = rows, np.array([lines[term.line_id] for term in terms], np.intp)
    return sp.csr_array(
        (optional_values(terms, "weight", 1.0), places), (len(interfaces), len(lines))
    )


# A market is cleared again and again on one network. The key is all that the factorisation
# depends on, so a changed network cannot meet a stale one.
@lru_cache(maxsize=4)
def _network(bus_count: int, base_mva: float, line_table: bytes) -> Network:
    from_bus, to_bus, reactance_pu, shift_degrees = np.frombuffer(line_table).reshape(-1, 4).T
    is_tie = (abs(reactance_pu) < _LEAST_REACTANCE_PU) & (shift_degrees == 0)
    shift_mw = -base_mva * np.radians(shift_degrees) / np.where(is_tie, 1, reactance_pu)
    ends = from_bus.astype(int), to_bus.astype(int)
    return Network(bus_count, *ends, np.where(is_tie, 0, reactance_pu), shift_mw)
