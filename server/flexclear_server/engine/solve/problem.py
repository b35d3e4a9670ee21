"""A compiled market, and where its awards and prices stand among the columns and rows."""

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT, Compiled
from flexclear_server.engine.model import Model
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Injections

# Narrower ranges are rounding noise, which the gain would blow up.
_NARROWEST_MW = 1e-6
_SMALLEST_ENTRY_MW = 1e-10


class Problem:
    """Each array holds a column or a row for each index of the model's family, or ABSENT."""

    def __init__(self, model: Model) -> None:
        self.market = market = model.market
        self.compiled = compiled = Compiled(model)
        periods = market.periods
        self.injections = Injections(
            *(
                compiled.columns(variables, periods, incidence.shape[1])
                for variables, incidence in zip(model.injections, market.incidence, strict=True)
            )
        )
        self.range = compiled.columns(model.range_mw, *market.sources.widest_mw.shape)
        self.member_range = compiled.columns(
            model.member_range_mw, *market.widest_member_range_mw.shape
        )
        self.reserve = compiled.columns(model.reserve_mw, *market.reserve_cap_mw.shape)
        self.product = compiled.columns(model.product_mw, *market.product_cap_mw.shape)
        self.balance = compiled.rows(model.balance, periods, market.grid.network.island_count)
        self.requirement = compiled.rows(model.requirement, *market.products.required_mw.shape)
        self.has_ranges, self.is_dispatch_fixed = model.has_ranges, not model.balance
        # Fixed participation leaves no gains to choose, and neither does a market without ranges.
        self.chooses_gains = self.has_ranges and not market.policy.fixed_gain
        self._incidence = sp.csc_array(sp.hstack(market.incidence))
        self._injecting: dict[int, tuple[Ints, sp.csc_array]] = {}

    def injecting(self, period: int) -> tuple[Ints, sp.csc_array]:
        """The columns that inject power in a period, and what each bus receives from each."""
        if period not in self._injecting:
            columns = np.concatenate([family[period] for family in self.injections])
            present = np.flatnonzero(columns != ABSENT)
            self._injecting[period] = columns[present], self._incidence[:, present]
        return self._injecting[period]

    def limit_terms(self, period: int, limits: LineLimits) -> tuple[Ints, Floats]:
        """The market's columns in each limit's row, and their coefficients by limit and column.

        They are the injections, and the ranges of portfolios' members. The policy adds the rest.
        """
        columns, incidence = self.injecting(period)
        if not self.has_ranges:
            return columns, limits.factors @ incidence
        beyond = self.market.sources.member_factors(period, limits.factors)
        columns = np.concatenate([columns, self.member_range[period]])
        return columns, np.hstack([limits.factors @ incidence, beyond])

    def room_mw(self, period: int, limits: LineLimits) -> Floats:
        """What each limit leaves for the flows that variables cause."""
        firm_mw = limits.loop_flow_mw + limits.factors @ self.market.firm_injection_mw(period)
        room_mw: Floats = limits.limit_mw(self.market.grid, period) - firm_mw
        if self.is_dispatch_fixed:
            # A dispatch that has passed the security check may pass a limit by rounding.
            columns, incidence = self.injecting(period)
            flow_mw = limits.factors @ (incidence @ self.compiled.program.lower[columns])
            room_mw = np.maximum(room_mw, flow_mw)
        return room_mw

    def awards(self, values: Floats, surrogates_mw: list[sp.csr_array]) -> Awards:
        dispatch = Injections(*(pick(values, columns) for columns in self.injections))
        dispatch = dispatch._replace(
            schedule_mw=np.maximum(dispatch.schedule_mw, 0),
            link_mw=self.market.links.netted_mw(dispatch.link_mw),
        )
        range_mw, member_range_mw = pick(values, self.range), pick(values, self.member_range)
        for each_mw in (range_mw, member_range_mw):
            each_mw[each_mw < _NARROWEST_MW] = 0
        tidy = [_tidy(each, range_mw[period]) for period, each in enumerate(surrogates_mw)]
        return Awards(dispatch, pick(values, self.product), range_mw, member_range_mw, tidy)


def pick(values: Floats, places: Ints) -> Floats:
    """`values[places]`, with zero for the ABSENT."""
    picked: Floats = np.append(values, 0.0)[places]
    return picked


def _tidy(surrogate_mw: sp.csr_array, range_mw: Floats) -> sp.csr_array:
    tidy_mw = surrogate_mw.copy()
    tidy_mw.data[(abs(tidy_mw.data) < _SMALLEST_ENTRY_MW) | (range_mw[tidy_mw.indices] == 0)] = 0
    tidy_mw.eliminate_zeros()
    return tidy_mw
