"""One market as a bid, the ramps or the forecast error changes."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from flexclear._client import Client
from flexclear.faults import Fault, InvalidInputError
from flexclear.studies._running import PARALLEL, OnProgress, copied
from flexclear.studies._study import Study, Variants, run_study
from flexclear.v1.case_pb2 import Case
from flexclear.v1.request_pb2 import ClearRequest

MAX_VALUES = 10_000
_RAMP_FIELDS = ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute", "ramp_mw_per_minute")


def sweep(
    client: Client,
    request: ClearRequest,
    parameter: str,
    values: Iterable[float],
    *,
    ids: Collection[str] = (),
    parallel: int = PARALLEL,
    on_progress: OnProgress | None = None,
) -> Study:
    """Clears `request` once for each of the `values` of a `parameter`.

    up-bid, down-bid                       a VER's or portfolio's linear price for range, $/MW
    up-bid-quadratic, down-bid-quadratic   that bid's quadratic term, at most 0
    energy-offer, demand-bid               the linear price of a resource or a load, $/MWh
    ramp-scale                             a factor on ramp rates
    error-scale                            a factor on the distance from a forecast to its bounds,
                                           for VERs, portfolios and load zones

    The change applies to `ids`, by default to all that it can apply to. But a portfolio's members
    keep their bids unless they are named, and prices of energy need `ids`. At most `parallel`
    clearings are at the server at once. `on_progress` is given the number of clearings done, and
    their total.
    """
    values = [float(value) for value in values]
    if faults := sweep_faults(request, parameter, values, ids):
        raise InvalidInputError(faults)
    varied = PARAMETERS[parameter]
    chosen = varied.chosen(request.case, ids)

    def request_for(value: float) -> ClearRequest:
        variant = copied(request)
        varied.apply(variant, chosen, value)
        return variant

    key = parameter.replace("-", "_")
    return run_study(client, Variants(key, values, request_for), parallel, on_progress)


def sweep_faults(
    request: ClearRequest, parameter: str, values: list[float], ids: Collection[str]
) -> list[Fault]:
    if parameter not in PARAMETERS:
        return [Fault("parameter", f"{parameter!r} is none of {', '.join(PARAMETERS)}")]
    varied = PARAMETERS[parameter]
    return [*_value_faults(parameter, varied, values), *_id_faults(request, varied, ids)]


@dataclass(frozen=True)
class _Parameter:
    unit: str
    noun: str
    items: Callable[[Case], Iterable[Any]]
    apply: Callable[[ClearRequest, Collection[str], float], None]
    low: float = -math.inf
    high: float = math.inf
    needs_ids: bool = False
    # The items that change where no ids are given, if those are not all.
    usual_items: Callable[[Case], Iterable[Any]] | None = None

    def chosen(self, case: Case, ids: Collection[str]) -> set[str]:
        return set(ids) or {item.id for item in (self.usual_items or self.items)(case)}


def _value_faults(name: str, varied: _Parameter, values: list[float]) -> Iterator[Fault]:
    if not 1 <= len(values) <= MAX_VALUES:
        yield Fault("values", f"there must be 1 to {MAX_VALUES:,}, not {len(values):,}")
    if wrong := [each for each in values if not math.isfinite(each)]:
        yield Fault("values", f"must be finite, not {wrong[0]}")
    elif values and min(values) < varied.low:
        yield Fault("values", f"{name} is at least {varied.low:g}, not {min(values):g}")
    elif values and max(values) > varied.high:
        yield Fault("values", f"{name} is at most {varied.high:g}, not {max(values):g}")


def _id_faults(request: ClearRequest, varied: _Parameter, ids: Collection[str]) -> Iterator[Fault]:
    known = {item.id for item in varied.items(request.case)}
    if isinstance(ids, str):
        yield Fault("ids", "must be a list of ids, not one string")
    elif unknown := [name for name in ids if name not in known]:
        yield from (Fault("ids", f"the case has no {varied.noun} {name!r}") for name in unknown)
    elif not known:
        yield Fault("parameter", f"would change nothing: the case has no {varied.noun}")
    elif varied.needs_ids and not ids:
        yield Fault("ids", f"name the {varied.noun} whose price is to change")
    else:
        try:
            varied.apply(copied(request), varied.chosen(request.case, ids), 0)
        except InvalidInputError as error:
            yield from error.faults


def _set_term(
    path: str, owner: str, request: ClearRequest, ids: Collection[str], value: float
) -> None:
    """Sets one term of each owner's curve, and gives a bid to any owner that has none."""
    listing, side, term = path.split(".")
    bids = getattr(request.bids, listing)
    for name in sorted(set(ids) - {getattr(bid, owner) for bid in bids}):
        bids.add(**{owner: name})
    faults = []
    for index, bid in enumerate(bids):
        if (name := getattr(bid, owner)) in ids:
            by_period = getattr(bid, f"{side}_by_period")
            curves = by_period or [getattr(bid, side)]
            for curve in curves:
                setattr(curve, term, value)
            if any(curve.blocks for curve in curves):
                field = f"{side}_by_period" if by_period else side
                cause = f"{name!r} bids in blocks, which have no {term} term to vary"
                faults.append(Fault(f"bids.{listing}[{index}].{field}", cause))
    if faults:
        raise InvalidInputError(faults)


def _ramps(unit: Any) -> list[str]:
    return [field.name for field, _ in unit.ListFields() if field.name in _RAMP_FIELDS]


def _ramping_units(case: Case) -> list[Any]:
    return [unit for unit in (*case.generators, *case.storage) if _ramps(unit)]


def _scale_ramps(request: ClearRequest, ids: Collection[str], factor: float) -> None:
    for unit in _ramping_units(request.case):
        for field in _ramps(unit) if unit.id in ids else ():
            setattr(unit, field, getattr(unit, field) * factor)


def _scale_errors(request: ClearRequest, ids: Collection[str], factor: float) -> None:
    case = request.case
    forecasts_mw = {ver.id: ver.forecast_mw for ver in case.vers}
    for ver in case.vers:
        if ver.id in ids:
            _scale_bounds(ver, [ver.forecast_mw], factor)
    for portfolio in case.portfolios:
        if portfolio.id in ids:
            members_mw = [forecasts_mw.get(ver_id, ()) for ver_id in portfolio.ver_ids]
            _scale_bounds(portfolio, members_mw, factor)
    for zone in case.load_zones:
        for band_mw in (zone.down_mw, zone.up_mw) if zone.id in ids else ():
            band_mw[:] = [factor * mw for mw in band_mw]


def _scale_bounds(item: Any, forecasts_mw: Sequence[Sequence[float]], factor: float) -> None:
    """Around the sum of the forecasts."""
    for bound_mw in (item.lower_mw, item.upper_mw):
        # A series has one value, or one a period. The server refuses any other length.
        lengths = {len(series) for series in (bound_mw, *forecasts_mw)} - {1}
        if len(lengths) <= 1 and 0 not in lengths:
            total_mw = sum(map(np.array, forecasts_mw))
            scaled_mw = total_mw + factor * (np.array(bound_mw) - total_mw)
            bound_mw[:] = np.maximum(scaled_mw, 0).tolist()


def _bidders(case: Case) -> list[Any]:
    return [*case.vers, *case.portfolios]


def _sources(case: Case) -> list[Any]:
    """If members bid the same as their portfolio, each MW of range would be bid for twice."""
    members = {ver_id for portfolio in case.portfolios for ver_id in portfolio.ver_ids}
    return [each for each in _bidders(case) if each.id not in members]


def _range_bid(side: str, term: str) -> _Parameter:
    apply = partial(_set_term, f"flexibility_bids.{side}.{term}", "ver_id")
    unit, high = ("$/MW", math.inf) if term == "linear" else ("$/MW²", 0)
    return _Parameter(unit, "VER or portfolio", _bidders, apply, high=high, usual_items=_sources)


PARAMETERS = {
    "up-bid": _range_bid("up", "linear"),
    "down-bid": _range_bid("down", "linear"),
    "up-bid-quadratic": _range_bid("up", "quadratic"),
    "down-bid-quadratic": _range_bid("down", "quadratic"),
    "energy-offer": _Parameter(
        "$/MWh",
        "generator, storage unit or VER",
        lambda case: (*case.generators, *case.storage, *case.vers),
        partial(_set_term, "energy_offers.cost.linear", "resource_id"),
        needs_ids=True,
    ),
    "demand-bid": _Parameter(
        "$/MWh",
        "load",
        lambda case: case.loads,
        partial(_set_term, "demand_bids.benefit.linear", "load_id"),
        needs_ids=True,
    ),
    "ramp-scale": _Parameter("×", "unit with a ramp rate", _ramping_units, _scale_ramps, low=0),
    "error-scale": _Parameter(
        "×",
        "VER, portfolio or load zone",
        lambda case: (*_bidders(case), *case.load_zones),
        _scale_errors,
        low=0,
    ),
}
