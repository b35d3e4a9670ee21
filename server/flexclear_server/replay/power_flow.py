"""A DC power flow written from the request alone, so that it can contradict the engine."""

import math
from collections.abc import Collection

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexclear.v1.case_pb2 import Case

Floats = NDArray[np.float64]


class PowerFlow:
    """The network of `case`, without the lines in `failed_ids`."""

    def __init__(self, case: Case, failed_ids: Collection[str] = ()) -> None:
        self.bus_index = {bus.id: index for index, bus in enumerate(case.buses)}
        lines = [line for line in case.lines if line.id not in failed_ids]
        self._from = np.array([self.bus_index[line.from_bus] for line in lines], int)
        self._to = np.array([self.bus_index[line.to_bus] for line in lines], int)
        self._mw_per_radian = np.array(
            [(case.base_mva or 100) / (line.reactance_pu * (line.tap_ratio or 1)) for line in lines]
        )
        self._shift_radians = np.radians([line.phase_shift_degrees for line in lines])
        fields = ("emergency_limit_mw", "limit_mw") if failed_ids else ("limit_mw",)
        self.limit_mw = np.array(
            [
                next((getattr(line, name) for name in fields if line.HasField(name)), math.inf)  # type: ignore[arg-type]
                for line in lines
            ]
        )
        shape, ends = (len(case.buses),) * 2, (self._from, self._to)
        links = sp.coo_array((np.ones(len(lines)), ends), shape=shape)
        self._island = connected_components(links, directed=False)[1]
        coupling = sp.coo_array((self._mw_per_radian, ends), shape=shape).tocsc()
        coupling = coupling + coupling.T
        # Tying one bus of each island to ground fixes its angle; a balanced island draws nothing.
        ground = np.zeros(len(case.buses))
        ground[np.unique(self._island, return_index=True)[1]] = case.base_mva or 100
        diagonal = sp.diags_array(coupling.sum(axis=1) + ground)
        self._solver = splu(sp.csc_array(diagonal - coupling))

    def imbalance_mw(self, injection_mw: Floats) -> Floats:
        """Each island's surplus."""
        return np.bincount(self._island, injection_mw).astype(float)

    def balanced_mw(self, injection_mw: Floats, load_mw: Floats) -> Floats:
        """Each island's loads take up its imbalance, in proportion to their size."""
        weight = np.maximum(load_mw, 0) + 1e-12
        share = weight / np.bincount(self._island, weight)[self._island]
        return injection_mw - share * self.imbalance_mw(injection_mw)[self._island]

    def flow_mw(self, balanced_mw: Floats) -> Floats:
        pushed_mw = self._mw_per_radian * self._shift_radians
        driving_mw = balanced_mw.copy()
        np.add.at(driving_mw, self._from, pushed_mw)
        np.subtract.at(driving_mw, self._to, pushed_mw)
        angle = self._solver.solve(driving_mw)
        flow_mw: Floats = self._mw_per_radian * (angle[self._from] - angle[self._to]) - pushed_mw
        return flow_mw

    def overload_mw(self, balanced_mw: Floats) -> float:
        return float(np.max(abs(self.flow_mw(balanced_mw)) - self.limit_mw, initial=0))
