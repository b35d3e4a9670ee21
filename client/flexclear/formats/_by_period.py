"""One item's series, from a table that has a row for each period."""

from collections.abc import Callable
from typing import Any, TypeVar

from flexclear.formats._imported import quoted, some
from flexclear.formats._options import MAX_PERIODS
from flexclear.formats._table import Row

T = TypeVar("T")


class ByPeriod:
    """Takes rows in any order, and refuses gaps and duplicates by row."""

    def __init__(self, item_id: str) -> None:
        self._name = quoted(item_id)
        self._rows: dict[int, Row] = {}
        self._faulty: Row | None = None

    @property
    def place(self) -> str:
        """The rows of the series; or one that has a fault, which others would only follow from."""
        rows = [self._faulty] if self._faulty else list(self._rows.values())
        if len(rows) < 2:
            return rows[0].place if rows else ""
        return f"{rows[0].table.place}, rows {rows[0].index} to {rows[-1].index}"

    def add(self, row: Row, *, required: bool = True) -> None:
        """A row without a period, where none is `required`, holds for the whole horizon."""
        period = row.read("period", row.table.to_number, required=required)
        if period is None and required:
            self._faulty = row
            return
        period = period or 0.0
        if not period.is_integer() or not 0 <= period < MAX_PERIODS:
            cause = f"must be a whole number from 0 to {MAX_PERIODS - 1}, not {period:g}"
            self._fault(row, "period", cause)
        elif (first := self._rows.setdefault(int(period), row)) is not row:
            what = f"period {period:g} of {self._name}" if required else self._name
            cause = f"repeats {what} from row {first.index}"
            self._fault(row, "period" if required else "id", cause)

    def check_lone_row(self, periods: int) -> None:
        """A request takes one value for all periods, which would hide that rows are missing."""
        if periods > 1 and list(self._rows) == [0] and not self._rows[0].is_blank("period"):
            self._fault(self._rows[0], "period", self._gap(1, periods))

    def values(self, column: str, parse: Callable[[Any], T], *, required: bool = False) -> list[T]:
        """Empty if the column is blank in every row."""
        values, expected = [], 0
        rows = sorted(self._rows.items())
        required = required or not all(row.is_blank(column) for _, row in rows)
        for period, row in rows:
            if period > expected:
                self._fault(row, "period", self._gap(expected, period))
            expected = period + 1
            if (value := row.read(column, parse, required=required)) is not None:
                values.append(value)
            elif required:
                self._faulty = row
        return values

    def _gap(self, first: int, end: int) -> str:
        advice = "" if first else "; periods count from 0"
        return f"{self._name} has no row for period {some(range(first, end))}{advice}"

    def _fault(self, row: Row, column: str, cause: str) -> None:
        self._faulty = row
        row.fault(column, cause)
