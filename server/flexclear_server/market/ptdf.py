"""Flow changes for many sparse patterns of injection, from columns of the PTDF that are kept."""

import threading

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.network import Network

_MOST_BYTES = 300 * 2**20
# One power flow takes about as long as adding up this many kept columns.
_COLUMNS_PER_POWER_FLOW = 40


class PtdfColumns:
    """Units and VERs stand at the same few buses in every round, period and clearing."""

    def __init__(self, network: Network) -> None:
        self._network, self._lock = network, threading.Lock()
        room = min(network.bus_count, _MOST_BYTES // (8 * max(1, network.line_count)))
        # By slot and line. The system supplies the memory only as slots are filled.
        self._columns = np.empty((room, network.line_count))
        self._slot, self._filled = np.full(network.bus_count, -1), 0

    def flow_change_mw(self, injection_mw: sp.csc_array) -> Floats:
        """Γ·injection, by line and pattern."""
        patterns = injection_mw.shape[1]
        is_sparse = injection_mw.nnz <= _COLUMNS_PER_POWER_FLOW * patterns
        if not is_sparse or not self._keep(injection_mw.indices):
            return self._network.flow_change_mw(injection_mw.toarray())
        by_slot = sp.csr_array(
            (injection_mw.data, self._slot[injection_mw.indices], injection_mw.indptr),
            (patterns, len(self._columns)),
        )
        change_mw: Floats = (by_slot @ self._columns).T
        return change_mw

    def _keep(self, buses: Ints) -> bool:
        """Whether there is room for the columns of all these buses."""
        with self._lock:
            missing = np.unique(buses[self._slot[buses] < 0])
            if self._filled + len(missing) > len(self._columns):
                return False
            if len(missing):
                slots = self._filled + np.arange(len(missing))
                one_mw = np.zeros((self._network.bus_count, len(missing)), order="F")
                one_mw[missing, np.arange(len(missing))] = 1
                self._columns[slots] = self._network.flow_change_mw(one_mw).T
                self._slot[missing], self._filled = slots, self._filled + len(missing)
            return True
