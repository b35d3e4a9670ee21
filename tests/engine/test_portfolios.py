"""Portfolios and load zones: what they cost, what they guarantee, and what is reported of them."""

from dataclasses import replace

import numpy as np
import pytest

from flexclear import Policy
from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.clearing_pb2 import RangeLimit
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from flexclear_server.engine.solve.stages import Stages
from tests.engine.features import portfolio, zone
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches, corners, flows_at_mw, unit_mw_at

METHODS = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])


def two_plants():
    """Each may fall by 20 MW, but both together by 24. Reserve costs 2 $ up and 1 $ down."""
    request = copper_plate([200], {"max_mw": 300, "price": 30})
    for name in ("A", "B"):
        request.case.vers.add(id=name, bus="bus", forecast_mw=[50], lower_mw=[30], upper_mw=[70])
    request.case.portfolios.add(id="P", ver_ids=["A", "B"], lower_mw=[76], upper_mw=[124])
    offer = request.bids.reserve_offers.add(resource_id="G0")
    offer.up.linear, offer.down.linear = 2, 1
    request.bids.flexibility_bids.add(ver_id="P").up.linear = 5
    return request


@METHODS
def test_reserve_is_held_for_the_total_and_the_band(method):
    request = two_plants()
    request.case.load_zones.add(id="Z", load_ids=["load"], down_mw=[3], up_mw=[7])
    clearing = clear(with_options(request, method=method))
    (period,) = clearing.periods
    (fleet,), (band,), (unit,) = period.portfolios, period.load_zones, period.generators
    assert [*period.policy.floor_mw, *period.policy.ceiling_mw] == pytest.approx([30, 30, 70, 70])
    assert (fleet.floor_mw, fleet.scheduled_mw, fleet.ceiling_mw) == pytest.approx((76, 100, 124))
    assert (band.demand_mw, band.down_mw, band.up_mw) == pytest.approx((200, 3, 7))
    assert (unit.reserve_up_mw, unit.reserve_down_mw) == pytest.approx((24 + 7, 24 + 3))
    assert (fleet.down_price, fleet.up_price) == pytest.approx((2, 1))
    assert (band.down_price, band.up_price) == pytest.approx((1, 2))
    assert (fleet.payment.flexibility, band.payment.flexibility) == pytest.approx((-72, -17))
    assert clearing.objective == pytest.approx(3000 + 62 + 27 - 120)
    assert [limit.kind for limit in fleet.up_limits] == [RangeLimit.KIND_FORECAST]
    assert RangeLimit(kind=RangeLimit.KIND_RESERVE_OFFER, id="G0") in band.up_limits
    assert RangeLimit(kind=RangeLimit.KIND_PORTFOLIO, id="P") in period.vers[0].down_limits


def test_a_reader_of_the_plain_law_finds_nothing_secure_and_moves_no_unit():
    policy = clear(two_plants()).periods[0].policy
    assert policy.aggregate.secure and policy.aggregate.gain.values
    assert not (policy.secure or policy.gain.values or policy.surrogate.values)
    assert not clear(random_market(0)).periods[0].policy.HasField("aggregate")


@seeds(2)
@pytest.mark.parametrize(
    "options",
    [{}, {"policy": "POLICY_LIFTED"}, {"policy": "POLICY_FIXED_PARTICIPATION"}, {"objective": 2}],
)
def test_a_portfolio_of_one_costs_what_its_plant_does(options, seed):
    alone = with_options(random_market(seed, periods=2, quadratic=True, outages=1), **options)
    grouped = with_options(alone)
    for ver, bid in zip(grouped.case.vers[:2], grouped.bids.flexibility_bids, strict=False):
        bid.ver_id = f"only {ver.id}"
        grouped.case.portfolios.add(
            id=bid.ver_id, ver_ids=[ver.id], lower_mw=ver.lower_mw, upper_mw=ver.upper_mw
        )
    assert clear(grouped).objective == pytest.approx(clear(alone).objective, rel=3e-6)


@seeds(3)
def test_reported_extremes_are_those_of_the_vertices(seed):
    request = random_market([seed, 1], vers=4, outages=1, features=[portfolio, zone])
    case, wanted = request.case, request.options.worst_cases
    case.portfolios[0].ver_ids.append(case.vers[2].id)
    for bound in (case.portfolios[0].lower_mw, case.portfolios[0].upper_mw):
        bound[0] += case.vers[2].forecast_mw[0]
    wanted.line_ids.extend(line.id for line in case.lines)
    wanted.generator_ids.extend(unit.id for unit in case.generators)
    clearing = clear(request)
    assert breaches(request, clearing) == []
    (period,) = clearing.periods
    vertices_mw, units_mw = corners(period.policy)
    reached_mw = np.c_[flows_at_mw(case, period, vertices_mw), units_mw]
    reported_mw = [(line.lowest_flow_mw, line.highest_flow_mw) for line in period.lines]
    reported_mw += [(unit.lowest_mw, unit.highest_mw) for unit in period.generators]
    assert np.c_[reached_mw.min(0), reached_mw.max(0)] == pytest.approx(
        np.array(reported_mw), abs=1e-5
    )

    law = Policy(period.policy)
    for subject, (worst, extremes_mw) in enumerate(
        zip(period.worst_cases, reported_mw, strict=True)
    ):
        ver_mw = [worst.ver_mw_at_lowest, worst.ver_mw_at_highest]
        zone_mw = [worst.zone_mw_at_lowest, worst.zone_mw_at_highest]
        mw = np.c_[ver_mw, zone_mw]
        caused_mw = np.c_[flows_at_mw(case, period, mw), unit_mw_at(period.policy, mw)]
        assert caused_mw[:, subject] == pytest.approx(extremes_mw, abs=1e-5)
        answer = law.redispatch(np.array(ver_mw), zone_demand_mw=np.array(zone_mw))
        assert answer.secure and answer.curtailed_mw.max() < 1e-6
    for flow in period.outage_flows:
        line = [each.id for each in case.lines].index(flow.line_id)
        after_mw = flows_at_mw(case, period, vertices_mw, case.contingencies[0].line_ids)[:, line]
        assert min(abs(flow.worst_flow_mw - mw) for mw in (after_mw.min(), after_mw.max())) < 1e-5


def wide_band():
    request = copper_plate([100], {"max_mw": 110, "price": 30})
    request.case.load_zones.add(id="Z", load_ids=["load"], up_mw=[25])
    return request


@METHODS
def test_a_band_that_cannot_be_covered_is_a_conflict_or_is_paid_for(method):
    refused = clear(with_options(wide_band(), method=method))
    assert refused.status == result.STATUS_INFEASIBLE
    (conflict,) = refused.conflicts
    assert (conflict.kind, conflict.id) == (Violation.KIND_UNCOVERED_LOAD_BAND, "Z")
    assert conflict.mw == pytest.approx(15)

    relaxed = clear(
        with_options(wide_band(), method=method, penalties={"uncovered_load_band_price": 50})
    )
    (period,) = relaxed.periods
    assert relaxed.status == result.STATUS_RELAXED and not Policy(period.policy).secure
    assert relaxed.objective == pytest.approx(3000 + 15 * 50)
    assert (period.load_zones[0].up_mw, period.load_zones[0].up_price) == pytest.approx((10, 50))


def test_dispatch_only_holds_no_band():
    clearing = clear(with_options(wide_band(), mode="MODE_DISPATCH_ONLY"))
    policy = Policy(clearing.periods[0].policy)
    assert clearing.status == result.STATUS_OPTIMAL
    assert [policy.redispatch([], zone_demand_mw=[mw]).secure for mw in (100, 101)] == [True, False]


@seeds(2)
def test_a_warm_start_follows_new_bounds_bands_and_members(seed):
    request = random_market([seed, 2], periods=2, features=[portfolio, zone])
    request.market_id = f"portfolios {seed}"
    clear(request)
    request.case.portfolios[0].lower_mw[:] = [0, 0]
    request.case.load_zones[0].load_ids[0] = request.case.loads[3].id
    request.case.vers[0].upper_mw[0] += 60
    warm = clear(request)
    request.market_id = ""
    assert warm.statistics.warm_start and breaches(request, warm) == []
    assert warm.objective == pytest.approx(clear(request).objective, rel=3e-6)


@pytest.mark.parametrize(
    ("field", "side", "words"),
    [
        ("range_mw", 0, "portfolio P ends"),
        ("range_mw", 1, "load zone Z lacks cover"),
        ("member_range_mw", 0, "portfolio P ends"),
        ("member_range_mw", 2, "above its members' ceilings"),
    ],
)
def test_the_proof_refuses_a_narrowed_range(field, side, words, monkeypatch):
    request, run = two_plants(), Stages.run
    request.case.portfolios[0].upper_mw[0] = 140
    request.case.load_zones.add(id="Z", load_ids=["load"], up_mw=[7])

    def narrowed(*arguments, **options):
        outcome = run(*arguments, **options)
        mw = getattr(outcome.solution.awards, field).copy()
        mw[0, side] -= 0.01
        awards = replace(outcome.solution.awards, **{field: mw})
        return replace(outcome, solution=replace(outcome.solution, awards=awards))

    monkeypatch.setattr(Stages, "run", narrowed)
    clearing = clear(request)
    assert clearing.status == result.STATUS_FAILED and words in clearing.message
