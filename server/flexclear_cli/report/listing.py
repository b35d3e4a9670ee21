"""A table of results, before it is drawn in a terminal or on a page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Listing:
    title: str
    # A line break divides a column's name from its unit.
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""
    # Says which rows matter most, for when they do not all fit. Without it, the first do.
    ranking: str = ""
    weights: Sequence[float] = ()

    def top(self, count: int | None, *, ranked: bool = False) -> list[list[str]]:
        """At most `count` rows as text. A selection is always ranked."""
        rows = self.rows
        if self.weights and (ranked or (count is not None and len(rows) > count)):
            order = sorted(range(len(rows)), key=lambda row: -self.weights[row])
            rows = [rows[row] for row in order[:count]]
        return [[cell_text(value) for value in row] for row in rows[:count]]

    def omission(self, count: int | None) -> str:
        if count is None or len(self.rows) <= count:
            return ""
        return f"{count:,} of {len(self.rows):,}, {self.ranking or 'the first'}."

    @property
    def numeric(self) -> list[bool]:
        columns = range(len(self.header))
        return [any(isinstance(row[at], int | float) for row in self.rows) for at in columns]


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:z,.2f}"
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else str(value)


def in_unit(unit: str, names: Sequence[str]) -> list[str]:
    """Headers for columns that share a unit."""
    return [f"{name}\n{unit}" for name in names]
