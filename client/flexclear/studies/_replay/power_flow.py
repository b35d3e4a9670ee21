"""A DC power flow written from the request alone, so that it can contradict the engine.

Arrays of injections and flows have a row for each sample.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexclear.studies._costs import in_period
from flexclear.v1.case_pb2 import Case

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

# A line with less reactance than this is a tie, whose two ends are at one angle.
_LEAST_REACTANCE_PU = 1e-9


class PowerFlow:
    """The network of `case`, without the lines in `failed_ids`."""

    def __init__(self, case: Case, failed_ids: Collection[str] = ()) -> None:
        self.bus_index = {bus.id: index for index, bus in enumerate(case.buses)}
        self.in_service = np.array([line.id not in failed_ids for line in case.lines], bool)
        ends = [[self.bus_index[line.from_bus], self.bus_index[line.to_bus]] for line in case.lines]
        from_bus, to_bus = np.array(ends, np.intp).reshape(-1, 2).T
        reactance_pu = np.array([line.reactance_pu * (line.tap_ratio or 1) for line in case.lines])
        shift_radians = np.radians([line.phase_shift_degrees for line in case.lines])
        is_tie = (abs(reactance_pu) < _LEAST_REACTANCE_PU) & (shift_radians == 0)
        mw_per_radian = (case.base_mva or 100) / np.where(is_tie, np.inf, reactance_pu)
        mw_per_radian *= self.in_service
        self._pushed_mw = mw_per_radian * shift_radians
        # Buses that ties join are one node to the other lines.
        self._ties = _Graph(len(case.buses), from_bus, to_bus, 1.0 * (is_tie & self.in_service))
        node = self._ties.component
        self._lines = _Graph(int(node.max()) + 1, node[from_bus], node[to_bus], mw_per_radian)
        self._island = self._lines.component[node]

    def imbalance_mw(self, injection_mw: Floats) -> Floats:
        """Each island's surplus."""
        return totals(injection_mw, self._island)

    def balanced_mw(self, injection_mw: Floats, load_mw: Floats) -> Floats:
        """Each island's loads take up its imbalance, in proportion to their size."""
        weight = np.maximum(load_mw, 0) + 1e-12
        share = weight / totals(weight, self._island)[:, self._island]
        return injection_mw - share * self.imbalance_mw(injection_mw)[:, self._island]

    def flow_mw(self, balanced_mw: Floats) -> Floats:
        """The flow of each line of the case. A failed line's is 0."""
        driving_mw = totals(balanced_mw, self._ties.component)
        driving_mw += self._pushed_mw @ self._lines.incidence
        flow_mw: Floats = self._lines.flow(driving_mw) - self._pushed_mw
        # The ties carry what the other lines leave at each bus, as equal reactances would.
        return flow_mw + self._ties.flow(balanced_mw - flow_mw @ self._ties.incidence)


class FlowLimits:
    """The limits of lines and interfaces in a case's first period, intact or after an outage."""

    def __init__(self, case: Case, *, after_outage: bool) -> None:
        interfaces = [each for each in case.interfaces if each.after_outages or not after_outage]
        limits_mw = [
            (line.emergency_limit_mw,) * 2
            if after_outage and line.HasField("emergency_limit_mw")
            else _by_direction(line, optional(line, "limit_mw"))
            for line in case.lines
        ] + [_by_direction(interface, math.inf) for interface in interfaces]
        self._forward_mw, self._reverse_mw = np.array(limits_mw).reshape(-1, 2).T
        places = {line.id: index for index, line in enumerate(case.lines)}
        self._weights = np.zeros((len(places), len(interfaces)))
        for column, interface in enumerate(interfaces):
            for term in interface.terms:
                self._weights[places[term.line_id], column] = optional(term, "weight", 1)

    def overload_mw(self, network: PowerFlow, balanced_mw: Floats) -> Floats:
        """For each sample, the most by which a flow passes its limit."""
        line_mw = network.flow_mw(balanced_mw)
        flow_mw = np.hstack([line_mw, line_mw @ self._weights])
        excess_mw = np.maximum(flow_mw - self._forward_mw, -flow_mw - self._reverse_mw)
        # What is out carries nothing, even if its limits would force a flow.
        if not (in_service := network.in_service).all():
            excess_mw[:, ~np.r_[in_service, in_service @ (self._weights != 0)]] = 0
        return np.asarray(excess_mw.max(axis=1, initial=0))


class _Graph:
    """Flows that follow differences of potential, along the edges whose weight is not 0."""

    def __init__(self, nodes: int, start: Ints, end: Ints, weight: Floats) -> None:
        edges, joined = np.tile(np.arange(len(start)), 2), weight != 0
        signs = np.repeat([1.0, -1.0], len(start))
        self.incidence = sp.csr_array((signs, (edges, np.r_[start, end])), (len(start), nodes))
        links = sp.coo_array((np.ones(joined.sum()), (start[joined], end[joined])), (nodes, nodes))
        self.component: Ints = connected_components(links, directed=False)[1].astype(np.intp)
        self._weighted = sp.csr_array(sp.diags_array(weight) @ self.incidence)
        # Grounding one node of each component fixes its potential; a balanced one draws nothing.
        ground = np.zeros(nodes)
        ground[np.unique(self.component, return_index=True)[1]] = abs(weight).max(initial=1)
        laplacian = self.incidence.T @ self._weighted + sp.diags_array(ground)
        self._solver = splu(sp.csc_array(laplacian))

    def flow(self, injection: Floats) -> Floats:
        return np.asarray(self._weighted @ self._solver.solve(injection.T)).T


def totals(mw: Floats, group: Ints, groups: int = 0) -> Floats:
    """Each row's sums over the columns of each group."""
    return np.array([np.bincount(group, row, groups) for row in mw], float)


def optional(message: Any, field: str, unset: float = math.inf) -> float:
    return float(getattr(message, field)) if message.HasField(field) else unset


def _by_direction(item: Any, both_mw: float) -> tuple[float, float]:
    return in_period(item.forward_limit_mw, 0, both_mw), in_period(
        item.reverse_limit_mw, 0, both_mw
    )
