"""Equally cheap results are told apart by the market's rules, at no cost and at the same prices."""

import uuid
from types import SimpleNamespace

import numpy as np
import pytest

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear_server.engine import budget, clear
from flexclear_server.engine.backends.program import SolverError
from flexclear_server.engine.solve import stages
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.ties import effort
from tests.engine import best_moves
from tests.engine.features import link, portfolio, reserves, zone
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches
from tests.engine.tied_markets import differences_mw, shuffled, tied
from tests.shared import SHARED, judge, needs_shared, read_shared, shared_cases

METHODS = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])
VARIANTS = {
    "plain": ({}, [], {}),
    "quadratic": ({"quadratic": True}, [], {}),
    "lifted": ({}, [], {"policy": "POLICY_LIFTED"}),
    "fixed participation": ({}, [], {"policy": "POLICY_FIXED_PARTICIPATION"}),
    "capped": ({}, [], {"max_gain": 1}),
    "ramps and outages": ({"periods": 2, "outages": 1}, [], {"ramp_between_redispatches": True}),
    "portfolio and zone": ({}, [portfolio, zone], {}),
    "link and reserves": ({"islands": 2, "vers": 1}, [link, reserves], {}),
    "dispatch only": ({"periods": 2}, [], {"mode": "MODE_DISPATCH_ONLY"}),
    "range search": ({}, [], {"mode": "MODE_RANGE_SEARCH"}),
    "at best cost": ({}, [], {"mode": "MODE_RANGE_SEARCH_AT_BEST_COST"}),
}


def unit(price, max_mw=200, ramp_mw=60):
    ramps = dict.fromkeys(("ramp_up_mw_per_minute", "ramp_down_mw_per_minute"), ramp_mw / 60)
    return {"price": price, "max_mw": max_mw, **ramps}


def windy(demand_mw, units, *plants, bid=0):
    """Each plant is its lower bound, forecast and upper bound."""
    request = copper_plate([demand_mw], *units)
    for n, (lower_mw, forecast_mw, upper_mw) in enumerate(plants):
        series = {"lower_mw": [lower_mw], "forecast_mw": [forecast_mw], "upper_mw": [upper_mw]}
        request.case.vers.add(id=f"W{n}", bus="bus", **series)
        request.bids.flexibility_bids.add(ver_id=f"W{n}").up.linear = bid
    return request


def period_of(request, method):
    clearing = clear(with_options(request, method=method))
    assert clearing.ties_broken and not clearing.warnings
    return clearing.periods[0]


def each(awards, field):
    return pytest.approx([getattr(award, field) for award in awards], abs=1e-4)


def tied_market(variant, seed):
    shape, features, options = VARIANTS[variant]
    seed = [seed, list(VARIANTS).index(variant)]
    return with_options(random_market(seed, features=[*features, tied], **shape), **options)


def without_tie_breaking(request, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stages, "break_ties", lambda problem, solution, budget: solution)
        return clear(request)


def prices(clearing):
    return [
        getattr(award, field.name)
        for period in clearing.periods
        for award in (*period.buses, *period.generators, *period.vers, *period.reserve_products)
        for field in award.DESCRIPTOR.fields
        if field.name.endswith(("price", "lmp"))
    ]


def assert_sound(request, clearing, monkeypatch):
    """It is secure, costs and is priced as the solve left it, and its money balances."""
    untouched = without_tie_breaking(request, monkeypatch)
    assert clearing.status == STATUS_OPTIMAL and breaches(request, clearing) == []
    assert clearing.objective == pytest.approx(untouched.objective, abs=1e-4)
    assert prices(clearing) == prices(untouched)
    parts = [part for _, part in clearing.settlement.ListFields()]
    allowed = 0.005 + clearing.relative_gap * abs(clearing.objective)
    assert abs(sum(part.energy + part.flexibility for part in parts)) <= allowed


def assert_best_moves(request, clearing):
    period = clearing.periods[0]
    range_mw = sum(ver.down_mw + ver.up_mw for ver in period.vers)
    moved_mw, cost = best_moves.figures(request, best_moves.cleared_surrogate_mw(period.policy))
    least_mw, least = best_moves.figures(request, best_moves.best_surrogate_mw(request, period))
    assert moved_mw == pytest.approx(least_mw, rel=1e-3)
    assert cost == pytest.approx(least, abs=0.02 * range_mw)


@METHODS
def test_a_range_that_nobody_bids_for_is_the_widest(method):
    period = period_of(windy(150, [unit(20, ramp_mw=20)], (40, 50, 80)), method)
    assert each(period.vers, "up_mw") == [20]


@METHODS
@pytest.mark.parametrize(("upper_mw", "up_mw"), [(80, [15, 15]), (110, [10, 20])])
def test_equal_bids_share_range_by_how_far_they_can_rise(upper_mw, up_mw, method):
    request = windy(250, [unit(20, 300, 30)], (40, 50, 80), (40, 50, upper_mw), bid=6)
    period = period_of(request, method)
    assert each(period.vers, "up_mw") == up_mw
    assert [ver.up_price for ver in period.vers] == pytest.approx([6, 6], abs=1e-9)


@METHODS
def test_curtailment_is_shared_by_forecast(method):
    period = period_of(windy(60, [unit(20)], (30, 30, 30), (60, 60, 60)), method)
    assert each(period.vers, "scheduled_mw") == [20, 40]


@METHODS
def test_output_is_shared_by_the_width_of_the_tied_offer(method):
    request = copper_plate([140], unit(20, 100), unit(0, 400))
    blocks = request.bids.energy_offers[1].cost.blocks
    for up_to_mw, price in ((50, 10), (250, 20), (400, 30)):
        blocks.add(up_to_mw=up_to_mw, price=price)
    assert each(period_of(request, method).generators, "mw") == [30, 110]


@METHODS
def test_the_cheapest_unit_with_room_rises_and_the_dearest_falls(method):
    request = windy(180, [unit(300), unit(10, 100), unit(20), unit(40)], (40, 50, 70))
    units = period_of(request, method).generators
    assert each(units, "reserve_up_mw") == [0, 0, 10, 0]
    assert each(units, "reserve_down_mw") == [0, 0, 20, 0]


@METHODS
def test_equal_offers_share_reserve_by_their_ramps(method):
    request = windy(250, [unit(20, ramp_mw=20), unit(20, ramp_mw=40)], (38, 50, 50))
    assert each(period_of(request, method).generators, "reserve_up_mw") == [4, 8]


@seeds(1)
@pytest.mark.parametrize("variant", VARIANTS)
def test_awards_depend_on_neither_order_nor_start_nor_method(variant, seed, monkeypatch):
    request = tied_market(variant, seed)
    clearing = clear(request)
    assert clearing.ties_broken
    assert_sound(request, clearing, monkeypatch)
    assert differences_mw(clearing, clear(shuffled(request, seed))) == {}
    assert differences_mw(clearing, clear(with_options(request, method="METHOD_FULL"))) == {}
    earlier = tied_market(variant, seed)
    earlier.market_id = request.market_id = uuid.uuid4().hex
    for load in earlier.case.loads:
        load.demand_mw[:] = 0.97 * np.array(load.demand_mw)
    clear(earlier)
    warm = clear(request)
    assert warm.statistics.warm_start and differences_mw(clearing, warm) == {}


def test_a_search_at_best_cost_shares_output_alike_on_both_methods():
    request = random_market(68, features=[tied])
    request = with_options(request, mode="MODE_RANGE_SEARCH_AT_BEST_COST")
    assert differences_mw(clear(request), clear(with_options(request, method="METHOD_FULL"))) == {}


def test_ties_are_broken_without_wasting_stored_energy():
    request = random_market(195, periods=3, storage=2, features=[tied])
    request = shuffled(with_options(request, policy="POLICY_LIFTED"), 195)
    clearing = clear(request)
    assert clearing.ties_broken and breaches(request, clearing) == []


def linear_market(seed):
    request = random_market(seed)
    del request.bids.energy_offers[0].cost.blocks[:]
    request.bids.energy_offers[0].cost.linear = 25
    return request


@seeds(4)
def test_no_policy_moves_less_or_more_cheaply(seed):
    request = linear_market(seed)
    assert_best_moves(request, clear(request))


@needs_shared
@pytest.mark.parametrize("path", shared_cases("features/pglib118*"), ids=lambda path: path.name)
def test_no_policy_moves_less_or_more_cheaply_on_a_public_network(path):
    request = read_shared(path)
    assert_best_moves(request, clear(request))


@pytest.mark.parametrize("is_interior_point", [False, True])
def test_a_solve_that_stops_at_a_gap_still_gets_the_merit_order(is_interior_point, monkeypatch):
    monkeypatch.setattr(tuning, "simplex_work", lambda *_: 0)
    if is_interior_point:
        monkeypatch.setattr(tuning, "FIRST_LEG_STEPS", 20)
        monkeypatch.setattr(tuning, "has_admm_stalled", lambda gaps, *_: len(gaps) > 1)
    for seed in range(30):
        request = with_options(linear_market(seed), relative_gap=1e-4)
        if (clearing := clear(request)).relative_gap > 1e-8:
            break
    assert not clearing.ties_broken and "only to within its gap" in clearing.warnings[-1]
    assert_sound(request, clearing, monkeypatch)
    assert_best_moves(request, clearing)


def test_a_large_market_gets_an_approximate_policy_and_says_so(monkeypatch):
    monkeypatch.setattr(effort, "_EXACT_ENTRIES", 0)
    monkeypatch.setattr(effort, "_MOST_BUSES_IN_FULL", 0)
    for seed in range(30):
        if not (clearing := clear(request := linear_market(seed))).ties_broken:
            break
    assert "too large" in clearing.warnings[-1]
    assert_sound(request, clearing, monkeypatch)


def test_work_that_runs_out_leaves_a_sound_result(monkeypatch):
    request = tied_market("ramps and outages", 0)
    request.options.ramp_between_redispatches = False
    whole = clear(request)
    monkeypatch.setattr(effort, "_step_work", lambda program: 1e9)
    clearing = clear(request)
    assert whole.ties_broken and not clearing.ties_broken
    assert "2 of 2 periods" in clearing.warnings[-1] and "too large" in clearing.warnings[-1]
    assert_sound(request, clearing, monkeypatch)


def test_a_failed_solve_leaves_a_sound_result(monkeypatch):
    def fail(*_):
        raise SolverError

    monkeypatch.setattr(effort, "solve_flat_qp", fail)
    request = tied_market("plain", 0)
    clearing = clear(request)
    assert not clearing.ties_broken and "a solve failed" in clearing.warnings[-1]
    assert_sound(request, clearing, monkeypatch)


@METHODS
def test_under_a_deadline_ties_give_way_first(method, monkeypatch):
    clock, solve = SimpleNamespace(seconds=0), effort.Effort.solve

    def ticking(*arguments):
        answer = solve(*arguments)
        clock.seconds += 100
        return answer

    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    monkeypatch.setattr(effort.Effort, "solve", ticking)
    request = with_options(tied_market("plain", 0), method=method)
    for limit_seconds in (50, 350):
        clearing = clear(request, time_limit_seconds=limit_seconds)
        assert not clearing.ties_broken and "time ran out" in clearing.warnings[-1]
        assert clearing.prices_final
        assert_sound(request, clearing, monkeypatch)


def reference(name, method, **options):
    request = read_shared(SHARED / "faults" / "engine" / f"{name}.json")
    clearing = clear(request := with_options(request, method=method, **options))
    assert clearing.ties_broken and judge(request, clearing) == []
    return clearing


@needs_shared
@METHODS
def test_the_reference_ties(method):
    assert each(reference("equal-bids", method).periods[0].vers, "up_mw") == [15, 15]
    units = reference("peaker-covers-fall", method).periods[0].generators
    assert each(units, "reserve_up_mw") == [10, 0, 0]
    assert reference("needless-gain", method).periods[0].largest_gain < 4.42


@needs_shared
@METHODS
def test_a_gain_that_is_bought_is_warned_of_and_can_be_capped(method):
    free = reference("bought-gain", method)
    assert free.periods[0].largest_gain == pytest.approx(385, abs=1)
    assert "`max_gain`" in free.warnings[0]
    capped = reference("bought-gain", method, max_gain=10)
    assert capped.periods[0].largest_gain <= 10 and not capped.warnings
    assert capped.objective > free.objective


@METHODS
def test_the_price_of_the_cap_on_gains_is_what_a_higher_one_saves(method):
    for seed in range(50):
        request = with_options(random_market(seed, minutes=60), method=method, max_gain=1.05)
        if (price := (capped := clear(request)).periods[0].gain_cap_price) > 0.1:
            break
    saved = capped.objective - clear(with_options(request, max_gain=1.051)).objective
    assert price > 0.1 and price == pytest.approx(saved / 0.001, rel=0.01)


def test_a_search_at_best_cost_with_nothing_to_search_still_shares_output():
    unit = {"price": 10, "max_mw": 80}
    request = with_options(copper_plate([60], unit, unit), mode="MODE_RANGE_SEARCH_AT_BEST_COST")
    assert [each.mw for each in clear(request).periods[0].generators] == pytest.approx([30, 30])
