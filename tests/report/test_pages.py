"""The pages in headless Chromium, with no network."""

import numpy as np
import pytest

from flexclear import Policy
from flexclear.samples import six_bus
from flexclear.studies import compare, sweep
from flexclear_server.engine import clear
from flexclear_server.replay import rolling, summary
from flexclear_server.replay.journal import Journal
from flexclear_server.replay.power_flow import PowerFlow
from flexclear_server.replay.timeline import from_request
from flexclear_server.report import replay_page, study_pages
from flexclear_server.report.clearing_page import clearing_page
from tests.report import markets
from tests.studies.in_process import InProcess


def card(page, title):
    return page.locator(".card", has=page.get_by_text(title, exact=True)).last


def rows(page, title):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return card(page, title).locator("tbody tr").evaluate_all(script)


def traces(page, title):
    figure = page.locator("figure", has=page.get_by_role("heading", name=title, exact=True))
    script = "plot => plot.data.map(trace => [trace.name, trace.y ?? trace.z])"
    return dict(figure.last.locator(".plot").evaluate(script))


def now_mw(page, title):
    return {name: float(mw) for name, _, mw in rows(page, f"{title} respond, in numbers")}


def flows_mw(case, period, answer, failed_ids=()):
    network, injection_mw = PowerFlow(case, failed_ids), np.zeros(len(case.buses))
    items = (*case.generators, *case.storage, *case.vers, *case.loads)
    outputs_mw = [*answer.generator_mw, *answer.accepted_mw, *(-load.mw for load in period.loads)]
    np.add.at(injection_mw, [network.bus_index[item.bus] for item in items], outputs_mw)
    ids = [line.id for line in case.lines if line.id not in failed_ids]
    return dict(zip(ids, network.flow_mw(injection_mw), strict=True))


def test_a_day_shows_every_feature_and_its_sliders_answer_as_a_controller(show):
    request = markets.day()
    clearing = clear(request)
    page = show(clearing_page(request, clearing, first_period=1))
    assert page.locator(".plot").count() == page.locator(".plot:has(.main-svg)").count() == 17
    assert "start-ups cost 50.00 $" in page.inner_text("dl")
    assert [row[1] for row in rows(page, "Periods")] == ["240.00", "250.00", "300.00"]
    assert rows(page, "Outages left out") == [["6-7"]]
    assert rows(page, "Units that are off at times")[0][0] == "peaker"
    stored_mwh = [period.storage[0].stored_mwh for period in clearing.periods]
    plotted_mwh = traces(page, "Stored energy as each period ends")["on schedule"]
    assert plotted_mwh == pytest.approx(stored_mwh, abs=1e-3)
    assert page.get_by_label("Period", exact=True).input_value().startswith("1, 2030-01-01 07:00")

    page.get_by_label("Period", exact=True).select_option(index=0)
    page.wait_for_selector("body[aria-busy=false]")
    period = clearing.periods[0]
    assert rows(page, "Lines at their limit after an outage")[0][:2] == ["out:1-2", "1-4"]
    assert rows(page, "Storage")[0][0] == "battery"
    policy = Policy(period.policy)
    for outputs_mw, status in [([4, 20], "inside its range"), ([32, 3], "MW curtailed")]:
        for slider, mw in zip(page.locator(".slider input").all(), outputs_mw, strict=True):
            slider.fill(str(mw))
        answer = policy.redispatch(outputs_mw)
        unit_mw = dict(zip(policy.generator_ids, answer.generator_mw, strict=True))
        assert now_mw(page, "Units") == pytest.approx(unit_mw, abs=0.006)
        moved_mw = answer.generator_mw - policy.generator_mw
        assert traces(page, "Units respond")["now"] == pytest.approx(moved_mw)
        expected_mw = flows_mw(request.case, period, answer)
        expected_mw["1-4 after out:1-2"] = flows_mw(request.case, period, answer, ["1-2"])["1-4"]
        del expected_mw["6-7"]
        assert now_mw(page, "Lines") == pytest.approx(expected_mw, abs=0.006)
        assert status in page.inner_text("p[role=status]")
    page.get_by_label("Worst case for a line").select_option("1-4 after out:1-2")
    assert now_mw(page, "Lines")["1-4 after out:1-2"] == 110


def test_ids_stay_text_and_a_relaxed_clearing_is_not_called_secure(show):
    request = markets.odd_ids()
    markets.line(request, "1-4").limit_mw = 50
    request.options.penalties.line_overload_price = 1000
    page = show(clearing_page(request, clear(request)))
    ver_ids = [markets.ODD_IDS["VER1"], markets.ODD_IDS["VER2"]]
    assert page.title() == "<i>odd</i> $title · flexclear"
    assert page.inner_text("h1") == "<i>odd</i> $title"
    assert [row[0] for row in rows(page, "VER ranges")] == ver_ids
    assert page.locator("main :is(img, b, i, script)").count() == 0
    figure = card(page, "Each VER's range against its forecast band")
    labels = figure.locator(".xtick").all_text_contents()
    assert labels == [name[:19] + "…" for name in ver_ids]
    figure.locator(".plot").evaluate("p => Plotly.Fx.hover(p, [{curveNumber: 3, pointNumber: 1}])")
    assert figure.locator(".hovertext .nums").text_content() == f"{ver_ids[1]}: 10.00"

    assert "line 1-4 needs 27.5 MW more" in rows(page, "Relaxed limits")[0][2]
    assert page.locator(".verdict").count() == 2 and not page.locator(".secure").count()


def test_an_infeasible_market_shows_its_conflicts(show):
    request = markets.infeasible()
    page = show(clearing_page(request, clear(request)))
    assert page.inner_text(".verdict").startswith("INFEASIBLE")
    assert rows(page, "Conflicts") == [["0", "27.49", "line 1-4 needs 27.5 MW more in period 0"]]


def test_2000_buses_make_a_small_page_in_which_any_bus_is_found(show):
    request = six_bus()
    for number in range(2000):
        request.case.buses.add(id=(bus := f"spur{number}"))
        request.case.lines.add(id=bus, from_bus="4", to_bus=bus, reactance_pu=1, limit_mw=10)
        if number < 100:
            request.case.vers.add(id=bus, bus=bus, forecast_mw=[0.1], lower_mw=[0], upper_mw=[0.2])
    page = show(clearing_page(request, clear(request)))
    assert page.locator("body *").count() < 20_000
    assert page.locator(".slider").count() == 102
    assert len(traces(page, "Energy price by bus")["LMP"]) == 2006
    assert rows(page, "Lines")[0][0] == "1-4"
    card(page, "Energy prices, $/MWh").get_by_label("Find").fill("SPUR1999")
    assert [row[0] for row in rows(page, "Energy prices, $/MWh")] == ["spur1999"]


def test_a_comparison_is_plotted(show):
    study = compare(InProcess(), six_bus(), samples=10)
    page = show(study_pages.comparison_page("", study, study_pages.comparison_listings(study, 10)))
    assert traces(page, "Ranges of all VERs")["up"] == [0, 23, 23, 23]


def test_a_sweep_is_plotted_with_a_gap_where_it_did_not_clear(show):
    request = six_bus()
    request.options.ignore_line_limits = True
    request.case.generators[1].max_mw = 10
    study = sweep(InProcess(), request, "error-scale", [0, 1])
    listings = study_pages.sweep_listings(study, "error-scale\n×", [])
    page = show(study_pages.sweep_page("", study, "error-scale\n×", [], listings))
    assert traces(page, "Cost")["objective"] == [pytest.approx(study.totals["objective"][0]), None]
    assert rows(page, "Not optimal")[0][0] == "1"


def test_a_replay_is_plotted(show):
    request, policies = six_bus(), ["dispatch-only", "surrogate"]
    request.case.periods = 2
    timeline = from_request(request, np.array([[[17.0, 10]], [[18, 11]]]))
    journal = Journal(timeline.fingerprint)
    rolling.replay(InProcess(), timeline, policies, journal)
    intervals = summary.interval_frame(timeline, journal, policies)
    listings = replay_page.replay_listings(timeline, summary.totals_frame(intervals))
    page = show(replay_page.replay_page(timeline, intervals, listings))
    assert traces(page, "Curtailment so far") == {"dispatch-only": [1, 4], "surrogate": [0, 0]}
    assert traces(page, "All VERs: actual output against the range")["actual"] == [27, 29]
