"""One market under each policy."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from flexclear._client import Client
from flexclear._policy import Policy
from flexclear.faults import Fault, InvalidInputError
from flexclear.studies._costs import energy_cost_per_hour
from flexclear.studies._draws import draw_demand_mw, draw_output_mw
from flexclear.studies._policies import policies_for, under_policy
from flexclear.studies._running import OnProgress
from flexclear.studies._study import Study, Variants, period_hours, run_study, ver_shortfall_mw
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest

_EXPECTED = ("expected_cost", "expected_curtailed_mwh", "expected_shortfall_mwh")
_LAST_EXPECTED = ("expected_beyond_band_mwh", "expected_moved_mwh", "secure_percent")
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

    A case with portfolios is also cleared as `plants-alone`: the surrogate policy without them.

    Expected figures are means over `samples` draws a period, the same for every policy. Each VER's
    output and each zone's demand is drawn from a triangle between its bounds that peaks at its
    forecast. Draws are independent, except that a portfolio's members are as correlated as its
    bounds imply, have their forecasts as their means, and are narrowed if its bounds need that.
    `on_progress` is given the number of clearings done, and their total.
    """
    faults = []
    if not 1 <= samples <= _MAX_SAMPLES:
        faults.append(Fault("samples", f"must be from 1 to {_MAX_SAMPLES:,}, not {samples}"))
    if seed < 0:
        faults.append(Fault("seed", f"must be at least 0, not {seed}"))
    if faults:
        raise InvalidInputError(faults)
    expected = partial(_expected, drawn_from=request.case, samples=samples, seed=seed)
    names = policies_for(request.case)
    request_for = partial(under_policy, request)
    variants = Variants("policy", names, request_for, _EXPECTED, _LAST_EXPECTED, expected)
    return run_study(client, variants, len(names), on_progress)


def _expected(
    request: ClearRequest, clearing: Clearing, drawn_from: Case, samples: int, seed: int
) -> Sequence[float]:
    random, sums, secure = np.random.default_rng(seed), [], 0
    for period in clearing.periods:
        policy = Policy(period.policy)
        for start in range(0, samples, _BATCH_SAMPLES):
            batch = (drawn_from, period.index, min(_BATCH_SAMPLES, samples - start), random)
            output_mw, demand_mw = draw_output_mw(*batch), draw_demand_mw(*batch)
            answer = policy.redispatch(output_mw, zone_demand_mw=demand_mw)
            figures = (
                energy_cost_per_hour(request, period, answer.generator_mw, answer.accepted_mw),
                answer.curtailed_mw,
                ver_shortfall_mw(answer),
                abs(answer.beyond_band_mw),
                abs(answer.generator_mw - policy.generator_mw),
            )
            sums.append([figure.sum() for figure in figures])
            secure += int(np.sum(answer.within_ranges & policy.secure))
    cost, *energies_mwh = np.sum(sums, axis=0) * period_hours(request) / samples
    secure_percent = 100 * secure / (samples * len(clearing.periods))
    return cost + clearing.commitment.startup_cost, *energies_mwh, secure_percent
