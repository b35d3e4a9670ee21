"""Variants of one request, cleared and reduced to tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from flexclear._client import Client
from flexclear._errors import ServiceError
from flexclear._explain.words import is_secure
from flexclear._policy import Floats, Redispatch
from flexclear._shared.defaults import interval_minutes_of
from flexclear.faults import Fault, InvalidInputError
from flexclear.studies._costs import reserve_cost_per_hour, scheduled_cost_per_hour
from flexclear.studies._running import OnProgress, Runner
from flexclear.v1.clearing_pb2 import Clearing, Period, Status
from flexclear.v1.request_pb2 import ClearRequest

Row = dict[str, Any]

_RANGES = ("scheduled_mw", "down_mw", "up_mw")
_PRICES = ("down_price", "up_price")
# The lists of a period that a study gives as frames, with their figures.
_AWARDS = {
    "vers": (*_RANGES, *_PRICES),
    "portfolios": (*_RANGES, *_PRICES),
    "load_zones": ("demand_mw", "down_mw", "up_mw", *_PRICES),
}
_MEASURES = ("objective", "energy_cost", *_RANGES, "load_payment", "flexibility_payment")
# New columns go last, so that scripts which read the others by position keep working.
_LAST_MEASURES = ("band_payment", "reserve_up_mw", "reserve_down_mw", "reserve_cost")


@dataclass(frozen=True, eq=False)
class Study:
    """A study's results. Money is in $ over the horizon; MW and prices are means over periods.

    `totals` has a row for each clearing. `vers`, `portfolios` and `load_zones` have one for each
    clearing and item. Their first column names the policy or the swept value. A clearing without
    periods has NaN for figures, and its `status` and `message` say why. The column `secure` is
    false for those, and wherever a limit was relaxed, or was ignored and does not hold.
    """

    totals: pd.DataFrame
    vers: pd.DataFrame
    portfolios: pd.DataFrame = field(default_factory=pd.DataFrame)
    load_zones: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True)
class Variants:
    key: str
    values: Sequence[Any]
    request_for: Callable[[Any], ClearRequest]
    # `measure_more` gives the figures of both lists of columns.
    more_columns: Sequence[str] = ()
    last_columns: Sequence[str] = ()
    measure_more: Callable[[ClearRequest, Clearing], Sequence[float]] = lambda *_: ()


def run_study(
    client: Client, variants: Variants, parallel: int, on_progress: OnProgress | None
) -> Study:
    if parallel < 1:
        raise InvalidInputError([Fault("parallel", f"must be at least 1, not {parallel}")])
    runner, key = Runner(client), variants.key
    errors: list[Exception] = []

    def job(value: Any) -> tuple[Row, dict[str, list[Row]]]:
        request = variants.request_for(value)
        try:
            clearing = runner.clear(request)
        except (InvalidInputError, ServiceError) as error:
            # One refused or lost clearing must not cost the others.
            errors.append(error)
            failed = {"status": "ERROR", "message": str(error), "clearing_id": "", "secure": False}
            return {key: value} | failed, {}
        row = {key: value, "status": Status.Name(clearing.status), "message": clearing.message}
        row |= {"clearing_id": clearing.id, "secure": is_secure(clearing)}
        if not clearing.periods:
            return row, {}
        row |= _totals(request, clearing)
        names = (*variants.more_columns, *variants.last_columns)
        row |= zip(names, variants.measure_more(request, clearing), strict=True)
        return row, {kind: _awards(clearing, kind, {key: value}) for kind in _AWARDS}

    results = runner.map(job, variants.values, parallel, on_progress)
    if len(errors) == len(results):
        raise errors[0]
    columns = [key, "status", *_MEASURES, *variants.more_columns, "message", "clearing_id"]
    columns += [*_LAST_MEASURES, *variants.last_columns, "secure"]
    frames = {
        kind: pd.DataFrame(
            [row for _, awards in results for row in awards.get(kind, ())],
            columns=[key, "id", *figures],
        )
        for kind, figures in _AWARDS.items()
    }
    return Study(pd.DataFrame([row for row, _ in results], columns=columns), **frames)


def period_hours(request: ClearRequest) -> float:
    return interval_minutes_of(request.case) / 60


def total_range_mw(period: Period, figure: str) -> float:
    """A figure of the range of all VERs together. A portfolio's stands for its members'."""
    members = {ver for each in period.policy.aggregate.portfolios for ver in each.ver_indices}
    alone = (ver for index, ver in enumerate(period.vers) if index not in members)
    return float(sum(getattr(award, figure) for award in (*alone, *period.portfolios)))


def ver_shortfall_mw(answer: Redispatch) -> Floats:
    """For each row, the missing VER output that no unit makes up.

    A member that is below its own floor adds nothing while its portfolio's total is in range.
    """
    return np.asarray(answer.unbalanced_mw - answer.beyond_band_mw.sum(axis=-1))


def _awards(clearing: Clearing, kind: str, label: Row) -> list[Row]:
    return [
        label
        | {"id": awards[0].id}
        | {name: fmean(getattr(each, name) for each in awards) for name in _AWARDS[kind]}
        for awards in zip(*(getattr(period, kind) for period in clearing.periods), strict=True)
    ]


def _totals(request: ClearRequest, clearing: Clearing) -> Row:
    periods, hours, settlement = clearing.periods, period_hours(request), clearing.settlement
    energy_cost = hours * sum(scheduled_cost_per_hour(request, period) for period in periods)
    units = [
        unit for each in periods for unit in (*each.generators, *(s.award for s in each.storage))
    ]
    return {
        "objective": clearing.objective,
        "energy_cost": energy_cost + clearing.commitment.startup_cost,
        **{name: fmean(total_range_mw(period, name) for period in periods) for name in _RANGES},
        "load_payment": 0 - settlement.loads.energy,
        "flexibility_payment": 0 - settlement.vers.flexibility - settlement.portfolios.flexibility,
        "band_payment": 0 - settlement.load_zones.flexibility,
        "reserve_up_mw": sum(unit.reserve_up_mw for unit in units) / len(periods),
        "reserve_down_mw": sum(unit.reserve_down_mw for unit in units) / len(periods),
        "reserve_cost": hours * sum(reserve_cost_per_hour(request, period) for period in periods),
    }
