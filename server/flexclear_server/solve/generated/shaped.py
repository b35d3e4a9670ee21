"""Policies whose shape is given, so that only the ranges scale them.

Fixed participation is one. The shape of an unfinished solve is another, and gives a secure
clearing from a small LP.
"""

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.market import DOWN, UP, Market
from flexclear_server.solve.generated.cover import Cover, Holdings, Ports
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.pooled import pools
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.program import AT_LOWER, BASIC


def profiles_of(market: Market, surrogate_mw: sp.csr_array) -> sp.csc_array:
    """Each column of Ĝ per MW that it covers."""
    covered_mw = -market.vers.column_sign * surrogate_mw.sum(axis=0)
    scale = np.divide(1, covered_mw, out=np.zeros(len(covered_mw)), where=covered_mw > 1e-4)
    return sp.csc_array(surrogate_mw * scale)


class Shaped(Cover):
    """Ĝ[:, k] = u[k] times the profile of column k. A column with an empty profile has no range."""

    holds_swings = True

    def __init__(self, market: Market, lines: Lines, profiles: sp.csc_array, profile: Ints) -> None:
        super().__init__(market, lines)
        self._profiles, self._profile = profiles, profile
        self._totals = Part(BASIC, profiles.shape[1])
        self._total_rows = Part(AT_LOWER, profiles.shape[1])
        self._reserve_rows = Part(BASIC, 2 * self.shape[0])

    @classmethod
    def by_participation(cls, market: Market, lines: Lines, period: int) -> "Shaped":
        reserve_pool, column_pool, count = pools(market)
        share, units = market.participation(period), np.arange(len(market.units.ids))
        profiles = sp.csc_array(
            (np.r_[share, -share], (np.r_[units, units], reserve_pool.ravel())), (len(units), count)
        )
        return cls(market, lines, profiles, column_pool)

    def write(self, sheet: Sheet, ports: Ports) -> None:
        is_open = abs(self._profiles).sum(axis=0) > 0
        totals = sheet.columns(self._totals, upper=np.where(is_open, np.inf, 0))
        total_rows = sheet.rows(self._total_rows, lower=0)
        sheet.put(total_rows, totals, 1)
        sheet.put(total_rows[self._profile], ports.width, -1)
        reserve_rows = sheet.rows(self._reserve_rows).reshape(2, -1)
        shares = self._profiles.tocoo()
        way = np.where(shares.data > 0, UP, DOWN)
        sheet.put(reserve_rows[way, shares.row], totals[shares.col], abs(shares.data))
        sheet.put(reserve_rows, ports.reserve, -1)
        sheet.put(ports.limits[:, None], ports.width, np.maximum(self._effects(), 0))

    def surrogate_mw(self, holdings: Holdings) -> sp.csr_array:
        return sp.csr_array(self._profiles[:, self._profile] * holdings.range_mw)

    def prices(self, holdings: Holdings) -> tuple[Floats, Floats, Floats]:
        effects = self._effects()
        effect_price = self.lines.prices[:, None] * (effects > 0)
        range_price = self._total_rows.dual[self._profile] + (effect_price * effects).sum(axis=0)
        return -self._reserve_rows.dual.reshape(2, -1), range_price, effect_price

    def _effects(self) -> Floats:
        """On each limit, per MW of each column's range."""
        factors, vers = self.lines.limits.factors, self.market.vers
        effects: Floats = (factors[:, self.market.units.bus] @ self._profiles)[:, self._profile]
        effects += factors[:, vers.column_bus] * vers.column_sign
        return effects
