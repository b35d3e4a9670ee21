"""The interior-point guide, which large congested markets reach, forced on small ones."""

import uuid

import numpy as np
import pytest

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear_server.engine import clear
from flexclear_server.solve.budget import OutOfTimeError
from flexclear_server.solve.generated import entries, group
from flexclear_server.solve.guide.normal import NormalEquations
from tests.engine.markets import random_market, seeds, with_options
from tests.engine.physics import breaches

VARIANTS = {
    "surrogate": ({}, {}),
    "lifted": ({}, {"policy": "POLICY_LIFTED"}),
    "quadratic": ({"quadratic": True}, {}),
    "islands": ({"islands": 2, "vers": 2}, {}),
    "outages": ({"outages": 2}, {"symmetric_ranges": True}),
    "periods": ({"periods": 2}, {}),
    "storage": ({"storage": 1}, {}),
    "overloads": ({}, {"penalties": {"line_overload_price": 3}}),
    "range search": ({}, {"mode": "MODE_RANGE_SEARCH"}),
    "at best cost": ({}, {"mode": "MODE_RANGE_SEARCH_AT_BEST_COST"}),
}


@pytest.fixture(autouse=True)
def guide_at_once(monkeypatch):
    monkeypatch.setattr(group, "_LEAST_OPERATIONS", 0)
    monkeypatch.setattr(group, "_GUIDE_SHARE", 0)


@pytest.fixture
def arrivals(monkeypatch):
    """For each exact answer made of an interior point, whether it was within the gap."""
    arrivals, make_exact = [], group.Group._make_exact

    def watched(self, *arguments):
        for _ in make_exact(self, *arguments):
            arrivals.append(self.settled)
            yield

    monkeypatch.setattr(group.Group, "_make_exact", watched)
    return arrivals


def guided_market(seed, shape, options):
    """The first market of a series that is congested enough to call for the guide."""
    for attempt in range(50):
        request = with_options(random_market([seed, attempt], **shape), **options)
        if "guide" in (clearing := clear(request)).statistics.stage_seconds:
            return request, clearing
    raise AssertionError("no market reached the guide")


def assert_optimal(request, clearing):
    full = clear(with_options(request, method="METHOD_FULL"))
    assert clearing.status == full.status and clearing.relative_gap <= 1e-6
    assert clearing.objective == pytest.approx(full.objective, rel=2e-6, abs=2e-3)
    assert clearing.status != STATUS_OPTIMAL or breaches(request, clearing) == []
    if request.options.mode:
        total_mw, full_mw = (
            sum(ver.down_mw + ver.up_mw for ver in each.periods[0].vers)
            for each in (clearing, full)
        )
        assert total_mw == pytest.approx(full_mw, abs=2e-3)
    return full


@seeds(2)
@pytest.mark.parametrize("variant", VARIANTS)
def test_it_reaches_the_optimum_and_the_money_balances(variant, seed, arrivals):
    request, clearing = guided_market(seed, *VARIANTS[variant])
    assert arrivals[-1] or variant == "periods", "the simplex rounds had to finish the work"
    assert_optimal(request, clearing)
    for kind in ("energy", "flexibility"):
        parts = [getattr(paid, kind) for _, paid in clearing.settlement.ListFields()]
        assert sum(parts) == pytest.approx(0, abs=0.01)


@seeds(2)
def test_its_prices_are_those_of_the_full_method(seed):
    request, clearing = guided_market(seed, {"quadratic": True}, {})
    guided, full = (each.periods[0] for each in (clearing, assert_optimal(request, clearing)))
    for kind, price in (("buses", "lmp"), ("lines", "shadow_price")):
        ours, theirs = ([getattr(x, price) for x in getattr(each, kind)] for each in (guided, full))
        assert ours == pytest.approx(theirs, abs=0.01)
    # The price of a closed range is not unique.
    for ours, theirs in zip(guided.vers, full.vers, strict=True):
        assert ours.up_mw < 1e-3 or ours.up_price == pytest.approx(theirs.up_price, abs=0.01)


@seeds(2)
def test_it_takes_in_reserves_that_it_had_left_out(seed, monkeypatch):
    monkeypatch.setattr(entries, "_PROMISING_SHARE", 1e-9)
    assert_optimal(*guided_market(seed, {}, {}))


@seeds(2)
def test_a_rolling_market_resumes_the_path(seed):
    request, _ = guided_market(seed, {"quadratic": seed % 2}, {})
    request.market_id = uuid.uuid4().hex
    clear(request)
    for factor in (1.01, 0.9):
        for load in request.case.loads:
            load.demand_mw[0] *= factor
        request.bids.energy_offers[1].cost.linear /= factor
        clearing = clear(request)
        assert clearing.statistics.warm_start
        study = with_options(request)
        study.market_id = ""
        assert_optimal(study, clearing)


@pytest.mark.parametrize("good_steps", [0, 6])
def test_when_it_fails_the_rounds_go_on_without_it(good_steps, monkeypatch):
    request, _ = guided_market(0, {}, {})
    factor, steps = NormalEquations.factor, iter(range(good_steps))

    def failing(*arguments):
        if next(steps, None) is None:
            raise np.linalg.LinAlgError
        factor(*arguments)

    monkeypatch.setattr(NormalEquations, "factor", failing)
    assert_optimal(request, clear(request))


@pytest.mark.parametrize("good_steps", [0, 6, 12])
def test_a_deadline_on_the_path_does_not_harm_the_next_clearing(good_steps, monkeypatch):
    request, best = guided_market(0, {}, {})
    request.market_id = uuid.uuid4().hex
    factor, steps = NormalEquations.factor, iter(range(good_steps))

    def late(*arguments):
        if next(steps, None) is None:
            raise OutOfTimeError
        factor(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(NormalEquations, "factor", late)
        clear(request)
    clearing = clear(request)
    assert clearing.status == STATUS_OPTIMAL and clearing.statistics.warm_start
    assert clearing.objective == pytest.approx(best.objective, rel=2e-6)
