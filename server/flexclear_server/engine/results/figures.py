"""All that is known of one period, from which its messages are written."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from flexclear_server.arrays import Floats
from flexclear_server.engine.results.prices import Prices, period_prices
from flexclear_server.engine.results.settlement import Payments, settle
from flexclear_server.engine.solve.solution import PeriodPrices
from flexclear_server.engine.solve.stages import Outcome
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market
from flexclear_server.market.security import Extremes


@dataclass(frozen=True)
class Figures:
    market: Market
    t: int
    awards: Awards
    extremes: Extremes
    # By UP and DOWN, and unit: what the policy's own rows count, and so what its prices apply to.
    reserve_mw: Floats
    prices: Prices
    payments: Payments
    # Of the solve that set the ranges. In a range search they are not prices.
    range_duals: PeriodPrices
    # A given dispatch has no prices, which is not the same as prices of zero.
    is_priced: bool

    @classmethod
    def of(cls, outcome: Outcome, extremes: Extremes, t: int) -> "Figures":
        market, awards = outcome.market, outcome.solution.awards
        duals = outcome.priced.prices[t] if outcome.priced else PeriodPrices.none(market)
        prices = period_prices(market, t, duals)
        reserve_mw = market.policy.reserve_mw(awards.surrogates_mw[t])
        payments = settle(market, awards, t, prices, reserve_mw)
        own_duals, is_priced = outcome.solution.prices[t], outcome.priced is not None
        return cls(market, t, awards, extremes, reserve_mw, prices, payments, own_duals, is_priced)


def rows(ids: Sequence[str], *columns: Floats) -> Iterator[tuple[Any, ...]]:
    # Adding zero turns −0.0, which would show in every table, into 0.0.
    return zip(ids, *((column + 0.0).tolist() for column in columns), strict=True)
