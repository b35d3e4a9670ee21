"""What a market's last solve leaves for its next."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.solve.colgen.admm.period import SplittingState
from flexclear_server.engine.solve.colgen.iterate import Seed
from flexclear_server.engine.solve.colgen.lines import LimitPool
from flexclear_server.market.market import Market


@dataclass(frozen=True)
class Hints:
    """Where to start: lines, entries, chords, cuts and bases. Every coefficient is computed anew.

    Each list is by period, and empty if the last solve did not get that far.
    """

    layout: Hashable
    # By period: demands and forecasts, by which the periods of two clearings are matched.
    forecasts_mw: Floats
    pool: LimitPool
    has_joined_periods: bool
    relaxation: list[Seed]
    simplex: list[Seed]
    heuristic: list[Seed]
    # Whether the heuristic's gains only matched the relaxation's reserves to its ranges.
    is_matching: bool
    admm: list[SplittingState]

    def like_periods(self, market: Market) -> Ints:
        """For each period of the market, the last clearing's that is its start.

        The horizon may have rolled on by some periods, and the forecasts tell by how many. But
        the basis of joined periods is no basis once it is shifted, so those keep their places.
        """
        if self.has_joined_periods and len(self.relaxation) == market.periods:
            return np.arange(market.periods)
        periods, last, new_mw = (
            np.arange(market.periods),
            len(self.relaxation) - 1,
            forecasts_mw(market),
        )
        distances = [
            abs(
                new_mw[: last + 1 - shift] - self.forecasts_mw[shift : shift + market.periods]
            ).mean()
            for shift in range(last // 2 + last % 2 + 1)
        ]
        like: Ints = np.minimum(periods + np.argmin(distances), last)
        return like


@dataclass
class WarmStart:
    hints: Hints | None = None
    # Whether a clearing's first solve could use them; None before it.
    was_used: bool | None = None


def forecasts_mw(market: Market) -> Floats:
    loads_mw = market.loads.demand_mw.sum(axis=1, keepdims=True)
    return np.hstack([loads_mw, market.vers.forecast_mw])


def layout_of(market: Market) -> Hashable:
    """All that the indices in hints refer to. They are dropped when it changes."""
    grid, weights = market.grid, market.grid.interface_weights
    is_unlimited = np.isinf([grid.limit_mw, grid.emergency_limit_mw])
    return (
        # One object for each distinct network; see `intake.grid`.
        grid.network,
        tuple(lines.tobytes() for lines in grid.outages),
        (weights.indptr.tobytes(), weights.indices.tobytes(), weights.data.tobytes()),
        is_unlimited.all(axis=1).tobytes(),
        (*market.units.ids, *market.vers.ids, *market.sources.ids, *grid.flowgate_ids),
        (market.units.bus.tobytes(), market.vers.bus.tobytes(), market.sources.island.tobytes()),
        (market.mode, market.policy, market.max_gain),
    )
