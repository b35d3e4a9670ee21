"""One period's line limits as rows. The policy adds its own terms to them."""

import numpy as np

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.market import Grid
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.line_limits import LineLimits
from flexclear_server.solve.program import AT_LOWER, BASIC


class Lines:
    """flow + swing ≤ limit + overload. The costly overload keeps every round feasible."""

    def __init__(self, grid: Grid) -> None:
        self.limits = LineLimits.none(grid)
        self.rows = Part(BASIC)
        # A line's limits share one overload: the column of the first of them.
        self._overloads = Part(AT_LOWER)

    @property
    def prices(self) -> Floats:
        return np.maximum(-self.rows.dual, 0)

    def overload_mw(self, line_count: int) -> Floats:
        return np.bincount(self.limits.line, self._overloads.value, line_count).astype(float)

    def write(
        self,
        sheet: Sheet,
        injecting: tuple[Ints, Ints, Floats],
        room_mw: Floats,
        overload_price: float,
    ) -> Ints:
        columns, buses, signs = injecting
        _, first, shared = np.unique(self.limits.line, return_index=True, return_inverse=True)
        rows = sheet.rows(self.rows, upper=room_mw)
        sheet.put(rows[:, None], columns, self.limits.factors[:, buses] * signs)
        sheet.put(rows, sheet.columns(self._overloads, overload_price, only=first)[shared], -1)
        return rows

    def add(self, limits: LineLimits) -> None:
        self.limits += limits
        self.rows.append(len(limits))
        self._overloads.append(len(limits))

    def take_overloads(self, other: "Lines") -> None:
        self._overloads.value = other._overloads.value

    def idle(self) -> Bools:
        """The limits that can go without changing the solution."""
        idle: Bools = (self.rows.status == BASIC) & (self._overloads.status != BASIC)
        return idle

    def keep(self, chosen: Bools) -> None:
        self.limits = self.limits[chosen]
        self.rows.keep(chosen)
        self._overloads.keep(chosen)
