"""Portfolios, load zones and bounds from history, for a request that you already have.

Each function does what the command-line flag named in its faults does. It leaves its argument as
it is, and returns an `Imported`: the new `request`, and `notes` on what was assumed.

    grouped = with_portfolios(request, 8, correlation=0.2).request
"""

from collections.abc import Mapping, Sequence
from typing import Literal

from flexclear.formats import Imported, ImportOptions
from flexclear.formats._adjust import adjust
from flexclear.formats._imported import Log
from flexclear.formats._options import TableSource
from flexclear.v1.request_pb2 import ClearRequest

__all__ = ["with_history", "with_load_band", "with_portfolios", "without_portfolios"]


def with_portfolios(
    request: ClearRequest,
    by: int | Literal["auto", "area"] | Mapping[str, Sequence[str]] = "auto",
    *,
    correlation: float | None = None,
) -> Imported:
    """Group the plants into portfolios, which take over most of their members' bids.

    `by` is a number of electrically close groups, `"auto"` for the square root of the number of
    plants, `"area"` for their buses' areas, or a mapping from each portfolio's id to its members.
    The portfolios' bounds assume this `correlation` between members' errors (default 0.3).
    """
    return _adjusted(request, ImportOptions(portfolios=by, correlation=correlation))


def without_portfolios(request: ClearRequest) -> Imported:
    """Let every plant stand alone, with its share of its portfolio's bid. Load zones stay."""
    return _adjusted(request, ImportOptions(portfolios="none"))


def with_load_band(
    request: ClearRequest, share: float, *, zones: Literal["area", "system"] | None = None
) -> Imported:
    """Let each zone's demand fall or rise by this `share` of its forecast.

    By default the zones are the request's own, or else its areas, or else the whole system.
    """
    return _adjusted(request, ImportOptions(load_band=share, load_zones=zones))


def with_history(
    request: ClearRequest,
    history: "TableSource | Sequence[TableSource]",
    *,
    confidence: float | None = None,
    time_zone: str | None = None,
) -> Imported:
    """Derive the bounds of plants, portfolios and zones from past forecasts and actuals.

    `history` is a CSV file, a workbook, a pandas frame, or a list of those. Each pair of bounds is
    meant to hold with this `confidence` (default 0.95). The notes say how often they held on the
    later rows.
    """
    options = ImportOptions(history=history, confidence=confidence, time_zone=time_zone)
    return _adjusted(request, options)


def _adjusted(request: ClearRequest, options: ImportOptions) -> Imported:
    copy = ClearRequest()
    copy.CopyFrom(request)
    return adjust(copy, Log(options), report_gaps=False)
