"""Offers of reserve, and reserve products that share headroom and ramp with the policy."""

from dataclasses import replace

import pytest

from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from flexclear_server.engine.solve.stages import Stages
from tests.engine.markets import copper_plate, with_options

METHODS = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])


def windy(*units):
    """100 MW of load, and 20 MW of wind that may fall to nothing."""
    request = copper_plate([100], *units)
    request.case.response_minutes = 5
    request.case.vers.add(id="W", bus="bus", forecast_mw=[20], lower_mw=[0], upper_mw=[20])
    return request


def held_mw(product):
    return {award.resource_id: award.mw for award in product.awards}


@METHODS
def test_reserve_is_bought_in_the_order_of_its_offers(method):
    request = windy({"max_mw": 200, "price": 20}, {"max_mw": 200, "price": 40})
    first, second = (request.bids.reserve_offers.add(resource_id=name).up for name in ("G0", "G1"))
    first.blocks.add(up_to_mw=12, price=1)
    first.blocks.add(price=9)
    second.linear, second.quadratic = 2, 0.25
    clearing = clear(with_options(request, method=method))
    (period,) = clearing.periods
    assert [unit.reserve_up_mw for unit in period.generators] == pytest.approx([12, 8], abs=1e-3)
    assert period.vers[0].down_price == pytest.approx(6, abs=1e-3)
    assert clearing.objective == pytest.approx(1600 + 12 + 16 + 16, abs=1e-3)
    assert period.generators[0].payment.flexibility == pytest.approx(72, abs=0.02)


@METHODS
@pytest.mark.parametrize(
    ("mode", "cheap_mw"), [("MODE_CO_OPTIMIZE", 80), ("MODE_DISPATCH_ONLY", 70)]
)
def test_a_product_takes_headroom_at_its_lost_opportunity(mode, cheap_mw, method):
    request = windy({"max_mw": 100, "price": 20}, {"max_mw": 200, "price": 35})
    required_mw = 100 - cheap_mw + 10
    request.case.reserve_products.add(id="spin", required_mw=[required_mw], resource_ids=["G0"])
    (period,) = clear(with_options(request, mode=mode, method=method)).periods
    (product,) = period.reserve_products
    assert held_mw(product) == pytest.approx({"G0": required_mw})
    assert (period.generators[0].mw, product.price) == pytest.approx((cheap_mw - 10, 15))
    assert period.generators[0].reserve_up_mw == pytest.approx(0, abs=1e-6)
    assert period.generators[0].payment.flexibility == pytest.approx(15 * required_mw)
    assert period.settlement.reserve_products.flexibility == pytest.approx(-15 * required_mw)


@METHODS
@pytest.mark.parametrize(("minutes", "scheduled_mw"), [(2, 14), (5, 14), (10, 20)])
def test_a_product_and_the_policy_share_the_ramp(minutes, scheduled_mw, method):
    """The unit ramps 20 MW in the policy's five minutes. A slower product has further minutes."""
    request = windy({"max_mw": 200, "price": 20, "ramp_up_mw_per_minute": 4})
    request.case.reserve_products.add(id="spin", required_mw=[6], response_minutes=minutes)
    (period,) = clear(with_options(request, method=method)).periods
    assert period.vers[0].scheduled_mw == pytest.approx(scheduled_mw)


def short():
    request = windy({"max_mw": 200, "price": 20, "ramp_down_mw_per_minute": 1})
    request.case.reserve_products.add(id="lower", direction="DIRECTION_DOWN", required_mw=[8])
    return request


@METHODS
def test_a_shortage_is_a_conflict_or_sets_the_price(method):
    request = with_options(short(), method=method)
    (conflict,) = clear(request).conflicts
    assert (conflict.kind, conflict.id) == (Violation.KIND_RESERVE_SHORTAGE, "lower")
    assert conflict.mw == pytest.approx(3)
    request.case.reserve_products[0].shortage_price = 100
    clearing = clear(request)
    (product,) = clearing.periods[0].reserve_products
    assert clearing.status == result.STATUS_RELAXED
    assert (product.shortage_mw, product.price, clearing.objective) == pytest.approx((3, 100, 1900))


def test_storage_holds_the_energy_for_its_product():
    request = copper_plate([100], {"max_mw": 200, "price": 20})
    request.case.storage.add(id="S", bus="bus", max_discharge_mw=50, max_mwh=40, initial_mwh=10)
    request.case.reserve_products.add(id="spin", required_mw=[30])
    request.bids.product_offers.add(product_id="spin", resource_id="G0").cost.linear = 25
    (period,) = clear(request).periods
    assert held_mw(period.reserve_products[0]) == pytest.approx({"G0": 20, "S": 10})
    assert (period.storage[0].award.mw, period.storage[0].lowest_mwh) == pytest.approx((0, 0))


@pytest.mark.parametrize(
    ("factor", "words"),
    [(0.99, "reserve spin is short"), (1.01, "responds 0.06 MW beyond its ramp")],
)
def test_the_proof_refuses_a_wrong_award(factor, words, monkeypatch):
    request, run = windy({"max_mw": 200, "price": 20, "ramp_up_mw_per_minute": 4}), Stages.run
    request.case.reserve_products.add(id="spin", required_mw=[6])

    def damaged(*arguments, **options):
        outcome = run(*arguments, **options)
        awards = outcome.solution.awards
        awards = replace(awards, product_mw=factor * awards.product_mw)
        return replace(outcome, solution=replace(outcome.solution, awards=awards))

    monkeypatch.setattr(Stages, "run", damaged)
    clearing = clear(request)
    assert clearing.status == result.STATUS_FAILED and words in clearing.message
