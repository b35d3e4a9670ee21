"""Islands, and groups of buses that are electrically close."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from flexclear.formats._imported import Log, quoted
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case

Indices = NDArray[np.intp]

# Stands in for the reactance of a tie, so that its ends are as good as one bus.
_TIE_PU = 1e-6
_BUSES_PER_SOLVE = 256


class Network:
    """The AC lines of a case. `flag` is what needs them."""

    def __init__(self, case: Case, flag: str, log: Log) -> None:
        self._flag, self._log = flag, log
        self._index = {bus.id: index for index, bus in enumerate(case.buses)}
        ends = (
            self._places([line.from_bus for line in case.lines]),
            self._places([line.to_bus for line in case.lines]),
        )
        # A series capacitor's reactance counts as positive, so that no distance is negative.
        reactance_pu = np.abs([line.reactance_pu * (line.tap_ratio or 1) for line in case.lines])
        susceptance = 1 / np.clip(np.nan_to_num(reactance_pu), _TIE_PU, 1 / _TIE_PU)
        one_way = sp.coo_array((susceptance, ends), shape=(len(case.buses),) * 2).tocsr()
        self._susceptance = one_way + one_way.T
        self._island = connected_components(self._susceptance, directed=False)[1]

    def _places(self, buses: Sequence[str]) -> Indices:
        if unknown := [bus for bus in buses if bus not in self._index]:
            self._log.refuse(self._flag, f"cannot be applied: there is no bus {quoted(unknown[0])}")
        return np.array([self._index[bus] for bus in buses], np.intp)

    def islands(self, buses: Sequence[str]) -> list[int]:
        return list(self._island[self._places(buses)].tolist())

    def close_groups(self, buses: Sequence[str], count: int) -> list[int]:
        """A group's number for each bus: at most `count` groups, or one for each island if more.

        Ward's clustering of the effective reactance between buses. Two buses with little reactance
        between them have similar shift factors, so opposite errors there load few lines.
        """
        from scipy.cluster.hierarchy import fcluster, linkage
        from scipy.spatial.distance import squareform

        # Sorted and distinct, so that the order of the plants plays no part.
        places, inverse = np.unique(self._places(buses), return_inverse=True)
        if len(places) < 2:
            return [0] * len(buses)
        # The square root of the effective reactance is the Euclidean distance that Ward's needs.
        distance = np.sqrt(self._effective_reactance_pu(places))
        islands = self._island[places]
        distance[islands[:, None] != islands] = 10 * math.sqrt(len(places)) * (1 + distance.max())
        tree = linkage(squareform(distance, checks=False), "ward")
        groups = fcluster(tree, max(count, len(set(islands))), "maxclust")
        return list(groups[inverse].tolist())

    def _effective_reactance_pu(self, places: Indices) -> Floats:
        """Between each two of these buses: X[i,i] + X[j,j] - 2 X[i,j], where X inverts B."""
        from scipy.sparse.linalg import splu

        # Tying one bus of each island to ground makes B invertible, and changes no distance.
        ground = np.zeros(len(self._island))
        ground[np.unique(self._island, return_index=True)[1]] = 1
        degree = self._susceptance.sum(axis=0)
        solver = splu(sp.csc_array(sp.diags_array(degree + ground) - self._susceptance))
        parts = []
        for some in np.array_split(places, math.ceil(len(places) / _BUSES_PER_SOLVE)):
            injections = np.zeros((len(ground), len(some)))
            injections[some, np.arange(len(some))] = 1
            parts.append(solver.solve(injections)[places])
        reactance = np.hstack(parts)
        own = reactance.diagonal()
        between: Floats = np.maximum(own[:, None] + own - reactance - reactance.T, 0)
        return between
