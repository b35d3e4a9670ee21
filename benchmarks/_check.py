"""Whether a clearing keeps every limit over its whole range, judged without the engine's code."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks._cases import has_outages
from benchmarks._worst_flows import Network, Redispatch, pairs_at_risk
from flexclear.formats import to_json
from flexclear.studies import _costs
from flexclear.studies._costs import in_period
from flexclear.studies._replay.power_flow import Floats, optional
from flexclear.v1.case_pb2 import Line
from flexclear.v1.clearing_pb2 import STATUS_RELAXED, Clearing
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

TOLERANCE_MW = 1e-4
_CO_OPTIMIZED = Options.MODE_UNSPECIFIED, Options.MODE_CO_OPTIMIZE

# A kind of limit, whose limit each one is, and the MW by which each is passed.
Excess = tuple[str, Sequence[str], Floats]


def unknown_features(request: ClearRequest) -> list[str]:
    """What the request holds that `faults` cannot judge."""
    case, options = request.case, request.options
    lists = "storage", "load_zones", "dc_links", "interfaces", "reserve_products"
    is_used = {name: bool(getattr(case, name)) for name in lists}
    is_used |= {field.name: True for field, _ in options.penalties.ListFields()}
    is_used |= {
        "line_overload_price": False,
        "commit_units": options.commit_units,
        "ignore_line_limits": options.ignore_line_limits,
        "outages of ties": has_outages(request) and not all(n.reactance_pu for n in case.lines),
    }
    return [name for name, used in is_used.items() if used]


def faults(request: ClearRequest, clearing: Clearing) -> list[str]:
    """The worst breach of each kind of limit in each period. Declared overloads are allowed."""
    if len(clearing.periods) != (request.case.periods or 1):
        return [f"the clearing has {len(clearing.periods)} periods"]
    network = Network(request.case)
    periods = [Redispatch(network, period) for period in clearing.periods]
    found = []
    for limit, ids, excess_mw in chain(
        _balances(network, periods),
        _units(request, periods),
        _vers_and_loads(request, clearing, periods),
        _lines(request, clearing, network, periods),
    ):
        if excess_mw.size and not excess_mw.max() <= TOLERANCE_MW:
            whose = f" of {ids[excess_mw.argmax()]}" if ids else ""
            found.append(f"{limit}{whose} is off by {excess_mw.max():.6g} MW")
    if any(period.relaxations for period in clearing.periods) != (
        clearing.status == STATUS_RELAXED
    ):
        found.append("the status and the relaxations disagree")
    # Under OBJECTIVE_LP the objective is that of the chords, and not of the curves as bid.
    if request.options.objective != Options.OBJECTIVE_LP:
        cost = _cost(request, clearing)
        if not np.isclose(clearing.objective, cost, rtol=1e-6, atol=1e-3):
            found.append(f"the objective is {clearing.objective:.4f}, and the cost {cost:.4f}")
    return found


def judged(judge: Path, request: ClearRequest, clearing: Clearing, name: str) -> list[str]:
    """What an outside script objects to. It finds the request in a file of this name."""
    with TemporaryDirectory() as folder:
        paths = Path(folder, f"{name}.json"), Path(folder, "clearing")
        for path, message in zip(paths, (request, clearing), strict=True):
            path.write_text(to_json(message))
        ended = subprocess.run([sys.executable, judge, *paths], capture_output=True, text=True)
    if not ended.returncode:
        return []
    return (ended.stdout + ended.stderr).splitlines() or [f"exit status {ended.returncode}"]


def _balances(network: Network, periods: list[Redispatch]) -> Iterator[Excess]:
    imbalance_mw = network.power_flow.imbalance_mw
    for t, period in enumerate(periods):
        yield f"period {t}: balance", (), abs(imbalance_mw(period.injection_mw))
        responses_mw = [imbalance_mw(row.toarray()[None]) for row in period.response_mw]
        yield f"period {t}: balance after re-dispatch", (), abs(np.array(responses_mw))


def _units(request: ClearRequest, periods: list[Redispatch]) -> Iterator[Excess]:
    case, units = request.case, request.case.generators
    ids, minutes = [unit.id for unit in units], case.interval_minutes or 60
    response_minutes = case.response_minutes or minutes
    ramp_up, ramp_down, initial_mw = (
        np.array([optional(unit, field, unset) for unit in units])
        for field, unset in (
            ("ramp_up_mw_per_minute", np.inf),
            ("ramp_down_mw_per_minute", np.inf),
            ("initial_mw", np.nan),
        )
    )
    # NaN stands for a unit that no ramp limit ties to the period before.
    before_mw = initial_mw, initial_mw
    for t, period in enumerate(periods):
        is_on = np.array([in_period(unit.online, t, True) for unit in units], bool)
        min_mw = is_on * np.array([in_period(u.min_mw_by_period, t, u.min_mw) for u in units])
        max_mw = is_on * np.array([in_period(u.max_mw_by_period, t, u.max_mw) for u in units])
        move_mw = period.move_mw.toarray().reshape(2, -1, len(units))
        rise_mw, fall_mw = ((sign * move_mw).max(0, initial=0).sum(0) for sign in (1, -1))
        ends_mw = period.unit_mw - fall_mw, period.unit_mw + rise_mw
        yield f"period {t}: minimum", ids, min_mw - ends_mw[0]
        yield f"period {t}: maximum", ids, ends_mw[1] - max_mw
        yield f"period {t}: response up", ids, rise_mw - ramp_up * response_minutes
        yield f"period {t}: response down", ids, fall_mw - ramp_down * response_minutes
        if not request.options.ramp_between_redispatches:
            ends_mw = period.unit_mw, period.unit_mw
        low_mw, high_mw = np.where(is_on, ends_mw, np.nan)
        yield f"period {t}: ramp up", ids, np.fmax(high_mw - before_mw[0] - ramp_up * minutes, 0)
        yield f"period {t}: ramp down", ids, np.fmax(before_mw[1] - low_mw - ramp_down * minutes, 0)
        before_mw = low_mw, high_mw


def _vers_and_loads(
    request: ClearRequest, clearing: Clearing, periods: list[Redispatch]
) -> Iterator[Excess]:
    case, is_co_optimized = request.case, request.options.mode in _CO_OPTIMIZED
    vers, loads = [ver.id for ver in case.vers], [load.id for load in case.loads]
    bidding = {bid.load_id for bid in request.bids.demand_bids}
    is_firm = np.array([load not in bidding for load in loads], bool)
    for t, period in enumerate(periods):
        down_mw, up_mw = period.ver_range_mw
        forecast_mw, lower_mw, upper_mw = (
            _series(case.vers, field, t) for field in ("forecast_mw", "lower_mw", "upper_mw")
        )
        yield f"period {t}: range", vers, -np.minimum(down_mw, up_mw)
        yield f"period {t}: forecast", vers, period.ver_mw - forecast_mw
        yield f"period {t}: floor", vers, down_mw - period.ver_mw
        yield f"period {t}: ceiling", vers, period.ver_mw + up_mw - upper_mw
        if is_co_optimized:
            yield f"period {t}: cover of the low forecast", vers, period.ver_mw - down_mw - lower_mw
        totals = clearing.periods[t].policy.aggregate.portfolios
        for asked, total in zip(case.portfolios, totals, strict=True) if is_co_optimized else ():
            members = list(total.ver_indices)
            fall_mw = forecast_mw[members].sum() - in_period(asked.lower_mw, t, 0)
            own_falls_mw = (forecast_mw - lower_mw)[members].sum()
            share = min(fall_mw / own_falls_mw, 1) if own_falls_mw else 1
            excess_mw = [
                abs(total.scheduled_mw - period.ver_mw[members].sum()),
                share * down_mw[members].sum() - (total.scheduled_mw - total.floor_mw),
                total.ceiling_mw - in_period(asked.upper_mw, t, 0),
            ]
            yield f"period {t}: range of {asked.id}", (), np.array(excess_mw)
        demand_mw = _series(case.loads, "demand_mw", t)
        excess_mw = np.maximum(period.load_mw - demand_mw, is_firm * demand_mw - period.load_mw)
        yield f"period {t}: demand", loads, excess_mw


def _lines(
    request: ClearRequest, clearing: Clearing, network: Network, periods: list[Redispatch]
) -> Iterator[Excess]:
    lines = request.case.lines
    ids = [line.id for line in lines]
    declared = [_declared_overloads_mw(request, clearing, t) for t in range(len(periods))]
    # These three are by period, direction and line.
    declared_mw = np.array([[[each.get(name, 0) for name in ids]] for each in declared])
    limit_mw = np.array([_limits_mw(lines, t) for t in range(len(periods))])
    peak_mw = np.array([period.peak_flow_mw() for period in periods])
    for t, excess_mw in enumerate(peak_mw - declared_mw - limit_mw):
        yield f"period {t}: limit", ids, excess_mw.max(axis=0)
    emergency_mw = np.array([optional(line, "emergency_limit_mw", np.nan) for line in lines])
    allowed_mw = declared_mw + np.where(np.isnan(emergency_mw), limit_mw, emergency_mw)
    room_mw = (allowed_mw - peak_mw).min(axis=(0, 1)) + TOLERANCE_MW
    for pairs in pairs_at_risk(request, network, peak_mw.max(axis=(0, 1)), room_mw):
        names = [f"{ids[n]} after {k}" for n, k in zip(pairs.lines, pairs.outage_ids, strict=True)]
        for t, period in enumerate(periods):
            excess_mw = period.peak_flow_mw(pairs.weights) - allowed_mw[t][:, pairs.lines]
            yield f"period {t}: emergency limit", names, excess_mw.max(axis=0)


def _limits_mw(lines: Sequence[Line], t: int) -> list[list[float]]:
    return [
        [in_period(getattr(line, field), t, optional(line, "limit_mw")) for line in lines]
        for field in ("forward_limit_mw", "reverse_limit_mw")
    ]


def _declared_overloads_mw(request: ClearRequest, clearing: Clearing, t: int) -> dict[str, float]:
    """By line. None counts unless the request puts a price on it."""
    if not request.options.penalties.line_overload_price:
        return {}
    relaxations = clearing.periods[t].relaxations
    return {each.id: each.mw for each in relaxations if each.kind == each.KIND_LINE_OVERLOAD}


def _cost(request: ClearRequest, clearing: Clearing) -> float:
    hourly, overload_price = 0.0, request.options.penalties.line_overload_price
    for t, period in enumerate(clearing.periods):
        hourly += _costs.scheduled_cost_per_hour(request, period)
        hourly += _costs.reserve_cost_per_hour(request, period)
        hourly += overload_price * sum(_declared_overloads_mw(request, clearing, t).values())
        awards = {award.id: award for award in (*period.vers, *period.portfolios)}
        for bid in request.bids.flexibility_bids if request.options.mode in _CO_OPTIMIZED else ():
            award = awards[bid.ver_id]
            hourly -= float(_costs._value(bid, "up", period, award.up_mw))
            hourly -= float(_costs._value(bid, "down", period, award.down_mw))
    return hourly * (request.case.interval_minutes or 60) / 60


def _series(items: Sequence[Any], field: str, t: int) -> Floats:
    return np.array([in_period(getattr(item, field), t, 0.0) for item in items])
