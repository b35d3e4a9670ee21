"""What a file does not say, and the user does."""

import codecs
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypeAlias

from flexclear.faults import Fault, InvalidInputError
from flexclear.formats._time_zones import to_zone

if TYPE_CHECKING:
    import pandas as pd

# The path of a CSV file or workbook, or a frame.
TableSource: TypeAlias = "str | PathLike[str] | pd.DataFrame"

MAX_PERIODS = 2016
MAX_VERS = 5000
# The server takes a smaller reactance for 0.
LEAST_REACTANCE_PU = 1e-9
_CHOICES = {
    "rating": ("A", "B", "C"),
    "emergency_rating": ("A", "B", "C"),
    "load_zones": ("area", "system", "none"),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
}


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """Each field is the command-line flag of the same name. None leaves the source as it is.

    An option that cannot take effect is refused. One that finds no gap to fill gets a note.
    """

    loads: "TableSource | None" = None
    """A table of demand over time: for loads, buses, zones, areas or the whole system."""
    load_mw: float | None = None
    """Scale all loads so that their highest total is this. The paper's workbook needs it."""
    start_time: datetime | str | None = None
    """When period 0 begins, in `time_zone` unless it has its own. An RTS-GMLC folder needs it."""
    periods: int | None = None
    interval_minutes: float | None = None
    response_minutes: float | None = None
    ramp_percent: float | None = None
    """For units that have no ramp rate: percent of their capacity per minute."""
    tie_reactance_pu: float | None = None
    """Gives this reactance to lines that have none (under 1e-9), which are otherwise ties."""
    offers: "TableSource | None" = None
    """A table of generators' offers and ramp rates, which replace the source's."""
    rating: Literal["A", "B", "C"] | None = None
    """Which of a MATPOWER or PSS/E branch's three ratings is its limit. Default A."""
    emergency_rating: Literal["A", "B", "C"] | None = None
    """Which is its limit after an outage. Default: C, or else B."""
    reserves: bool = False
    """Take the reserve requirements of RTS-GMLC (spinning reserve) or of a MATPOWER case."""

    vers: "TableSource | Sequence[TableSource] | None" = None
    """Tables of VERs to add, or of forecasts, bounds and bids for those that exist."""
    mark_vers: Sequence[str] = ()
    """Generators to turn into VERs, by id or fuel; `*` and `?` are wildcards."""
    ver_share: float | None = None
    """Place VERs at random, whose forecasts add up to this share of the load."""
    ver_count: int | None = None
    """How many to place. Default: one for every twenty buses, from 2 to 100."""
    seed: int | None = None
    """Decides where they go and how large each is. Default 0."""
    ver_band: float | None = None
    """Bounds of new VERs that have none, as a share of the forecast either way. Default 0.3."""
    ver_bid: float | None = None
    """$ per MW and hour that VERs without a bid offer for upward range."""

    portfolios: int | str | Mapping[str, Sequence[str]] | None = None
    """Group the VERs: into this many electrically close portfolios, or `auto`; by this column of
    their table, or by `area`; or as a mapping from portfolio to members says. `none` dissolves."""
    correlation: float | None = None
    """Between members' errors, for the bounds of portfolios without history. Default 0.3."""
    load_band: float | None = None
    """How far each load zone's demand may fall or rise, as a share of it."""
    load_zones: Literal["area", "system", "none"] | None = None
    """Group the loads anew. Default: the case's own zones, or else by area if there are areas."""
    history: "TableSource | Sequence[TableSource] | None" = None
    """Past forecasts and actuals, from which plants, portfolios and zones get their bounds."""
    confidence: float | None = None
    """How likely each pair of those bounds is to hold. Default 0.95."""

    time_zone: str | None = None
    """Of times that have none, such as `America/Chicago`. Default: UTC, with a note."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Of dates such as 01/02/2030. Default: the one that a table's other dates show."""
    encoding: str | None = None
    """Of text that is not Unicode, such as `cp1251`. Default: Windows-1252, with a note."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of numbers in text. Default: the one that the table's numbers show."""

    def __post_init__(self) -> None:
        if faults := list(self._faults()):
            raise InvalidInputError(faults)

    @property
    def portfolio_column(self) -> str | None:
        """The column of the plant table that `portfolios` names, if it names one."""
        by = self.portfolios
        is_name = isinstance(by, str) and by not in ("auto", "none") and not _is_number(by)
        return str(by) if is_name else None

    def _faults(self) -> Iterator[Fault]:
        for name in (
            "load_mw",
            "interval_minutes",
            "response_minutes",
            "ramp_percent",
            "tie_reactance_pu",
            "ver_share",
        ):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                yield Fault(flag(name), f"must be a finite number above 0, not {value}")
        for name, low, high in (
            ("periods", 1, MAX_PERIODS),
            ("ver_share", -math.inf, 1),
            ("ver_count", 1, MAX_VERS),
            ("seed", 0, 2**32),
            ("ver_band", 0, 1),
            ("ver_bid", 0, 1e6),
            ("correlation", 0, 1),
            ("load_band", 0, 1),
        ):
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                yield Fault(flag(name), f"must be from {max(low, 0)} to {high:,.0f}, not {value}")
        adds_vers = each_table(self.vers) or self.mark_vers or self.ver_share is not None
        for name, applies, needs in (
            ("ver_count", self.ver_share is not None, "--ver-share"),
            ("seed", self.ver_share is not None, "--ver-share"),
            ("ver_band", adds_vers, "--vers, --mark-vers or --ver-share"),
            ("confidence", each_table(self.history), "--history"),
        ):
            if getattr(self, name) is not None and not applies:
                yield Fault(flag(name), f"has no effect without {needs}; add that, or leave it out")
        yield from self._uncertainty_faults()
        if isinstance(self.mark_vers, str):
            yield Fault("--mark-vers", "must be a list of ids, not one string")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                yield Fault(flag(name), f"must be {' or '.join(choices)}, not {value!r}")
        try:
            codecs.lookup(self.encoding or "ascii")
            b"    ".decode(self.encoding or "ascii", "replace")
        except (LookupError, UnicodeError):
            yield Fault("--encoding", f"{self.encoding!r} is not a known text encoding")
        try:
            to_zone("UTC" if self.time_zone is None else self.time_zone)
        except ValueError as error:
            yield Fault("--time-zone", str(error))

    def _uncertainty_faults(self) -> Iterator[Fault]:
        by = self.portfolios
        is_count = not (by in (None, "auto", "none") or self.portfolio_column)
        if is_count and not isinstance(by, Mapping) and not re.fullmatch(r"[1-9]\d*", str(by)):
            yield Fault(
                "--portfolios", f"must be a count from 1, auto, none or a column, not {by!r}"
            )
        if self.confidence is not None and not 0.5 <= self.confidence < 1:
            cause = f"must be a share from 0.5 to below 1, such as 0.95, not {self.confidence}"
            yield Fault("--confidence", cause)
        if self.load_zones == "none" and self.load_band is not None:
            yield Fault(
                "--load-band", "has no effect with --load-zones none; leave one of them out"
            )
        if (
            self.load_zones in ("area", "system")
            and self.load_band is None
            and not each_table(self.history)
        ):
            yield Fault("--load-zones", "needs --load-band or --history to give the zones a band")


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.]*", text))


def each_table(given: "TableSource | Sequence[TableSource] | None") -> list[TableSource]:
    """The tables of an option that takes one or several."""
    if isinstance(given, Sequence) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
