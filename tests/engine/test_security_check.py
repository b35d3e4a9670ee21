"""A wrong answer from the solver never leaves as a clearing."""

from dataclasses import replace

import numpy as np
import pytest

from flexclear.v1 import clearing_pb2 as result
from flexclear_server import engine
from flexclear_server.engine.solve.stages import Stages
from flexclear_server.intake.validation import validated_market
from tests.engine.markets import copper_plate, random_market, with_options

UNIT = {"price": 10, "max_mw": 100}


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
        (balance, "out of balance"),
    ],
)
def test_a_solution_of_slightly_looser_limits_fails(loosen, words, monkeypatch):
    request = random_market(3, periods=2, storage=1, outages=int(loosen is outages))
    looser = with_options(request)
    loosen(looser)
    assert words in refusal(request, looser, monkeypatch)


def refusal(request, looser, monkeypatch):
    """Why `request` fails when the solver answers `looser` in its place."""
    run = Stages.run

    def solve_another(stages, market, **options):
        return replace(run(stages, validated_market(looser), **options), market=market)

    monkeypatch.setattr(Stages, "run", solve_another)
    clearing = engine.clear(request)
    assert (clearing.status, len(clearing.periods)) == (result.STATUS_FAILED, 0)
    return clearing.message


def with_store(**fields):
    request = copper_plate([50, 50], UNIT)
    request.case.storage.add(id="S", bus="bus", max_discharge_mw=30, max_mwh=40, **fields)
    return request


def with_cheap_unit(**fields):
    return copper_plate([50, 50], UNIT, {"price": 1, "max_mw": 60, **fields})


def with_link(**fields):
    request = copper_plate([50], UNIT, {"price": 1, "max_mw": 60})
    request.case.generators[1].bus = request.case.buses.add(id="far").id
    request.case.dc_links.add(id="D", from_bus="far", to_bus="bus", **fields)
    return request


def with_subsidised_wind(bus):
    request = with_options(
        copper_plate([0], {**UNIT, "max_mw": 0}), penalties={"over_generation_price": 5}
    )
    case = request.case
    case.lines.add(id="spur", from_bus=case.buses.add(id="far").id, to_bus="bus", reactance_pu=1)
    case.vers.add(id="W", bus=bus, forecast_mw=[9], lower_mw=[9], upper_mw=[9])
    request.bids.energy_offers.add(resource_id="W").cost.linear = -30
    return request


@pytest.mark.parametrize(
    ("asked", "looser", "words"),
    [
        (with_store(inflow_mw=[5]), with_store(inflow_mw=[5.01]), "lacks the energy"),
        (with_store(cyclic=True), with_store(initial_mwh=1), "to end where it began"),
        (
            with_store(inflow_mw=[0, 9], final_min_mwh=18),
            with_store(inflow_mw=[0, 9], final_min_mwh=18, max_charge_mw=9),
            "below its minimum",
        ),
        (
            with_cheap_unit(online=[False, True], startup_limit_mw=20),
            with_cheap_unit(online=[False, True], startup_limit_mw=20.01),
            "unit G1",
        ),
        (
            with_cheap_unit(online=[True, False], shutdown_limit_mw=20),
            with_cheap_unit(online=[True, False], shutdown_limit_mw=20.01),
            "unit G1",
        ),
        (with_link(max_mw=[20]), with_link(max_mw=[20.01]), "DC link D needs a maximum"),
        (with_link(max_mw=[20], loss_share=0.01), with_link(max_mw=[20]), "out of balance"),
        (with_subsidised_wind("far"), with_subsidised_wind("bus"), "more than it injects"),
    ],
    ids=["inflow", "cycle", "no charging", "start", "stop", "link", "losses", "disposal"],
)
def test_an_answer_for_more_able_equipment_fails(asked, looser, words, monkeypatch):
    assert words in refusal(asked, looser, monkeypatch)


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
