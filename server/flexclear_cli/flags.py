"""The flags that complete an input to a request. `inputs.with_inputs` gives them to a command."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from flexclear.formats import ImportOptions
    from flexclear.v1.request_pb2 import ClearRequest


def _flag(panel: str, metavar: str | None, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **more)


_case = partial(_flag, "Case")
_rating = partial(_flag, "Case", "A|B|C", case_sensitive=False)
_vers = partial(_flag, "Wind and solar plants (VERs)")
_groups = partial(_flag, "Portfolios, load zones and bounds")
_text = partial(_flag, "Text files", "NAME")
_market = partial(_flag, "Market (overrides the file's own options)")
_price = partial(_flag, "Penalty prices, in $/MWh", "PRICE")

# For the commands that solve, as `threads: Threads = None`.
Threads = Annotated[
    int | None,
    _flag("Solving", "N", "Threads for each local solve (default: all cores).", "--threads", min=1),
]


@dataclass(frozen=True)
class ImportFlags:
    """`flexclear.formats.ImportOptions`, field for field."""

    loads: Annotated[
        Path | None, _case("TABLE", "Demand over time, by load, bus, area or for the system.")
    ] = None
    load_mw: Annotated[float | None, _case("MW", "Scale all loads to this peak total.")] = None
    start_time: Annotated[
        str | None, _case("TIME", "When period 0 begins, such as 2020-07-15T14:00.")
    ] = None
    periods: Annotated[int | None, _case("N", "Periods in the horizon.")] = None
    interval_minutes: Annotated[float | None, _case("MIN", "The length of a period.")] = None
    response_minutes: Annotated[float | None, _case("MIN", "Time to follow a deviation.")] = None
    ramp_percent: Annotated[
        float | None, _case("PCT", "Ramp rate of units without one: % of capacity per minute.")
    ] = None
    tie_reactance_pu: Annotated[float | None, _case("PU", "Replaces reactances of 0.")] = None
    offers: Annotated[Path | None, _case("TABLE", "Generators' offers and ramp rates.")] = None
    rating: Annotated[
        Literal["A", "B", "C"] | None, _rating("The branch rating that is its limit (default A).")
    ] = None
    emergency_rating: Annotated[
        Literal["A", "B", "C"] | None, _rating("The rating after an outage (default C, or else B).")
    ] = None
    reserves: Annotated[
        bool, _case(None, "Take the source's reserve requirements.", "--reserves")
    ] = False
    vers: Annotated[
        list[Path] | None, _vers("TABLE", "Plants to add, or their forecasts. Repeatable.")
    ] = None
    mark_vers: Annotated[
        list[str] | None, _vers("ID", "Turn generators into VERs, by id or fuel; * is a wildcard.")
    ] = None
    ver_share: Annotated[
        float | None, _vers("SHARE", "Place VERs at random that meet this share of load, 0 to 1.")
    ] = None
    ver_count: Annotated[int | None, _vers("N", "How many to place.")] = None
    seed: Annotated[int | None, _vers("N", "Decides where they go (default 0).")] = None
    ver_band: Annotated[
        float | None, _vers("SHARE", "Bounds either side of a forecast (default 0.3).")
    ] = None
    ver_bid: Annotated[float | None, _vers("PRICE", "Upward bid of VERs with none, in $/MW.")] = (
        None
    )
    portfolios: Annotated[
        str | None,
        _groups("BY", "N or auto (electrically close), a column of the plant table, area or none."),
    ] = None
    correlation: Annotated[
        float | None, _groups("RHO", "Of members' errors, without history (default 0.3).")
    ] = None
    load_band: Annotated[
        float | None, _groups("SHARE", "Follow each zone's demand within this share of it.")
    ] = None
    load_zones: Annotated[
        Literal["area", "system", "none"] | None,
        _groups("BY", "area (the default if there are areas), system or none."),
    ] = None
    history: Annotated[
        list[Path] | None, _groups("TABLE", "Past forecasts and actuals, for bounds. Repeatable.")
    ] = None
    confidence: Annotated[
        float | None, _groups("SHARE", "How likely those bounds are to hold (default 0.95).")
    ] = None
    time_zone: Annotated[
        str | None, _text("Of times without one, such as America/Chicago (default UTC).")
    ] = None
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, _text("dmy or mdy, where dates leave it open.")
    ] = None
    encoding: Annotated[str | None, _text("Code page of files that are not Unicode.")] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, _text("point or comma, where numbers leave it open.")
    ] = None

    def options(self) -> "ImportOptions":
        from flexclear.formats import ImportOptions

        return ImportOptions(**_given(self))


@dataclass(frozen=True)
class MarketFlags:
    """Most of `Options`, and the request's ids."""

    mode: Annotated[
        Literal["co-optimize", "dispatch-only", "range-search", "range-search-at-best-cost"] | None,
        _market("NAME", "co-optimize, dispatch-only, range-search or range-search-at-best-cost."),
    ] = None
    policy: Annotated[
        Literal["surrogate", "lifted", "fixed-participation"] | None,
        _market("NAME", "surrogate, lifted or fixed-participation."),
    ] = None
    objective: Annotated[
        Literal["qp", "lp"] | None, _market("NAME", "qp (curves as bid) or lp (cut into chords).")
    ] = None
    segments: Annotated[int | None, _market("N", "Chords per quadratic curve under lp.")] = None
    method: Annotated[
        Literal["generated", "full"] | None, _market("NAME", "generated (fast) or full.")
    ] = None
    time_limit: Annotated[
        float | None, _market("SECONDS", "Then return the best secure clearing so far.")
    ] = None
    relative_gap: Annotated[float | None, _market("SHARE", "Stop this near the optimum.")] = None
    max_gain: Annotated[
        float | None, _market("MW/MW", "The most that a unit moves for each MW of a deviation.")
    ] = None
    all_single_outages: Annotated[
        bool, _market(None, "Hold the ranges after the loss of any line.", "--all-single-outages")
    ] = False
    ignore_line_limits: Annotated[
        bool, _market(None, "Clear as if no line had a limit.", "--ignore-line-limits")
    ] = False
    symmetric_ranges: Annotated[
        bool, _market(None, "As much range above each schedule as below.", "--symmetric-ranges")
    ] = False
    ramp_between_redispatches: Annotated[
        bool, _market(None, "Hold ramps between re-dispatches too.", "--ramp-between-redispatches")
    ] = False
    commit_units: Annotated[
        bool, _market(None, "First choose which generators run.", "--commit-units")
    ] = False
    market_id: Annotated[str | None, _market("ID", "Become this market's current policy.")] = None
    request_id: Annotated[str | None, _market("ID", "Makes a repeat harmless.")] = None
    unserved_load_price: Annotated[float | None, _price("Shed load at this price.")] = None
    over_generation_price: Annotated[float | None, _price("Spill output at this price.")] = None
    line_overload_price: Annotated[float | None, _price("Overload lines at this price.")] = None
    uncovered_low_forecast_price: Annotated[
        float | None, _price("Leave low forecasts uncovered at this price.")
    ] = None
    uncovered_load_band_price: Annotated[
        float | None, _price("Leave load bands uncovered at this price.")
    ] = None

    def apply(self, request: "ClearRequest", *, to_clear: bool = True) -> None:
        """Set what was given in `request`, and leave the rest.

        A request that is written out, and not `to_clear`, may hold settings for later use.
        """
        from flexclear.faults import Fault, InvalidInputError
        from flexclear.formats._options import flag
        from flexclear.formats._unused import unused_settings

        options = request.options
        for name, value in _given(self).items():
            if name in ("mode", "policy", "objective", "method"):
                setattr(options, name, f"{name}_{value}".upper().replace("-", "_"))
            elif name == "time_limit":
                options.time_limit_seconds = value
            elif name.endswith("_price"):
                setattr(options.penalties, name, value)
            else:
                try:
                    setattr(request if name.endswith("_id") else options, name, value)
                except ValueError as error:
                    raise InvalidInputError([Fault(flag(name), str(error))]) from None
        if to_clear and (faults := list(unused_settings(options, _given(self)))):
            raise InvalidInputError(Fault(flag(each.field), each.description) for each in faults)


def _given(flags: ImportFlags | MarketFlags) -> dict[str, Any]:
    values = asdict(flags).items()
    return {name: value for name, value in values if value is not None and value is not False}
