"""What a solve returns, by either method."""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market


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
    # `FirstPeriod`, where it differs from what holds for the whole horizon.
    first_period_gap: float | None = None
    first_period_final: bool | None = None
    # Why equally cheap results were not all told apart by the market's rules. Empty if they were.
    tie_warning: str = ""
