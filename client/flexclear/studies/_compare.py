"""One market under each policy."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from flexclear._client import Client
from flexclear._policy import Floats, Policy
from flexclear.faults import Fault, InvalidInputError
from flexclear.studies._costs import energy_cost_per_hour
from flexclear.studies._policies import POLICIES, under_policy
from flexclear.studies._running import OnProgress
from flexclear.studies._study import Study, Variants, period_hours, run_study
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest

_EXPECTED = ("expected_cost", "expected_curtailed_mwh", "expected_shortfall_mwh")
_MAX_SAMPLES = 1_000_000
_BATCH_SAMPLES = 2_000


def compare(
    client: Client,
    request: ClearRequest,
    *,
    samples: int = 2_000,
    seed: int = 0,
    on_progress: OnProgress | None = None,
) -> Study:
    """Clears `request` under dispatch only, fixed participation, surrogate and lifted.

    Expected figures are means over `samples` draws a period, the same for every policy. Each VER's
    output is drawn independently from a triangle between its bounds that peaks at its forecast.
    `on_progress` is given the number of clearings done, and their total.
    """
    faults = []
    if not 1 <= samples <= _MAX_SAMPLES:
        faults.append(Fault("samples", f"must be from 1 to {_MAX_SAMPLES:,}, not {samples}"))
    if seed < 0:
        faults.append(Fault("seed", f"must be at least 0, not {seed}"))
    if faults:
        raise InvalidInputError(faults)
    expected = partial(_expected, samples=samples, seed=seed)
    variants = Variants("policy", [*POLICIES], partial(under_policy, request), _EXPECTED, expected)
    return run_study(client, variants, len(POLICIES), on_progress)


def _expected(
    request: ClearRequest, clearing: Clearing, samples: int, seed: int
) -> Sequence[float]:
    random, sums = np.random.default_rng(seed), np.zeros(len(_EXPECTED))
    for period in clearing.periods:
        policy = Policy(period.policy)
        for start in range(0, samples, _BATCH_SAMPLES):
            quantiles = random.random((min(_BATCH_SAMPLES, samples - start), len(period.vers)))
            answer = policy.redispatch(_triangular_mw(request.case, period.index, quantiles))
            cost = energy_cost_per_hour(
                request.bids, period, answer.generator_mw, answer.accepted_mw
            )
            sums += cost.sum(), answer.curtailed_mw.sum(), answer.shortfall_mw.sum()
    cost, curtailed_mwh, shortfall_mwh = sums * period_hours(request) / samples
    return cost + clearing.commitment.startup_cost, curtailed_mwh, shortfall_mwh


def _triangular_mw(case: Case, period: int, quantiles: Floats) -> Floats:
    """By the inverse distribution function, since numpy's own refuses bounds that are equal."""
    lower, peak, upper = (
        np.array([(series := getattr(ver, name))[period % len(series)] for ver in case.vers])
        for name in ("lower_mw", "forecast_mw", "upper_mw")
    )
    width = upper - lower
    rising = lower + np.sqrt(quantiles * width * (peak - lower))
    falling = upper - np.sqrt((1 - quantiles) * width * (upper - peak))
    return np.asarray(np.where(quantiles * width < peak - lower, rising, falling))
