"""The flags that complete an input to a request. `inputs.with_inputs` gives them to a command."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from flexclear.formats import ImportOptions
    from flexclear.v1.request_pb2 import ClearRequest


def _flag(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


_case = partial(_flag, "Case")
_vers = partial(_flag, "VERs")
_text = partial(_flag, "Text files", "NAME")
_market = partial(_flag, "Market (overrides the file's own options)")
_price = partial(_flag, "Penalty prices, in $/MWh", "PRICE")


@dataclass(frozen=True)
class ImportFlags:
    """`flexclear.formats.ImportOptions`, field for field."""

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
    vers: Annotated[Path | None, _vers("TABLE", "Add the VERs in this CSV file or workbook.")] = (
        None
    )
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

    def apply(self, request: "ClearRequest") -> None:
        """Set what was given in `request`, and leave the rest."""
        from flexclear.faults import Fault, InvalidInputError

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
                    flag = "--" + name.replace("_", "-")
                    raise InvalidInputError([Fault(flag, str(error))]) from None


def _given(flags: ImportFlags | MarketFlags) -> dict[str, Any]:
    values = asdict(flags).items()
    return {name: value for name, value in values if value is not None and value is not False}
