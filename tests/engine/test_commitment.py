"""Units that come and go: as told, or as chosen."""

import itertools

import numpy as np
import pytest

from flexclear.v1 import clearing_pb2 as result
from flexclear_server.engine import clear
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches

BASE = {"price": 10, "max_mw": 100}
PEAKER = {"price": 30, "min_mw": 20, "max_mw": 50}


def running(clearing, unit):
    return [not period.generators[unit].offline for period in clearing.periods]


@seeds(2)
def test_both_methods_follow_status_and_limits_by_period(seed):
    request = random_market(seed, periods=3)
    request.case.generators[1].online.extend([True, False, True])
    request.case.generators[2].max_mw_by_period.extend([70, 60, 55])
    request.case.generators[3].min_mw_by_period.extend([0, 12, 3])
    for line in request.case.lines:
        line.limit_mw += 40
    generated, full = clear(request), clear(with_options(request, method="METHOD_FULL"))
    assert breaches(request, generated) == breaches(request, full) == []
    assert generated.objective == pytest.approx(full.objective, rel=2e-6)
    assert running(generated, 1) == [True, False, True]


def test_a_unit_stops_from_any_output_and_starts_one_ramp_above_its_minimum():
    slow = {"ramp_up_mw_per_minute": 0.1, "ramp_down_mw_per_minute": 0.1}
    cheap = {**PEAKER, **slow, "price": 1, "online": [True, False, True, True]}
    request = copper_plate([90] * 4, BASE, cheap)
    request.bids.energy_offers[1].cost.constant = 7
    clearing = clear(request)
    assert [period.generators[1].mw for period in clearing.periods] == pytest.approx(
        [50, 0, 26, 32]
    )
    assert clearing.objective == pytest.approx(108 + 3 * 7 + 10 * (360 - 108))


@pytest.mark.parametrize(
    ("demand_mw", "rules", "expected"),
    [
        ([80, 120, 80, 80], {"initially_off": True}, [0, 1, 0, 0]),
        ([120, 80, 80, 80], {"initially_off": True, "min_up_minutes": 150}, [1, 1, 1, 0]),
        ([120, 80, 120, 80], {"min_down_minutes": 120}, [1, 1, 1, 0]),
        ([120, 80, 120, 80], {"startup_cost": 399}, [1, 0, 1, 0]),
        ([120, 80, 120, 80], {"startup_cost": 401}, [1, 1, 1, 0]),
        ([80] * 4, {"min_up_minutes": 180, "initial_state_minutes": 60}, [1, 1, 0, 0]),
    ],
)
def test_start_up_costs_and_minimum_times(demand_mw, rules, expected):
    request = copper_plate(demand_mw, BASE, {**PEAKER, "commitment": rules})
    assert running(clear(with_options(request, commit_units=True)), 1) == expected


def test_a_unit_is_started_for_the_sake_of_a_range():
    request = copper_plate([120], BASE, {**PEAKER, "commitment": {"initially_off": True}})
    request.case.vers.add(id="W", bus="bus", forecast_mw=[30], lower_mw=[5], upper_mw=[40])
    request = with_options(request, commit_units=True)
    assert running(clear(request), 1) == [True]
    assert running(clear(with_options(request, mode="MODE_DISPATCH_ONLY")), 1) == [False]


@pytest.mark.parametrize("penalties", [{}, {"uncovered_low_forecast_price": 500}])
def test_reserve_behind_a_full_line_does_not_count(penalties):
    request = copper_plate([60], BASE, {**PEAKER, "commitment": {"initially_off": True}})
    case = request.case
    case.loads[0].bus = case.generators[1].bus = case.buses.add(id="town").id
    case.lines.add(id="feeder", from_bus="bus", to_bus="town", reactance_pu=0.1, limit_mw=40)
    case.vers.add(id="W", bus="town", forecast_mw=[30], lower_mw=[5], upper_mw=[40])
    clearing = clear(with_options(request, commit_units=True, penalties=penalties))
    assert running(clearing, 1) == [True] and clearing.commitment.covers_policy
    assert breaches(request, clearing) == []


def test_no_choice_of_units_is_enough():
    request = copper_plate([170], BASE, {**PEAKER, "commitment": {}})
    clearing = clear(with_options(request, commit_units=True))
    assert clearing.status == result.STATUS_INFEASIBLE
    assert "whichever units run" in clearing.message and "20.0 MW" in clearing.message


def test_a_unit_that_must_stay_off_is_left_out_of_the_conflict():
    rules = {"initially_off": True, "min_down_minutes": 120, "initial_state_minutes": 60}
    request = copper_plate([110, 10], BASE, {**PEAKER, "commitment": rules})
    (conflict,) = clear(with_options(request, commit_units=True)).conflicts
    assert conflict.description == "load load is short of 10.0 MW in period 0"


def test_a_minimum_up_time_that_cannot_be_kept_is_named():
    rules = {"initially_off": True, "min_up_minutes": 120}
    request = copper_plate([120, 10], BASE, {**PEAKER, "commitment": rules})
    assert "minimum up and down times" in clear(with_options(request, commit_units=True)).message
    request.case.generators[1].online.extend([True, False])
    assert running(clear(with_options(request, commit_units=True)), 1) == [True, False]


@pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])
def test_limits_on_starting_and_stopping_replace_the_ramp_and_cover_reserve(method):
    limits = {"startup_limit_mw": 35, "shutdown_limit_mw": 24, "ramp_up_mw_per_minute": 0.1}
    cheap = {**PEAKER, **limits, "price": 1, "online": [False, True, True, True, False]}
    request = copper_plate([90] * 5, BASE, cheap)
    request.case.vers.add(id="W", bus="bus", forecast_mw=[9], lower_mw=[5], upper_mw=[9])
    awards = [each.generators[1] for each in clear(with_options(request, method=method)).periods]
    assert [each.mw for each in awards] == pytest.approx([0, 35, 41, 24, 0])
    assert (awards[1].highest_mw, awards[3].highest_mw) == pytest.approx((35, 24))


@pytest.mark.parametrize(
    ("demand_mw", "unit", "expected"),
    [
        ([80, 140, 80], {"startup_limit_mw": 30, "commitment": {"initially_off": True}}, [1, 1, 0]),
        ([140, 80, 80], {"shutdown_limit_mw": 30, "commitment": {}}, [1, 1, 0]),
        ([80] * 3, {"shutdown_limit_mw": 30, "initial_mw": 31, "commitment": {}}, [1, 0, 0]),
    ],
)
def test_a_unit_starts_early_or_stops_late_for_its_limits(demand_mw, unit, expected):
    request = copper_plate(demand_mw, BASE, {**PEAKER, **unit})
    assert running(clear(with_options(request, commit_units=True)), 1) == expected


def town_behind_a_full_line():
    """Unless G1 runs, the feeder must keep room for a fall of the wind, and G2 takes its place."""
    fixed = {"price": 300, "max_mw": 50, "ramp_up_mw_per_minute": 0}
    local = {"price": 12, "min_mw": 2, "max_mw": 50, "commitment": {"initially_off": True}}
    request = copper_plate([70], BASE, local, fixed)
    case, town = request.case, request.case.buses.add(id="town").id
    case.loads[0].bus = case.generators[1].bus = case.generators[2].bus = town
    case.lines.add(id="feeder", from_bus="bus", to_bus=town, reactance_pu=0.1, limit_mw=40)
    case.vers.add(id="W", bus=town, forecast_mw=[30], lower_mw=[5], upper_mw=[30])
    return with_options(request, commit_units=True)


def test_units_are_chosen_again_for_what_the_policy_costs():
    clearing = clear(town_behind_a_full_line())
    assert (clearing.status, clearing.objective) == (result.STATUS_OPTIMAL, pytest.approx(404))
    assert clearing.commitment.covers_policy and clearing.commitment.overall_gap < 1e-4


def test_a_choice_of_units_that_is_not_proven_is_not_called_optimal():
    clearing = clear(town_behind_a_full_line(), memory_limit_bytes=1)
    assert (clearing.status, clearing.objective) == (result.STATUS_FEASIBLE, pytest.approx(7650))
    assert clearing.relative_gap == pytest.approx(1 - 400 / 7650)
    assert "another choice of units could save up to 94.771%" in clearing.message


@seeds(3)
def test_the_units_are_the_best_of_every_commitment(seed):
    request = random_market(seed, periods=2, quadratic=seed % 2, storage=seed % 4 == 1)
    if seed % 4 == 2:
        request = with_options(request, policy="POLICY_FIXED_PARTICIPATION")
    startup_cost = 25
    for unit, offer in zip(
        request.case.generators[3:], request.bids.energy_offers[3:], strict=False
    ):
        unit.commitment.startup_cost, offer.cost.constant = startup_cost, 400
        unit.startup_limit_mw, unit.shutdown_limit_mw = 30, 25
    costs = []
    for pattern in itertools.product([True, False], repeat=4):
        fixed, online = with_options(request), np.reshape(pattern, (2, 2))
        for unit, states in zip(fixed.case.generators[3:], online.tolist(), strict=True):
            unit.online.extend(states)
        if (clearing := clear(fixed)).periods:
            costs.append(clearing.objective + startup_cost * (online[:, 1] & ~online[:, 0]).sum())
    request = with_options(request, commit_units=True)
    chosen, full = clear(request), clear(with_options(request, method="METHOD_FULL"))
    assert breaches(request, chosen) == [] and chosen.prices_final
    assert chosen.status == full.status == result.STATUS_OPTIMAL
    assert chosen.objective == pytest.approx(full.objective, rel=2e-6)
    assert chosen.objective == pytest.approx(min(costs), rel=1e-4)
    bound = chosen.commitment.lower_bound
    assert bound <= min(costs) + 1e-3
    assert chosen.commitment.overall_gap == pytest.approx(
        max(0, chosen.objective - bound) / abs(chosen.objective)
    )
