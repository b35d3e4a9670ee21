"""How far VER outputs inside their ranges can drive each line, intact and after outages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.market import Grid, Market
from flexclear_server.market.network import BATCH_SIZE

INTACT = -1
# Rows of every array by direction: from `from_bus` to `to_bus`, and back.
DIRECTIONS = np.array([[1.0], [-1.0]])
# Outages that leave a line further than this below its limit are not looked at closely.
NEAR_MW = 1e-3


@dataclass(frozen=True)
class Loading:
    """Each line in one period. All but `flow_mw` have a row for each direction."""

    flow_mw: Floats
    # The most that the intact line carries.
    peak_mw: Floats
    # The most that it carries after any outage, and that outage. Where none brings it near its
    # emergency limit, they are −inf and INTACT.
    outage_peak_mw: Floats
    outage: Ints

    def excess_mw(self, grid: Grid) -> tuple[Floats, Ints]:
        """By how much each line passes a limit at worst, and after which outage if any."""
        intact_mw = self.peak_mw - grid.limit_mw
        after_mw = self.outage_peak_mw - grid.emergency_limit_mw
        return np.maximum(intact_mw, after_mw), np.where(after_mw > intact_mw, self.outage, INTACT)


def worst_rise_mw(effect_mw: Floats, *, exact: bool) -> Floats:
    """The largest rise of each row, whose entries are the effects of VERs at floor and ceiling.

    A VER is at one of the two at most. The surrogate policy bounds the rise as if it could be at
    both, which is what `exact=False` gives.
    """
    if exact:
        half = effect_mw.shape[-1] // 2
        effect_mw = np.maximum(effect_mw[..., :half], effect_mw[..., half:])
    rise_mw: Floats = np.maximum(effect_mw, 0).sum(axis=-1)
    return rise_mw


def response_mw(market: Market, surrogate_mw: sp.csr_array, range_mw: Floats) -> sp.csc_array:
    """What each bus injects more when a column's VER is at the end of its range: CĜ + E·s·u."""
    vers, entries = market.vers, surrogate_mw.tocoo()
    buses = np.r_[market.units.bus[entries.row], vers.column_bus]
    columns = np.r_[entries.col, np.arange(len(range_mw))]
    return sp.csc_array(
        (np.r_[entries.data, vers.column_sign * range_mw], (buses, columns)),
        shape=(market.grid.network.bus_count, len(range_mw)),
    )


def line_loading(
    grid: Grid,
    injection_mw: Floats,
    response: sp.csc_array | None,
    *,
    exact: bool,
    checkpoint: Callable[[], None] = lambda: None,
) -> Loading:
    """The loading on schedule if there is no `response`, else over the whole range.

    `checkpoint` is called between batches of outages, and may raise to stop the work.
    """
    flow_mw = grid.network.flow_mw(injection_mw)
    swing_mw = np.zeros((2, len(flow_mw)))
    effects_mw = []
    for effect_mw in _effects_mw(grid, response) if response is not None else ():
        swing_mw += worst_rise_mw(effect_mw, exact=exact), worst_rise_mw(-effect_mw, exact=exact)
        if grid.outages:
            effects_mw.append(effect_mw)
    loading = Loading(
        flow_mw=flow_mw,
        peak_mw=DIRECTIONS * flow_mw + swing_mw,
        outage_peak_mw=np.full(swing_mw.shape, -np.inf),
        outage=np.full(swing_mw.shape, INTACT),
    )
    for outages, failed in grid.network.outage_batches(grid.outages):
        checkpoint()
        _add_outages(loading, grid, outages, failed, effects_mw, exact)
    return loading


def limit_weights(grid: Grid, lines: Ints, outages: Ints) -> sp.csr_array:
    """Each line's flow after its outage, as a weighted sum of the flows in the intact network."""
    rows, columns, weights = [np.arange(len(lines))], [lines], [np.ones(len(lines))]
    for outage in np.unique(outages[outages != INTACT]):
        failed, chosen = grid.outages[outage], np.flatnonzero(outages == outage)
        rows.append(np.tile(chosen, len(failed)))
        columns.append(np.repeat(failed, len(chosen)))
        weights.append(grid.network.outage_factors(failed[None])[0][:, lines[chosen]].ravel())
    return sp.csr_array(
        (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))),
        shape=(len(lines), grid.network.line_count),
    )


def _effects_mw(grid: Grid, response: sp.csc_array) -> Iterator[Floats]:
    """Line flows' changes for a few VERs at a time: their down columns, then their up columns."""
    network, ver_count = grid.network, response.shape[1] // 2
    step = max(1, min(32, BATCH_SIZE // (2 * max(network.line_count, network.bus_count))))
    for start in range(0, ver_count, step):
        vers = np.arange(start, min(start + step, ver_count))
        chosen = response if step >= ver_count else response[:, np.r_[vers, ver_count + vers]]
        yield network.flow_change_mw(chosen.toarray())


def _add_outages(
    loading: Loading, grid: Grid, outages: Ints, failed: Ints, effects_mw: list[Floats], exact: bool
) -> None:
    factors = grid.network.outage_factors(failed)
    moved_mw = np.einsum("of,ofl->ol", loading.flow_mw[failed], factors)
    # A failed line hands over at most its own widest swing, which rules out nearly every pair.
    widest_mw = (loading.peak_mw - DIRECTIONS * loading.flow_mw).max(axis=0)
    handed_mw = np.einsum("of,ofl->ol", widest_mw[failed], abs(factors))
    for way, sign in enumerate(DIRECTIONS[:, 0]):
        to_beat_mw = np.maximum(grid.emergency_limit_mw - NEAR_MW, loading.outage_peak_mw[way])
        suspects = np.argwhere(sign * moved_mw + handed_mw > to_beat_mw - loading.peak_mw[way])
        step = BATCH_SIZE // (64 * failed.shape[1])
        for start in range(0, len(suspects), step):
            outage, line = suspects[start : start + step].T
            peak_mw = sign * (loading.flow_mw[line] + moved_mw[outage, line])
            share = factors[outage, :, line]
            for effect_mw in effects_mw:
                taken_mw = np.einsum("pf,pfk->pk", share, effect_mw[failed[outage]])
                peak_mw += worst_rise_mw(sign * (effect_mw[line] + taken_mw), exact=exact)
            beats = peak_mw > np.maximum(to_beat_mw, loading.outage_peak_mw[way])[line]
            np.maximum.at(loading.outage_peak_mw[way], line[beats], peak_mw[beats])
            worst = beats & (peak_mw == loading.outage_peak_mw[way, line])
            loading.outage[way, line[worst]] = outages[outage[worst]]
