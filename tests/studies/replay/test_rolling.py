import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flexclear import InvalidInputError, Policy
from flexclear.formats import ImportOptions, RtsGmlc
from flexclear.samples import six_bus
from flexclear.studies._policies import policies_for
from flexclear.studies._replay.journal import Journal
from flexclear.studies._replay.rolling import replay
from flexclear.studies._replay.summary import interval_frame, totals_frame
from flexclear.studies._replay.timeline import from_request, from_rts
from flexclear.v1.options_pb2 import Options
from tests import small_markets as markets
from tests.featured_market import featured
from tests.shared import SHARED, needs_shared
from tests.studies.in_process import InProcess

RELEASED_CHECKPOINT = Path(__file__).with_name("released_checkpoint.jsonl").read_text("utf-8")


def timeline_of(request, actual_mw):
    request.case.periods = len(actual_mw)
    return from_request(request, np.array(actual_mw, float))


def run(timeline, policies=("surrogate",), client=None, path=None):
    journal = Journal(timeline.fingerprint, path)
    replay(client or InProcess(), timeline, policies, journal)
    return totals_frame(interval_frame(timeline, journal, policies)).set_index("policy")


def windy(periods, seed=0):
    """Outputs from 0 MW to beyond the upper bounds."""
    return np.random.default_rng(seed).uniform(0, [36, 27], (periods, 12, 2))


def test_one_interval_by_hand():
    # The ranges are 1 to 25 MW and 2 to 24 MW.
    samples_mw = [[16, 10], [25, 24], [29, 10], [16, 0]]
    client = InProcess()
    found = run(timeline_of(six_bus(), [samples_mw]), client=client).loc["surrogate"]
    unit_mw = Policy(client.clearings[0].periods[0].policy).redispatch(samples_mw).generator_mw
    assert found["cost"] == pytest.approx(444.177 + unit_mw.mean(axis=0) @ [10, 13, 18])
    energies_mwh = [found[f"{name}_mwh"] for name in ("available", "curtailed", "shortfall")]
    assert energies_mwh == pytest.approx([130 / 4, 4 / 4, 2 / 4])
    assert (found["inside_percent"], found["guaranteed_percent"]) == (50, 75)


def test_cost_is_split_into_schedule_range_and_moves():
    request, samples_mw = six_bus(), [[16, 10], [25, 24]]
    client = InProcess()
    found = run(timeline_of(request, [samples_mw]), client=client).loc["surrogate"]
    policy, prices = Policy(client.clearings[0].periods[0].policy), [10, 13, 18]
    moves_mw = policy.redispatch(samples_mw).generator_mw - policy.generator_mw
    request.bids.ClearField("flexibility_bids")
    without_bids = run(timeline_of(request, [samples_mw])).loc["surrogate"]
    assert without_bids["range_cost"] == 0
    assert found["schedule_cost"] == pytest.approx(without_bids["schedule_cost"])
    scheduled = 444.177 + policy.generator_mw @ prices
    assert found["range_cost"] == pytest.approx(scheduled - found["schedule_cost"])
    assert found["range_cost"] > 1
    assert found["moves_cost"] == pytest.approx(moves_mw.mean(axis=0) @ prices)
    assert found["moved_mwh"] == pytest.approx(abs(moves_mw).sum() / 2)


def test_a_portfolio_and_a_zone_by_hand():
    # The portfolio's floor is 10 MW, its first member's 1 MW, and the zone may rise by 4 MW.
    request = featured()
    demand_mw = sum(load.demand_mw[0] for load in request.case.loads if load.id != "L5")
    samples_mw = [
        [16, 10, 8, demand_mw + 4],
        [16, 10, 8, demand_mw + 6],
        [4, 3, 8, demand_mw],
        [0, 12, 8, demand_mw],
    ]
    totals = run(timeline_of(request, [samples_mw]), ["surrogate", "dispatch-only"])
    found = totals.loc["surrogate"]
    assert [found["beyond_band_mwh"], found["shortfall_mwh"]] == pytest.approx([2 / 4, 3 / 4])
    assert (found["guaranteed_percent"], found["guaranteed_violations"]) == (25, 0)
    assert totals.at["dispatch-only", "beyond_band_mwh"] == pytest.approx(10 / 4)


def test_every_kind_of_series_is_cut_to_its_interval_and_the_guarantee_holds():
    request, client = featured(), InProcess()
    case, offer = request.case, request.bids.energy_offers[0]
    case.dc_links[0].max_mw[:], case.interfaces[0].forward_limit_mw[:] = [5, 3], [105, 104]
    case.reserve_products[0].required_mw[:], case.load_zones[0].up_mw[:] = [4, 2], [4, 1]
    case.portfolios[0].lower_mw[:] = [10, 12]
    markets.line(request, "4-5").reverse_limit_mw[:] = [10, 9]
    offer.cost_by_period.extend([offer.cost, offer.cost])
    offer.cost_by_period[1].linear = 11
    offer.ClearField("cost")
    case.storage.add(id="S", bus="4", max_discharge_mw=5, max_mwh=9, inflow_mw=[2, 1], cyclic=True)
    demand_mw = sum(load.demand_mw[0] for load in case.loads if load.id != "L5")
    bounds_mw = [1, 2, 5, demand_mw - 3], [32, 24, 12, demand_mw + 1]
    actual_mw = np.random.default_rng(0).uniform(*bounds_mw, (2, 40, 4))
    totals = run(timeline_of(request, actual_mw), policies_for(case), client)
    assert not totals[["guaranteed_violations", "uncleared_intervals"]].to_numpy().any()
    assert totals.at["surrogate", "guaranteed_percent"] > 80 and "plants-alone" in totals.index
    last = next(each for each in reversed(client.requests) if each.case.portfolios)
    assert (last.case.dc_links[0].max_mw, last.case.portfolios[0].lower_mw) == ([3], [12])
    assert [curve.linear for curve in last.bids.energy_offers[0].cost_by_period] == [11]


def test_a_unit_comes_down_to_its_shutdown_limit_before_it_stops():
    request, client = six_bus(), InProcess()
    request.bids.ClearField("flexibility_bids")
    cheap = request.case.generators.add(id="cheap", bus="5", max_mw=30, shutdown_limit_mw=8)
    cheap.online[:], cheap.ramp_down_mw_per_minute = [True, True, True, False], 10 / 60
    for unit in request.case.generators[:3]:
        unit.ramp_up_mw_per_minute = 1
    totals = run(timeline_of(request, [[[16, 10]]] * 4), ["dispatch-only"], client)
    output_mw = [each.periods[0].generators[3].mw for each in client.clearings]
    assert output_mw == pytest.approx([28, 18, 8, 0])
    assert totals.at["dispatch-only", "violations"] == 0


def test_no_limit_is_passed_while_guaranteed_with_storage_outages_and_commitment():
    request = markets.day()
    # The same reserves, and room to reach each new schedule from wherever the wind left a unit.
    request.case.response_minutes = 15
    request.case.generators[3].commitment.initially_off = False
    request.case.generators[3].commitment.min_up_minutes = 180
    request.case.generators[3].commitment.initial_state_minutes = 0
    for unit in request.case.generators[:3]:
        unit.ramp_up_mw_per_minute *= 4
        unit.ramp_down_mw_per_minute *= 4
    totals = run(timeline_of(request, windy(3)), policies_for(request.case))
    assert not totals[["guaranteed_violations", "uncleared_intervals"]].to_numpy().any()
    assert totals.at["surrogate", "guaranteed_percent"] > 50
    assert totals.at["surrogate", "shortfall_mwh"] < totals.at["dispatch-only", "shortfall_mwh"]


def test_an_engine_that_breaks_its_promise_is_caught():
    class Careless(InProcess):
        def clear(self, request, on_progress):
            limit_mw, markets.line(request, "1-4").limit_mw = 88.734, 500
            clearing = super().clear(request, on_progress)
            markets.line(request, "1-4").limit_mw = limit_mw
            return clearing

    found = run(timeline_of(six_bus(), [[[16, 10]]]), client=Careless()).loc["surrogate"]
    assert found["guaranteed_violations"] == 1 and found["worst_violation_mw"] > 1


def test_each_interval_starts_where_the_last_sample_left_units_and_stores():
    request, client, actual_mw = six_bus(), InProcess(), windy(2)
    request.case.storage.add(
        id="S", bus="4", max_charge_mw=5, max_discharge_mw=5, max_mwh=20, initial_mwh=10
    )
    run(timeline_of(request, actual_mw), client=client)
    set_mw = Policy(client.clearings[0].periods[0].policy).redispatch(actual_mw[0]).generator_mw
    case = client.requests[-1].case
    assert [unit.initial_mw for unit in case.generators] == pytest.approx(set_mw[-1, :3])
    assert case.storage[0].initial_mwh == pytest.approx(10 - set_mw[:, 3].mean())


def test_a_minimum_up_time_outlasts_the_block_that_started_the_unit():
    request, client = six_bus(), InProcess()
    request.options.ignore_line_limits = request.options.commit_units = True
    for unit in request.case.generators:
        unit.ClearField("ramp_up_mw_per_minute")
        unit.ClearField("ramp_down_mw_per_minute")
    request.case.loads[2].demand_mw[:] = [100, 220, 100, 100, 100, 100]
    peaker = request.case.generators.add(id="peaker", bus="5", min_mw=10, max_mw=60)
    rules = peaker.commitment
    rules.initially_off, rules.min_up_minutes, rules.startup_cost = True, 240, 1_000
    request.bids.energy_offers.add(resource_id="peaker").cost.linear = 200
    timeline = timeline_of(request, [[[16, 10]]] * 6)
    cost = run(timeline, ["dispatch-only"], client).at["dispatch-only", "cost"]
    rolled = [each for each in client.clearings if not each.HasField("commitment")]
    on = [not each.periods[0].generators[3].offline for each in rolled]
    assert on == [False, True, True, True, True, False]
    assert cost == pytest.approx(sum(each.objective for each in rolled) + 1_000)


def test_scarcity_is_priced_counted_and_not_guaranteed():
    request = six_bus()
    request.options.ignore_line_limits = True
    request.case.loads[2].demand_mw[:] = [250]
    found = run(timeline_of(request, [[[16, 10]]])).loc["surrogate"]
    assert found["unserved_mwh"] == pytest.approx(400 - 330 - 26)
    assert (found["relaxed_intervals"], found["guaranteed_percent"]) == (1, 0)
    assert found["violations"] == 0


def test_an_interval_that_cannot_clear_is_counted_and_passed():
    request = six_bus()
    request.case.generators[0].max_mw_by_period[:] = [210, 100, 210]
    found = run(timeline_of(request, [[[16, 10]]] * 3)).loc["surrogate"]
    assert (found["uncleared_intervals"], found["available_mwh"]) == (1, 52)


def test_a_range_search_is_refused():
    request = six_bus()
    request.options.mode = Options.MODE_RANGE_SEARCH
    with pytest.raises(InvalidInputError, match=r"options\.mode"):
        timeline_of(request, windy(1))


def test_a_resumed_replay_repeats_nothing_whole_and_ends_the_same(tmp_path):
    timeline, path = timeline_of(markets.day(), windy(3)), tmp_path / "progress.jsonl"
    whole = run(timeline, path=path)
    *kept, cut, _ = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(kept) + cut[:20])
    client = InProcess()
    assert run(timeline, client=client, path=path).equals(whole)
    # Each of the two intervals is cleared with its bids for range, and without.
    assert len(client.requests) == 4


def test_a_checkpoint_of_the_first_release_is_resumed(tmp_path):
    request, path = six_bus(), tmp_path / "progress.jsonl"
    request.case.buses[0].area, request.case.buses[0].x = "north", 1
    path.write_text(RELEASED_CHECKPOINT)
    client = InProcess()
    found = run(timeline_of(request, [[[16, 10]], [[17, 10]]]), client=client, path=path)
    first = json.loads(RELEASED_CHECKPOINT.splitlines()[1])["outcome"]
    assert found.at["surrogate", "available_mwh"] == first["available_mwh"] + 27
    assert len(client.requests) == 2
    assert found.loc["surrogate", ["schedule_cost", "moves_cost", "range_cost"]].isna().all()


def test_a_checkpoint_of_other_inputs_or_with_damage_is_refused_and_kept(tmp_path):
    timeline, path = timeline_of(six_bus(), windy(2)), tmp_path / "progress.jsonl"
    run(timeline, path=path)
    lines = path.read_text().splitlines(keepends=True)
    with pytest.raises(InvalidInputError, match="no checkpoint of this replay"):
        run(timeline_of(six_bus(), windy(2, seed=1)), path=path)
    assert path.read_text() == "".join(lines)
    path.write_text(lines[0] + lines[2])
    with pytest.raises(InvalidInputError, match="line 2: is damaged"):
        run(timeline, path=path)


@needs_shared
def test_rts_gmlc_is_cleared_without_sight_of_later_wind_or_load():
    data = RtsGmlc(SHARED / "data" / "rts-gmlc")
    imports = ImportOptions(
        start_time="2020-07-15 14:00", periods=3, interval_minutes=15, reserves=True
    )

    def new_timeline():
        whole = data.request(imports, uncertain_load=True).request
        return from_rts(data, imports, whole, uncertain_load=True)

    timeline, wind, load = new_timeline(), data.wind_actual_mw(), data.load_actual_mw()
    assert timeline.output_mw[1, 2].tolist() == wind.loc["2020-07-15 14:25"].tolist()
    assert timeline.demand_mw[1, 2] == pytest.approx(load.loc["2020-07-15 14:25"].to_numpy())
    found = run(timeline).loc["surrogate"]
    assert found["guaranteed_percent"] > 0 and found["guaranteed_violations"] == 0

    before = [timeline.request(index) for index in range(3)]
    for actual, times in ((data._actual, wind.index), (data._actual_load, load.index)):
        kept, is_later = dict(actual), times >= "2020-07-15 14:15"
        for name, series in kept.items():
            actual[name] = replace(series, mw=np.where(is_later, 0.9 * series.mw, series.mw))
        changed = new_timeline()
        assert [changed.request(at) == before[at] for at in range(3)] == [True, True, False]
        actual.update(kept)
