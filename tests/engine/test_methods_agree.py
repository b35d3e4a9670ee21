"""Both methods reach one optimum, and its policy holds at every corner."""

import pytest

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear.v1.options_pb2 import Options
from flexclear_server.engine import clear
from tests.engine.features import (
    breakers,
    curves_by_period,
    flowgates,
    forcing_limits,
    link,
    portfolio,
    pumps,
    reserves,
    zone,
)
from tests.engine.markets import random_market, seeds, with_options
from tests.engine.physics import breaches

POLICIES = ["POLICY_LIFTED", "POLICY_SURROGATE", "POLICY_FIXED_PARTICIPATION"]
MODES = ["MODE_CO_OPTIMIZE", "MODE_RANGE_SEARCH", "MODE_RANGE_SEARCH_AT_BEST_COST"]
FEATURES = {
    "plain": ({}, {}),
    "quadratic": ({"quadratic": True}, {}),
    "segmented": ({"quadratic": True}, {"objective": "OBJECTIVE_LP", "segments": 4}),
    "islands": ({"islands": 2, "vers": 2}, {}),
    "symmetric": ({}, {"symmetric_ranges": True}),
    "ramps": ({"periods": 3, "quadratic": True}, {}),
    "redispatch ramps": ({"periods": 3}, {"ramp_between_redispatches": True}),
    "outages": ({"outages": 2}, {}),
    "storage": ({"periods": 3, "storage": 2}, {}),
    "everything": ({"periods": 2, "storage": 1, "outages": 2, "quadratic": True}, {}),
    "portfolio": ({"features": [portfolio], "outages": 1}, {}),
    "symmetric portfolio": ({"features": [portfolio]}, {"symmetric_ranges": True}),
    "links": ({"islands": 2, "vers": 1, "features": [link]}, {}),
    "flowgates": ({"periods": 2, "outages": 1, "features": [flowgates]}, {}),
    "reserves": ({"periods": 2, "features": [reserves, curves_by_period]}, {}),
    "breakers": ({"features": [breakers]}, {}),
    "forcing limits": ({"features": [forcing_limits]}, {}),
    "pumps": ({"periods": 2, "features": [pumps]}, {}),
}


def score(request, clearing):
    """What the mode minimises."""
    if request.options.mode <= Options.MODE_DISPATCH_ONLY:
        return clearing.objective
    members = {name for portfolio in request.case.portfolios for name in portfolio.ver_ids}
    awards = [award for period in clearing.periods for award in (*period.vers, *period.portfolios)]
    return -sum(award.down_mw + award.up_mw for award in awards if award.id not in members)


def agreed_score(request):
    generated, full = clear(request), clear(with_options(request, method="METHOD_FULL"))
    assert (generated.status, full.status) == (STATUS_OPTIMAL, STATUS_OPTIMAL), full.message
    assert generated.objective == pytest.approx(full.objective, rel=2e-6, abs=2e-3)
    assert score(request, generated) == pytest.approx(score(request, full), rel=2e-6, abs=2e-3)
    assert generated.relative_gap <= 1e-6
    assert breaches(request, generated) == breaches(request, full) == []
    return score(request, generated)


@seeds(1)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("feature", FEATURES)
def test_methods_agree_and_policies_rank(feature, mode, seed):
    shape, options = FEATURES[feature]
    seed = [seed, list(FEATURES).index(feature), MODES.index(mode)]
    request = with_options(random_market(seed, **shape), mode=mode, **options)
    lifted, surrogate, fixed = (agreed_score(with_options(request, policy=p)) for p in POLICIES)
    slack = 2e-3 + 2e-6 * abs(surrogate)
    assert lifted <= surrogate + slack
    assert surrogate <= fixed + slack


@seeds(1)
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("objective", ["OBJECTIVE_QP", "OBJECTIVE_LP"])
def test_methods_agree_on_portfolios_and_zones_beside_everything_else(objective, policy, seed):
    features = [portfolio, zone, link, reserves]
    market = random_market([seed, 3], periods=2, outages=1, quadratic=True, features=features)
    agreed_score(with_options(market, objective=objective, policy=policy))


@seeds(1)
@pytest.mark.parametrize(
    "feature", ["plain", "segmented", "islands", "ramps", "everything", "links", "reserves"]
)
def test_range_searches_keep_the_cheapest_dispatch_cost(feature, seed):
    shape, options = FEATURES[feature]
    request = with_options(random_market(seed, **shape), **options)
    cheapest = agreed_score(with_options(request, mode="MODE_DISPATCH_ONLY"))
    searches = [with_options(request, mode=mode) for mode in MODES[1:]]
    fixed, free = map(clear, searches)
    assert fixed.objective == pytest.approx(cheapest, rel=1e-6)
    assert free.objective == pytest.approx(cheapest, rel=1e-6)
    assert score(searches[1], free) <= score(searches[0], fixed) + 2e-3


def test_the_random_markets_tell_the_policies_apart():
    """Without this, the ranking above could hold with all three always equal."""
    costs = [
        [clear(with_options(random_market(seed), policy=p)).objective for p in POLICIES]
        for seed in range(20)
    ]
    assert any(lifted < surrogate - 0.01 for lifted, surrogate, _ in costs)
    assert sum(surrogate < fixed - 0.01 for _, surrogate, fixed in costs) > 10
