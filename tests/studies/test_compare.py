import numpy as np
import pytest

from flexclear import InvalidInputError
from flexclear.samples import six_bus
from flexclear.studies import compare
from flexclear.studies._costs import energy_cost_per_hour
from flexclear.v1.options_pb2 import Options
from flexclear_server.engine import clear
from tests.report import markets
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
    cost = energy_cost_per_hour(request.bids, period, *outputs_mw)
    assert cost == pytest.approx([clearing.objective])


def test_bad_arguments_are_all_named():
    with pytest.raises(InvalidInputError) as caught:
        compare(InProcess(), six_bus(), samples=0, seed=-1)
    assert [fault.field for fault in caught.value.faults] == ["samples", "seed"]
