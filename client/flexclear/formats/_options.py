"""What a file does not say, and the user does."""

import codecs
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from typing import Literal

from flexclear.faults import Fault, InvalidInputError

MAX_PERIODS = 2016
MAX_VERS = 5000
# The server refuses a smaller reactance as 0.
LEAST_REACTANCE_PU = 1e-9


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """Each field is the command-line flag of the same name. None leaves the source as it is."""

    load_mw: float | None = None
    """Scale all loads so that their highest total is this. The paper's workbook needs it."""
    start_time: datetime | str | None = None
    """When period 0 begins, in UTC unless it has a zone. An RTS-GMLC folder needs it."""
    periods: int | None = None
    interval_minutes: float | None = None
    response_minutes: float | None = None
    ramp_percent: float | None = None
    """For units that have no ramp rate: percent of their capacity per minute."""
    tie_reactance_pu: float | None = None
    """For lines whose reactance is 0 (under 1e-9), which are otherwise refused."""

    vers: str | PathLike[str] | None = None
    """A table of VERs to add, with their forecasts, bounds and bids."""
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

    encoding: str | None = None
    """Of text that is not Unicode, such as `cp1251`. Default: Windows-1252, with a note."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of numbers in text. Default: the one that the table's numbers show."""

    def __post_init__(self) -> None:
        if faults := list(self._faults()):
            raise InvalidInputError(faults)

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
        ):
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                yield Fault(flag(name), f"must be from {max(low, 0)} to {high:,.0f}, not {value}")
        adds_vers = self.vers is not None or self.mark_vers or self.ver_share is not None
        for name, applies, needs in (
            ("ver_count", self.ver_share is not None, "--ver-share"),
            ("seed", self.ver_share is not None, "--ver-share"),
            ("ver_band", adds_vers, "--vers, --mark-vers or --ver-share"),
        ):
            if getattr(self, name) is not None and not applies:
                yield Fault(flag(name), f"has no effect without {needs}")
        if isinstance(self.mark_vers, str):
            yield Fault("--mark-vers", "must be a list of ids, not one string")
        if self.decimal not in (None, "point", "comma"):
            yield Fault("--decimal", f"must be point or comma, not {self.decimal!r}")
        try:
            codecs.lookup(self.encoding or "ascii")
            b"    ".decode(self.encoding or "ascii", "replace")
        except (LookupError, UnicodeError):
            yield Fault("--encoding", f"{self.encoding!r} is not a known text encoding")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
