"""The pages of compare, sweep and replay in headless Chromium, with no network."""

import numpy as np
import pytest

from flexclear.samples import six_bus
from flexclear.studies import compare, sweep
from flexclear.studies._replay import rolling, summary
from flexclear.studies._replay.journal import Journal
from flexclear.studies._replay.timeline import from_request
from flexclear_cli.report import replay_page, study_pages
from tests.cli.report.reading import findings, plot, rows, traces
from tests.featured_market import featured
from tests.studies.in_process import InProcess


def test_a_comparison_plots_differences_and_sets_portfolios_against_plants_alone(show):
    study = compare(InProcess(), featured(), samples=10)
    listings = study_pages.comparison_listings(study, 10)
    page = show(study_pages.comparison_page("", study, listings, ["Made up."]))
    up_mw = study.totals["up_mw"]
    assert traces(page, "Ranges of all VERs")["up"] == pytest.approx(up_mw, abs=1e-3)
    cost = study.totals["energy_cost"]
    assert traces(page, "Energy cost on schedule")["$"] == pytest.approx(cost - cost[0], abs=1e-3)
    page.get_by_label("Energy cost on schedule").select_option("less surrogate")
    assert traces(page, "Energy cost on schedule")["$"] == pytest.approx(cost - cost[2], abs=1e-3)
    assert f"+{cost[2] - cost[0]:.2f} $ under surrogate" in findings(page)["cost"]

    reserve_mw = study.totals.set_index("policy")["reserve_up_mw"]
    grouped_mw, alone_mw = reserve_mw[["surrogate", "plants-alone"]]
    assert f"{grouped_mw:.2f} MW against {alone_mw:.2f} MW" in findings(page)["portfolios"]
    assert traces(page, "Reserve that units hold")["up"][-1] == pytest.approx(alone_mw, abs=1e-3)
    assert page.get_by_text("Made up.").count() == 1


def test_a_sweep_is_plotted_with_a_gap_where_it_did_not_clear(show):
    request = six_bus()
    request.options.ignore_line_limits = True
    request.case.generators[1].max_mw = 10
    study = sweep(InProcess(), request, "error-scale", [0, 1])
    listings = study_pages.sweep_listings(study, "error-scale\n×", [])
    page = show(study_pages.sweep_page("", study, "error-scale\n×", [], listings))
    assert traces(page, "Cost")["objective"] == [pytest.approx(study.totals["objective"][0]), None]
    why = dict(rows(page, "Not optimal, or not secure"))
    assert why["0"].startswith("Optimal, but not secure") and why["1"].startswith("No clearing")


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
    assert traces(page, "Violations so far") == {"dispatch-only": [0, 0], "surrogate": [0, 0]}
    moves_cost = summary.totals_frame(intervals)["moves_cost"]
    assert traces(page, "Cost of moves")["$"] == pytest.approx(moves_cost, abs=1e-3)
    assert "4.00 MWh under dispatch-only" in findings(page)["curtailment"]
    beneath, above = plot(page, "Violations so far").evaluate("p => p.data.map(t => t.line.width)")
    assert beneath >= above + 2
