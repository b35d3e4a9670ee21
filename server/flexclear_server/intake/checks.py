"""The vocabulary of validation: small checks that collect faults rather than raise them."""

from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from flexclear.faults import Fault

MAX_ID_LENGTH = 256
# Beyond this, double precision no longer resolves a limit to the security check's tolerance.
MAX_MAGNITUDE = 1e9
MAX_MINUTES = 7 * 24 * 60


@dataclass(slots=True)
class Place:
    """A message in the request, and the list to which its faults go."""

    faults: list[Fault]
    message: Any
    path: str
    # Such as "generator 'G1'".
    owner: str = ""

    def fault(self, field: str, problem: str) -> None:
        path = ".".join(part for part in (self.path, field) if part)
        self.faults.append(Fault(path, f"{self.owner}: {problem}" if self.owner else problem))

    def child(self, field: str) -> "Place":
        return Place(self.faults, getattr(self.message, field), f"{self.path}.{field}", self.owner)

    def items(self, field: str) -> list["Place"]:
        """The items of a list that have no id of their own."""
        return [
            Place(self.faults, item, f"{self.path}.{field}[{index}]", self.owner)
            for index, item in enumerate(getattr(self.message, field))
        ]

    def each(
        self, field: str, noun: str, key: str = "id", taken: set[str] | None = None
    ) -> Iterator["Place"]:
        """The items of a list, whose `key` must be a sound id that is not yet `taken`."""
        taken = set() if taken is None else taken
        for index, item in enumerate(getattr(self.message, field)):
            name = getattr(item, key)
            place = Place(
                self.faults, item, f"{self.path}.{field}[{index}]", f"{noun} {name!r:.80}"
            )
            if not name:
                place.fault(key, "the id is missing")
            elif name in taken:
                place.fault(key, "the id is used twice")
            place.short(key)
            taken.add(name)
            yield place

    def short(self, field: str) -> None:
        if len(getattr(self.message, field)) > MAX_ID_LENGTH:
            self.fault(field, f"is longer than {MAX_ID_LENGTH} characters")

    def known(self, field: str, noun: str, ids: Container[str]) -> None:
        self.all_known(field, noun, ids, [getattr(self.message, field)])

    def all_known(self, field: str, noun: str, ids: Container[str], names: Iterable[str]) -> None:
        for name in names:
            if name not in ids:
                self.fault(field, f"there is no {noun} {name!r:.80}")

    def number(self, field: str, low: float = -MAX_MAGNITUDE, high: float = MAX_MAGNITUDE) -> bool:
        """Whether a field is in range. NaN is in none."""
        value = getattr(self.message, field)
        return low <= value <= high or self._out_of_range(field, value, low, high)

    def number_or_default(self, field: str, low: float, high: float = MAX_MAGNITUDE) -> bool:
        return getattr(self.message, field) == 0 or self.number(field, low, high)

    def distinct(self, field: str, noun: str, names: Iterable[str]) -> None:
        for name, count in Counter(names).items():
            if count > 1:
                self.fault(field, f"{noun} {name!r:.80} is listed {count} times")

    def has_series(self, field: str, periods: int) -> bool:
        """Whether a list has one value for all periods, or one for each."""
        count = len(getattr(self.message, field))
        if count not in (1, periods):
            wanted = "1" if periods == 1 else f"1 or {periods}"
            self.fault(field, f"has {count} values; it needs {wanted}")
        return count in (1, periods)

    def series_or(
        self, default: Sequence[float], field: str, periods: int, low: float = -MAX_MAGNITUDE
    ) -> Sequence[float]:
        """`series`, for one that may be left out."""
        return self.series(field, periods, low) if getattr(self.message, field) else default

    def series(self, field: str, periods: int, low: float = -MAX_MAGNITUDE) -> Sequence[float]:
        """A series' values if they are sound, else none."""
        if not self.has_series(field, periods):
            return []
        values: Sequence[float] = getattr(self.message, field)[:]
        for index, value in enumerate(values):
            if not low <= value <= MAX_MAGNITUDE:
                self._out_of_range(f"{field}[{index}]", value, low, MAX_MAGNITUDE)
                return []
        return values

    def ordered(self, **series: Collection[float]) -> None:
        """The first of two named series must nowhere lie above the second."""
        (low_field, lows), (high_field, highs) = series.items()
        length = max(len(lows), len(highs)) if lows and highs else 0
        for period, low, high in zip(range(length), cycle(lows), cycle(highs)):
            if low > high:
                when = f" in period {period}" if length > 1 else ""
                self.fault(low_field, f"{low_field} {low:g} is above {high_field} {high:g}{when}")
                return

    def _out_of_range(self, field: str, value: float, low: float, high: float) -> bool:
        self.fault(field, f"is {value:g}; it must be a number from {low:g} to {high:g}")
        return False
