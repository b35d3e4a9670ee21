"""What a solve returns, by either method."""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market

_CENT = 0.01
# The smallest relative gap that can be asked for. Below it, rounding decides.
_ROUNDING_GAP = 1e-9


@dataclass(frozen=True)
class PeriodPrices:
    """The duals of one period, per unit of the model's objective."""

    # By island, at its reference bus.
    energy: Floats
    # By reserve product.
    requirement: Floats
    # By UP and DOWN, and unit.
    reserve: Floats
    # By side: all that one more MW of its range costs in the policy's rows.
    range: Floats
    limits: LineLimits
    # μ, by limit.
    line: Floats
    # λ, by limit and side: the part of μ that a side's effect on the flow pays.
    effect: Floats
    # What raising the cap on gains by 1 would save: the duals of its rows, times their ranges.
    gain_cap: float = 0.0

    def lmp(self, market: Market) -> Floats:
        """λ − Σ μ·Γ, by bus."""
        lmp: Floats = self.energy[market.grid.network.island] - self.line @ self.limits.factors
        return lmp

    @classmethod
    def none(cls, market: Market) -> "PeriodPrices":
        sides = market.sources.side_count
        return cls(
            energy=np.zeros(market.grid.network.island_count),
            requirement=np.zeros(len(market.products.ids)),
            reserve=np.zeros((2, len(market.units.ids))),
            range=np.zeros(sides),
            limits=LineLimits.none(market.grid),
            line=np.zeros(0),
            effect=np.zeros((0, sides)),
        )


@dataclass(frozen=True)
class Solution:
    awards: Awards
    prices: list[PeriodPrices]
    # Both in the model's own unit.
    objective: float
    bound: float
    converged: bool = True
    # The prices that prove the bound, where they are not `prices`.
    bound_prices: list[PeriodPrices] | None = None
    # The first period's relative gap, where it differs from that of the whole horizon.
    first_period_gap: float | None = None
    # How far the bound that `prices` themselves prove lies below the objective, over the horizon
    # and in the first period. None where they prove `bound`.
    price_gaps: tuple[float, float] | None = None
    # Why equally cheap results were not all told apart by the market's rules. Empty if they were.
    tie_warning: str = ""

    def price_error_bound(self, *, first_period: bool = False) -> float:
        """Duals that prove a gap of ε $/h are ε-subgradients of the cost.

        So each price is within ε of lying between what a MW less saves and what a MW more costs.
        """
        whole, first = self.price_gaps or (self.objective - self.bound, np.inf)
        return max(0.0, min(whole, first) if first_period else whole)

    def has_final_prices(self, *, first_period: bool = False) -> bool:
        allowed = max(_CENT, _ROUNDING_GAP * abs(self.objective))
        return self.price_error_bound(first_period=first_period) <= allowed
