"""The figures of a clearing over time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flexclear._explain.flows import intact_flows, name_of
from flexclear._explain.sources import (
    Band,
    portfolio_bands,
    portfolio_of,
    range_awards,
    range_name,
    ver_bands,
    zone_bands,
)
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period
from flexclear_cli.report import plots
from flexclear_cli.report.period_plots import unit_awards
from flexclear_cli.report.plots import BLUE, GREY, INK, ORANGE, PALE, SKY, Json, band, curve, field
from flexclear_cli.report.summary import PARTIES
from flexclear_server.arrays import Floats

_MOST_CHOICES = 100


def horizon_figures(case: Case, periods: Sequence[Period]) -> list[Json | None]:
    return [draw(case, periods) for draw in FIGURES.values()]


def _table(items: Sequence[Sequence[Any]], name: str) -> Floats:
    """One field, by period and item."""
    return np.array([field(row, name) for row in items], float)


def _menu(ids: Sequence[str], weights: Floats, noun: str) -> dict[str, list[int]]:
    """Which items each choice adds up: all, then the weightiest one at a time."""
    chosen = plots.largest(weights.tolist(), _MOST_CHOICES)
    single = {f"{noun} {ids[at]}".strip(): [at] for at in chosen}
    return {f"all {len(ids):,}": list(range(len(ids)))} | single


def _period_axis(periods: Sequence[Period]) -> Json:
    return {"title": {"text": "period"}, "dtick": -(-len(periods) // 12)}


def _chosen(
    title: str,
    unit: str,
    periods: Sequence[Period],
    choices: dict[str, Any],
    note: str = "",
    **layout: Any,
) -> Json:
    layout |= {"hovermode": "x unified", "xaxis": _period_axis(periods)}
    return plots.with_choices(plots.figure(title, unit, [], note, **layout), choices)


def _ranges(case: Case, periods: Sequence[Period]) -> Json | None:
    kinds = portfolio_bands, zone_bands, ver_bands
    bands = [[each for kind in kinds for each in kind(case, period)] for period in periods]
    if not bands[0]:
        return None
    x, members = field(periods, "index"), portfolio_of(case)
    lower, forecast, upper, floor, schedule, ceiling = (_table(bands, n) for n in Band._fields[1:])
    menu = _menu(field(bands[0], "name"), (upper - lower).sum(0), "")
    del menu[next(iter(menu))]
    if case.vers:
        # A portfolio stands for its members in the total.
        vers = enumerate(case.vers, len(case.portfolios) + len(case.load_zones))
        alone = [at for at, ver in vers if ver.id not in members]
        menu = {"all VERs": [*range(len(case.portfolios)), *alone]} | menu
    choices = {
        name: [
            *band("forecast band", x, lower[:, at].sum(1), upper[:, at].sum(1), PALE),
            *band("range", x, floor[:, at].sum(1), ceiling[:, at].sum(1), SKY),
            curve("schedule", x, schedule[:, at].sum(1), INK),
            curve("forecast", x, forecast[:, at].sum(1), ORANGE, "dot"),
        ]
        for name, at in menu.items()
    }
    return _chosen("Ranges against forecast bands", "MW", periods, choices)


def _dispatch(_: Case, periods: Sequence[Period]) -> Json:
    awards, x = [unit_awards(period) for period in periods], field(periods, "index")
    mw, down, up = (_table(awards, name) for name in ("mw", "reserve_down_mw", "reserve_up_mw"))
    low, high = mw - down, mw + up
    choices = {
        name: [
            *band("reserve", x, low[:, at].sum(1), high[:, at].sum(1), ORANGE),
            curve("schedule", x, mw[:, at].sum(1), INK),
        ]
        for name, at in _menu(field(awards[0], "id"), abs(high).sum(0), "unit").items()
    }
    return _chosen("Dispatch with reserves", "MW", periods, choices)


def _energy_prices(case: Case, periods: Sequence[Period]) -> Json:
    lmp, x = _table(field(periods, "buses"), "lmp"), field(periods, "index")
    spread = band("lowest to highest", x, lmp.min(1), lmp.max(1), PALE)
    weights = abs(lmp - lmp.mean(1, keepdims=True)).sum(0)
    choices = {
        name: [*spread, curve("mean" if len(at) > 1 else "LMP", x, lmp[:, at].mean(1), BLUE)]
        for name, at in _menu(field(case.buses, "id"), weights, "bus").items()
    }
    return _chosen("Energy prices", "$/MWh", periods, choices)


def _range_prices(_: Case, periods: Sequence[Period]) -> Json | None:
    awards, x = [range_awards(period) for period in periods], field(periods, "index")
    if not awards[0]:
        return None
    down, up = (_table(awards, name) for name in ("down_price", "up_price"))
    names = [range_name(award) for award in awards[0]]
    choices = {
        name: plots.layered(
            [curve("down", x, down[:, at].mean(1), ORANGE), curve("up", x, up[:, at].mean(1), BLUE)]
        )
        for name, at in _menu(names, (down + up).sum(0), "").items()
    }
    return _chosen("Range prices", "$/MW an hour", periods, choices, "For all, their mean.")


def _loading(case: Case, periods: Sequence[Period]) -> Json | None:
    flows = [[flow for flow in intact_flows(case, period) if flow.is_limited] for period in periods]
    if not flows[0]:
        return None
    x = field(periods, "index")
    scheduled, worst = (_table(flows, f"{name}_percent") for name in ("scheduled", "worst"))
    choices = {
        name: plots.layered(
            [
                curve("worst case", x, worst[:, at].max(1), GREY),
                curve("scheduled", x, scheduled[:, at].max(1), BLUE),
            ]
        )
        for name, at in _menu(field(flows[0], "name"), worst.max(0), "").items()
    }
    note = "For all lines and interfaces, the most loaded one. In the intact network."
    return _chosen("Line loading", "% of limit", periods, choices, note, shapes=plots.level(100))


def _dc_links(case: Case, periods: Sequence[Period]) -> Json | None:
    if not case.dc_links:
        return None
    flow_mw, x = _table(field(periods, "dc_links"), "flow_mw"), field(periods, "index")
    choices = {
        name_of(case.dc_links[at]): [curve("flow", x, flow_mw[:, at], plots.GREEN)]
        for at in plots.largest(abs(flow_mw).sum(0).tolist(), _MOST_CHOICES)
    }
    note = "Positive from the first bus to the second."
    return _chosen("Flows on DC links", "MW", periods, choices, note)


def _reserve_products(case: Case, periods: Sequence[Period]) -> Json | None:
    if not case.reserve_products:
        return None
    price, x = _table(field(periods, "reserve_products"), "price"), field(periods, "index")
    choices = {
        case.reserve_products[at].id: [curve("price", x, price[:, at], ORANGE)]
        for at in plots.largest(price.sum(0).tolist(), _MOST_CHOICES)
    }
    return _chosen("Prices of reserve products", "$/MW an hour", periods, choices)


def _settlement(_: Case, periods: Sequence[Period]) -> Json:
    x, settlements = field(periods, "index"), field(periods, "settlement")
    choices = {
        product: [
            curve(name, x, paid, None)
            for party, name in PARTIES.items()
            if any(paid := field(field(settlements, party), product))
        ]
        for product in ("energy", "flexibility")
    }
    note = "Earned if positive, paid if negative."
    return _chosen("Settlement", "$ a period", periods, choices, note)


def _storage(case: Case, periods: Sequence[Period]) -> Json | None:
    stores, x = field(periods, "storage"), field(periods, "index")
    if not stores[0]:
        return None
    low, held, high = (_table(stores, f"{name}_mwh") for name in ("lowest", "stored", "highest"))
    empty, full = (_table([case.storage] * len(x), name) for name in ("min_mwh", "max_mwh"))
    choices = {
        name: [
            *band("bounds", x, empty[:, at].sum(1), full[:, at].sum(1), PALE),
            *band("after any re-dispatch", x, low[:, at].sum(1), high[:, at].sum(1), ORANGE),
            curve("on schedule", x, held[:, at].sum(1), INK),
        ]
        for name, at in _menu(field(stores[0], "id"), full[0], "store").items()
    }
    return _chosen("Stored energy as each period ends", "MWh", periods, choices)


def _running(case: Case, periods: Sequence[Period]) -> Json | None:
    on = 1 - _table(field(periods, "generators"), "offline")
    switched = np.flatnonzero(on.any(0) & ~on.all(0))
    if not len(switched):
        return None
    shown = switched[plots.largest([case.generators[unit].max_mw for unit in switched])]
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
    y_axis = plots.axis([case.generators[unit].id for unit in shown])
    axes = {"xaxis": _period_axis(periods), "yaxis": y_axis}
    running = plots.figure("Units that start or stop", "", [trace], note, **axes)
    return running | {"height": max(290, 80 + 14 * len(shown))}


FIGURES: dict[str, Callable[[Case, Sequence[Period]], Json | None]] = {
    "ranges": _ranges,
    "dispatch": _dispatch,
    "prices": _energy_prices,
    "range prices": _range_prices,
    "loading": _loading,
    "settlement": _settlement,
    "DC links": _dc_links,
    "reserve products": _reserve_products,
    "storage": _storage,
    "running": _running,
}
