"""One item's series, from a table that has a row for each period."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

from flexclear.formats._imported import some
from flexclear.formats._layout import ALL_PERIODS, PERIOD
from flexclear.formats._options import MAX_PERIODS
from flexclear.formats._table import Row

T = TypeVar("T")


class ByPeriod:
    """Takes rows in any order, and refuses gaps and duplicates by row."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._is_for_all = False
        self._rows: dict[int, Row] = {}
        self._faulty: Row | None = None

    @property
    def place(self) -> str:
        """The rows of the series; or one that has a fault, which others would only follow from."""
        rows = [self._faulty] if self._faulty else list(self._rows.values())
        if len(rows) < 2:
            return rows[0].place if rows else ""
        return f"{rows[0].table.place}, rows {rows[0].index} to {rows[-1].index}"

    def add(self, row: Row, *, may_repeat: bool = False) -> int | None:
        """The row's period, or None if it has a fault. `all` stands for a series of one value."""
        is_for_all = row.holds(PERIOD, ALL_PERIODS)
        period = 0.0 if is_for_all else row.read(PERIOD, row.table.to_number, required=True)
        if period is None:
            self._faulty = row
        elif not period.is_integer() or not 0 <= period < MAX_PERIODS:
            self._fault(row, f"must be a whole number from 0 to {MAX_PERIODS - 1}, not {period:g}")
        elif self._rows and is_for_all != self._is_for_all:
            self._fault(row, f"{self._name} has rows for all periods and for single ones")
        elif (first := self._rows.setdefault(int(period), row)) is not row and not may_repeat:
            self._fault(row, f"repeats period {period:g} of {self._name} from row {first.index}")
        else:
            self._is_for_all = is_for_all
            return int(period)
        return None

    def check_lone_row(self, periods: int) -> None:
        """A request takes one value for all periods, which would hide that rows are missing."""
        if periods > 1 and list(self._rows) == [0] and not self._is_for_all:
            self._fault(self._rows[0], self._gap(1, periods))

    def in_order(self) -> list[int]:
        """The periods that have a row. Each gap between them is logged as a fault."""
        periods = sorted(self._rows)
        for before, period in pairwise([-1, *periods]):
            if period > before + 1:
                self._fault(self._rows[period], self._gap(before + 1, period))
        return periods

    def values(self, column: str, parse: Callable[[Any], T]) -> list[T]:
        """Empty if the column is blank in every row."""
        values = []
        rows = [self._rows[period] for period in self.in_order()]
        required = not all(row.is_blank(column) for row in rows)
        for row in rows:
            if (value := row.read(column, parse, required=required)) is not None:
                values.append(value)
            elif required:
                self._faulty = row
        return values

    def _gap(self, first: int, end: int) -> str:
        advice = "" if first else "; periods count from 0"
        return f"{self._name} has no row for period {some(range(first, end))}{advice}"

    def _fault(self, row: Row, cause: str) -> None:
        self._faulty = row
        row.fault(PERIOD, cause)
