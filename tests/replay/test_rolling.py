from dataclasses import replace

import numpy as np
import pytest

from flexclear import InvalidInputError, Policy
from flexclear.formats import ImportOptions, RtsGmlc
from flexclear.samples import six_bus
from flexclear.studies._policies import POLICIES
from flexclear.v1.options_pb2 import Options
from flexclear_server.replay.journal import Journal
from flexclear_server.replay.rolling import replay
from flexclear_server.replay.summary import interval_frame, totals_frame
from flexclear_server.replay.timeline import from_request, from_rts
from tests.report import markets
from tests.shared import SHARED, needs_shared
from tests.studies.in_process import InProcess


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


@pytest.mark.parametrize("seed", range(2))
def test_no_limit_is_passed_while_guaranteed_with_storage_outages_and_commitment(seed):
    request = markets.day()
    # The same reserves, and room to reach each new schedule from wherever the wind left a unit.
    request.case.response_minutes = 15
    request.case.generators[3].commitment.initially_off = False
    request.case.generators[3].commitment.min_up_minutes = 180
    request.case.generators[3].commitment.initial_state_minutes = 0
    for unit in request.case.generators[:3]:
        unit.ramp_up_mw_per_minute *= 4
        unit.ramp_down_mw_per_minute *= 4
    totals = run(timeline_of(request, windy(3, seed)), list(POLICIES))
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
    case = client.requests[1].case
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
    assert len(client.requests) == 2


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
def test_rts_gmlc_is_cleared_without_sight_of_later_wind():
    data = RtsGmlc(SHARED / "data" / "rts-gmlc")
    imports = ImportOptions(start_time="2020-07-15 14:00", periods=3, interval_minutes=15)
    timeline = from_rts(data, imports, data.request(imports).request)
    wind = data.wind_actual_mw()
    assert timeline.actual_mw[1, 2].tolist() == wind.loc["2020-07-15 14:25"].tolist()
    found = run(timeline).loc["surrogate"]
    assert found["guaranteed_percent"] > 0 and found["guaranteed_violations"] == 0

    before = [timeline.request(index) for index in range(3)]
    is_later = wind.index >= "2020-07-15 14:15"
    for ver, series in data._actual.items():
        data._actual[ver] = replace(series, mw=np.where(is_later, 1.0, series.mw))
    assert [timeline.request(index) == before[index] for index in range(3)] == [True, True, False]
