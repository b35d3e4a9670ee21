"""What a column of a table of series holds, from its title.

A *long* table has a column of ids and a column for each quantity. A *wide* one has a column for
each item, or for each item and quantity, as in `North p10`.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from flexclear.formats._cells import key
from flexclear.formats._imported import Log, hint, quoted, some

# Each column's own name, and the other names that it goes by.
CLOCK_NAMES = {
    "time": "timestamp, datetime, date and time, start, start time, interval start, period start, "
    "interval beginning, valid time, local time, time local, datetime local, snapshot",
    "end": "end time, interval end, interval ending, period end, period ending, time ending",
    "period": "t, step, time step, interval",
    "date": "delivery date",
    "hour": "hour beginning, hb",
    "hour_ending": "he",
    "minute": "",
    "year": "",
    "month": "",
    "day": "",
}
ID = "id"
UNITS_PER_MW = {"w": 1e6, "kw": 1e3, "mw": 1.0, "gw": 1e-3}

_BARE_NAMES = "value, power, output, generation"
_UNIT = r"(?:[kmg]?wh?|[kmg]?va|p\.?u\.?|%|utc|gmt|[a-z]+/[a-z_/]+|\S{1,3} ?/ ?\(?[kmg]w.*)"
_WITH_UNIT = re.compile(
    rf"(.*?)\s*[(\[]\s*(?:in )?({_UNIT})\s*[)\]]|(?:(.*?)[\s_,/]+(?:in )?)?([kmg]?wh?|utc|gmt)",
    re.IGNORECASE,
)
_QUANTILE = re.compile(
    r"(?:p|q|quantile|percentile)[ _]?(\d+(?:[._,]\d+)?)"
    r"|(\d+(?:[.,]\d+)?) ?(?:%|(?:st|nd|rd|th)? percentile)"
)


@dataclass(frozen=True)
class Expected:
    """What a table may hold. In each mapping, a column's name leads to its other names."""

    # What the table is called: the sheet that is read from a workbook of several.
    title: str
    # Columns of power. The first is what a column headed by an id alone holds.
    powers: Mapping[str, str]
    # The other names of a long table's column of ids.
    id_names: str
    # The ids that may head a wide table's columns.
    ids: Collection[str] = ()
    # Whether columns such as p10 are read.
    quantiles: bool = False
    # Columns of prices, in $ per MW or MWh, and of text. Only a long table has them.
    prices: Collection[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def roles(self) -> dict[str, str]:
        """From the key of every accepted name to the column's own name."""
        names = [*self.labels.items(), *CLOCK_NAMES.items(), (ID, self.id_names)]
        names += [*self.powers.items(), (next(iter(self.powers)), _BARE_NAMES)]
        names += [(price, "") for price in self.prices]
        roles: dict[str, str] = {}
        for role, others in names:
            for name in filter(None, (role, role.removesuffix("_mw"), *others.split(", "))):
                roles.setdefault(key(name), role)
        return roles

    @cached_property
    def _similar_ids(self) -> dict[str, str]:
        counts = Counter(map(_id_key, self.ids))
        return {_id_key(each): each for each in self.ids if counts[_id_key(each)] == 1}

    def known_id(self, text: str) -> str | None:
        """The id that is written so, or else the only one that differs just in case or spacing."""
        return text if text in self.ids else self._similar_ids.get(_id_key(text))

    def is_power(self, role: str) -> bool:
        return role in self.powers or percentile(role) is not None

    def accepted(self) -> str:
        names = [ID, "time", "period", *self.labels, *self.powers, *self.prices]
        names += ["quantiles such as p10"] * self.quantiles
        wide = f"; or time and a column for each of {some(list(self.ids))}" if self.ids else ""
        return f"accepted are {', '.join(names)}{wide}"


@dataclass(frozen=True)
class Column:
    title: str
    # A column's own name, or a quantile's, such as `p2.5`.
    role: str
    unit: str = ""
    # In a wide table, whose series it is.
    id: str | None = None

    @property
    def units_per_mw(self) -> float:
        return UNITS_PER_MW.get(self.unit.lower(), 1.0)


def percentile(role: str) -> float | None:
    return float(role[1:]) if re.fullmatch(r"p[\d.]+", role) else None


def unknown_column(title: str, expected: Expected) -> str:
    """The cause of a refusal. A hint keeps the title's unit, or following it would misread."""
    name, unit = without_unit(title)
    names = [*expected.labels, *expected.prices, *expected.ids]
    names += [each.removesuffix("_mw") for each in expected.powers]
    advice = hint(name.lower(), names).replace("?", f" ({unit})?" if unit else "?")
    return f"unknown column {quoted(title)}; {expected.accepted()}{advice}"


def _id_key(text: str) -> str:
    """Punctuation between digits counts, since WF1-1 and WF11 are different plants."""
    return "-".join(map(key, re.split(r"(?<=\d)[\W_]+(?=\d)", text)))


def without_unit(title: str) -> tuple[str, str]:
    text = unicodedata.normalize("NFKC", title)
    if not (found := _WITH_UNIT.fullmatch(text)):
        return title, ""
    return (found[1], found[2]) if found[2] else (found[3] or "", found[4])


def power_role(name: str, expected: Expected) -> str | None:
    """The role of a name that stands for a quantity of power."""
    if (role := expected.roles.get(key(name))) in expected.powers:
        return role
    found = _QUANTILE.fullmatch(re.sub(r"^forecast[ _]+", "", name.strip("()[] ").lower()))
    if not found or not expected.quantiles:
        return None
    percent = float(re.sub("[_,]", ".", found[1] or found[2]))
    # Only after a q is 0.1 a share, and so the tenth percentile.
    percent *= 100 if percent < 1 and found[0].startswith("q") else 1
    return f"p{percent:g}" if percent <= 100 else None


def columns_of(titles: list[str], expected: Expected) -> list[Column | None]:
    """What each title means, or None. A table is wide if any title is exactly an id."""
    is_long = any(expected.roles.get(key(title)) == ID for title in titles)
    is_long = is_long and not any(title in expected.ids for title in titles)
    return [_column(title, expected, is_long) if title else None for title in titles]


def _column(title: str, expected: Expected, is_long: bool) -> Column | None:
    bare, (name, unit) = next(iter(expected.powers)), without_unit(title)
    if not is_long and title in expected.ids:
        return Column(title, bare, id=title)
    if not name:
        return Column(title, "time" if unit.lower() in ("utc", "gmt") else bare, unit)
    if not is_long and (item_id := expected.known_id(name)):
        return Column(title, bare, unit, item_id)
    if role := expected.roles.get(key(name)) or power_role(name, expected):
        return Column(title, role, unit)
    for gap in () if is_long else re.finditer(r"[\W_]+", name):
        left, right = name[: gap.start()], name[gap.end() :]
        for item, quantity in ((left, right), (right, left)):
            if (item_id := expected.known_id(item)) and (role := power_role(quantity, expected)):
                return Column(title, role, unit, item_id)
    return None


def check_unit(column: Column, expected: Expected, place: str, log: Log) -> None:
    unit, place = column.unit.lower(), f"{place}, column {column.title}"
    if column.role in expected.prices:
        if unit and not re.search(r"/ ?\(?mw", unit):
            log.fault(place, f"is in {column.unit}; give prices per MW or MWh")
    elif expected.is_power(column.role) and unit not in ("", *UNITS_PER_MW):
        log.fault(place, f"is in {column.unit}; give power, in MW, kW or GW")


def unit_in(cell: str) -> str:
    text = cell[1:-1] if cell[:1] in "([" and cell[-1:] in ")]" else cell
    return text if re.fullmatch(_UNIT, text, re.IGNORECASE) else ""
