"""The DC power flow, from one sparse factorisation."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexclear_server.arrays import Bools, Floats, Ints

# Dense work is cut into batches of about this many numbers.
BATCH_SIZE = 1_000_000
# Shift factors below this are rounding noise: over 10,000 MW they move a flow by 1e-6 MW.
NOISE = 1e-10


class SingularNetworkError(ValueError):
    """Positive and negative reactances cancel, so that injections do not determine flows."""


class Network:
    """Buses and lines by index. The first bus of each island is its reference."""

    def __init__(
        self, bus_count: int, from_bus: Ints, to_bus: Ints, susceptance_pu: Floats, shift_mw: Floats
    ) -> None:
        """`shift_mw` is each line's flow when its two ends are at one angle."""
        self.bus_count, self.line_count = bus_count, len(from_bus)
        self.from_bus, self.to_bus = from_bus, to_bus
        lines = np.tile(np.arange(self.line_count), 2)
        self._incidence = sp.csr_array(
            (np.repeat([1.0, -1.0], self.line_count), (lines, np.r_[from_bus, to_bus])),
            shape=(self.line_count, bus_count),
        )
        self.island_count, self.island = self._islands(np.ones(self.line_count, bool))
        references = np.unique(self.island, return_index=True)[1]
        self._free = np.setdiff1d(np.arange(bus_count), references)
        reduced = self._incidence[:, self._free]
        self._angle_to_flow = sp.csr_array(sp.diags_array(susceptance_pu) @ reduced)
        try:
            self._factor = splu(
                sp.csc_array(reduced.T @ self._angle_to_flow),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.01,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise SingularNetworkError from error
        # What phase shifters drive around the loops when nothing is injected.
        self.loop_flow_mw = shift_mw - self.flow_change_mw(self._incidence.T @ shift_mw)

    def flow_mw(self, injection_mw: Floats) -> Floats:
        flow_mw: Floats = self.flow_change_mw(injection_mw) + self.loop_flow_mw
        return flow_mw

    def flow_change_mw(self, injection_mw: Floats) -> Floats:
        """Γ·injection, for a vector or for each column of a matrix."""
        change_mw: Floats = self._angle_to_flow @ self._angles(injection_mw[self._free])
        return change_mw

    def shift_factors(self, line_weights: sp.csr_array) -> Floats:
        """weights·Γ: for each weighted sum of flows, its change per MW injected at each bus."""
        factors = np.zeros((line_weights.shape[0], self.bus_count))
        # The susceptance matrix is symmetric, so it needs no transposing.
        factors[:, self._free] = self._angles((line_weights @ self._angle_to_flow).toarray().T).T
        factors[abs(factors) < NOISE] = 0
        return factors

    def outage_factors(self, outages: Ints) -> Floats:
        """The share of each failed line's flow that every line takes over.

        `outages` has a row of lines for each outage. The result is indexed by outage, failed line
        and receiving line; a failed line's own flow comes out as zero.
        """
        count, size = outages.shape
        transfer = self.flow_change_mw(self._incidence[outages.ravel()].toarray().T)
        transfer = np.ascontiguousarray(transfer.T).reshape(count, size, self.line_count)
        failed = np.broadcast_to(outages[:, None, :], (count, size, size))
        among_failed = np.take_along_axis(transfer, failed, axis=2)
        factors: Floats = np.linalg.inv(np.eye(size) - among_failed) @ transfer
        np.put_along_axis(factors, failed, -np.eye(size), axis=2)
        return factors

    def outage_batches(self, outages: Sequence[Ints]) -> Iterator[tuple[Ints, Ints]]:
        """Outages of one size at a time, as their indices and their rows of lines."""
        sizes = np.array([len(lines) for lines in outages])
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            step = max(1, BATCH_SIZE // (size * max(self.line_count, self.bus_count)))
            for start in range(0, len(alike), step):
                batch = alike[start : start + step]
                yield batch, np.array([outages[index] for index in batch])

    def splits_without(self, lines: Ints) -> bool:
        if len(lines) == 1:
            return bool(self.is_bridge[lines[0]])
        in_service = np.ones(self.line_count, bool)
        in_service[lines] = False
        return self._islands(in_service)[0] > self.island_count

    @cached_property
    def is_bridge(self) -> Bools:
        """Whether a line is the only path between its ends."""
        ends = list(zip(self.from_bus.tolist(), self.to_bus.tolist(), strict=True))
        graph: nx.MultiGraph[int] = nx.MultiGraph(ends)
        bridges = {frozenset(pair) for pair in nx.bridges(graph)}  # type: ignore[call-overload]
        return np.array([frozenset(pair) in bridges for pair in ends], bool)

    def _angles(self, injection: Floats) -> Floats:
        return self._factor.solve(injection) if injection.size else injection

    def _islands(self, in_service: Bools) -> tuple[int, Ints]:
        links = sp.coo_array(
            (np.ones(in_service.sum()), (self.from_bus[in_service], self.to_bus[in_service])),
            shape=(self.bus_count, self.bus_count),
        )
        count, island = connected_components(links, directed=False)
        return count, island.astype(np.intp)
