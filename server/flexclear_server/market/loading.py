"""How far deviations inside their ranges can drive each flowgate, intact and after outages."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.grid import DIRECTIONS, INTACT, Grid
from flexclear_server.market.network import BATCH_SIZE
from flexclear_server.market.response import Response
from flexclear_server.market.screening import Pairs

# Outages that leave a flowgate further than this below its limit are not looked at closely.
NEAR_MW = 1e-3


@dataclass(frozen=True)
class Loading:
    """Each flowgate in period `t`. All but `flow_mw` have a row for each direction."""

    t: int
    flow_mw: Floats
    # The most that it carries in the intact network.
    peak_mw: Floats
    # The most that it carries after any outage, and that outage. Where none brings it near its
    # emergency limit, they are −inf and INTACT.
    outage_peak_mw: Floats
    outage: Ints
    # What it carries on schedule after that outage, in that direction.
    outage_flow_mw: Floats

    def excess_mw(self, grid: Grid) -> tuple[Floats, Ints]:
        """By how much each flowgate passes a limit at worst, and after which outage if any."""
        intact_mw = self.peak_mw - grid.limit_mw[self.t]
        after_mw = self.outage_peak_mw - grid.emergency_limit_mw[self.t]
        return np.maximum(intact_mw, after_mw), np.where(after_mw > intact_mw, self.outage, INTACT)


def line_loading(
    grid: Grid,
    t: int,
    injection_mw: Floats,
    response: Response = (),
    checkpoint: Callable[[], None] = lambda: None,
) -> Loading:
    """The loading over all that `response` allows; without one, on schedule.

    `checkpoint` is called between batches of work, and may raise to stop it.
    """
    flow_mw = grid.flow_mw(injection_mw)
    peak_mw, spread_mw, effects_mw = DIRECTIONS * flow_mw, np.zeros(len(flow_mw)), []
    for group in response:
        checkpoint()
        effect_mw = grid.flow_change_mw(group.injection_mw)
        swings_mw = group.swings_mw(effect_mw)
        peak_mw += swings_mw
        if grid.outages:
            effects_mw.append(np.ascontiguousarray(effect_mw))
            spread_mw += group.spread_mw(effect_mw, swings_mw)
    shape = peak_mw.shape
    loading = Loading(
        t, flow_mw, peak_mw, np.full(shape, -np.inf), np.full(shape, INTACT), np.zeros(shape)
    )
    if grid.outages:
        _OutageSearch(grid, loading, response, effects_mw, spread_mw, checkpoint).run()
    return loading


@dataclass(frozen=True)
class _OutageSearch:
    """Fills in a loading's worst outages.

    A failed line hands over its flow, and at most its own widest swing. That bounds each pair of
    a flowgate and an outage, and only the pairs whose bound could be the worst are worked out.
    """

    grid: Grid
    loading: Loading
    response: Response
    # Of each group of the response, by flowgate and pattern.
    effects_mw: list[Floats]
    # By flowgate: the most that its swing can add to another's, for each unit of LODF.
    spread_mw: Floats
    checkpoint: Callable[[], None]

    def run(self) -> None:
        grid = self.grid
        if len(grid.single_outages[0]):
            self._single_outages()
        multiple = grid.multiple_outages
        for batch, failed in grid.network.outage_batches([grid.outages[o] for o in multiple]):
            self._dense(
                np.arange(len(grid.flowgate_ids)),
                multiple[batch],
                failed,
                grid.outage_factors(failed),
            )

    def _single_outages(self) -> None:
        screen, (outages, lines) = self.grid.screen, self.grid.single_outages
        kept = screen.kept(self.checkpoint)
        self._sparse(replace(kept, outage=outages[kept.outage]))
        dropped_mw = screen.dropped_mw(abs(self.loading.flow_mw) + self.spread_mw)
        unproven = np.flatnonzero((self._slack_mw() < dropped_mw).any(axis=0))
        for flowgates, rows in screen.whole_rows(unproven):
            self._dense(flowgates, outages, lines[:, None], rows.T[:, None])

    def _dense(self, flowgates: Ints, outages: Ints, failed: Ints, factors: Floats) -> None:
        """`factors` is the LODF by outage, failed line and flowgate."""
        self.checkpoint()
        moved_mw = np.einsum("of,ofl->ol", self.loading.flow_mw[failed], factors)
        handed_mw = np.einsum("of,ofl->ol", self.spread_mw[failed], abs(factors))
        forward_mw, reverse_mw = self._slack_mw()[:, flowgates]
        suspect = (handed_mw + moved_mw > forward_mw) | (handed_mw - moved_mw > reverse_mw)
        outage, gate = np.nonzero(suspect)
        self._sparse(
            Pairs(flowgates[gate], outages[outage], failed[outage], factors[outage, :, gate])
        )

    def _sparse(self, pairs: Pairs) -> None:
        moved_mw = np.einsum("pf,pf->p", pairs.share, self.loading.flow_mw[pairs.failed])
        handed_mw = np.einsum("pf,pf->p", abs(pairs.share), self.spread_mw[pairs.failed])
        for direction, sign in enumerate(DIRECTIONS[:, 0]):
            bound_mw = sign * moved_mw + handed_mw
            suspects = np.flatnonzero(bound_mw > self._slack_mw()[direction][pairs.flowgate])
            # Each flowgate's likeliest outage goes first, as its peak rules out most others.
            suspects = suspects[np.argsort(-bound_mw[suspects], kind="stable")]
            likeliest = suspects[np.unique(pairs.flowgate[suspects], return_index=True)[1]]
            self._work_out(pairs[likeliest], direction)
            suspects = np.setdiff1d(suspects, likeliest, assume_unique=True)
            step = BATCH_SIZE // (200 * pairs.failed.shape[1])
            for chosen in (suspects[i : i + step] for i in range(0, len(suspects), step)):
                slack_mw = self._slack_mw()[direction, pairs.flowgate[chosen]]
                self._work_out(pairs[chosen[bound_mw[chosen] > slack_mw]], direction)

    def _work_out(self, pairs: Pairs, direction: int) -> None:
        if not len(gate := pairs.flowgate):
            return
        self.checkpoint()
        loading, sign = self.loading, DIRECTIONS[direction, 0]

        def after_outage(by_flowgate: Floats) -> Floats:
            taken = np.einsum("pf,pf...->p...", pairs.share, by_flowgate[pairs.failed])
            after: Floats = sign * (by_flowgate[gate] + taken)
            return after

        flow_mw = after_outage(loading.flow_mw)
        peak_mw = flow_mw.copy()
        for group, effect_mw in zip(self.response, self.effects_mw, strict=True):
            peak_mw += group.rise_mw(after_outage(effect_mw))
        worst_mw = loading.outage_peak_mw[direction]
        beats = peak_mw > self._to_beat_mw()[direction, gate]
        # A flowgate that is out has no limit, not even one that would force a flow.
        if len(idle := np.flatnonzero(beats & (abs(peak_mw) < NEAR_MW))):
            beats[idle] = ~self.grid.is_out(gate[idle], pairs.failed[idle])
        np.maximum.at(worst_mw, gate[beats], peak_mw[beats])
        worst: Bools = beats & (peak_mw == worst_mw[gate])
        loading.outage[direction, gate[worst]] = pairs.outage[worst]
        loading.outage_flow_mw[direction, gate[worst]] = flow_mw[worst]

    def _to_beat_mw(self) -> Floats:
        near_mw = self.grid.emergency_limit_mw[self.loading.t] - NEAR_MW
        to_beat_mw: Floats = np.maximum(near_mw, self.loading.outage_peak_mw)
        return to_beat_mw

    def _slack_mw(self) -> Floats:
        """How much an outage must add to each intact peak to count."""
        return self._to_beat_mw() - self.loading.peak_mw
