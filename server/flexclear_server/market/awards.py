"""All that a clearing decides, and what it costs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats
from flexclear_server.market.market import Dispatch, Market, Priced
from flexclear_server.market.response import Response, response_of


@dataclass(frozen=True)
class Awards:
    dispatch: Dispatch
    # By period, reserve product and unit.
    product_mw: Floats
    # The paper's u, by period and side.
    range_mw: Floats
    # By period and side of a portfolio's member.
    member_range_mw: Floats
    # The paper's Ĝ of each period, by unit and side.
    surrogates_mw: list[sp.csr_array]

    @classmethod
    def without_ranges(cls, market: Market, dispatch: Dispatch) -> "Awards":
        """A dispatch that holds no reserve of any kind."""
        empty = sp.csr_array((len(market.units.ids), market.sources.side_count))
        return cls(
            dispatch,
            0 * market.product_cap_mw,
            0 * market.sources.widest_mw,
            0 * market.widest_member_range_mw,
            [empty] * market.periods,
        )

    def ver_range_mw(self, market: Market) -> Floats:
        """By period, fall or rise, and VER, whether or not it is in a portfolio."""
        return market.sources.by_ver(self.range_mw, self.member_range_mw)

    def reserve_mw(self, market: Market) -> Floats:
        """What the policy's rows count, and so what is paid for: by period, UP and DOWN, unit."""
        return np.array([market.policy.reserve_mw(each) for each in self.surrogates_mw])

    def response(self, market: Market, t: int, *, exact: bool) -> Response:
        ranges_mw = self.range_mw[t], self.member_range_mw[t]
        return response_of(market, t, self.surrogates_mw[t], *ranges_mw, exact=exact)

    def priced(self, market: Market) -> Priced[Floats]:
        dispatch = self.dispatch
        return Priced(
            dispatch.output_mw,
            dispatch.schedule_mw,
            dispatch.served_mw,
            dispatch.link_mw,
            self.product_mw,
            self.range_mw,
            self.member_range_mw,
            self.reserve_mw(market),
        )

    def hourly_cost(self, market: Market) -> float:
        """(1) Costs less benefits by the curves, in $/h summed over the periods. No penalties."""
        return sum(
            curve(mw.item(index))
            for curves, mw in zip(market.curves, self.priced(market), strict=True)
            for index, curve in curves.items()
        )
