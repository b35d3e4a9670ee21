"""Inflow, cyclic stores, and the directions of lossy stores and DC links."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from flexclear.faults import InvalidInputError
from flexclear.v1 import clearing_pb2 as result
from flexclear_server.engine import clear
from flexclear_server.engine.solve import choices
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches

methods = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])
CHEAP, DEAR = {"price": 10, "max_mw": 60}, {"price": 50, "max_mw": 100}


def stores(clearing, field):
    return [getattr(period.storage[0], field) for period in clearing.periods]


def outputs_mw(clearing):
    return [award.mw for award in stores(clearing, "award")]


@methods
def test_a_reservoir_saves_its_inflow_for_the_peak_and_spills_the_rest(method):
    request = copper_plate([5, 5, 100], CHEAP, DEAR)
    request.case.storage.add(
        id="dam",
        bus="bus",
        max_discharge_mw=40,
        max_mwh=20,
        inflow_mw=[20, 20, 5],
        discharge_efficiency=0.8,
    )
    clearing = clear(with_options(request, method=method))
    assert clearing.status == result.STATUS_OPTIMAL
    assert outputs_mw(clearing) == pytest.approx([5, 5, 20])
    assert stores(clearing, "stored_mwh") == pytest.approx([13.75, 20, 0], abs=1e-6)
    assert stores(clearing, "spilled_mw") == pytest.approx([0, 7.5, 0], abs=1e-6)


@methods
def test_a_cyclic_store_begins_with_what_it_needs_and_ends_there(method):
    request = copper_plate([70, 30], CHEAP, DEAR)
    store = {"max_charge_mw": 20, "max_discharge_mw": 20, "min_mwh": 2, "max_mwh": 40}
    request.case.storage.add(id="S", bus="bus", cyclic=True, charge_efficiency=0.8, **store)
    clearing = clear(with_options(request, method=method))
    assert outputs_mw(clearing) == pytest.approx([10, -12.5])
    assert stores(clearing, "initial_mwh") == pytest.approx([12, 2])
    assert stores(clearing, "stored_mwh") == pytest.approx([2, 12])


def test_a_live_market_may_not_choose_the_level_of_a_store():
    request = copper_plate([50], CHEAP)
    request.market_id = "live"
    request.case.storage.add(id="S", bus="bus", max_mwh=5, cyclic=True, inflow_mw=[-1])
    with pytest.raises(InvalidInputError) as refusal:
        clear(request)
    fields = {fault.field for fault in refusal.value.faults}
    assert fields == {"case.storage[0].cyclic", "case.storage[0].inflow_mw[0]"}


@seeds(2)
def test_inflow_and_a_cycle_hold_under_every_sequence_of_calls(seed):
    request = random_market(seed, periods=3, storage=1)
    store = request.case.storage[0]
    store.cyclic, store.inflow_mw[:] = True, [9, 0, 4]
    clearing, full = clear(request), clear(with_options(request, method="METHOD_FULL"))
    assert clearing.status == result.STATUS_OPTIMAL
    assert clearing.objective == pytest.approx(full.objective, rel=2e-6)
    awards, start_mwh = stores(clearing, "award"), clearing.periods[0].storage[0].initial_mwh
    assert stores(clearing, "stored_mwh")[-1] == pytest.approx(start_mwh, abs=1e-5)
    assert max(each.highest_mw - each.lowest_mw for each in awards) > 1, "it sold no reserve"
    for mw in itertools.product(*((each.lowest_mw, each.highest_mw) for each in awards)):
        # The levels that some amount of spill could have led to.
        low_mwh = high_mwh = start_mwh
        for net_mw, inflow_mw in zip(mw, store.inflow_mw, strict=True):
            drain_mwh = (
                max(net_mw / store.discharge_efficiency, net_mw * store.charge_efficiency) / 4
            )
            low_mwh = max(low_mwh - drain_mwh, store.min_mwh)
            high_mwh = min(high_mwh - drain_mwh + inflow_mw / 4, store.max_mwh)
            assert low_mwh <= high_mwh + 1e-4
        assert high_mwh >= store.final_min_mwh - 1e-4


def surplus_market(seed, periods=3):
    """Two islands joined by a lossy link. Subsidised wind would pay to have power wasted."""
    rng = np.random.default_rng(seed)
    request = copper_plate(rng.uniform(20, 60, periods), {"price": 15, "min_mw": 12, "max_mw": 90})
    case, wind_mw = request.case, rng.uniform(0, 90, periods)
    case.buses.add(id="isle")
    case.loads.add(id="isle", bus="isle", demand_mw=rng.uniform(2, 10, periods))
    case.vers.add(id="W", bus="isle", forecast_mw=wind_mw, lower_mw=wind_mw, upper_mw=wind_mw)
    request.bids.energy_offers.add(resource_id="W").cost.linear = -25
    case.dc_links.add(
        id="cable", from_bus="bus", to_bus="isle", min_mw=[-40], max_mw=[40], loss_share=0.1
    )
    case.storage.add(
        id="S",
        bus=rng.choice(["bus", "isle"]),
        max_charge_mw=50,
        max_discharge_mw=50,
        max_mwh=30,
        initial_mwh=rng.uniform(15, 30),
        charge_efficiency=rng.uniform(0.7, 0.95),
        discharge_efficiency=rng.uniform(0.7, 0.95),
        cyclic=seed % 2,
        inflow_mw=rng.uniform(0, 8, periods) * (seed % 4 > 1),
    )
    return with_options(request, mode="MODE_DISPATCH_ONLY")


def least_cost_over_all_directions(request):
    """An LP for each pattern of charging and of link flow. It shares no code with the engine."""
    case, store, count = request.case, request.case.storage[0], request.case.periods
    one, none = np.eye(count), np.zeros((count, count))
    stored = [one * (store.bus == bus) for bus in ("bus", "isle")]
    change = one - np.roll(one, 1, axis=0) if store.cyclic else one - np.eye(count, k=-1)
    # The columns: unit, wind, forward, reverse, discharge, charge, spill and level.
    drain = one / store.discharge_efficiency, -one * store.charge_efficiency
    matrix = np.block(
        [
            [one, none, -one, 0.9 * one, stored[0], -stored[0], none, none],
            [none, one, 0.9 * one, -one, stored[1], -stored[1], none, none],
            [none, none, none, none, *drain, one, change],
        ]
    )
    inflow_mwh = store.inflow_mw + one[0] * store.initial_mwh * (not store.cyclic)
    known = np.r_[case.loads[0].demand_mw, case.loads[1].demand_mw, inflow_mwh]
    cost, low = np.repeat([[15, -25, 0, 0, 0, 0, 0, 0], [12, 0, 0, 0, 0, 0, 0, 0]], count, axis=1)
    costs = []
    for pattern in itertools.product([0, 1], repeat=2 * count):
        forward, out = np.reshape(pattern, (2, count))
        ways = np.r_[40 * forward, 40 - 40 * forward, 50 * out, 50 - 50 * out]
        high = np.r_[[90] * count, case.vers[0].forecast_mw, ways, store.inflow_mw, [30] * count]
        costs.append(linprog(cost, A_eq=matrix, b_eq=known, bounds=np.c_[low, high]).fun)
    return min(each for each in costs if each is not None)


@seeds(6)
def test_the_directions_are_the_best_of_all(seed):
    request = surplus_market(seed)
    clearing = clear(
        with_options(request, method=("METHOD_GENERATED", "METHOD_FULL")[seed % 3 == 2])
    )
    assert clearing.status == result.STATUS_OPTIMAL, clearing.message
    assert clearing.objective == pytest.approx(least_cost_over_all_directions(request), rel=1e-4)


def full_store_in_a_glut():
    """Emptying the store at a loss in the first hour makes room for subsidised wind later."""
    request = copper_plate([60, 30, 80, 20], {"price": 15, "min_mw": 30, "max_mw": 180})
    wind_mw = [20, 20, 70, 20]
    request.case.vers.add(id="W", bus="bus", forecast_mw=wind_mw, lower_mw=[0], upper_mw=wind_mw)
    request.bids.energy_offers.add(resource_id="W").cost.linear = -25
    lossy = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    power = {"max_charge_mw": 50, "max_discharge_mw": 50}
    request.case.storage.add(id="S", bus="bus", max_mwh=30, initial_mwh=30, **power, **lossy)
    return with_options(request, mode="MODE_DISPATCH_ONLY")


def test_directions_that_are_not_proven_are_not_called_optimal(monkeypatch):
    best = clear(full_store_in_a_glut())
    monkeypatch.setattr(choices, "_QUICK_BYTES", -1)
    quick = clear(full_store_in_a_glut())
    assert (best.status, quick.status) == (result.STATUS_OPTIMAL, result.STATUS_FEASIBLE)
    assert 1 < quick.objective - best.objective <= quick.relative_gap * abs(quick.objective)
    assert f"lossy storage could save up to {quick.relative_gap:.3%}" in quick.message


def test_directions_that_only_the_mip_finds_still_clear(monkeypatch):
    def give_up(*_):
        raise choices.NoDirectionsError

    best = clear(full_store_in_a_glut())
    monkeypatch.setattr(choices, "solve_directed", give_up)
    assert clear(full_store_in_a_glut()).objective == pytest.approx(best.objective)


@pytest.mark.parametrize("mode", ["MODE_CO_OPTIMIZE", "MODE_RANGE_SEARCH"])
def test_a_link_and_a_store_that_could_waste_power_stay_secure_over_the_ranges(mode):
    request = with_options(surplus_market(0), mode=mode)
    ver = request.case.vers[0]
    ver.upper_mw[:] = np.add(ver.forecast_mw, 10)
    request.bids.flexibility_bids.add(ver_id="W").up.linear = 5
    clearing = clear(request)
    assert clearing.status == result.STATUS_OPTIMAL and breaches(request, clearing) == []
