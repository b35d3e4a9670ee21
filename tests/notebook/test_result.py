import math
import sys

import pytest

import flexclear
from flexclear import InvalidInputError, Result
from flexclear._notebook import full_install
from flexclear.samples import six_bus
from flexclear_server import engine
from tests import small_markets as markets
from tests.featured_market import featured

PLOTS = ("ranges", "dispatch", "prices", "range_prices", "loading", "network")


def test_frames_are_joined_with_the_case_of_each_period(market):
    market.update("vers", "ridge", forecast_mw=[80, 70])
    market.update("generators", "gas", max_mw_by_period=[150, 160])
    result = market.clear()
    ridge, line = result.vers.loc["ridge"], result.lines.loc["C"].iloc[0]
    assert ridge[["period", "bus", "forecast_mw"]].to_numpy().tolist() == [
        [0, "hill", 80],
        [1, "hill", 70],
    ]
    assert ridge["ceiling_mw"].tolist() == [p.vers[0].ceiling_mw for p in result.clearing.periods]
    assert result.generators.loc["gas", "max_mw"].tolist() == [150, 160]
    assert line[["from_bus", "to_bus", "limit_mw"]].tolist() == ["port", "town", 100]
    assert line["loading_percent"] == pytest.approx(abs(line["flow_mw"]))
    assert line["worst_loading_percent"] == pytest.approx(100)
    assert result.loads["demand_mw"].tolist() == [230, 230]
    assert result.buses.loc["town", "lmp"].tolist() == pytest.approx([45, 45])
    assert result.storage.empty and {"bus", "stored_mwh"} <= set(result.storage)
    with pytest.raises(KeyError, match="did you mean gain"):
        result["gains"]


def test_groups_links_and_interfaces_have_frames_and_plots(in_process):
    result = flexclear.clear(featured(), periods=2)
    assert result.vers.query("period == 0")["portfolio"].tolist() == ["P", "P", ""]
    assert result.loads.query("period == 0")["load_zone"].tolist() == ["Z", "Z", ""]
    assert result.portfolios.iloc[0][["forecast_mw", "floor_mw"]].tolist() == pytest.approx(
        [26, 10]
    )
    assert result.load_zones.iloc[0][["band_up_mw", "up_mw"]].tolist() == pytest.approx([4, 4])
    assert result["dc_links"].iloc[0][["to_bus", "max_mw"]].tolist() == ["5", 5]
    assert result["interfaces"]["forward_limit_mw"].tolist() == [105, 105]
    assert result.lines.loc["4-5", "reverse_limit_mw"].tolist() == [10, 10]
    assert result.plot_portfolios().layout.xaxis.ticktext == ("portfolio P", "zone Z")
    # The total counts the portfolio's floor of 10 MW, not its members' 3 MW.
    assert next(result.plot_ranges().select_traces({"name": "range"})).y == (15, 15)
    assert "DC link" in [trace.name for trace in result.plot_network().data]


def test_a_market_that_does_not_clear_says_why(in_process):
    result = flexclear.clear(markets.infeasible())
    assert (result.status, result.secure, math.isnan(result.objective)) == ("infeasible", 0, 1)
    assert repr(result).startswith("INFEASIBLE") and "line 1-4 needs 27.5 MW more" in repr(result)
    assert result.vers.empty and result["conflicts"]["id"].tolist() == ["1-4"]
    with pytest.raises(InvalidInputError, match="status is infeasible"):
        result.plot_ranges()


def test_plots_show_one_period_or_the_horizon(market):
    market.update("vers", "ridge", forecast_mw=[80, 70])
    result = market.clear()

    def values(figure, name):
        return list(next(figure.select_traces({"name": name})).y)

    assert values(result.plot_ranges(), "forecast") == [120, 110]
    assert values(result.plot_ranges(1), "forecast") == [70, 40]
    for name in PLOTS:
        plot = getattr(result, f"plot_{name}")
        assert plot().data and plot(1).data
        with pytest.raises(InvalidInputError, match="period: is 2, not 0 to 1"):
            plot(2)
    with pytest.raises(InvalidInputError, match="has no portfolios"):
        result.plot_portfolios()


def test_any_clearing_gives_its_policy_report_and_tables(tmp_path):
    result = Result(six_bus(), engine.clear(six_bus()))
    assert result.policy().redispatch({"VER1": 30, "VER2": 10}).curtailed_mw[0] == pytest.approx(5)
    result.write_report(tmp_path / "report.html")
    result.write_tables(tmp_path / "tables")
    assert "<title>six-bus" in (tmp_path / "report.html").read_text("utf-8")
    assert "VER2" in (tmp_path / "tables" / "vers.csv").read_text("utf-8")
    with pytest.raises(InvalidInputError, match="cannot be written"):
        result.write_report(tmp_path / "absent" / "report.html")


def test_the_client_alone_prints_and_gives_frames_and_says_what_the_rest_needs(monkeypatch):
    result = Result(six_bus(), engine.clear(six_bus()))
    monkeypatch.setitem(sys.modules, "flexclear_server", None)
    monkeypatch.delenv("FLEXCLEAR_SERVER", raising=False)
    full_install._private_client.cache_clear()
    assert repr(result).startswith("OPTIMAL") and len(result.lines) == 7
    for call in (result.plot_ranges, lambda: flexclear.clear(six_bus())):
        with pytest.raises(ImportError, match="pip install"):
            call()
