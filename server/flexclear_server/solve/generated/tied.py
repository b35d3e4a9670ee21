"""A lifted policy whose shape is given."""

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats
from flexclear_server.market.market import Market
from flexclear_server.solve.generated.cover import Cover, Holdings, Ports
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.program import AT_LOWER, BASIC


class Tied(Cover):
    """A VER's two columns grow by one factor, which keeps the larger of their effects linear."""

    holds_swings = True

    def __init__(
        self, market: Market, lines: Lines, profiles: sp.csc_array, range_mw: Floats
    ) -> None:
        """`profiles` is Ĝ per MW of range, and `range_mw` sets the two ranges' proportion."""
        super().__init__(market, lines)
        sides_mw = (range_mw * (abs(profiles).sum(axis=0) > 0)).reshape(2, -1)
        if market.symmetric_ranges:
            sides_mw[:] = sides_mw.min(axis=0)
        self._share = (sides_mw / np.maximum(sides_mw.sum(axis=0), 1e-9)).ravel()
        self._profiles = sp.csc_array(profiles * self._share)
        self._totals = Part(BASIC, self.shape[1] // 2)
        self._share_rows = Part(AT_LOWER, self.shape[1])
        self._reserve_rows = Part(BASIC, 2 * self.shape[0])

    def write(self, sheet: Sheet, ports: Ports) -> None:
        totals = sheet.columns(self._totals)
        share_rows = sheet.rows(self._share_rows, lower=0)
        sheet.put(share_rows, np.tile(totals, 2), self._share)
        sheet.put(share_rows, ports.width, -1)
        reserve_rows = sheet.rows(self._reserve_rows).reshape(2, -1)
        moves = self._profiles.toarray()
        sheet.put(reserve_rows[:, :, None], totals, [_larger(moves), _larger(-moves)])
        sheet.put(reserve_rows, ports.reserve, -1)
        sheet.put(ports.limits[:, None], totals, _larger(self._effects()))

    def surrogate_mw(self, holdings: Holdings) -> sp.csr_array:
        return sp.csr_array(self._profiles * np.tile(self._totals.value, 2))

    def prices(self, holdings: Holdings) -> tuple[Floats, Floats, Floats]:
        effects = self._effects()
        counts = (effects > 0) & (effects == np.tile(_larger(effects), 2))
        effect_price = self.lines.prices[:, None] * counts
        return -self._reserve_rows.dual.reshape(2, -1), self._share_rows.dual, effect_price

    def _effects(self) -> Floats:
        factors, vers = self.lines.limits.factors, self.market.vers
        effects: Floats = factors[:, self.market.units.bus] @ self._profiles
        effects += factors[:, vers.column_bus] * vers.column_sign * self._share
        return effects


def _larger(by_column: Floats) -> Floats:
    """For each VER, the larger of its two columns, or zero."""
    larger: Floats = np.maximum(np.maximum(*np.hsplit(by_column, 2)), 0)
    return larger
