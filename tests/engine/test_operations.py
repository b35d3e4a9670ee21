"""Outages, infeasibility, scarcity and storage."""

import numpy as np
import pytest

from flexclear.samples import six_bus
from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches, corners, flows_at_mw, stored_levels_mwh

methods = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])
PENALTIES = {
    "unserved_load_price": 1000,
    "over_generation_price": 300,
    "line_overload_price": 200,
    "uncovered_low_forecast_price": 100,
}


def listed(violations):
    return [(each.kind, each.id, each.period, round(each.mw, 4)) for each in violations]


def behind_a_line(request, limit_mw):
    """Move the load to a bus of its own."""
    request.case.loads[0].bus = request.case.buses.add(id="town").id
    request.case.lines.add(
        id="feeder", from_bus="bus", to_bus="town", reactance_pu=0.1, limit_mw=limit_mw
    )
    return request


@seeds(3)
def test_all_single_outages_equal_the_same_list_by_hand(seed):
    request = random_market(seed)
    case = request.case
    for line in case.lines:
        line.emergency_limit_mw = 2 * line.limit_mw + 45
    by_hand = with_options(request, method="METHOD_FULL", penalties=PENALTIES)
    for line in case.lines:
        by_hand.case.contingencies.add(id=line.id, line_ids=[line.id])
    case.lines.add(id="spur", from_bus="a0", to_bus=case.buses.add(id="end").id, reactance_pu=0.1)
    request = with_options(request, all_single_outages=True, penalties=PENALTIES)
    clearing = clear(request)
    assert clearing.skipped_outage_line_ids == ["spur"]
    assert clearing.objective == pytest.approx(clear(by_hand).objective, rel=2e-6)
    assert clearing.status == result.STATUS_RELAXED or breaches(request, clearing) == []


def test_outages_cost_something_and_their_flows_are_reported():
    request = random_market(3, outages=2)
    clearing, intact = clear(request), with_options(request)
    del intact.case.contingencies[:]
    assert breaches(request, clear(intact)) and not breaches(request, clearing)
    period, lines = clearing.periods[0], [line.id for line in request.case.lines]
    outages = {each.id: each.line_ids for each in request.case.contingencies}
    assert period.outage_flows
    for flow in period.outage_flows:
        out = outages[flow.contingency_id]
        flow_mw = flows_at_mw(request.case, period, corners(period.policy)[0], out)
        flow_mw = flow_mw[:, lines.index(flow.line_id)]
        assert min(abs(flow.worst_flow_mw - mw) for mw in (flow_mw.min(), flow_mw.max())) < 1e-6


@methods
def test_a_conflict_is_named_with_its_period_and_size(method):
    request = behind_a_line(copper_plate([40, 62.3], {"price": 10, "max_mw": 100}), 50)
    clearing = clear(with_options(request, method=method))
    assert (clearing.status, len(clearing.periods)) == (result.STATUS_INFEASIBLE, 0)
    assert listed(clearing.conflicts) == [(Violation.KIND_LINE_OVERLOAD, "feeder", 1, 12.3)]
    assert "line feeder needs 12.3 MW more in period 1" in clearing.message


@pytest.mark.parametrize(
    ("demand_mw", "unit", "conflict"),
    [
        ([120], {}, (Violation.KIND_UNSERVED_LOAD, "load", 0, 20)),
        ([20], {"min_mw": 35}, (Violation.KIND_OVER_GENERATION, "bus", 0, 15)),
        ([20, 90], {"ramp_up_mw_per_minute": 1}, (Violation.KIND_RAMP, "G0", 1, 10)),
        ([20], {"ramp_down_mw_per_minute": 1, "initial_mw": 85}, (Violation.KIND_RAMP, "G0", 0, 5)),
    ],
)
def test_each_kind_of_conflict(demand_mw, unit, conflict):
    clearing = clear(copper_plate(demand_mw, {"price": 10, "max_mw": 100, **unit}))
    assert listed(clearing.conflicts) == [conflict]


def test_a_low_forecast_that_nothing_can_cover_is_the_conflict():
    request = copper_plate([120], {"price": 10, "max_mw": 100})
    request.case.vers.add(id="W", bus="bus", forecast_mw=[30], lower_mw=[5], upper_mw=[40])
    assert listed(clear(request).conflicts) == [(Violation.KIND_UNCOVERED_LOW_FORECAST, "W", 0, 15)]


@methods
def test_a_shortage_is_priced_at_its_penalty_and_never_called_secure(method):
    request = copper_plate([90, 120, 20], {"price": 10, "min_mw": 30, "max_mw": 100}, minutes=30)
    clearing = clear(with_options(request, method=method, penalties=PENALTIES))
    assert clearing.status == result.STATUS_RELAXED
    assert [period.buses[0].lmp for period in clearing.periods] == pytest.approx([10, 1000, -300])
    assert [listed(period.policy.relaxations) for period in clearing.periods] == [
        [],
        [(Violation.KIND_UNSERVED_LOAD, "load", 1, 20)],
        [(Violation.KIND_OVER_GENERATION, "bus", 2, 10)],
    ]
    assert not any(period.policy.secure for period in clearing.periods)
    assert clearing.objective == pytest.approx((2200 + 20 * 1000 + 10 * 300) / 2)
    assert sum(paid.energy for _, paid in clearing.settlement.ListFields()) == pytest.approx(0)


@seeds(2)
@pytest.mark.parametrize(
    "policy", ["POLICY_SURROGATE", "POLICY_LIFTED", "POLICY_FIXED_PARTICIPATION"]
)
def test_with_penalties_a_hard_hour_clears_alike_on_both_methods(policy, seed):
    request = random_market(seed, periods=2, outages=1, quadratic=seed % 2)
    for line in request.case.lines:
        line.limit_mw *= 0.4
    request.case.loads[1].demand_mw[1] += 400
    request = with_options(request, policy=policy, penalties=PENALTIES)
    generated, full = clear(request), clear(with_options(request, method="METHOD_FULL"))
    assert (generated.status, full.status) == (result.STATUS_RELAXED,) * 2
    assert generated.objective == pytest.approx(full.objective, rel=2e-6)
    relaxed = {each.id for period in generated.periods for each in period.relaxations}
    assert all(relaxed.intersection(breach.split()) for breach in breaches(request, generated))


def test_penalties_that_are_not_needed_change_nothing():
    plain, insured = clear(six_bus()), clear(with_options(six_bus(), penalties=PENALTIES))
    assert insured.status == result.STATUS_OPTIMAL and insured.periods[0].policy.secure
    assert insured.objective == pytest.approx(plain.objective)


def with_store(request, **fields):
    request.case.storage.add(id="S", bus="bus", max_charge_mw=20, max_discharge_mw=20, **fields)
    return request


@methods
def test_storage_shifts_energy_and_pays_its_losses(method):
    request = copper_plate([50, 100], {"price": 10, "max_mw": 80}, {"price": 50, "max_mw": 80})
    with_store(request, max_mwh=9, charge_efficiency=0.9, discharge_efficiency=0.8)
    stores = [period.storage[0] for period in clear(with_options(request, method=method)).periods]
    assert [store.award.mw for store in stores] == pytest.approx([-10, 7.2])
    assert [store.stored_mwh for store in stores] == pytest.approx([9, 0], abs=1e-9)


def test_a_full_store_cannot_burn_energy_by_charging_and_discharging_at_once():
    request = copper_plate([50], {"price": -30, "max_mw": 80})
    with_store(request, max_mwh=9, initial_mwh=9, charge_efficiency=0.5, discharge_efficiency=0.5)
    period = clear(request).periods[0]
    assert (period.storage[0].award.mw, period.generators[0].mw) == pytest.approx((0, 50))


LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


@methods
def test_a_lossy_store_keeps_its_room_from_cycle_to_cycle(method):
    request = copper_plate([100, 50] * 6, {"price": 10, "max_mw": 90}, {"price": 100, "max_mw": 50})
    with_store(request, max_mwh=12, initial_mwh=12, final_min_mwh=12, **LOSSY)
    request.case.vers.add(id="W", bus="bus", forecast_mw=[0], lower_mw=[0], upper_mw=[30])
    request.bids.flexibility_bids.add(ver_id="W").up.linear = 1e-3
    for mode in ("MODE_DISPATCH_ONLY", "MODE_RANGE_SEARCH", "MODE_CO_OPTIMIZE"):
        clearing = clear(with_options(request, method=method, mode=mode))
        assert clearing.status == result.STATUS_OPTIMAL
        outputs_mw = [period.storage[0].award.mw for period in clearing.periods]
        assert outputs_mw[::2] == pytest.approx([10] * 6)
        assert sum(outputs_mw[1::2]) == pytest.approx(-60 / 0.81)


def test_a_store_is_not_credited_with_losses_that_it_cannot_make():
    request = copper_plate([50], {"price": 10, "min_mw": 51, "max_mw": 80})
    with_store(request, max_mwh=9, initial_mwh=9, **LOSSY)
    assert listed(clear(request).conflicts) == [(Violation.KIND_STORED_ENERGY, "S", 0, 0.9)]


def test_a_final_level_out_of_reach_is_the_conflict():
    request = with_store(
        copper_plate([50], {"price": 9, "max_mw": 99}), max_mwh=40, final_min_mwh=25
    )
    assert listed(clear(request).conflicts) == [(Violation.KIND_STORED_ENERGY, "S", 0, 5)]


@seeds(3)
def test_the_reported_levels_are_the_extremes_over_all_sequences(seed):
    request = random_market(seed, periods=3, storage=2)
    # With the generators' reserve at a price, the stores must hold some.
    for unit in request.case.generators:
        offer = request.bids.reserve_offers.add(resource_id=unit.id)
        offer.up.linear = offer.down.linear = 5
    clearing = clear(request)
    outputs_mw = [corners(period.policy)[1] for period in clearing.periods]
    for s in range(2):
        levels = stored_levels_mwh(request.case, outputs_mw, s)
        for period, levels_mwh in zip(clearing.periods, levels, strict=True):
            reported_mwh = period.storage[s].lowest_mwh, period.storage[s].highest_mwh
            assert reported_mwh == pytest.approx((levels_mwh.min(), levels_mwh.max()), abs=1e-6)
    assert np.ptp(np.array(outputs_mw)[:, :, -2:], axis=1).max() > 1, "no flexibility was sold"
