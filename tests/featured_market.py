"""One small market with a portfolio, a load zone, a DC link, an interface and reserve."""

from flexclear import Market
from flexclear.samples import six_bus


def featured():
    market = Market.read(six_bus())
    market.update("generators", ["G1", "G2", "G3"], ramp_up_mw_per_minute=0.3)
    market.update("generators", ["G1", "G2", "G3"], ramp_down_mw_per_minute=0.2)
    market.update("generators", "G2", reserve_up_offer=0.5)
    market.add("vers", "VER3", bus="6", lower_mw=5, forecast_mw=8, upper_mw=12, up_bid=7)
    market.add("portfolios", "P", ver_ids=["VER1", "VER2"], lower_mw=10, upper_mw=46, up_bid=9)
    market.add("load_zones", "Z", load_ids=["L3", "L4"], down_mw=3, up_mw=4)
    market.add("dc_links", "cable", from_bus="1", to_bus="5", max_mw=5, loss_share=0.02)
    market.add("interfaces", "north", terms={"1-4": 1, "2-4": 0.5}, forward_limit_mw=105)
    market.update("lines", "4-5", forward_limit_mw=60, reverse_limit_mw=10)
    market.add("reserve_products", "spin", required_mw=4, resource_ids=["G1", "G2"])
    market.add("product_offers", ["spin", "spin"], resource_id=["G1", "G2"], cost=[1, 2])
    return market.request
