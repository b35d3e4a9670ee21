"""A wrong answer from the solver never leaves as a clearing."""

from dataclasses import replace

import numpy as np
import pytest

from flexclear.v1 import clearing_pb2 as result
from flexclear_server import engine
from flexclear_server.solve.stages import Stages
from tests.engine.markets import random_market, with_options


def lines(request):
    for line in request.case.lines:
        line.limit_mw += 0.01


def outages(request):
    for line in request.case.lines:
        line.emergency_limit_mw += 0.01


def ramps(request):
    for unit in request.case.generators:
        unit.ramp_up_mw_per_minute += 0.001


def capacity(request):
    for unit in request.case.generators:
        unit.min_mw -= 0.01


def energy(request):
    request.case.storage[0].final_min_mwh -= 0.01


def low_forecast(request):
    for ver in request.case.vers:
        ver.lower_mw[:] = np.array(ver.lower_mw) + 0.01


def balance(request):
    request.case.loads[1].demand_mw[0] -= 0.01


@pytest.mark.parametrize(
    ("loosen", "words"),
    [
        (lines, "line "),
        (outages, "after outage"),
        (ramps, "ramp"),
        (capacity, "minimum"),
        (energy, "lacks the energy"),
        (low_forecast, "low forecast"),
        (balance, "is short of"),
    ],
)
def test_a_solution_of_slightly_looser_limits_fails(loosen, words, monkeypatch):
    request = random_market(3, periods=2, storage=1, outages=int(loosen is outages))
    looser, run = with_options(request), Stages.run
    loosen(looser)

    def solve_another(stages, market, **options):
        return replace(run(stages, engine.validated_market(looser), **options), market=market)

    monkeypatch.setattr(Stages, "run", solve_another)
    clearing = engine.clear(request)
    assert (clearing.status, len(clearing.periods)) == (result.STATUS_FAILED, 0)
    assert words in clearing.message


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("factor", [np.nan, 0.99])
def test_a_damaged_policy_fails(factor, monkeypatch):
    run = Stages.run

    def damaged(*arguments, **options):
        outcome = run(*arguments, **options)
        outcome.solution.awards.surrogates_mw[0].data[0] *= factor
        return outcome

    monkeypatch.setattr(Stages, "run", damaged)
    assert engine.clear(random_market(0)).status == result.STATUS_FAILED
