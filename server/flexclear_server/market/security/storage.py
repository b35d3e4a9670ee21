"""Proves that stored energy stays within its bounds under any sequence of re-dispatches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.market import Market
from flexclear_server.market.security.limits import TOLERANCE_MW, Limits
from flexclear_server.market.units import DOWN, UP


@dataclass(frozen=True)
class Levels:
    # By store.
    initial_mwh: Floats
    # By period and store, when the period ends.
    scheduled_mwh: Floats
    lowest_mwh: Floats
    highest_mwh: Floats
    # By period and store, on schedule.
    spilled_mw: Floats


def storage_levels(market: Market, output_mw: Floats, called_mw: Floats) -> Levels:
    """Where the stores stand if each unit gives its output, plus or minus at most `called_mw`.

    More output always leaves less energy, so the extreme sequences are the two steady ones. A
    store keeps its inflow up to a ceiling, which leaves room for all the charging that may still
    come, and lets a cyclic store come back down to where it began. A cyclic store begins at the
    lowest level from which it cannot run empty.
    """
    storage, hours = market.storage, market.hours
    scheduled_mwh, most_mwh, least_mwh = (
        hours * storage.drain_mw(mw[:, storage.units])
        for mw in (output_mw, output_mw + called_mw[:, UP], output_mw - called_mw[:, DOWN])
    )
    inflow_mwh = hours * storage.inflow_mw

    def path(level_mwh: Floats, drained_mwh: Floats, ceiling_mwh: Floats) -> Floats:
        levels_mwh = np.empty(drained_mwh.shape)
        for t, drain_mwh in enumerate(drained_mwh):
            kept_mwh = np.clip(ceiling_mwh[t] - level_mwh + drain_mwh, 0, inflow_mwh[t])
            levels_mwh[t] = level_mwh = level_mwh - drain_mwh + kept_mwh
        return levels_mwh

    to_come_mwh = scheduled_mwh.sum(axis=0) - scheduled_mwh.cumsum(axis=0)
    above_start_mwh = np.where(storage.is_cyclic, to_come_mwh, np.inf)
    needed_mwh = storage.min_mwh - path(0 * storage.max_mwh, most_mwh, above_start_mwh)
    initial_mwh = np.where(storage.is_cyclic, needed_mwh.max(axis=0), storage.initial_mwh)

    filled_mwh = -least_mwh.cumsum(axis=0)
    may_come_mwh = np.maximum.accumulate(filled_mwh[::-1])[::-1] - filled_mwh
    ceiling_mwh = np.minimum(storage.max_mwh - may_come_mwh, initial_mwh + above_start_mwh)
    on_schedule_mwh = path(initial_mwh, scheduled_mwh, ceiling_mwh)
    kept_mwh = np.diff(on_schedule_mwh, axis=0, prepend=initial_mwh[None]) + scheduled_mwh
    return Levels(
        initial_mwh=initial_mwh,
        scheduled_mwh=on_schedule_mwh,
        lowest_mwh=path(initial_mwh, most_mwh, ceiling_mwh),
        highest_mwh=path(initial_mwh, least_mwh, ceiling_mwh),
        spilled_mw=np.clip(storage.inflow_mw - kept_mwh / hours, 0, storage.inflow_mw),
    )


def energy_limits(market: Market, levels: Levels) -> Iterator[Limits]:
    storage = market.storage
    ids = [market.units.ids[unit] for unit in storage.units]
    gained_mwh = np.zeros(storage.min_mwh.shape)
    gained_mwh[-1] = (levels.scheduled_mwh[-1] - levels.initial_mwh) * storage.is_cyclic
    for words, excess_mwh in (
        ("storage {} lacks the energy for {} MW", storage.min_mwh - levels.lowest_mwh),
        ("storage {} lacks the room for {} MW", levels.highest_mwh - storage.max_mwh),
        ("storage {} gives {} MW too much to end where it began", -gained_mwh),
        ("storage {} takes {} MW too much to end where it began", gained_mwh),
    ):
        # Over short periods, the same energy would otherwise meet a far tighter tolerance.
        excess_mw = np.where(excess_mwh <= TOLERANCE_MW, 0, excess_mwh / market.hours)
        yield Limits(Violation.KIND_STORED_ENERGY, words, ids, excess_mw)
