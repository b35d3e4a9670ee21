import numpy as np
import pytest

from flexclear import InvalidInputError, Market
from flexclear.samples import six_bus
from flexclear.studies import compare
from flexclear.studies._costs import energy_cost_per_hour
from flexclear.studies._draws import draw_demand_mw, draw_output_mw
from flexclear.uncertainty import with_portfolios
from flexclear.v1.options_pb2 import Options
from flexclear_server.engine import clear
from tests import small_markets as markets
from tests.featured_market import featured
from tests.studies.in_process import InProcess


def totals(request, **options):
    return compare(InProcess(), request, **options).totals.set_index("policy")


def test_a_freer_policy_is_never_dearer_and_nothing_is_published():
    client, request, steps = InProcess(), six_bus(), []
    request.market_id, request.request_id = "north", "once"
    for unit in request.case.generators:
        unit.participation = 1
    request.case.response_minutes = 120
    study = compare(client, request, on_progress=lambda *step: steps.append(step))
    objective = study.totals.set_index("policy")["objective"]
    assert list(objective.index) == ["dispatch-only", "fixed-participation", "surrogate", "lifted"]
    assert objective["lifted"] - 1e-3 <= objective["surrogate"] < objective["fixed-participation"]
    alone = clear(request)
    assert objective["surrogate"] == pytest.approx(alone.objective)
    up_mw = study.vers.set_index("policy").loc["surrogate", "up_mw"]
    assert list(up_mw) == pytest.approx([ver.up_mw for ver in alone.periods[0].vers])
    assert {(each.market_id, each.request_id) for each in client.requests} == {("", "")}
    assert request.market_id == "north"
    assert steps == [(done, 4) for done in range(5)]


@pytest.mark.parametrize("minutes", [60, 5])
def test_expected_figures_are_those_of_the_stated_triangles(minutes):
    request = six_bus()
    request.case.interval_minutes, request.case.response_minutes = minutes, 60
    found = totals(request, samples=200_000)

    def mean_beyond(reach_mw, held_mw, width_mw):
        """Of a triangle's tail that reaches this far from its peak."""
        return (reach_mw - held_mw) ** 3 / (3 * width_mw * reach_mw) * minutes / 60

    expected = {
        ("dispatch-only", "curtailed"): mean_beyond(16, 0, 31) + mean_beyond(14, 0, 22),
        ("dispatch-only", "shortfall"): mean_beyond(15, 0, 31) + mean_beyond(8, 0, 22),
        ("surrogate", "curtailed"): mean_beyond(16, 9, 31),
        ("surrogate", "shortfall"): 0,
    }
    for (policy, name), mwh in expected.items():
        assert found.at[policy, f"expected_{name}_mwh"] == pytest.approx(mwh, rel=0.03, abs=1e-6)
    plain = found.loc["dispatch-only"]
    assert plain["expected_cost"] == pytest.approx(plain["objective"])


def test_the_seed_decides_the_draws():
    one, again, other = (totals(six_bus(), seed=seed)["expected_cost"] for seed in (1, 1, 2))
    assert one.equals(again) and not one.equals(other)


def test_a_policy_that_cannot_clear_keeps_its_row_and_says_why():
    request = six_bus()
    # The fleet can meet the load at the forecasts, but not at their lower bounds.
    request.options.ignore_line_limits = True
    request.case.generators[1].max_mw = 10
    found = totals(request)
    assert list(found["status"]) == ["STATUS_OPTIMAL"] + ["STATUS_INFEASIBLE"] * 3
    assert "7 MW" in found.at["surrogate", "message"].replace(".0", "")
    assert np.isnan(found.at["surrogate", "objective"])


def test_a_dispatch_only_request_is_still_compared_with_ranges():
    request = six_bus()
    request.options.mode = Options.MODE_DISPATCH_ONLY
    assert list(totals(request)["up_mw"] > 0) == [False, True, True, True]


def test_energy_cost_with_storage_and_start_ups_is_the_objective_without_range_bids():
    request = markets.day()
    request.bids.ClearField("flexibility_bids")
    found = totals(request, samples=10).dropna()
    assert len(found) >= 3
    assert found["energy_cost"].to_numpy() == pytest.approx(found["objective"].to_numpy())


def test_costs_follow_blocks_quadratics_and_demand_bids():
    request = six_bus()
    request.options.mode = Options.MODE_DISPATCH_ONLY
    first, second, _ = (offer.cost for offer in request.bids.energy_offers)
    first.linear, second.quadratic = 0, 0.01
    first.blocks.add(up_to_mw=120, price=8)
    first.blocks.add(up_to_mw=130, price=11)
    request.bids.demand_bids.add(load_id="L3").benefit.linear = 30
    clearing = clear(request)
    period = clearing.periods[0]
    assert period.generators[0].mw > 130
    outputs_mw = (np.array([mw]) for mw in (period.policy.generator_mw, period.policy.scheduled_mw))
    cost = energy_cost_per_hour(request, period, *outputs_mw)
    assert cost == pytest.approx([clearing.objective])


def test_bad_arguments_are_all_named():
    with pytest.raises(InvalidInputError) as caught:
        compare(InProcess(), six_bus(), samples=0, seed=-1)
    assert [fault.field for fault in caught.value.faults] == ["samples", "seed"]


def four_plants(**bounds):
    """The example of docs/portfolios.md."""
    market = Market(interval_minutes=60)
    market.add("buses", "A")
    market.add("loads", "Town", bus="A", demand_mw=400)
    ramps = {"ramp_up_mw_per_minute": 40 / 60, "ramp_down_mw_per_minute": 40 / 60}
    market.add("generators", "Gas", bus="A", max_mw=500, cost=30, **ramps)
    bounds = {"lower_mw": 35, "upper_mw": 65} | bounds
    market.add("vers", ["W1", "W2", "W3", "W4"], bus="A", forecast_mw=50, up_bid=4, **bounds)
    return market


def test_plants_alone_stand_beside_their_portfolio():
    market = four_plants()
    alone = totals(market.request).loc["surrogate"]
    market.adjust(portfolios=1, correlation=0)
    study = compare(InProcess(), market.request, samples=20_000)
    found = study.totals.set_index("policy")
    assert found.at["plants-alone", "objective"] == pytest.approx(alone["objective"])
    figures = found.loc[["surrogate", "plants-alone"], ["scheduled_mw", "down_mw", "reserve_up_mw"]]
    assert figures.to_numpy() == pytest.approx(np.array([[200, 30, 30], [180, 40, 40]]))
    # The sum of four triangles falls by half its reach in 248 of 8! draws, or 0.62%.
    assert found.at["surrogate", "secure_percent"] == pytest.approx(99.38, abs=0.2)
    assert found.at["plants-alone", "secure_percent"] == 100
    assert "plants-alone" not in set(study.portfolios["policy"])
    assert study.portfolios.set_index("policy").at["lifted", "down_mw"] == pytest.approx(30)


def test_units_follow_a_zones_demand_unless_there_is_dispatch_only():
    market = four_plants(lower_mw=50, upper_mw=50)
    market.adjust(load_band=0.03)
    study = compare(InProcess(), market.request, samples=50_000)
    found = study.totals.set_index("policy")[["expected_moved_mwh", "expected_beyond_band_mwh"]]
    # A triangle that reaches 12 MW either way is on average 4 MW from its peak.
    assert list(found.loc["surrogate"]) == pytest.approx([4, 0], abs=0.05)
    assert list(found.loc["dispatch-only"]) == pytest.approx([0, 4], abs=0.05)
    assert not study.totals["expected_shortfall_mwh"].round(9).any()
    assert study.load_zones.set_index("policy").at["surrogate", "up_mw"] == pytest.approx(12)


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_members_are_drawn_without_bias_and_as_correlated_as_their_portfolio(correlation):
    case = with_portfolios(
        four_plants(upper_mw=80).request, 1, correlation=correlation
    ).request.case
    output_mw = draw_output_mw(case, 0, 50_000, np.random.default_rng(0))
    assert output_mw.mean(axis=0) == pytest.approx([50] * 4, abs=0.2)
    assert 35 <= output_mw.min() < 36 and 79 < output_mw.max() <= 80
    assert np.corrcoef(output_mw.T)[0, 1] == pytest.approx(correlation, abs=0.03)


def test_members_are_narrowed_to_fit_the_nearer_bound_of_their_portfolio():
    case = with_portfolios(four_plants().request, 1, correlation=0).request.case
    # Independent triangles give 200 ± 30 MW.
    case.portfolios[0].lower_mw[:], case.portfolios[0].upper_mw[:] = [190], [220]
    output_mw = draw_output_mw(case, 0, 50_000, np.random.default_rng(0))
    assert [output_mw.min(), output_mw.max()] == pytest.approx([45, 55], abs=0.1)
    assert np.mean(output_mw.sum(axis=1) < 190) == pytest.approx(0.0062, abs=0.002)


def test_a_zones_demand_is_drawn_within_its_band():
    demand_mw = draw_demand_mw(featured().case, 0, 20_000, np.random.default_rng(0))
    forecast_mw = sum(load.demand_mw[0] for load in featured().case.loads if load.id != "L5")
    assert [demand_mw.min(), demand_mw.max()] == pytest.approx(
        [forecast_mw - 3, forecast_mw + 4], abs=0.1
    )


def test_costs_add_up_to_the_objective_with_links_reserve_and_offers_by_period():
    request = featured()
    request.bids.ClearField("flexibility_bids")
    request.case.periods, request.case.dc_links[0].price[:] = 2, [0.5, 1]
    offer = request.bids.energy_offers[0]
    offer.cost_by_period.extend([offer.cost, offer.cost])
    offer.cost_by_period[1].linear += 1
    offer.ClearField("cost")
    study = compare(InProcess(), request, samples=10)
    found = study.totals.dropna()
    assert len(found) >= 3 and (found["reserve_cost"] > 0).all()
    parts = found["energy_cost"] + found["reserve_cost"]
    assert parts.to_numpy() == pytest.approx(found["objective"].to_numpy())


def test_the_released_columns_keep_their_places():
    released = (
        "policy status objective energy_cost scheduled_mw down_mw up_mw load_payment "
        "flexibility_payment expected_cost expected_curtailed_mwh expected_shortfall_mwh message "
        "clearing_id"
    )
    columns = compare(InProcess(), six_bus(), samples=1).totals.columns
    assert " ".join(columns).startswith(released)
