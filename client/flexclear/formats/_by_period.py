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

    def add(self, row: Row, *, required: bool = True) -> None:
        """A row without a period, where none is `required`, holds for the whole horizon."""
        period = row.read("period", row.table.to_number, required=required)
        if period is None and required:
            return
        period = period or 0.0
        if not period.is_integer() or not 0 <= period < MAX_PERIODS:
            row.fault(
                "period", f"must be a whole number from 0 to {MAX_PERIODS - 1}, not {period:g}"
            )
        elif (first := self._rows.setdefault(int(period), row)) is not row:
            what = f"period {period:g} of {self._name}" if required else self._name
            row.fault("period" if required else "id", f"repeats {what} from row {first.index}")

    def values(self, column: str, parse: Callable[[Any], T], *, required: bool = False) -> list[T]:
        """Empty if the column is blank in every row."""
        values, expected = [], 0
        rows = sorted(self._rows.items())
        required = required or not all(row.is_blank(column) for _, row in rows)
        for period, row in rows:
            if period > expected:
                cause = f"{self._name} has no row for period {some(range(expected, period))}"
                row.fault("period", cause + ("" if expected else "; periods count from 0"))
            expected = period + 1
            if (value := row.read(column, parse, required=required)) is not None:
                values.append(value)
        return values
