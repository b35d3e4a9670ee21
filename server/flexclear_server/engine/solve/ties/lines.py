"""One period's line limits on the face."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.engine.solve.problem import Problem, pick
from flexclear_server.engine.solve.solution import PeriodPrices
from flexclear_server.engine.solve.ties.face import Face
from flexclear_server.engine.solve.ties.patterns import Patterns
from flexclear_server.market.loading import line_loading
from flexclear_server.market.response import response_of
from flexclear_server.market.security import TOLERANCE_MW

_EXACT_LIMITS_A_ROUND, _LIMITS_A_ROUND = 15, 150


class Lines:
    """Exact limits have a row (11a) for each side.

    Otherwise each column counts its own rise of the flow. That needs one row a limit and is safe,
    but misses that two columns of one side may cancel.
    """

    def __init__(self, problem: Problem, face: Face, t: int, *, exact: bool) -> None:
        self._problem, self._face, self._t, self._is_exact = problem, face, t, exact
        self._market = market = problem.market
        sides = market.sources.side_count
        self.limits = LineLimits.none(market.grid)
        # What the result in hand passes a limit by, at its penalty or by rounding, stays allowed.
        self._overload_mw = np.zeros(len(market.grid.flowgate_ids))
        self._rows, self._effect_rows = np.zeros(0, np.intp), np.zeros((0, sides), np.intp)
        # Γ by limit and unit, and τ by limit and side.
        self._at_units, self._at_sides = np.zeros((0, len(market.units.ids))), np.zeros((0, sides))

    def add(
        self,
        limits: LineLimits,
        patterns: Patterns,
        surrogate_mw: sp.csr_array,
        frozen_mw: sp.csr_array,
    ) -> None:
        """`surrogate_mw` is the policy in hand, and `frozen_mw` its part that has no columns."""
        if not len(limits):
            return
        market, face, t, policy = self._market, self._face, self._t, self._market.policy
        at_units = limits.factors[:, market.units.bus]
        at_sides = market.sources.shift_factors(t, limits.factors)
        columns, coefficients = self._problem.limit_terms(t, limits)
        effect_mw, frozen_effect_mw = (
            at_units @ each - at_sides * each.sum(axis=0) for each in (surrogate_mw, frozen_mw)
        )
        room_mw = self._problem.room_mw(t, limits)
        used_mw = coefficients @ face.value[columns] + policy.rise_mw(effect_mw)
        np.maximum.at(self._overload_mw, limits.flowgate, used_mw - room_mw)
        room_mw += self._overload_mw[limits.flowgate] - policy.rise_mw(frozen_effect_mw)

        new, rows = slice(len(self.limits), None), face.add_rows(room_mw)
        face.put(t, rows[:, None], columns, coefficients)
        self.limits += limits
        self._rows = np.concatenate([self._rows, rows])
        self._at_units = np.vstack([self._at_units, at_units])
        self._at_sides = np.vstack([self._at_sides, at_sides])
        if self._is_exact and effect_mw.size:
            self._add_effect_rows(rows, effect_mw)
        self.put(patterns, new)

    def put(self, patterns: Patterns, chosen: slice = slice(None)) -> None:
        """Enter these columns in the chosen limits."""
        if not len(self._rows) or not len(patterns.columns):
            return
        beyond = self._at_units[chosen][:, patterns.unit]
        beyond -= self._at_sides[chosen][:, patterns.side[patterns.pattern]]
        effect = patterns.summed(beyond * patterns.gain)
        if self._is_exact:
            rows = self._effect_rows[chosen][:, patterns.side]
            self._face.put(self._t, rows, patterns.columns, effect)
        else:
            self._face.put(self._t, self._rows[chosen, None], patterns.columns, effect.clip(0))

    def enter_duals(self, duals: Floats, prices: PeriodPrices) -> None:
        """The limits with a price must have been added first."""
        priced = np.flatnonzero(prices.line)
        duals[self._rows[: len(priced)]] = -prices.line[priced]
        if len(self._effect_rows):
            duals[self._effect_rows[: len(priced)]] = -prices.effect[priced]

    def hold_overloads(self) -> None:
        self._face.hold_rows(self._rows[self._overload_mw[self.limits.flowgate] > TOLERANCE_MW])

    def charges(self, duals: Floats, units: Ints) -> Floats:
        """What an entry would pay the limits: by UP and DOWN, chosen unit and side."""
        at_units, at_sides = self._at_units[:, units], self._at_sides
        if self._is_exact:
            price = -duals[self._effect_rows]
            upward: Floats = at_units.T @ price - (price * at_sides).sum(axis=0)
            return np.stack([upward, -upward])
        price = -duals[self._rows]
        rise = np.zeros((len(units), at_sides.shape[1]))
        for limit in np.flatnonzero(price > 1e-9):
            effect = np.subtract.outer(
                price[limit] * at_units[limit], price[limit] * at_sides[limit]
            )
            rise += np.maximum(effect, 0, out=effect)
        return np.stack([rise, rise - np.subtract.outer(price @ at_units, price @ at_sides)])

    def violated(
        self, values: Floats, surrogate_mw: sp.csr_array, checkpoint: Callable[[], None]
    ) -> LineLimits:
        """Further limits that these awards and this policy would pass."""
        problem, market, t, grid = self._problem, self._market, self._t, self._market.grid
        columns, incidence = problem.injecting(t)
        injection_mw = market.firm_injection_mw(t) + incidence @ values[columns]
        ranges_mw = pick(values, problem.range[t]), pick(values, problem.member_range[t])
        response = (
            response_of(market, t, surrogate_mw, *ranges_mw, exact=False)
            if problem.has_ranges
            else []
        )
        loading = line_loading(grid, t, injection_mw, response, checkpoint)
        count = _EXACT_LIMITS_A_ROUND if self._is_exact else _LIMITS_A_ROUND
        return self.limits.most_violated(grid, loading, self._overload_mw, count)

    def _add_effect_rows(self, rows: Ints, effect_mw: Floats) -> None:
        face, t = self._face, self._t
        pi_of_side = self._market.policy.pi_of_side(effect_mw.shape[1])
        pi_mw = np.zeros((len(rows), pi_of_side.max() + 1))
        np.maximum.at(pi_mw.T, pi_of_side, effect_mw.T)
        pi = face.add_columns(t, pi_mw.ravel()).reshape(pi_mw.shape)
        effect_rows = face.add_rows(np.zeros(effect_mw.shape))
        face.put(t, rows[:, None], pi, 1.0)
        face.put(t, effect_rows, pi[:, pi_of_side], -1.0)
        self._effect_rows = np.vstack([self._effect_rows, effect_rows])
