"""Variants of one request, cleared and reduced to two tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flexclear._client import Client
from flexclear._errors import ServiceError
from flexclear.faults import Fault, InvalidInputError
from flexclear.studies._costs import energy_cost_per_hour
from flexclear.studies._running import OnProgress, Runner
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.request_pb2 import ClearRequest

Row = dict[str, Any]

_RANGES = ("scheduled_mw", "down_mw", "up_mw")
_PER_VER = (*_RANGES, "down_price", "up_price")
_MEASURES = ("objective", "energy_cost", *_RANGES, "load_payment", "flexibility_payment")


@dataclass(frozen=True, eq=False)
class Study:
    """A study's results. Money is in $ over the horizon; MW and prices are means over periods.

    `totals` has a row for each clearing, and `vers` one for each clearing and VER. Their first
    column names the policy or the swept value. A clearing without periods has NaN for figures,
    and its `status` and `message` say why.
    """

    totals: pd.DataFrame
    vers: pd.DataFrame


@dataclass(frozen=True)
class Variants:
    key: str
    values: Sequence[Any]
    request_for: Callable[[Any], ClearRequest]
    more_columns: Sequence[str] = ()
    measure_more: Callable[[ClearRequest, Clearing], Sequence[float]] = lambda *_: ()


def run_study(
    client: Client, variants: Variants, parallel: int, on_progress: OnProgress | None
) -> Study:
    if parallel < 1:
        raise InvalidInputError([Fault("parallel", f"must be at least 1, not {parallel}")])
    runner, key = Runner(client), variants.key
    errors: list[Exception] = []

    def job(value: Any) -> tuple[Row, list[Row]]:
        request = variants.request_for(value)
        try:
            clearing = runner.clear(request)
        except (InvalidInputError, ServiceError) as error:
            # One refused or lost clearing must not cost the others.
            errors.append(error)
            return {key: value, "status": "ERROR", "message": str(error), "clearing_id": ""}, []
        row = {key: value, "status": Status.Name(clearing.status), "message": clearing.message}
        row["clearing_id"] = clearing.id
        if not clearing.periods:
            return row, []
        vers = [{key: value, **each} for each in _vers(clearing)]
        row |= _totals(request, clearing, vers)
        row |= zip(variants.more_columns, variants.measure_more(request, clearing), strict=True)
        return row, vers

    results = runner.map(job, variants.values, parallel, on_progress)
    if len(errors) == len(results):
        raise errors[0]
    columns = [key, "status", *_MEASURES, *variants.more_columns, "message", "clearing_id"]
    return Study(
        pd.DataFrame([row for row, _ in results], columns=columns),
        pd.DataFrame([ver for _, vers in results for ver in vers], columns=[key, "id", *_PER_VER]),
    )


def period_hours(request: ClearRequest) -> float:
    return (request.case.interval_minutes or 60) / 60


def _vers(clearing: Clearing) -> list[Row]:
    return [
        {"id": awards[0].id}
        | {name: sum(getattr(each, name) for each in awards) / len(awards) for name in _PER_VER}
        for awards in zip(*(period.vers for period in clearing.periods), strict=True)
    ]


def _totals(request: ClearRequest, clearing: Clearing, vers: list[Row]) -> Row:
    cost_per_hour = sum(
        energy_cost_per_hour(
            request.bids,
            period,
            np.array([period.policy.generator_mw]),
            np.array([period.policy.scheduled_mw]),
        ).item()
        for period in clearing.periods
    )
    return {
        "objective": clearing.objective,
        "energy_cost": cost_per_hour * period_hours(request) + clearing.commitment.startup_cost,
        **{name: sum((ver[name] for ver in vers), 0.0) for name in _RANGES},
        "load_payment": 0 - clearing.settlement.loads.energy,
        "flexibility_payment": 0 - clearing.settlement.vers.flexibility,
    }
