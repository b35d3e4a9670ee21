"""Under penalties, the objective, the status and the prices tell of one and the same result."""

import itertools

import numpy as np
import pytest

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL, STATUS_RELAXED
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from flexclear_server.engine.solve.stages import Stages
from tests.engine.features import portfolio, pumps, zone
from tests.engine.markets import copper_plate, random_market, seeds, with_options

methods = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])
DISPOSAL = {"over_generation_price": 40}


@methods
@pytest.mark.parametrize("min_mw", [0, -1, -80])
def test_a_unit_that_cannot_ramp_down_disposes_whatever_its_minimum(min_mw, method):
    slow = {"price": 10, "min_mw": min_mw, "max_mw": 100, "ramp_down_mw_per_minute": 0.25}
    clearing = clear(with_options(copper_plate([90, 30], slow), method=method, penalties=DISPOSAL))
    assert clearing.status == STATUS_RELAXED and clearing.relative_gap <= 1e-4
    assert clearing.objective == pytest.approx(10 * (90 + 75) + 40 * 45)


def test_a_store_that_cannot_stop_disposes_too():
    request = copper_plate([20, 0])
    store = {"max_charge_mw": 20, "max_discharge_mw": 20, "max_mwh": 50, "initial_mwh": 50}
    request.case.storage.add(id="S", bus="bus", ramp_mw_per_minute=0.25, **store)
    assert clear(with_options(request, penalties=DISPOSAL)).objective == pytest.approx(40 * 5)


@methods
def test_a_pump_is_started_rather_than_output_disposed_of(method):
    pump = {"price": 0, "min_mw": -40, "max_mw": 60, "ramp_down_mw_per_minute": 0}
    pump["commitment"] = {"initially_off": True, "startup_cost": 100}
    request = copper_plate([5], pump, {"price": 0, "min_mw": 35, "max_mw": 35})
    clearing = clear(with_options(request, method=method, commit_units=True, penalties=DISPOSAL))
    assert (clearing.status, clearing.periods[0].generators[0].mw) == (STATUS_OPTIMAL, -30)
    assert (clearing.objective, clearing.commitment.lower_bound) == pytest.approx((100, 100))


@seeds(3)
def test_units_that_can_draw_power_clear_as_in_the_best_of_their_directions(seed):
    """Subsidies make disposal pay. A unit held to one sign by its limits leaves no choice."""
    request, rng = random_market(seed, periods=2, features=[pumps]), np.random.default_rng(seed)
    penalties = DISPOSAL | {"unserved_load_price": 900}
    request = with_options(request, mode="MODE_DISPATCH_ONLY", penalties=penalties)
    for load in request.case.loads:
        load.demand_mw[:] = rng.uniform(0, 15, 2)
    request.bids.energy_offers[1].cost.linear = -rng.uniform(40, 90)
    request.bids.energy_offers[2].cost.linear = rng.uniform(-90, 20)
    costs = []
    for signs in itertools.product([(1, 1), (1, -1), (-1, 1), (-1, -1)], repeat=2):
        held = with_options(request)
        for unit, own in zip(held.case.generators[1:3], signs, strict=True):
            unit.min_mw_by_period.extend(unit.min_mw * (sign < 0) for sign in own)
            unit.max_mw_by_period.extend(unit.max_mw * (sign > 0) for sign in own)
        if (found := clear(held)).periods:
            costs.append(found.objective)
    assert clear(request).objective == pytest.approx(min(costs), rel=1e-4)


@methods
def test_an_overload_that_only_a_members_range_causes_is_reported(method):
    """No unit can answer the total. The members trade places, and the line pays for that."""
    request = copper_plate([0])
    case = request.case
    case.buses.add(id="far")
    case.lines.add(id="line", from_bus="bus", to_bus="far", reactance_pu=0.1, limit_mw=5)
    for name, bus, upper_mw in (("big", "bus", 90), ("small", "far", 30)):
        case.vers.add(id=name, bus=bus, forecast_mw=[0], lower_mw=[0], upper_mw=[upper_mw])
    case.portfolios.add(id="P", ver_ids=["big", "small"], lower_mw=[0], upper_mw=[120])
    request.bids.flexibility_bids.add(ver_id="small").up.linear = 12
    clearing = clear(with_options(request, method=method, penalties={"line_overload_price": 8}))
    assert (clearing.status, clearing.secure) == (STATUS_RELAXED, False)
    assert clearing.objective == pytest.approx(25 * 8 - 30 * 12)


@seeds(6)
@methods
def test_every_penalty_that_the_solve_pays_is_in_the_result(method, seed, monkeypatch):
    rng, outcomes, run = np.random.default_rng(seed), [], Stages.run

    def recording(*arguments, **options):
        outcomes.append(run(*arguments, **options))
        return outcomes[-1]

    monkeypatch.setattr(Stages, "run", recording)
    request = random_market(
        seed, outages=1, vers=2, features=[portfolio, pumps, zone][: 3 - seed % 2]
    )
    for line in request.case.lines:
        line.limit_mw *= rng.uniform(0.3, 1)
    for bid in request.bids.flexibility_bids:
        bid.up.linear *= 5
    # Units that cannot move leave only the members a range.
    for unit in request.case.generators if seed % 2 else ():
        unit.ramp_up_mw_per_minute = unit.ramp_down_mw_per_minute = 0
    names = [field.name for field in request.options.penalties.DESCRIPTOR.fields]
    penalties = dict(zip(names, rng.uniform(3, 60, len(names)), strict=True))
    clearing = clear(with_options(request, method=method, penalties=penalties))
    (period,), (outcome,) = clearing.periods, outcomes
    assert clearing.objective == pytest.approx(outcome.solution.objective / 4, abs=0.02)
    assert (clearing.status == STATUS_RELAXED) == bool(period.relaxations) != clearing.secure
    overloaded = {r.id for r in period.relaxations if r.kind == Violation.KIND_LINE_OVERLOAD}
    for line in period.lines:
        after = sum(f.shadow_price for f in period.outage_flows if f.line_id == line.id)
        is_at_penalty = line.shadow_price + after > penalties["line_overload_price"] - 1e-4
        assert is_at_penalty == (line.id in overloaded)
