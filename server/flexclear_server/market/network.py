"""The DC power flow, its PTDF (Γ) and its LODF, from one sparse factorisation."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from flexclear_server.arrays import Bools, Floats, Ints

# Dense work is cut into batches of about this many numbers.
BATCH_SIZE = 1_000_000
# Shift factors below this are rounding noise: over 10,000 MW they move a flow by 1e-6 MW.
NOISE = 1e-10
# SuperLU is fastest on a few right-hand sides at a time, which stay in the processor's cache.
_COLUMNS_A_SOLVE = 8


class SingularNetworkError(ValueError):
    """Positive and negative reactances cancel, so that injections do not determine flows."""


class Network:
    """Buses and lines by index. The first bus of each island is its reference."""

    def __init__(
        self, bus_count: int, from_bus: Ints, to_bus: Ints, reactance_pu: Floats, shift_mw: Floats
    ) -> None:
        """`shift_mw` is each line's flow when its two ends are at one angle."""
        self.bus_count, self.line_count = bus_count, len(from_bus)
        self.from_bus, self.to_bus = from_bus, to_bus
        self._reactance_pu, self.is_tie = reactance_pu, reactance_pu == 0
        lines = np.tile(np.arange(self.line_count), 2)
        self._incidence = sp.csr_array(
            (np.repeat([1.0, -1.0], self.line_count), (lines, np.r_[from_bus, to_bus])),
            shape=(self.line_count, bus_count),
        )
        self.island_count, self.island = self._islands(np.ones(self.line_count, bool))
        references = np.unique(self.island, return_index=True)[1]
        self._free = np.setdiff1d(np.arange(bus_count), references)
        self._angle_to_flow = sp.csr_array(self._flow_equations()[:, self._free])
        try:
            # SciPy's stubs lack the argument that solves with the transpose.
            self._factor: Any = splu(
                sp.csc_array(self._incidence[:, self._free].T @ self._angle_to_flow),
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
        change_mw: Floats = self._angle_to_flow @ self._solve(injection_mw[self._free])
        return change_mw

    def shift_factors(self, line_weights: sp.csr_array, noise: float = NOISE) -> Floats:
        """The PTDF of each weighted sum of flows: its change per MW injected at each bus."""
        factors = np.zeros((line_weights.shape[0], self.bus_count))
        by_angle = (line_weights @ self._angle_to_flow).toarray().T
        factors[:, self._free] = self._solve(by_angle, "T").T
        factors[abs(factors) < noise] = 0
        return factors

    def transfer_factors(self, lines: Ints) -> Floats:
        """The flows that a MW from one end of each of these lines to its other end causes."""
        one_mw, columns = np.zeros((self.bus_count, len(lines)), order="F"), np.arange(len(lines))
        one_mw[self.from_bus[lines], columns], one_mw[self.to_bus[lines], columns] = 1, -1
        return self.flow_change_mw(one_mw)

    def outage_factors(self, outages: Ints) -> Floats:
        """The LODF: the share of each failed line's flow that every line takes over.

        `outages` has a row of lines for each outage. The result is indexed by outage, failed line
        and receiving line; a failed line's own flow comes out as zero.
        """
        count, size = outages.shape
        transfer = self.transfer_factors(outages.ravel())
        transfer = np.ascontiguousarray(transfer.T).reshape(count, size, self.line_count)
        failed = np.broadcast_to(outages[:, None, :], (count, size, size))
        among_failed = np.take_along_axis(transfer, failed, axis=2)
        # A tie carries all of a transfer between its ends, which makes the usual formula 0 / 0.
        for outage in np.flatnonzero(self.is_tie[outages].any(axis=1)):
            transfer[outage], among_failed[outage] = self._transfers_without(outages[outage]), 0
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
        # Each line outside a spanning forest closes one loop, and gets a random label. The labels
        # of the loops through a tree line add up to those that end in the subtree below it, where
        # a loop with both ends inside cancels. A bridge is left with none.
        root = self.bus_count
        references = np.setdiff1d(np.arange(root), self._free)
        ends = np.r_[self.from_bus, references], np.r_[self.to_bus, np.full(len(references), root)]
        graph = sp.csr_array((np.ones(len(ends[0])), ends), (root + 1, root + 1))
        order, parent = breadth_first_order(graph, root, directed=False)
        child = np.where(parent[self.to_bus] == self.from_bus, self.to_bus, self.from_bus)
        candidates = np.flatnonzero(parent[child] == self.from_bus + self.to_bus - child)
        tree = candidates[np.unique(child[candidates], return_index=True)[1]]
        labels = np.random.default_rng(0).integers(1, 2**63, self.line_count)
        labels[tree] = 0
        below = np.zeros(root + 1, np.int64)
        np.bitwise_xor.at(below, np.r_[self.from_bus, self.to_bus], np.tile(labels, 2))
        for bus in order[:0:-1].tolist():
            below[parent[bus]] ^= below[bus]
        labels[tree] = below[child[tree]]
        is_bridge: Bools = labels == 0
        return is_bridge

    def part(self, lines: Ints) -> "Network":
        """These lines alone, without their phase shifts, and the buses that they join."""
        buses, ends = np.unique(
            np.r_[self.from_bus[lines], self.to_bus[lines]], return_inverse=True
        )
        from_bus, to_bus = ends.reshape(2, -1)
        return Network(len(buses), from_bus, to_bus, self._reactance_pu[lines], 0.0 * lines)

    def _flow_equations(self) -> sp.csr_array:
        """Each line's flow, in terms of one unknown for each bus.

        The unknown is the bus's angle. Buses that ties join share the angle of the first of them,
        so the others' unknowns are free to drive the ties' flows, as if through equal reactances.
        """
        node = self._islands(self.is_tie)[1]
        buses, first = np.arange(self.bus_count), np.unique(node, return_index=True)[1][node]
        shape = self.bus_count, self.bus_count
        angle = sp.csr_array((np.ones(self.bus_count), (buses, first)), shape)
        susceptance = np.divide(
            1, self._reactance_pu, out=np.zeros(self.line_count), where=~self.is_tie
        )
        through_lines = (self._incidence * susceptance[:, None]) @ angle
        return sp.csr_array(
            through_lines + self._incidence * self.is_tie[:, None] * (first != buses)
        )

    def _transfers_without(self, failed: Ints) -> Floats:
        """The flows that a MW between each failed line's ends causes in the rest of the network."""
        kept = np.setdiff1d(np.arange(self.line_count), failed)
        ends = self.from_bus[kept], self.to_bus[kept]
        rest = Network(self.bus_count, *ends, self._reactance_pu[kept], np.zeros(len(kept)))
        transfer = np.zeros((len(failed), self.line_count))
        transfer[:, kept] = rest.flow_change_mw(self._incidence[failed].toarray().T).T
        return transfer

    def _solve(self, rhs: Floats, transposed: Literal["N", "T"] = "N") -> Floats:
        if not rhs.size or rhs.ndim == 1:
            return np.asarray(self._factor.solve(rhs, transposed)) if rhs.size else rhs
        solution = np.empty(rhs.shape)
        for start in range(0, rhs.shape[1], _COLUMNS_A_SOLVE):
            columns = slice(start, start + _COLUMNS_A_SOLVE)
            solution[:, columns] = self._factor.solve(rhs[:, columns], transposed)
        return solution

    def _islands(self, in_service: Bools) -> tuple[int, Ints]:
        links = sp.coo_array(
            (np.ones(in_service.sum()), (self.from_bus[in_service], self.to_bus[in_service])),
            shape=(self.bus_count, self.bus_count),
        )
        count, island = connected_components(links, directed=False)
        return count, island.astype(np.intp)
