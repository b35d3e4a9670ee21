import pytest

import flexclear
from flexclear._notebook import market as market_module
from flexclear_server import engine


@pytest.fixture
def in_process(monkeypatch):
    """Clears with the engine itself, which spares a test the start of a server."""
    monkeypatch.setattr(market_module, "clear_by_default", engine.clear)


@pytest.fixture
def market(in_process):
    """Three buses in a ring, with a cheap and a dear generator, and two wind farms."""
    market = flexclear.Market("ring")
    market.add("buses", ["hill", "town", "port"])
    ends = {"from_bus": ["hill", "hill", "port"], "to_bus": ["town", "port", "town"]}
    market.add("lines", ["A", "B", "C"], **ends, reactance_pu=0.1, limit_mw=100)
    market.add("generators", ["coal", "gas"], bus=["port", "town"], max_mw=200, cost=[20, 45])
    market.add("vers", "ridge", bus="hill", lower_mw=60, forecast_mw=80, upper_mw=110, up_bid=8)
    market.add("vers", "shore", bus="port", lower_mw=30, forecast_mw=40, upper_mw=55, up_bid=4)
    market.add("loads", "city", bus="town", demand_mw=230)
    return market
