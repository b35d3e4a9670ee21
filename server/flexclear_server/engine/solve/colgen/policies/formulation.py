"""What a master LP asks of a formulation of the policy, which joins ranges, reserves and lines."""

import math
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.master import Block, MasterLP
from flexclear_server.engine.solve.colgen.period import LimitTerms, PeriodData
from flexclear_server.engine.solve.problem import pick
from flexclear_server.market.market import Market


@dataclass(frozen=True)
class MasterIndices:
    """The places in a master LP of one period's market columns and of its line limits' rows."""

    columns: Ints
    limits: Ints
    # The price of leaving a MW of range uncovered, which no final answer may do.
    slack_price: float


@dataclass(frozen=True)
class PeriodView:
    """A period's data and its last solution. Reserves are by UP and DOWN, and unit."""

    period: PeriodData
    columns: Block
    terms: LimitTerms
    line_price: Floats

    @property
    def market(self) -> Market:
        return self.period.market

    @property
    def shape(self) -> tuple[int, int]:
        """That of Ĝ."""
        return len(self.market.units.ids), self.market.sources.side_count

    @property
    def range_mw(self) -> Floats:
        return pick(self.columns.value, self.period.range)

    @property
    def reserve_mw(self) -> Floats:
        return pick(self.columns.value, self.period.reserve)

    @property
    def reserve_cap_mw(self) -> Floats:
        return pick(self.period.upper, self.period.reserve)

    @property
    def reserve_reduced_cost(self) -> Floats:
        return pick(self.columns.dual, self.period.reserve)

    def rise_worth(self, range_price: Floats, effect_price: Floats) -> Floats:
        """What a unit earns by rising one MW for a side: −s·φ − Σ_l λ·(Γ − τ), by unit and side.

        Falling earns the opposite. Across islands there are no entries, and the worth is zero.
        """
        market, terms = self.market, self.terms
        at_source = (terms.at_sides * effect_price).sum(axis=0)
        by_side = at_source - market.sources.side_sign * range_price
        worth: Floats = by_side - terms.at_units.T @ effect_price
        if market.grid.network.island_count > 1:
            worth *= market.same_island()
        return worth


@dataclass(frozen=True)
class PolicyPrices:
    """The policy's part of `PeriodPrices`."""

    reserve: Floats
    range: Floats
    effect: Floats
    gain_cap: float = 0.0


class PolicyFormulation:
    """As it stands, that of a market without ranges."""

    # Whether the line rows hold the swings that deviations cause, and not only the schedule.
    holds_swings = False
    limits_a_round = tuning.LIMITS_A_ROUND
    # The simplex steps from the last basis after which the LP is rather solved from scratch.
    most_warm_steps = math.inf
    # By how much the line rows are eased.
    margin_mw = 0.0

    def copy_for(self, period: PeriodData) -> "PolicyFormulation":
        """A start for a like period."""
        return deepcopy(self)

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> None:
        """Add the formulation's columns and rows."""

    def surrogate_mw(self, view: PeriodView) -> sp.csr_array:
        return sp.csr_array(view.shape)

    def prices(self, view: PeriodView) -> PolicyPrices:
        units, sides = view.shape
        effect = np.zeros((len(view.line_price), sides))
        return PolicyPrices(np.zeros((2, units)), np.zeros(sides), effect)

    def gap(self, view: PeriodView) -> float:
        """The most that columns not yet in the LP could save."""
        return 0.0

    def price_columns(self, view: PeriodView) -> bool:
        """Add columns with a negative reduced cost; tell whether there were any."""
        return False

    def add_violated_caps(self, view: PeriodView) -> bool:
        """Add rows for the gains that pass `max_gain`; tell whether there were any."""
        return False

    def slack_mw(self) -> float:
        """The range that the last solution leaves uncovered."""
        return 0.0

    def needed_limits(self, view: PeriodView) -> Bools:
        """The limits that must stay even where they do not bind."""
        return np.zeros(len(view.line_price), bool)

    def limits_added(self, view: PeriodView, count: int) -> None:
        """Follow `LineRows.add`."""

    def limits_kept(self, chosen: Bools) -> None:
        """Follow `LineRows.keep`."""
