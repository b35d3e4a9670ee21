"""ADMM and the interior-point phase, which large congested markets reach, forced on small ones."""

import uuid
from collections import Counter

import numpy as np
import pytest

from flexclear.v1.clearing_pb2 import STATUS_FEASIBLE, STATUS_OPTIMAL
from flexclear_server.engine import clear
from flexclear_server.engine.backends.program import StepLimitError
from flexclear_server.engine.budget import OutOfTimeError
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.admm.period import PeriodSplitting
from flexclear_server.engine.solve.colgen.admm.phase import AdmmPhase
from flexclear_server.engine.solve.colgen.bounds import Bounds, Estimate
from flexclear_server.engine.solve.colgen.exact import SimplexPhase
from flexclear_server.engine.solve.colgen.ipm import phase as ipm
from flexclear_server.engine.solve.colgen.ipm.normal import NormalEquations
from flexclear_server.engine.solve.colgen.policies.generated import GeneratedPolicy
from tests.engine.markets import random_market, seeds, with_options
from tests.engine.physics import breaches

ONE_PERIOD = {
    "surrogate": ({}, {}),
    "lifted": ({}, {"policy": "POLICY_LIFTED"}),
    "quadratic": ({"quadratic": True}, {}),
    "islands": ({"islands": 2, "vers": 2}, {}),
    "outages": ({"outages": 2}, {"symmetric_ranges": True}),
    "storage": ({"storage": 1}, {}),
    "overloads": ({}, {"penalties": {"line_overload_price": 3}}),
    "grouped": ({"grouped": True, "vers": 4}, {}),
    "grouped and lifted": ({"grouped": True, "vers": 4}, {"policy": "POLICY_LIFTED"}),
    "range search": ({}, {"mode": "MODE_RANGE_SEARCH"}),
    "at best cost": ({}, {"mode": "MODE_RANGE_SEARCH_AT_BEST_COST"}),
}
COUPLED = {
    "ramps": ({"periods": 3, "minutes": 5}, {}),
    "stored energy": ({"periods": 3, "storage": 1}, {}),
}


def market(seed, grouped=False, **shape):
    """If `grouped`, its first three VERs are a portfolio, and two of its loads a zone."""
    request = random_market(seed, **shape)
    case = request.case
    if grouped:
        members = case.vers[:3]
        forecast_mw = np.sum([ver.forecast_mw for ver in members], axis=0)
        ids = [ver.id for ver in members]
        case.portfolios.add(
            id="P", ver_ids=ids, lower_mw=0.7 * forecast_mw, upper_mw=1.3 * forecast_mw
        )
        request.bids.flexibility_bids.add(ver_id="P").up.linear = 9
        ids = [load.id for load in case.loads[1:3]]
        case.load_zones.add(id="Z", load_ids=ids, down_mw=[1.5], up_mw=[1])
    return request


def spy(monkeypatch, calls, owner, method, name):
    original = getattr(owner, method)

    def counted(*arguments):
        calls[name] += 1
        return original(*arguments)

    monkeypatch.setattr(owner, method, counted)


@pytest.fixture
def calls(monkeypatch):
    """How often each phase has run."""
    calls = Counter()
    spy(monkeypatch, calls, GeneratedPolicy, "price_columns", "pricing")
    spy(monkeypatch, calls, SimplexPhase, "solve", "simplex")
    spy(monkeypatch, calls, AdmmPhase, "advance", "admm")
    spy(monkeypatch, calls, NormalEquations, "factor", "newton")
    return calls


def congested(seed, shape, options, calls):
    """The first market of a series whose lines raise the cost of its policy."""
    for attempt in range(50):
        request = with_options(market([seed, attempt], **shape), **options)
        calls.clear()
        if clear(request).periods and calls["pricing"] > 1:
            calls.clear()
            return request
    raise AssertionError("no market was congested")


def skip_simplex(monkeypatch):
    monkeypatch.setattr(tuning, "simplex_work", lambda *_: 0)


def skip_to_interior_point(monkeypatch):
    """After one short leg of ADMM, which leaves much to do."""
    skip_simplex(monkeypatch)
    monkeypatch.setattr(tuning, "FIRST_LEG_STEPS", 20)
    monkeypatch.setattr(tuning, "has_admm_stalled", lambda gaps, *_: len(gaps) > 1)


def score(request, clearing):
    """What the mode minimises."""
    if not request.options.mode:
        return clearing.objective
    return -sum(ver.down_mw + ver.up_mw for period in clearing.periods for ver in period.vers)


def assert_proven(request, clearing, gap=1e-6):
    """The gap that it claims is the one asked for, and holds against the extensive form."""
    full = clear(with_options(request, method="METHOD_FULL"))
    assert clearing.status == full.status and clearing.relative_gap <= gap
    best = score(request, full)
    excess = score(request, clearing) - best
    assert -2e-3 <= excess <= clearing.relative_gap * abs(best) + 2e-3
    assert clearing.status != STATUS_OPTIMAL or breaches(request, clearing) == []
    return full


@seeds(1)
@pytest.mark.parametrize("variant", ONE_PERIOD | COUPLED)
def test_admm_alone_proves_a_loose_gap(variant, seed, calls, monkeypatch):
    request = congested(seed, *(ONE_PERIOD | COUPLED)[variant], calls)
    # Stored energy ties the periods tightly, which ADMM takes many steps to resolve.
    request.options.relative_gap = gap = 5e-3 if variant == "stored energy" else 5e-4
    skip_simplex(monkeypatch)
    monkeypatch.setattr(tuning, "has_admm_stalled", lambda gaps, *_: len(gaps) > 14)
    clearing = clear(request)
    assert calls["admm"] and not calls["pricing"] and not calls["newton"]
    assert_proven(request, clearing, gap)


@seeds(1)
@pytest.mark.parametrize("variant", ONE_PERIOD)
def test_the_interior_point_phase_closes_the_gap_and_the_money_balances(
    variant, seed, calls, monkeypatch
):
    request = congested(seed, *ONE_PERIOD[variant], calls)
    skip_to_interior_point(monkeypatch)
    clearing = clear(request)
    assert calls["newton"] and not calls["pricing"]
    assert_proven(request, clearing)
    for kind in ("energy", "flexibility"):
        parts = [getattr(paid, kind) for _, paid in clearing.settlement.ListFields()]
        assert sum(parts) == pytest.approx(0, abs=0.01)


@seeds(2)
def test_its_prices_are_those_of_the_extensive_form(seed, calls, monkeypatch):
    request = congested(seed, {"quadratic": True}, {}, calls)
    skip_to_interior_point(monkeypatch)
    clearing = clear(request)
    assert calls["newton"] and not calls["pricing"]
    central, full = (each.periods[0] for each in (clearing, assert_proven(request, clearing)))
    for kind, price in (("buses", "lmp"), ("lines", "shadow_price")):
        ours, theirs = (
            [getattr(x, price) for x in getattr(each, kind)] for each in (central, full)
        )
        assert ours == pytest.approx(theirs, abs=0.01)
    # The price of a closed range is not unique.
    for ours, theirs in zip(central.vers, full.vers, strict=True):
        assert ours.up_mw < 1e-3 or ours.up_price == pytest.approx(theirs.up_price, abs=0.01)


def test_a_second_path_takes_in_the_reserves_that_the_first_left_out(calls, monkeypatch):
    request = congested(0, {}, {}, calls)
    skip_to_interior_point(monkeypatch)
    held, start = [], ipm._CentralPeriod.__init__

    def without_the_largest(self, relaxation, incumbent, reserves, slack_price):
        if not held:
            reserves.flat[incumbent.view().reserve_mw.argmax()] = False
        held.append(reserves.sum())
        start(self, relaxation, incumbent, reserves, slack_price)

    monkeypatch.setattr(ipm._CentralPeriod, "__init__", without_the_largest)
    clearing = clear(request)
    assert held[-1] > held[0] and not calls["pricing"]
    assert_proven(request, clearing)


def failing_after(monkeypatch, owner, method, good_calls, error):
    """Returns a list that gets an item each time the method fails."""
    original, left, failures = getattr(owner, method), iter(range(good_calls)), []

    def failing(*arguments):
        if next(left, None) is None:
            failures.append(error)
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, method, failing)
    return failures


@pytest.mark.parametrize("good_steps", [0, 3])
def test_when_it_gives_up_it_says_so_and_the_simplex_rounds_go_on(
    good_steps, calls, monkeypatch, caplog
):
    request = congested(0, {}, {}, calls)
    skip_to_interior_point(monkeypatch)
    error = np.linalg.LinAlgError("not positive definite")
    failures = failing_after(monkeypatch, NormalEquations, "factor", good_steps, error)
    clearing = clear(request)
    assert failures and calls["pricing"]
    assert "interior-point phase gave up" in caplog.text and str(error) in caplog.text
    assert_proven(request, clearing)


@pytest.mark.parametrize(
    ("owner", "method", "good_calls"),
    [(NormalEquations, "factor", 0), (NormalEquations, "factor", 3), (Bounds, "tighten", 1)],
)
def test_a_deadline_leaves_a_secure_answer_and_does_not_harm_the_next_clearing(
    owner, method, good_calls, calls, monkeypatch
):
    request = congested(0, {}, {}, calls)
    request.market_id = uuid.uuid4().hex
    skip_to_interior_point(monkeypatch)
    with monkeypatch.context() as patch:
        failures = failing_after(patch, owner, method, good_calls, OutOfTimeError())
        late = clear(request)
    assert failures and late.status == STATUS_FEASIBLE and breaches(request, late) == []
    assert late.first_period.relative_gap == pytest.approx(late.relative_gap, rel=1e-3)
    assert not late.first_period.prices_final
    clearing = clear(request)
    assert clearing.statistics.warm_start
    request.market_id = ""
    assert_proven(request, clearing)


@seeds(2)
def test_wild_estimates_cost_time_but_never_give_a_wrong_bound(seed, calls, monkeypatch):
    request = congested(seed, {"grouped": True, "vers": 4}, {}, calls)
    request.options.policy = request.options.POLICY_LIFTED if seed % 2 else 0
    skip_simplex(monkeypatch)
    rng, estimate = np.random.default_rng(seed), PeriodSplitting.estimate

    def wild(self):
        good = estimate(self)
        surrogate_mw, effect_price, *range_prices = (
            each * rng.uniform(0, 2, each.shape)
            for each in (good.surrogate_mw, good.effect_price, *good.range_prices)
        )
        return Estimate(surrogate_mw, range_prices, effect_price)

    monkeypatch.setattr(PeriodSplitting, "estimate", wild)
    monkeypatch.setattr(tuning, "has_admm_stalled", lambda gaps, *_: len(gaps) > 3)
    clearing = clear(request)
    assert calls["admm"] == 3
    assert_proven(request, clearing)


@pytest.mark.parametrize("variant", ["quadratic", "ramps"])
def test_a_rolling_market_resumes_admm(variant, calls, monkeypatch):
    request = congested(0, *(ONE_PERIOD | COUPLED)[variant], calls)
    request.options.relative_gap, request.market_id = 1e-4, uuid.uuid4().hex
    with monkeypatch.context() as patch:
        skip_simplex(patch)
        clear(request)
    for factor in (1.01, 0.95):
        for load in request.case.loads:
            load.demand_mw[:] = factor * np.roll(load.demand_mw, -1)
        request.bids.energy_offers[1].cost.linear /= factor
        calls.clear()
        clearing = clear(request)
        assert clearing.statistics.warm_start and not calls["simplex"]
        study = with_options(request)
        study.market_id = ""
        assert_proven(study, clearing, 1e-4)


@pytest.mark.parametrize("work", [0, 1], ids=["matching", "entries"])
def test_a_warm_start_tries_gains_of_its_own_before_admm(work, calls, monkeypatch):
    request = congested(0, {}, {}, calls)
    request.options.relative_gap, request.market_id = 0.5, uuid.uuid4().hex
    monkeypatch.setattr(tuning, "simplex_work", lambda *_: work)
    clear(request)
    assert not calls["admm"]

    legs_before, heuristic = [], Bounds.primal_heuristic

    def counted(*arguments):
        legs_before.append(calls["admm"])
        heuristic(*arguments)

    monkeypatch.setattr(Bounds, "primal_heuristic", counted)
    request.options.relative_gap = 1e-4
    clearing = clear(request)
    assert clearing.statistics.warm_start and calls["admm"] and legs_before[0] == 0
    request.market_id = ""
    assert_proven(request, clearing, 1e-4)


@pytest.mark.parametrize("given_up", [0, 2])
def test_a_slow_relaxation_does_not_use_up_the_work_meant_for_entries(given_up, calls, monkeypatch):
    request, add_entries = congested(0, {"periods": 3}, {}, calls), SimplexPhase._add_entries

    def after_all_the_work(self, allowance):
        if not self.has_entries():
            allowance.spent_work = allowance.most_work
        if calls["simplex"] <= given_up:
            raise StepLimitError
        return add_entries(self, allowance)

    monkeypatch.setattr(SimplexPhase, "_add_entries", after_all_the_work)
    clearing = clear(request)
    assert calls["simplex"] > 1 and not calls["admm"]
    assert_proven(request, clearing)


@pytest.mark.parametrize("phase", ["simplex", "admm"])
def test_threads_change_nothing_beyond_the_gap(phase, calls, monkeypatch):
    request = congested(0, {"periods": 4}, {"relative_gap": 1e-4}, calls)
    monkeypatch.setattr(tuning, "COLUMNS_WORTH_A_THREAD", 0)
    monkeypatch.setattr(tuning, "COLUMNS_SOLVED_AT_ONCE", 0)
    monkeypatch.setattr(tuning, "COLUMNS_WORTH_A_ROUND", 0)
    if phase == "admm":
        skip_simplex(monkeypatch)
    clearing = clear(request, threads=3)
    assert calls[phase]
    assert_proven(request, clearing, 1e-4)


@seeds(2)
@pytest.mark.parametrize("policy", ["POLICY_SURROGATE", "POLICY_LIFTED"])
def test_a_cap_on_gains_costs_what_it_does_in_the_extensive_form(policy, seed):
    for attempt in range(100):
        request = with_options(market([seed, attempt]), policy=policy, max_gain=1.05)
        if (clearing := clear(request)).periods[0].gain_cap_price > 0.1:
            break
    period, full = clearing.periods[0], assert_proven(request, clearing).periods[0]
    assert period.largest_gain == pytest.approx(1.05)
    assert period.gain_cap_price == pytest.approx(full.gain_cap_price, rel=1e-3)
    assert period.gain_cap_price > 0.1


@seeds(2)
@pytest.mark.parametrize("variant", ["surrogate", "quadratic", "grouped", "ramps"])
def test_at_every_gap_the_money_balances_and_only_true_prices_are_final(
    variant, seed, calls, monkeypatch
):
    request = congested(seed, *(ONE_PERIOD | COUPLED)[variant], calls)
    best = clear(request)
    assert best.prices_final and not any("Prices" in each for each in best.warnings)
    skip_simplex(monkeypatch)
    monkeypatch.setattr(tuning, "FIRST_LEG_STEPS", 20)
    for gap in (1e-2, 1e-4):
        clearing = clear(with_options(request, relative_gap=gap))
        assert clearing.status == STATUS_OPTIMAL
        for kind in ("energy", "flexibility"):
            for part in (clearing, *clearing.periods):
                paid = [getattr(each, kind) for _, each in part.settlement.ListFields()]
                assert sum(paid) == pytest.approx(0, abs=1e-4)
        assert clearing.prices_final != any("Prices" in each for each in clearing.warnings)
        finals = [clearing.first_period.prices_final] + [clearing.prices_final] * len(best.periods)
        for found, right, is_final in zip(clearing.periods, best.periods, finals, strict=False):
            errors = [abs(a.lmp - b.lmp) for a, b in zip(found.buses, right.buses, strict=True)]
            assert not is_final or max(errors) < 0.05
        # The bound holds for a step of one MW at the bus whose price is furthest off.
        pairs = zip(clearing.periods[0].buses, best.periods[0].buses, strict=True)
        bus, right = max(pairs, key=lambda pair: abs(pair[0].lmp - pair[1].lmp))
        step_mw, moved = np.sign(bus.lmp - right.lmp), with_options(request, method="METHOD_FULL")
        demand_mw = [step_mw] + [0] * (len(best.periods) - 1)
        moved.case.loads.add(id="probe", bus=bus.id, demand_mw=demand_mw)
        cost = (clear(moved).objective - best.objective) * 60 / request.case.interval_minutes
        assert step_mw * bus.lmp - cost <= clearing.price_error_bound + 1e-3
