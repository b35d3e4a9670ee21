"""The sentences with which a result, the terminal and the report open."""

import math
import re

import pytest

from flexclear._explain.findings import findings
from flexclear._explain.flows import loading_percent
from flexclear.samples import six_bus
from flexclear.v1.options_pb2 import Options
from flexclear_server.engine import clear
from tests import small_markets as markets
from tests.featured_market import featured


def found(request, notes=()):
    return dict(findings(request, clear(request), notes))


def test_the_six_bus_market_is_told_with_the_figures_of_the_manual():
    told = found(six_bus(), ["Placed 2 made-up VERs.", "Another note."])
    assert "the surrogate policy, for 1 period of 60 minutes" in told["market"]
    assert told["assumed"] == "Placed 2 made-up VERs."
    assert told["flexibility"].startswith(
        "Units cover a fall of 23.00 MW and a rise of 23.00 MW in VER output. "
        "For that, VERs pay 212.40 $, at up to 5.10 $/MW an hour"
    )
    assert "Units earn 152.53 $ for their reserve, and lines 59.87 $" in told["flexibility"]
    assert told["curtailment"] == (
        "At the forecast, nobody is curtailed. At the upper bounds, VER1 is curtailed by 7.00 MW."
    )
    assert told["limits"].startswith("1 line limit binds: 1-4 at 9.43 $/MW. Ranges are bounded by")


def test_several_periods_are_told_in_energy_and_name_the_outage_that_binds():
    request = six_bus()
    request.case.periods, request.case.interval_minutes = 3, 30
    request.case.response_minutes = 60
    told = found(request)
    assert "VER1 is curtailed by 10.50 MWh" in told["curtailment"]
    assert "Units have 60 minutes to respond." in told["market"]
    assert "1-4 at up to 9.43 $/MW in 3 periods" in told["limits"]
    assert "1-4 after out:1-2" in found(markets.day())["limits"]


def test_a_portfolio_stands_for_its_members_and_reserve_products_are_paid_apart():
    request = featured()
    clearing = clear(request)
    told, period = dict(findings(request, clearing)), clearing.periods[0]
    assert "a fall of 19.00 MW and a rise of 24.00 MW in VER output" in told["flexibility"]
    assert "a fall of 3.00 MW and a rise of 4.00 MW in demand" in told["flexibility"]
    earned = sum(
        unit.reserve_up_mw * unit.reserve_up_price + unit.reserve_down_mw * unit.reserve_down_price
        for unit in period.generators
    )
    assert f"Units earn {earned:.2f} $" in told["flexibility"]
    assert told["reserves"] == "Of the reserve products, spin costs 4.00 $."
    assert f"VER2 is curtailed by {24 - period.vers[1].ceiling_mw:.2f} MW" in told["curtailment"]
    assert "interface north at" in told["limits"] and "a limit: cable (1-5)" in told["limits"]
    period.portfolios[0].ceiling_mw = 40
    assert "portfolio P by 6.00 MW" in dict(findings(request, clearing))["curtailment"]


def test_a_schedule_below_the_forecast_is_told_apart_from_curtailment():
    request = six_bus()
    # The units can rise by 23 MW, and the forecasts lie 26 MW above these bounds.
    for ver in request.case.vers:
        ver.lower_mw[:] = [0]
    for line in request.case.lines:
        line.ClearField("limit_mw")
    told = found(request)
    assert told["curtailment"].startswith("VERs are scheduled 3.00 MW below their forecast. At the")
    assert told["limits"].startswith("No line has a normal limit.")


def test_a_line_is_named_with_its_buses():
    request = six_bus()
    markets.line(request, "1-4").id = "L2"
    assert "L2 (1-4) at 9.43 $/MW" in found(request)["limits"]
    markets.line(request, "L2").limit_mw = 50
    assert "line L2 (1-4) needs 27.5 MW more" in found(request)["conflicts"]


def test_limits_that_do_not_hold_are_not_said_to_bind():
    request = markets.infeasible()
    request.options.ignore_line_limits = True
    assert found(request)["limits"].startswith("Line limits were ignored, which leaves 1-4 at 2")
    told = found(markets.relaxed())
    assert "line 1-4 needs 27.5 MW more" in told["relaxed"]
    assert told["limits"].startswith("1 line limit is passed: 1-4 at 155.0% of its limit.")


def test_modes_without_prices_for_range_claim_none():
    request = six_bus()
    request.options.mode = Options.MODE_DISPATCH_ONLY
    assert "flexibility" not in found(request)
    request.options.mode = Options.MODE_RANGE_SEARCH
    assert found(request)["flexibility"].endswith("A range search puts no price on that.")


@pytest.mark.parametrize(
    ("flow_mw", "forward_mw", "reverse_mw", "percent"),
    [
        (-40, 80, 80, 50),
        (40, 80, 20, 50),
        (-15, 80, 20, 75),
        (-15, 80, math.inf, 0),
        (0, 0, 10, 100),
        # At least 20 MW must flow in reverse.
        (-20, -20, 100, 100),
        (-10, -20, 100, 150),
        (-90, -20, 100, 90),
    ],
)
def test_loading_is_against_the_nearer_limit(flow_mw, forward_mw, reverse_mw, percent):
    assert loading_percent(flow_mw, forward_mw, reverse_mw) == pytest.approx(percent)


def test_units_that_bound_the_ranges_are_not_counted_as_a_clearing_names_only_ten():
    request = six_bus()
    for number in range(12):
        ramps = {"ramp_up_mw_per_minute": 0.001, "ramp_down_mw_per_minute": 0.001}
        request.case.generators.add(id=f"small{number}", bus="4", max_mw=1, **ramps)
    assert re.search(r"the ramp rate of \w+, \w+, \w+ and others", found(request)["limits"])
