"""The figures of a clearing over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flexclear.v1.clearing_pb2 import Period
from flexclear_server.arrays import Floats
from flexclear_server.market.market import Market
from flexclear_server.report import plots
from flexclear_server.report.page import Json
from flexclear_server.report.period_plots import unit_awards
from flexclear_server.report.plots import BLUE, GREY, INK, ORANGE, PALE, SKY, band, curve, field
from flexclear_server.report.summary import PARTIES
from flexclear_server.report.watched import percent_per_mw

_MOST_CHOICES = 100


def horizon_figures(market: Market, periods: Sequence[Period]) -> list[Json]:
    figures = [
        _ranges(market, periods),
        _dispatch(market, periods),
        _energy_prices(market, periods),
        _range_prices(market, periods),
        _loading(market, periods),
        _settlement(periods),
        _storage(market, periods),
        _running(market, periods),
    ]
    ticks = {"title": {"text": "period"}, "dtick": -(-len(periods) // 12)}
    for figure in filter(None, figures):
        figure["layout"] |= {"xaxis": ticks}
    return list(filter(None, figures))


def _table(items: Sequence[Sequence[Any]], name: str) -> Floats:
    """One field, by period and item."""
    return np.array([field(row, name) for row in items], float)


def _menu(ids: Sequence[str], weights: Floats, noun: str) -> dict[str, list[int]]:
    """Which items each choice adds up: all, then the weightiest one at a time."""
    single = {f"{noun} {ids[at]}": [at] for at in plots.largest(weights.tolist(), _MOST_CHOICES)}
    return {f"all {len(ids):,}": list(range(len(ids)))} | single


def _chosen(title: str, unit: str, choices: dict[str, Any], note: str = "", **layout: Any) -> Json:
    first = plots.figure(title, unit, [], note, hovermode="x unified", **layout)
    return plots.with_choices(first, choices)


def _ranges(market: Market, periods: Sequence[Period]) -> Json | None:
    vers, awards, x = market.vers, field(periods, "vers"), field(periods, "index")
    floor, schedule, ceiling = (
        _table(awards, f"{n}_mw") for n in ("floor", "scheduled", "ceiling")
    )
    choices = {
        name: [
            *band(
                "forecast band", x, vers.lower_mw[:, at].sum(1), vers.upper_mw[:, at].sum(1), PALE
            ),
            *band("range", x, floor[:, at].sum(1), ceiling[:, at].sum(1), SKY),
            curve("forecast", x, vers.forecast_mw[:, at].sum(1), GREY, "dot"),
            curve("schedule", x, schedule[:, at].sum(1), INK),
        ]
        for name, at in _menu(vers.ids, vers.upper_mw.sum(0), "VER").items()
    }
    return _chosen("Ranges against forecast bands", "MW", choices) if vers.ids else None


def _dispatch(market: Market, periods: Sequence[Period]) -> Json:
    awards, x = [unit_awards(period) for period in periods], field(periods, "index")
    mw, down, up = (_table(awards, name) for name in ("mw", "reserve_down_mw", "reserve_up_mw"))
    low, high = mw - down, mw + up
    choices = {
        name: [
            *band("reserve", x, low[:, at].sum(1), high[:, at].sum(1), ORANGE),
            curve("schedule", x, mw[:, at].sum(1), INK),
        ]
        for name, at in _menu(market.units.ids, abs(high).sum(0), "unit").items()
    }
    return _chosen("Dispatch with reserves", "MW", choices)


def _energy_prices(market: Market, periods: Sequence[Period]) -> Json:
    lmp, x = _table(field(periods, "buses"), "lmp"), field(periods, "index")
    spread = band("lowest to highest", x, lmp.min(1), lmp.max(1), PALE)
    weights = abs(lmp - lmp.mean(1, keepdims=True)).sum(0)
    choices = {
        name: [*spread, curve("mean" if len(at) > 1 else "LMP", x, lmp[:, at].mean(1), BLUE)]
        for name, at in _menu(market.grid.bus_ids, weights, "bus").items()
    }
    return _chosen("Energy prices", "$/MWh", choices)


def _range_prices(market: Market, periods: Sequence[Period]) -> Json | None:
    if not market.vers.ids:
        return None
    x = field(periods, "index")
    down, up = (_table(field(periods, "vers"), name) for name in ("down_price", "up_price"))
    choices = {
        name: [
            curve("down", x, down[:, at].mean(1), ORANGE),
            curve("up", x, up[:, at].mean(1), BLUE),
        ]
        for name, at in _menu(market.vers.ids, (down + up).sum(0), "VER").items()
    }
    return _chosen("Range prices", "$/MW an hour", choices, "For all VERs, their mean.")


def _loading(market: Market, periods: Sequence[Period]) -> Json | None:
    limited = np.flatnonzero(np.isfinite(market.grid.limit_mw))
    if not len(limited):
        return None
    lines, x = field(periods, "lines"), field(periods, "index")
    scale = percent_per_mw(market.grid.limit_mw[limited])
    scheduled, low, high = (
        abs(_table(lines, name))[:, limited] * scale
        for name in ("flow_mw", "lowest_flow_mw", "highest_flow_mw")
    )
    worst, ids = np.maximum(low, high), [market.grid.line_ids[line] for line in limited]
    choices = {
        name: [
            curve("worst case", x, worst[:, at].max(1), GREY),
            curve("scheduled", x, scheduled[:, at].max(1), BLUE),
        ]
        for name, at in _menu(ids, worst.max(0), "line").items()
    }
    note = "For all lines, the most loaded one. In the intact network."
    return _chosen("Line loading", "% of limit", choices, note, shapes=plots.level(100))


def _settlement(periods: Sequence[Period]) -> Json:
    x, settlements = field(periods, "index"), field(periods, "settlement")
    choices = {
        product: [
            curve(name, x, paid, None)
            for party, name in PARTIES.items()
            if any(paid := field(field(settlements, party), product))
        ]
        for product in ("energy", "flexibility")
    }
    return _chosen("Settlement", "$ a period", choices, "Earned if positive, paid if negative.")


def _storage(market: Market, periods: Sequence[Period]) -> Json | None:
    stores, x, bounds = field(periods, "storage"), field(periods, "index"), market.storage
    if not stores[0]:
        return None
    low, held, high = (_table(stores, f"{name}_mwh") for name in ("lowest", "stored", "highest"))
    full = np.broadcast_to(bounds.max_mwh, held.shape)
    choices = {
        name: [
            *band("bounds", x, bounds.min_mwh[:, at].sum(1), full[:, at].sum(1), PALE),
            *band("after any re-dispatch", x, low[:, at].sum(1), high[:, at].sum(1), ORANGE),
            curve("on schedule", x, held[:, at].sum(1), INK),
        ]
        for name, at in _menu(field(stores[0], "id"), bounds.max_mwh, "store").items()
    }
    return _chosen("Stored energy as each period ends", "MWh", choices)


def _running(market: Market, periods: Sequence[Period]) -> Json | None:
    on = 1 - _table(field(periods, "generators"), "offline")
    switched = np.flatnonzero(on.any(0) & ~on.all(0))
    if not len(switched):
        return None
    shown = switched[plots.largest(market.units.max_mw[0, switched].tolist(), plots.MOST_LABELS)]
    trace = {
        "type": "heatmap",
        "z": on[:, shown].T.tolist(),
        "colorscale": [[0, PALE], [1, plots.GREEN]],
        "showscale": False,
        "hoverinfo": "x+y",
        "xgap": 1,
        "ygap": 1,
    }
    note = "Green is on." + plots.share_note(len(shown), len(switched), "largest")
    y_axis = plots.axis([market.units.ids[unit] for unit in shown])
    return plots.figure("Units that start or stop", "", [trace], note, yaxis=y_axis)
