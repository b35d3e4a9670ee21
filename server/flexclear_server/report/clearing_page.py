"""The report on one clearing."""

import numpy as np

from flexclear import Policy
from flexclear.v1.clearing_pb2 import Clearing, Period
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.market.market import Market
from flexclear_server.market.validation import validated_market
from flexclear_server.report import summary
from flexclear_server.report.details import period_listings
from flexclear_server.report.horizon_plots import horizon_figures
from flexclear_server.report.page import Json, packed, page_html, section
from flexclear_server.report.period_plots import period_figures, slider_data
from flexclear_server.report.watched import watched_lines

# Rows of tables in all detailed periods together. It keeps a file to some tens of MB.
_MOST_ITEMS = 400_000


def clearing_page(request: ClearRequest, clearing: Clearing, first_period: int = 0) -> str:
    """`first_period` is the one that the page opens on."""
    facts = list(summary.facts(clearing))
    figures: list[Json] = []
    periods: list[Json] = []
    if clearing.periods:
        market = validated_market(request)
        detailed = _detailed_periods(market, first_period)
        periods = [_period(request, market, clearing.periods[index]) for index in detailed]
        if len(detailed) < market.periods:
            choice = f"{len(detailed):,} periods of {market.periods:,}, to keep the file small"
            facts.append(("in detail", f"{choice}. --period N adds another."))
        if market.periods > 1:
            figures = horizon_figures(market, clearing.periods)
    return page_html(
        request.case.name or "Clearing",
        verdict=summary.verdict(clearing),
        secure=summary.is_secure(clearing),
        facts=facts,
        periods=periods,
        firstPeriod=first_period,
        sections=[section("The whole horizon", figures, summary.horizon_listings(clearing))],
    )


def _detailed_periods(market: Market, wanted: int) -> list[int]:
    grid = market.grid
    items = len(grid.bus_ids) + len(grid.line_ids) + len(market.loads.ids)
    items += 3 * len(market.units.ids) + 20 * len(market.vers.ids)
    count = min(market.periods, max(1, _MOST_ITEMS // items))
    spread = np.linspace(0, market.periods - 1, count).round().astype(int).tolist()
    return sorted({wanted, *spread})


def _period(request: ClearRequest, market: Market, period: Period) -> Json:
    policy, watched = Policy(period.policy), watched_lines(market, period)
    name = f"{period.index}"
    if policy.start_time:
        name += f", {policy.start_time:%Y-%m-%d %H:%M} UTC"
    if period.relaxations:
        name += ", relaxed"
    content = {
        "plots": section("Awards and prices", period_figures(market, period, policy, watched)),
        "sliders": slider_data(market, period, policy, watched),
        "tables": section("In numbers", (), period_listings(request, period, full=True)),
    }
    # Packed on its own, so that a browser unpacks only the period that it shows.
    return {"index": period.index, "name": name, "packed": packed(content)}
