"""The network with its limits and contingencies.

A *flowgate* is anything whose flow has a limit: the lines come first, then the interfaces. Each is
a weighted sum of line flows, so one mechanism holds, proves and prices both.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import SupportsIndex

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.network import Network
from flexclear_server.market.ptdf import PtdfColumns
from flexclear_server.market.screening import Screen

# In place of an outage's index: the network with every line in service.
INTACT = -1
# The sign of a flow in each direction: from `from_bus` to `to_bus`, and back.
DIRECTIONS = np.array([[1.0], [-1.0]])


@dataclass
class _Memory:
    """What one clearing leaves for the next on the same network."""

    ptdf: PtdfColumns
    screen: tuple[Hashable, Screen] | None = None


# Each may hold some hundred megabytes.
@lru_cache(maxsize=2)
def _memory_of(network: Network) -> _Memory:
    return _Memory(PtdfColumns(network))


@dataclass(frozen=True)
class Grid:
    network: Network
    bus_ids: list[str]
    flowgate_ids: list[str]
    # By interface and line.
    interface_weights: sp.csr_array
    # Both by period, direction and flowgate; infinite where there is no limit.
    limit_mw: Floats
    emergency_limit_mw: Floats
    outage_ids: list[str]
    # The lines that fail in each outage.
    outages: list[Ints]
    skipped_outage_line_ids: list[str]

    def noun(self, flowgate: SupportsIndex) -> str:
        return "line" if int(flowgate) < self.network.line_count else "interface"

    def flow_mw(self, injection_mw: Floats) -> Floats:
        return self.on_flowgates(self.network.flow_mw(injection_mw))

    def flow_change_mw(self, injection_mw: sp.csc_array) -> Floats:
        """By flowgate and pattern of injection."""
        return self.on_flowgates(self._memory.ptdf.flow_change_mw(injection_mw))

    def on_flowgates(self, by_line: Floats) -> Floats:
        """An array whose first axis is the line, with a further row for each interface."""
        if not self.interface_weights.shape[0]:
            return by_line
        return np.concatenate([by_line, self.interface_weights @ by_line])

    def outage_factors(self, outages: Ints) -> Floats:
        """`Network.outage_factors`, with every flowgate on the last axis."""
        factors = self.network.outage_factors(outages)
        by_line = factors.reshape(outages.size, -1).T
        return self.on_flowgates(by_line).T.reshape(*outages.shape, -1)

    def is_out(self, flowgates: Ints, failed: Ints) -> Bools:
        """Whether all the lines of each flowgate are in its row of `failed` lines."""
        terms = self._weights[flowgates].tocoo()
        remains = (terms.data != 0) & (failed[terms.row] != terms.col[:, None]).all(axis=1)
        is_out: Bools = np.bincount(terms.row, remains, len(flowgates)) == 0
        return is_out

    def line_weights(self, flowgates: Ints, outages: Ints) -> sp.csr_array:
        """Each flowgate's flow after its outage, as a weighted sum of the intact line flows."""
        intact = self._weights[flowgates].tocoo()
        rows, lines, weights = [intact.row], [intact.col], [intact.data]
        distinct = np.unique(outages[outages != INTACT])
        for batch, failed in self.network.outage_batches([self.outages[o] for o in distinct]):
            chosen = np.flatnonzero(np.isin(outages, distinct[batch]))
            place = np.searchsorted(distinct[batch], outages[chosen])
            rows.append(np.repeat(chosen, failed.shape[1]))
            lines.append(failed[place].ravel())
            weights.append(self.outage_factors(failed)[place, :, flowgates[chosen]].ravel())
        places = np.concatenate(rows), np.concatenate(lines)
        return sp.csr_array((np.concatenate(weights), places), intact.shape)

    @cached_property
    def single_outages(self) -> tuple[Ints, Ints]:
        """The outages of one line, and those lines."""
        outages = np.flatnonzero([len(lines) == 1 for lines in self.outages])
        return outages, np.array([self.outages[outage][0] for outage in outages], np.intp)

    @cached_property
    def multiple_outages(self) -> Ints:
        return np.flatnonzero([len(lines) > 1 for lines in self.outages])

    @cached_property
    def screen(self) -> Screen:
        """For `single_outages`."""
        limit_mw, weights, lines = (
            abs(self.emergency_limit_mw),
            self._weights,
            self.single_outages[1],
        )
        rating_mw = np.where(np.isfinite(limit_mw), limit_mw, -np.inf).max(axis=(0, 1))
        parts = lines, np.isinf(rating_mw), weights.indptr, weights.indices, weights.data
        key, memory = tuple(part.tobytes() for part in parts), self._memory
        if memory.screen is None or memory.screen[0] != key:
            memory.screen = key, Screen(self.network, weights, abs(rating_mw), lines)
        return memory.screen[1]

    @cached_property
    def _memory(self) -> _Memory:
        return _memory_of(self.network)

    @cached_property
    def _weights(self) -> sp.csr_array:
        lines = sp.eye_array(self.network.line_count, format="csr")
        return sp.csr_array(sp.vstack([lines, self.interface_weights]))
