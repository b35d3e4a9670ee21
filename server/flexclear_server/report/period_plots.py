"""The figures of one period, and the data behind its sliders."""

import numpy as np

from flexclear import Policy
from flexclear.v1.clearing_pb2 import GeneratorAward, Period
from flexclear_server.arrays import Floats
from flexclear_server.market.market import Market
from flexclear_server.report import plots
from flexclear_server.report.page import Json
from flexclear_server.report.plots import BLUE, GREY, INK, ORANGE, PALE, SKY, field, marks, spans
from flexclear_server.report.summary import PARTIES
from flexclear_server.report.watched import Watched

_MOST_BARS = 150
_MOST_RESPONDERS = 40


def unit_awards(period: Period) -> list[GeneratorAward]:
    return [*period.generators, *(store.award for store in period.storage)]


def period_figures(
    market: Market, period: Period, policy: Policy, watched: Watched
) -> list[Json | None]:
    return [
        _ranges(market, period),
        _dispatch(market, period),
        _energy_prices(period),
        _range_prices(period),
        _loading(watched),
        _settlement(period),
        _gain(policy),
    ]


def slider_data(market: Market, period: Period, policy: Policy, watched: Watched) -> Json | None:
    """Unrounded, so that the page answers as a controller would."""
    if not policy.ver_ids:
        return None
    units, gain = unit_awards(period), policy.gain.tocoo()
    reserve_mw = [unit.highest_mw - unit.lowest_mw for unit in units]
    shown = plots.largest(reserve_mw, _MOST_RESPONDERS)
    moving = [units[unit] for unit in shown]
    moves = plots.by_item(
        "Units respond",
        "MW from schedule",
        [policy.generator_ids[unit] for unit in shown],
        [
            spans(
                "reserve",
                (unit.lowest_mw - unit.mw for unit in moving),
                (unit.highest_mw - unit.mw for unit in moving),
                PALE,
                0.8,
            ),
            plots.bars("now", [0] * len(shown), BLUE, width=0.5),
        ],
        plots.share_note(len(shown), len(units), "with most reserve"),
        barmode="overlay",
    )
    return {
        "verIds": policy.ver_ids,
        "scheduledMw": policy.scheduled_mw.tolist(),
        "floorMw": policy.floor_mw.tolist(),
        "ceilingMw": policy.ceiling_mw.tolist(),
        "lowerMw": market.vers.lower_mw[period.index].tolist(),
        "upperMw": market.vers.upper_mw[period.index].tolist(),
        "secure": policy.secure,
        "unitIds": policy.generator_ids,
        "unitMw": policy.generator_mw.tolist(),
        "gain": list(zip(gain.row.tolist(), gain.col.tolist(), gain.data.tolist(), strict=True)),
        "shownUnits": shown,
        "lineNames": watched.names,
        "flowMw": watched.flow_mw.tolist(),
        "flowScale": watched.scale.tolist(),
        "flowResponse": watched.response(market, policy).round(10).tolist()
        if watched.names
        else [],
        "unitFigure": moves,
        "lineFigure": _loading(watched, "Lines respond", "now"),
    }


def _ranges(market: Market, period: Period) -> Json | None:
    vers, t = market.vers, period.index
    shown = plots.largest(vers.upper_mw[t].tolist(), _MOST_BARS)
    awards = [period.vers[ver] for ver in shown]
    traces = [
        spans("forecast band", vers.lower_mw[t, shown], vers.upper_mw[t, shown], PALE, 0.8),
        spans("range", field(awards, "floor_mw"), field(awards, "ceiling_mw"), SKY, 0.5),
        marks("forecast", vers.forecast_mw[t, shown], INK, "diamond-open"),
        marks("schedule", field(awards, "scheduled_mw"), INK),
    ]
    note = "Output above a range is curtailed."
    note += plots.share_note(len(shown), len(vers.ids), "largest")
    title = "Each VER's range against its forecast band"
    return plots.by_item(title, "MW", field(awards, "id"), traces, note, barmode="overlay")


def _dispatch(market: Market, period: Period) -> Json | None:
    units, t, every = market.units, period.index, unit_awards(period)
    running = [place for place, unit in enumerate(every) if not unit.offline]
    shown = [running[at] for at in plots.largest(units.max_mw[t, running].tolist(), _MOST_BARS)]
    awards = [every[unit] for unit in shown]
    low_mw = (unit.mw - unit.reserve_down_mw for unit in awards)
    high_mw = (unit.mw + unit.reserve_up_mw for unit in awards)
    traces = [
        spans("capacity", units.min_mw[t, shown], units.max_mw[t, shown], PALE, 0.8),
        spans("reserve", low_mw, high_mw, ORANGE, 0.5),
        marks("schedule", field(awards, "mw"), INK),
    ]
    note = plots.share_note(len(shown), len(every), "largest running units")
    ids = [units.ids[unit] for unit in shown]
    return plots.by_item("Dispatch with reserves", "MW", ids, traces, note, barmode="overlay")


def _energy_prices(period: Period) -> Json | None:
    buses = [
        period.buses[at] for at in plots.largest(field(period.buses, "lmp"), len(period.buses))
    ]
    system = marks("system part", (bus.lmp_parts.system for bus in buses), GREY)
    lmp = marks("LMP", field(buses, "lmp"), BLUE)
    note = "The distance between the two is the congestion part."
    if len(buses) > plots.MOST_LABELS:
        lmp |= {"mode": "lines", "line": {"color": BLUE}}
        note += f" All {len(buses):,} buses, the dearest first."
    traces = [system | {"mode": "lines", "line": {"color": GREY, "dash": "dot"}}, lmp]
    return plots.by_item("Energy price by bus", "$/MWh", field(buses, "id"), traces, note)


def _range_prices(period: Period) -> Json | None:
    weights = [ver.down_price + ver.up_price for ver in period.vers]
    vers = [period.vers[at] for at in plots.largest(weights, _MOST_BARS)]
    traces = [
        plots.bars("down", field(vers, "down_price"), ORANGE, width=0.4, offset=-0.4),
        plots.bars("up", field(vers, "up_price"), BLUE, width=0.4, offset=0),
    ]
    for way, shift in (("down", -0.2), ("up", 0.2)):
        parts = (each.system for each in field(vers, f"{way}_price_parts"))
        placed = {"x0": shift, "legendgroup": "system", "showlegend": way == "up"}
        traces.append(marks("system part", parts, INK, "diamond") | placed)
    note = plots.share_note(len(vers), len(period.vers), "dearest")
    return plots.by_item("Range prices", "$/MW an hour", field(vers, "id"), traces, note)


def _loading(watched: Watched, title: str = "Line loading", name: str = "scheduled") -> Json | None:
    traces = [
        plots.bars("worst case", watched.peak_mw * watched.scale, PALE, width=0.8),
        plots.bars(name, abs(watched.flow_mw) * watched.scale, BLUE, width=0.5),
    ]
    note = "The worst case is over all VER outputs in the ranges." + watched.note
    limit = plots.level(100) if watched.is_limited else []
    return plots.by_item(
        title, watched.unit, watched.names, traces, note, barmode="overlay", shapes=limit
    )


def _gain(policy: Policy) -> Json | None:
    size_mw, count = abs(policy.surrogate), len(policy.ver_ids)
    unit_mw: Floats = size_mw.sum(axis=1)
    column_mw: Floats = size_mw.sum(axis=0)
    units = [at for at in plots.largest(unit_mw.tolist(), _MOST_BARS) if unit_mw[at]]
    vers = plots.largest((column_mw[:count] + column_mw[count:]).tolist(), _MOST_BARS)
    if not units:
        return None
    gain = policy.gain[np.array(units)][:, np.array([*vers, *(count + ver for ver in vers)])]
    rows = [policy.generator_ids[unit] for unit in units]
    columns = [f"{policy.ver_ids[ver]} {way}" for way in ("falls", "rises") for ver in vers]
    entries = gain.toarray()
    trace = {
        "type": "heatmap",
        "z": [[round(value, 4) if value else None for value in row] for row in entries.tolist()],
        "hovertext": [
            [
                plots.label(f"{unit} when {c}") if v else ""
                for c, v in zip(columns, row, strict=True)
            ]
            for unit, row in zip(rows, entries, strict=True)
        ],
        "hovertemplate": "%{hovertext}: %{z:.3f}<extra></extra>",
        "hoverongaps": False,
        "colorscale": [[0, plots.RED], [0.5, "#eeeeee"], [1, BLUE]],
        "zmin": -1,
        "zmax": 1,
        "colorbar": {"thickness": 12},
    }
    note = "MW that a unit moves for each MW that a VER falls (left half) or rises (right half)."
    note += plots.share_note(len(units), len(policy.generator_ids), "units that move most")
    note += plots.share_note(len(vers), count, "widest VERs")
    y_axis = plots.axis(rows) | {"autorange": "reversed"}
    heat = plots.figure("Gain", "unit", [trace], note, xaxis=plots.axis(columns), yaxis=y_axis)
    return heat | {"wide": True}


def _settlement(period: Period) -> Json | None:
    paid = {name: getattr(period.settlement, party) for party, name in PARTIES.items()}
    paid = {name: each for name, each in paid.items() if each.energy or each.flexibility}
    traces = [
        plots.bars("energy", field(paid.values(), "energy"), BLUE),
        plots.bars("flexibility", field(paid.values(), "flexibility"), ORANGE),
    ]
    note = "Earned if positive, paid if negative."
    return plots.by_item("Settlement", "$ for the period", list(paid), traces, note)
