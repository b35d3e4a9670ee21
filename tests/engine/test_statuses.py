"""A clearing and its progress say "secure" and "optimal" only where that is true."""

import numpy as np
import pytest
from google.protobuf import json_format

from flexclear.faults import InvalidInputError
from flexclear.samples import six_bus
from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from flexclear_server.engine.budget import OutOfTimeError
from flexclear_server.engine.model import builders
from tests.engine import features
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches
from tests.shared import SHARED, needs_shared, read_shared

methods = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])
UNIT = {"price": 10, "max_mw": 100}


@needs_shared
@pytest.mark.parametrize(
    ("name", "status", "objective"),
    [
        ("commitment-far-off", result.STATUS_OPTIMAL, 2035),
        ("phantom-load", result.STATUS_RELAXED, 901_200),
        ("storage-directions", result.STATUS_OPTIMAL, -187.5),
        ("kilowatt-relaxations", result.STATUS_RELAXED, 298.72),
        ("tie-outage", result.STATUS_OPTIMAL, 1000),
        ("forced-flow-outage", result.STATUS_OPTIMAL, 1000),
        ("overgen-ramp", result.STATUS_RELAXED, 3940),
        ("commit-pump", result.STATUS_OPTIMAL, 0),
        ("portfolio-hidden-penalty", result.STATUS_RELAXED, -700),
        ("kilowatt-infeasible", result.STATUS_INFEASIBLE, 0),
    ],
)
def test_reference_faults(name, status, objective):
    clearing = clear(read_shared(SHARED / "faults" / "engine" / f"{name}.json"))
    assert (clearing.status, round(clearing.objective, 2)) == (status, objective)
    assert bool(clearing.conflicts) == (status == result.STATUS_INFEASIBLE)


@methods
@pytest.mark.parametrize("must_run_mw", [0, 6])
def test_a_bus_disposes_of_no_more_than_it_injects(must_run_mw, method):
    """A load at the middle bus would relieve the weak line, and cost less than shedding."""
    request = copper_plate([90], UNIT, {"price": 0, "min_mw": must_run_mw, "max_mw": must_run_mw})
    case = request.case
    case.generators[1].bus = case.buses.add(id="middle").id
    case.loads[0].bus = case.buses.add(id="town").id
    for start, end in (("bus", "town"), ("bus", "middle"), ("middle", "town")):
        case.lines.add(id=f"{start}-{end}", from_bus=start, to_bus=end, reactance_pu=0.1)
    case.lines[2].limit_mw = 10
    penalties = {"unserved_load_price": 5000, "over_generation_price": 100}
    period = clear(with_options(request, method=method, penalties=penalties)).periods[0]
    passed_mw = {each.kind: each.mw for each in period.relaxations}
    assert passed_mw[Violation.KIND_UNSERVED_LOAD] == pytest.approx(60)
    assert passed_mw.get(Violation.KIND_OVER_GENERATION, 0) == pytest.approx(must_run_mw)


@methods
@pytest.mark.parametrize("in_portfolio", [False, True])
def test_a_ver_may_dispose_of_its_output_down_to_its_floor(in_portfolio, method):
    """Its subsidy exceeds the penalty, so it would rather produce than be curtailed."""
    request = copper_plate([50], UNIT, {"price": 0, "max_mw": 0})
    case = request.case
    farm = case.generators[1].bus = case.buses.add(id="farm").id
    case.lines.add(id="spur", from_bus=farm, to_bus="bus", reactance_pu=0.1, limit_mw=10)
    case.vers.add(id="W", bus=farm, forecast_mw=[40], lower_mw=[25], upper_mw=[40])
    if in_portfolio:
        case.portfolios.add(id="P", ver_ids=["W"], lower_mw=[25], upper_mw=[40])
    request.bids.energy_offers.add(resource_id="W").cost.linear = -30
    clearing = clear(with_options(request, method=method, penalties={"over_generation_price": 5}))
    (disposed,) = clearing.periods[0].relaxations
    assert (disposed.id, disposed.mw) == ("farm", pytest.approx(25, abs=1e-4))
    assert clearing.objective == pytest.approx(40 * 10 - 35 * 30 + 25 * 5)


def shrunk(request, factor):
    """The same market with all power and money times `factor`, so at the same prices."""

    def scaled(key, value):
        if isinstance(value, dict):
            return {name: scaled(name, each) for name, each in value.items()}
        if isinstance(value, list):
            return [scaled(key, each) for each in value]
        if key == "quadratic":
            return value / factor
        return (
            value * factor if "_mw" in key or key in ("mw", "constant", "startup_cost") else value
        )

    fields = json_format.MessageToDict(request, preserving_proto_field_name=True)
    small = json_format.ParseDict(scaled("", fields), ClearRequest())
    small.case.base_mva = 100 * factor
    return small


def figures(clearing):
    period = clearing.periods[-1]
    return [
        clearing.objective,
        clearing.commitment.lower_bound,
        period.settlement.loads.energy,
        sum(period.policy.generator_mw),
        sum(period.policy.aggregate.surrogate.values),
        clearing.periods[0].storage[0].initial_mwh,
        *(line.flow_mw for line in period.lines),
        *(each.mw for each in period.relaxations),
    ]


@seeds(2)
def test_a_system_of_kilowatts_clears_as_the_same_one_of_megawatts(seed):
    extras = features.zone, features.link, features.reserves
    request = random_market(seed, periods=2, quadratic=True, storage=1, features=extras)
    request.case.generators[4].commitment.startup_cost = 20
    for line in request.case.lines[:4]:
        line.limit_mw *= 0.2
    request = with_options(request, commit_units=seed == 1, penalties={"line_overload_price": 90})
    events = []
    large, small = clear(request), clear(shrunk(request, 1e-5), on_progress=events.append)
    assert large.status == small.status and large.periods
    assert np.multiply(figures(small), 1e5) == pytest.approx(figures(large), rel=2e-3, abs=0.02)
    assert small.periods[0].buses[3].lmp == pytest.approx(large.periods[0].buses[3].lmp, abs=0.02)
    assert events[-1].cost == pytest.approx(small.objective, rel=0.05)


def test_a_shortage_of_a_few_watts_is_named_listed_and_charged():
    request = shrunk(copper_plate([100.02], UNIT), 1e-4)
    assert "load load is short of 2e-06 MW" in clear(request).message
    clearing = clear(with_options(request, penalties={"unserved_load_price": 1e6}))
    assert [each.mw for each in clearing.periods[0].relaxations] == pytest.approx([2e-6])
    assert clearing.objective == pytest.approx(0.1 + 2)
    request.options.given_dispatch.add(resource_id="G0", mw=[0.01])
    with pytest.raises(InvalidInputError, match="2e-06 MW out of balance"):
        clear(with_options(request, mode="MODE_RANGE_SEARCH"))


@methods
@pytest.mark.parametrize(("demand_mw", "secure"), [(90, True), (120, False)])
def test_progress_tells_a_secure_answer_from_a_relaxed_one(demand_mw, secure, method):
    request, events = copper_plate([demand_mw], UNIT), []
    request = with_options(request, method=method, penalties={"unserved_load_price": 1000})
    clear(request, on_progress=events.append)
    assert not events[0].usable and events[-1].usable
    assert any(event.secure for event in events) == secure


@pytest.mark.parametrize("has_zone", [False, True])
@pytest.mark.parametrize(("limit_mw", "secure"), [(70, True), (52, False)])
def test_ignored_line_limits_must_hold_for_a_policy_to_be_secure(limit_mw, secure, has_zone):
    request, events = copper_plate([60], UNIT), []
    case = request.case
    case.loads[0].bus = case.buses.add(id="town").id
    case.lines.add(id="feeder", from_bus="bus", to_bus="town", reactance_pu=0.1, limit_mw=limit_mw)
    case.vers.add(id="W", bus="town", forecast_mw=[20], lower_mw=[0], upper_mw=[20])
    if has_zone:
        case.load_zones.add(id="Z", load_ids=["load"], down_mw=[1])
    clearing = clear(with_options(request, ignore_line_limits=True), on_progress=events.append)
    policy = clearing.periods[0].policy
    assert clearing.status == result.STATUS_OPTIMAL
    assert (policy.aggregate if has_zone else policy).secure == secure
    for words in (clearing.message, " ".join(clearing.warnings)):
        assert ("line feeder needs 8.0 MW more" in words) != secure
    assert secure or not any(event.secure for event in events)


def test_a_range_search_that_runs_out_of_time_is_secure_only_without_a_band(monkeypatch):
    def too_slow(*_, **__):
        raise OutOfTimeError

    monkeypatch.setattr(builders, "range_search", too_slow)
    request, events = with_options(six_bus(), mode="MODE_RANGE_SEARCH"), []
    closed = clear(request)
    assert (closed.status, closed.ties_broken) == (result.STATUS_FEASIBLE, False)
    request.case.load_zones.add(id="Z", load_ids=[request.case.loads[0].id], up_mw=[1])
    assert clear(request, on_progress=events.append).status == result.STATUS_TIMED_OUT
    assert not any(event.usable for event in events)


def test_a_steep_gain_is_warned_of():
    """The two units lie so close together that only a large swap relieves the line."""
    request = copper_plate([100], UNIT, UNIT)
    case = request.case
    case.generators[1].bus = case.buses.add(id="near").id
    case.loads[0].bus = case.buses.add(id="town").id
    for start, end, reactance_pu in (
        ("bus", "near", 0.01),
        ("near", "town", 1),
        ("bus", "town", 1),
    ):
        case.lines.add(id=f"{start}-{end}", from_bus=start, to_bus=end, reactance_pu=reactance_pu)
    case.lines[2].limit_mw = 49.5
    case.vers.add(id="W", bus="town", forecast_mw=[1.1], lower_mw=[0.6], upper_mw=[1.1])
    request.bids.energy_offers[1].cost.linear = 20
    clearing = clear(request)
    gain = clearing.periods[0].largest_gain
    assert gain > 10 and f"a gain of {gain:.1f} in period 0" in clearing.warnings[0]
    assert not clear(with_options(request, max_gain=10)).warnings


def test_the_first_period_has_its_own_figures():
    first = clear(random_market(0, periods=2), threads=2).first_period
    assert first.prices_final and first.relative_gap < 1e-5


@seeds(3)
def test_portfolios_zones_and_products_clear_with_commitment_storage_and_penalties(seed):
    extras = features.portfolio, features.zone, features.reserves, features.link
    request = random_market(seed, periods=2, storage=1, features=extras)
    for unit in request.case.generators[3:]:
        unit.commitment.startup_cost = 30
    penalties = {"unserved_load_price": 2000, "uncovered_load_band_price": 900}
    options = [{"penalties": penalties}, {"method": "METHOD_FULL"}, {"mode": "MODE_RANGE_SEARCH"}]
    clearing = clear(with_options(request, commit_units=True, **options[seed % 3]))
    assert clearing.status == result.STATUS_OPTIMAL and breaches(request, clearing) == []
    assert clearing.periods[0].policy.aggregate.secure and clearing.commitment.overall_gap < 2e-4
