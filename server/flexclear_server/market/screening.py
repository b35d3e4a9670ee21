"""Contingency screening: the few pairs of a flowgate and an outage that could reach a limit.

After the outage of line o, flowgate l carries flow[l] + LODF[l,o]·flow[o]. Nearly all of the LODF
is tiny, so it is computed once for a network, and only the entries that matter are kept:

    |LODF[l,o]|·rating[o] ≥ ε·rating[l]

Any other outage moves l by less than ε·rating[l]·max_o(|flow[o]| / rating[o]). A flowgate that is
even closer to its limit than that gets its whole row, from one more power flow. So no pair is
missed. The ratings only decide what is kept, and may have changed since.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.network import BATCH_SIZE, NOISE, Network

# ε. On PGLib's networks it keeps a few percent of the entries, and few rows are needed whole.
_KEPT_SHARE = 0.02
_OUTAGES_A_BATCH = 8


@dataclass(frozen=True)
class Pairs:
    """Flowgates, each with an outage of the same number of lines."""

    flowgate: Ints
    outage: Ints
    # Both by pair and failed line: that line, and its LODF.
    failed: Ints
    share: Floats

    def __getitem__(self, chosen: Ints) -> "Pairs":
        return Pairs(*(each[chosen] for each in vars(self).values()))


class Screen:
    """For the outages of single lines in one network."""

    def __init__(
        self, network: Network, weights: sp.csr_array, rating_mw: Floats, lines: Ints
    ) -> None:
        """`weights` gives each flowgate from the lines, and `lines` are those that may fail."""
        self._network, self._weights, self._lines = network, weights, lines
        self._rating_mw = np.maximum(rating_mw, NOISE)
        largest_mw = self._rating_mw[np.isfinite(self._rating_mw)].max(initial=1)
        self._failed_rating_mw = np.clip(rating_mw[lines], largest_mw * 1e-6, largest_mw)
        # `whole_rows` has no formula for a tie. It takes a tie's entries from those that are kept,
        # so these are all that lie above the noise.
        self._failed_rating_mw[network.is_tie[lines]] = largest_mw / NOISE
        # No outage changes the flow on a bridge, so the LODF comes from the network without them.
        self._meshed_lines = np.flatnonzero(~network.is_bridge)
        self._meshed = network.part(self._meshed_lines)
        self._interface_weights = weights[network.line_count :][:, self._meshed_lines]
        self._moving = np.r_[self._meshed_lines, network.line_count : weights.shape[0]]
        self._least_kept_mw = _KEPT_SHARE * self._rating_mw[self._moving, None]
        self._lock = threading.Lock()
        self._batches: list[Pairs] = []
        self._kept: Pairs | None = None
        # By outage: the share of a transfer between the line's ends that bypasses it.
        self._bypass = np.ones(len(lines))

    def kept(self, checkpoint: Callable[[], None]) -> Pairs:
        """Outages are numbered by their place in `lines`. Work that was stopped is not lost."""
        with self._lock:
            while self._kept is None:
                checkpoint()
                start = len(self._batches) * _OUTAGES_A_BATCH
                self._batches.append(self._batch(start, start + _OUTAGES_A_BATCH))
                if start + _OUTAGES_A_BATCH >= len(self._lines):
                    fields = zip(*(vars(each).values() for each in self._batches), strict=True)
                    self._kept, self._batches = Pairs(*map(np.concatenate, fields)), []
            return self._kept

    def dropped_mw(self, most_mw: Floats) -> Floats:
        """The most that a dropped entry moves each flowgate, if no line carries over `most_mw`."""
        loading = max((most_mw[self._lines] / self._failed_rating_mw).max(), NOISE)
        # A bridge drops nothing, but its peak must still be held against its emergency limit.
        dropped_mw = np.full(len(most_mw), NOISE)
        dropped_mw[self._moving] = loading * self._least_kept_mw[:, 0]
        return dropped_mw

    def whole_rows(self, flowgates: Ints) -> Iterator[tuple[Ints, Floats]]:
        """A few of the flowgates at a time, with their LODF by flowgate and outage."""
        network, lines = self._network, self._lines
        step = max(1, BATCH_SIZE // (4 * max(network.bus_count, len(lines))))
        for chosen in (flowgates[start : start + step] for start in range(0, len(flowgates), step)):
            weights = self._weights[chosen]
            factors = network.shift_factors(weights, noise=0)
            transfer = factors[:, network.from_bus[lines]] - factors[:, network.to_bus[lines]]
            # The failed line's own flow drops out of the sum.
            rows = (transfer - weights[:, lines].toarray()) / self._bypass
            yield chosen, rows + self._tie_factors[chosen]

    @cached_property
    def _tie_factors(self) -> sp.csr_array:
        """The LODF by flowgate and outage, for the outages of ties alone."""
        kept = self.kept(lambda: None)
        ties = kept[np.flatnonzero(self._network.is_tie[kept.failed[:, 0]])]
        shape = self._weights.shape[0], len(self._lines)
        return sp.csr_array((ties.share[:, 0], (ties.flowgate, ties.outage)), shape)

    def _batch(self, start: int, end: int) -> Pairs:
        meshed, lines = self._meshed, self._lines[start:end]
        own, outages = np.searchsorted(self._meshed_lines, lines), np.arange(len(lines))
        factors = meshed.transfer_factors(own)
        self._bypass[start:end] = np.where(meshed.is_tie[own], np.inf, 1 - factors[own, outages])
        factors /= self._bypass[start:end]
        for tie in np.flatnonzero(meshed.is_tie[own]):
            factors[:, tie] = meshed.outage_factors(own[tie].reshape(1, 1))[0, 0]
        factors[own, outages] = -1
        if self._interface_weights.shape[0]:
            factors = np.vstack([factors, self._interface_weights @ factors])
        moved_mw = abs(factors) * self._failed_rating_mw[start:end]
        row, outage = np.divmod(np.flatnonzero(moved_mw >= self._least_kept_mw), len(lines))
        return Pairs(
            self._moving[row], start + outage, lines[outage, None], factors[row, outage, None]
        )
