"""The report on a clearing in headless Chromium, with no network."""

import numpy as np
import pandas as pd
import pytest

from flexclear import Policy
from flexclear._explain.flows import intact_flows
from flexclear.samples import six_bus
from flexclear.studies._replay.power_flow import PowerFlow
from flexclear_cli.report.clearing_page import clearing_page
from flexclear_server.engine import clear
from tests import small_markets as markets
from tests.cli.report.reading import card, findings, plot, rows, traces
from tests.featured_market import featured


def now_mw(page, title):
    return {name: float(mw) for name, _, mw in rows(page, f"{title} respond, in numbers")}


def flows_mw(case, period, answer, failed_ids=(), demand_mw=None):
    """By a power flow of its own. `demand_mw` replaces the demand of some loads."""
    network, injection_mw = PowerFlow(case, failed_ids), np.zeros(len(case.buses))
    items = (*case.generators, *case.storage, *case.vers, *case.loads)
    served_mw = {load.id: load.mw for load in period.loads} | (demand_mw or {})
    outputs_mw = [*answer.generator_mw, *answer.accepted_mw, *(-mw for mw in served_mw.values())]
    np.add.at(injection_mw, [network.bus_index[item.bus] for item in items], outputs_mw)
    for link, flow in zip(case.dc_links, period.dc_links, strict=True):
        injection_mw[network.bus_index[link.from_bus]] -= flow.flow_mw
        injection_mw[network.bus_index[link.to_bus]] += flow.flow_mw - flow.loss_mw
    assert injection_mw.sum() == pytest.approx(0, abs=1e-5)
    flows = zip(case.lines, network.flow_mw(injection_mw[None])[0], strict=True)
    return {line.id: mw for line, mw in flows if line.id not in failed_ids}


def slide(page, name, mw):
    page.locator(".slider", has=page.get_by_text(name, exact=True)).locator("input").fill(str(mw))


def lines_drawn(page, loading):
    """How many lines the map draws in this class of loading, once it has followed the sliders."""
    script = """async (plot, name) => {
        await new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)));
        const drawn = [...plot.querySelectorAll(".scatterlayer .trace")]
            .find(node => node.__data__[0].trace.name === name);
        return drawn.querySelectorAll(".js-line").length;
    }"""
    return plot(page, "Prices, loading and plants").evaluate(script, loading)


def test_a_day_shows_every_feature_and_its_sliders_answer_as_a_controller(show):
    request = markets.day()
    clearing = clear(request)
    page = show(clearing_page(request, clearing, first_period=1))
    assert page.locator(".plot").count() == page.locator(".plot:has(.main-svg)").count() == 18
    assert "start-ups cost 50.00 $" in page.inner_text(".facts")
    assert [row[1] for row in rows(page, "Periods")] == ["240.00", "250.00", "300.00"]
    assert rows(page, "Outages left out") == [["6-7", "6", "7"]]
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


def test_sliders_of_portfolios_and_zones_answer_as_a_controller(show):
    request = featured()
    clearing = clear(request)
    page, period = show(clearing_page(request, clearing)), clearing.periods[0]
    policy = Policy(period.policy)
    for outputs_mw, zone_mw, status in [
        ([10, 12, 9], 152, "Everything is inside its range."),
        ([32, 24, 5], 148, "10.00 MW curtailed."),
        ([1, 2, 8], 150, "7.00 MW short. Units and lines show the response at the edge"),
        ([20, 8, 6], 155, "1.00 MW short."),
        ([20, 8, 6], 146, "1.00 MW of surplus."),
    ]:
        for name, mw in zip([*policy.ver_ids, "zone Z"], [*outputs_mw, zone_mw], strict=True):
            slide(page, name, mw)
        answer = policy.redispatch(outputs_mw, zone_demand_mw=[zone_mw])
        unit_mw = dict(zip(policy.generator_ids, answer.generator_mw, strict=True))
        assert now_mw(page, "Units") == pytest.approx(unit_mw, abs=0.006)
        assert page.inner_text("p[role=status]").startswith(status)
        assert page.locator("p[role=status].secure").count() == answer.secure
        if answer.secure:
            demand_mw = {"L3": zone_mw / 3, "L4": 2 * zone_mw / 3}
            expected_mw = flows_mw(request.case, period, answer, demand_mw=demand_mw)
            expected_mw["interface north"] = expected_mw["1-4"] + expected_mw["2-4"] / 2
            assert now_mw(page, "Lines") == pytest.approx(expected_mw, abs=0.006)

    page.get_by_role("button", name="Schedules").click()
    slide(page, "portfolio P", 14.5)
    assert page.locator(".member output").all_text_contents() == ["8.50 MW", "6.00 MW"]
    # The page finds each worst case by a search of its own, and must meet the engine's.
    for flow in intact_flows(request.case, period):
        page.get_by_label("Worst case for a line").select_option(flow.name)
        assert now_mw(page, "Lines")[flow.name] == pytest.approx(flow.worst_mw, abs=0.006)
        assert page.inner_text("p[role=status]") == "Everything is inside its range."
    assert traces(page, "Portfolios and load zones")["members' bands added up"] == [53, 0]


def test_the_page_states_its_finding_maps_it_and_gives_its_tables(show):
    request = six_bus()
    markets.line(request, "1-4").id = "=L2"
    clearing = clear(request)
    clearing.warnings[:] = ["Mind the gap."]
    page = show(clearing_page(request, clearing, notes=["Placed made-up VERs.", "No shunts."]))
    assert findings(page)["assumed"] == "Placed made-up VERs."
    assert "=L2 (1-4) at 9.43 $/MW" in findings(page)["limits"]
    assert page.locator(".notes li").all_text_contents() == ["No shunts."]
    assert page.inner_text(".warning") == "Mind the gap."

    assert page.locator(".annotation-text").all_text_contents() == ["=L2 (1-4)"]
    assert lines_drawn(page, "at its limit") == 0
    page.get_by_label("Worst case for a line").select_option("=L2 (1-4)")
    assert (lines_drawn(page, "at its limit"), lines_drawn(page, "overloaded")) == (1, 0)
    assert plot(page, "Units respond").locator(".barlayer .point").count() == 2 * 3

    page.get_by_role("link", name="In numbers").click()
    assert page.url.endswith("#in-numbers") and page.evaluate("scrollY") > 1000
    downloaded = {}
    for title in ("Lines", "Payments"):
        with page.expect_download() as download:
            card(page, title).get_by_role("button", name="Download CSV").click()
        downloaded[download.value.suggested_filename] = pd.read_csv(download.value.path())
    line = downloaded["lines.csv"].set_index("line").loc["'=L2"]
    assert line[["from", "to", "worst % of limit"]].tolist() == [1, 4, 100]
    assert downloaded["payments.csv"]["energy $"][0] == 1488.82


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
    assert len(traces(page, "Energy price by bus")["LMP"]) == 30
    assert rows(page, "Lines")[0][0] == "1-4"
    assert page.get_by_label("Zoom to a line").locator("option").nth(1).inner_text() == "1-4"
    page.get_by_label("Zoom to a line").select_option(index=1)
    view = plot(page, "Prices, loading and plants").evaluate("p => p.layout.yaxis.autorange")
    assert view is False
    card(page, "Energy prices, $/MWh").get_by_label("Find").fill("SPUR1999")
    assert [row[0] for row in rows(page, "Energy prices, $/MWh")] == ["spur1999"]
