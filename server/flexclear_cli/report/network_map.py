"""A map of one period: prices at the buses, loading on the lines, and the plants.

The figure shows each line at its worst. On a page, `assets/map.js` redraws the traces that have a
`meta` as the sliders move.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from flexclear._explain.flows import (
    FULL_PERCENT,
    OVERLOADED_PERCENT,
    Flow,
    intact_flows,
    name_of,
    outage_flows,
)
from flexclear._explain.words import NEGLIGIBLE
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period
from flexclear_cli.report import plots
from flexclear_cli.report.bus_layout import BusLayout
from flexclear_cli.report.period_plots import most_urgent, unit_awards
from flexclear_cli.report.plots import GREEN, GREY, INK, ORANGE, RED, Json, field, label

Place = tuple[float, float]
Ends = tuple[Place, Place]

# From which % of its limit a line is drawn in a colour and width. The classes are drawn in order.
_LOADING_CLASSES = [
    ("over 50%", 50, GREY, 2),
    ("over 80%", 80, ORANGE, 3),
    ("at its limit", FULL_PERCENT, RED, 4),
    ("overloaded", OVERLOADED_PERCENT, "#7a0177", 5),
]
# A browser draws each mark on its own, so their number decides how quickly the map follows.
_MOST_BUSES, _MOST_PLANTS, _MOST_LINES = 2500, 120, 300
_MOST_BUS_LABELS, _MOST_PLANT_LABELS, _MOST_LINE_LABELS = 60, 12, 8
_MOST_RINGS = 40
# A few extreme prices would leave all other buses in one colour, so one in so many is passed over.
_BUSES_PER_EXTREME = 100


def mapped_flows(case: Case, period: Period, most: int = _MOST_LINES) -> list[Flow]:
    """The lines that the map colours, the binding ones first."""
    return most_urgent(intact_flows(case, period)[: len(case.lines)], min(most, _MOST_LINES))


def network_figure(case: Case, period: Period, layout: BusLayout, flows: Sequence[Flow]) -> Json:
    """`flows` are those of `mapped_flows`."""
    places = dict(zip(field(case.buses, "id"), _on_canvas(layout), strict=True))
    ends = {line.id: (places[line.from_bus], places[line.to_bus]) for line in case.lines}
    binding = _binding(case, period)
    marked = {flow.name: _middle(ends[flow.id]) for flow in binding if flow.id in ends}
    is_small = len(case.buses) <= _MOST_BUS_LABELS
    traces = [
        _lines("line", ends.values(), "#c5ced8", 1.5 if is_small else 0.8),
        _dc_links(case, period, places),
        _plants("unit", "square", INK, case, period, places),
        _plants("VER", "triangle-up", GREEN, case, period, places),
        _buses(period, places),
        _interfaces(case, binding, ends),
        *_loading(flows, ends),
        _points("binds", marked.values(), marked, 18, RED, "circle-open"),
    ]
    note = f"{layout.note} Plants are sized by their output.".strip()
    if len(places) >= _BUSES_PER_EXTREME:
        note += " The colour scale leaves out the highest and lowest 1% of prices."
    note += plots.share_note(len(flows), len(ends), "most loaded lines in colour,")
    note += plots.share_note(_MOST_BUSES, len(places), "buses with a price,")
    note += plots.share_note(_MOST_PLANTS, len(unit_awards(period)), "largest units")
    note += plots.share_note(_MOST_PLANTS, len(case.vers), "largest VERs")
    hidden = {"visible": False}
    figure = plots.figure(
        "Prices, loading and plants",
        "",
        [trace for trace in traces if trace["x"] or "fromPercent" in trace.get("meta", ())],
        note,
        xaxis=hidden,
        yaxis=hidden | {"scaleanchor": "x"},
        annotations=_line_labels(marked),
        dragmode="pan",
        hovermode="closest",
        margin={"l": 0, "r": 0, "b": 0},
    )
    zooms = {
        flow.name: ends[flow.id] for flow in (*binding, *flows[:_MOST_RINGS]) if flow.id in ends
    }
    return figure | {"height": 560, "zooms": [] if is_small else list(zooms.items())}


def _on_canvas(layout: BusLayout) -> list[Place]:
    """Scaled to a radius of 500, so that two decimals are enough whatever the unit was."""
    centred = layout.places - layout.places.mean()
    scaled = centred * 500 / (abs(centred).max() or 1)
    return [(round(place.real, 2), round(place.imag, 2)) for place in scaled.tolist()]


def _binding(case: Case, period: Period) -> list[Flow]:
    """Of each line or interface that binds, its most urgent limit."""
    every = (*intact_flows(case, period), *outage_flows(case, period))
    first: dict[str, Flow] = {}
    for flow in most_urgent((flow for flow in every if flow.binds), len(every)):
        first.setdefault(flow.id, flow)
    return list(first.values())[:_MOST_RINGS]


def _middle(ends: Ends) -> Place:
    (x0, y0), (x1, y1) = ends
    return round((x0 + x1) / 2, 2), round((y0 + y1) / 2, 2)


def _lines(name: str, ends: Iterable[Ends], color: str, width: float, dash: str = "solid") -> Json:
    path = [place for start, end in ends for place in (start, end, (None, None))]
    trace = {"type": "scatter", "mode": "lines", "name": name, "hoverinfo": "skip"}
    style = {"line": {"color": color, "width": width, "dash": dash}, "showlegend": name != "line"}
    return trace | style | {"x": [x for x, _ in path], "y": [y for _, y in path]}


def _points(
    name: str, places: Iterable[Place], texts: Iterable[str], size: Any, color: Any, symbol: str
) -> Json:
    places = list(places)
    return {
        "type": "scatter",
        "mode": "markers",
        "name": name,
        "x": [x for x, _ in places],
        "y": [y for _, y in places],
        "hovertext": [label(text) for text in texts],
        "hoverinfo": "text",
        "marker": {"size": size, "color": color, "symbol": symbol},
    }


def _loading(flows: Sequence[Flow], ends: dict[str, Ends]) -> list[Json]:
    """A trace for each class of loading, then unseen points that name each line under the mouse."""
    traces = []
    for name, percent, color, width in _LOADING_CLASSES:
        reached = [ends[flow.id] for flow in flows if flow.worst_percent >= percent]
        traces.append(_lines(name, reached, color, width) | {"meta": {"fromPercent": percent}})
    texts = (
        f"{flow.name}: {flow.worst_mw:z,.2f} MW at worst"
        + (f", {flow.worst_percent:.1f}% of its limit" if flow.is_limited else "")
        for flow in flows
    )
    middles = _points("flow", (_middle(ends[flow.id]) for flow in flows), texts, 8, GREY, "circle")
    meta = {"ends": [ends[f.id] for f in flows], "names": [label(f.name) for f in flows]}
    return [*traces, middles | {"opacity": 0, "showlegend": False, "meta": meta}]


def _dc_links(case: Case, period: Period, places: dict[str, Place]) -> Json:
    ends = [(places[link.from_bus], places[link.to_bus]) for link in case.dc_links]
    texts = [
        label(f"DC link {name_of(link)}: {flow.flow_mw:z,.2f} MW")
        for link, flow in zip(case.dc_links, period.dc_links, strict=True)
    ]
    hover = {"hoverinfo": "text", "hovertext": [each for text in texts for each in [text] * 3]}
    return _lines("DC link", ends, plots.BLUE, 2, "dash") | hover


def _interfaces(case: Case, binding: Sequence[Flow], ends: dict[str, Ends]) -> Json:
    names = {flow.id: flow.name for flow in binding}
    terms = [
        (_middle(ends[term.line_id]), names[interface.id])
        for interface in case.interfaces
        if interface.id in names
        for term in interface.terms
    ]
    places, texts = [place for place, _ in terms], [name for _, name in terms]
    return _points("in a binding interface", places, texts, 16, RED, "diamond-open")


def _buses(period: Period, places: dict[str, Place]) -> Json:
    """Of too many, an even sample by price, which holds the cheapest and the dearest."""
    ranked = sorted(period.buses, key=lambda bus: bus.lmp)
    sample = np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_BUSES)).round().astype(int)
    buses = [ranked[at] for at in sample]
    lmps = plots.numbers(field(buses, "lmp"))
    texts = (f"bus {bus.id}: {bus.lmp:z,.2f} $/MWh" for bus in buses)
    size = round(min(max(110 / math.sqrt(len(buses)), 4), 11))
    trace = _points("bus", (places[bus.id] for bus in buses), texts, size, lmps, "circle")
    extremes = len(buses) // _BUSES_PER_EXTREME
    low, high = buses[extremes].lmp, buses[-1 - extremes].lmp
    if high - low < NEGLIGIBLE:
        low, high = min(buses[0].lmp, low - 1), max(buses[-1].lmp, high + 1)
    bar = {"title": {"text": "$/MWh"}, "thickness": 10, "len": 0.6, "outlinewidth": 0}
    scale = [[0, "#9ad8e8"], [0.5, "#2b7bba"], [1, "#1b0c52"]]
    trace["marker"] |= {"colorscale": scale, "cmin": low, "cmax": high, "colorbar": bar}
    if len(buses) <= _MOST_BUS_LABELS:
        trace |= _labelled(field(buses, "id"), "bottom right", {"size": 10, "color": GREY})
    return trace | {"showlegend": False}


def _plants(
    name: str, symbol: str, color: str, case: Case, period: Period, places: dict[str, Place]
) -> Json:
    """The units or the VERs. A mark's area is in proportion to the plant's output."""
    units, vers = unit_awards(period), period.vers
    peak_mw = max([1.0, *(abs(u.highest_mw) for u in units), *field(vers, "ceiling_mw")])
    given: list[Any]
    if name == "VER":
        given, mw, most_mw = [*case.vers], field(vers, "scheduled_mw"), field(vers, "ceiling_mw")
    else:
        given, mw = [*case.generators, *case.storage], field(units, "mw")
        most_mw = [max(-unit.lowest_mw, unit.highest_mw) for unit in units]
    shown = plots.largest(most_mw, _MOST_PLANTS)
    ids = [given[at].id for at in shown]
    texts = (f"{given[at].id}: {mw[at]:z,.2f} MW" for at in shown)
    sizes = plots.numbers(abs(mw[at]) for at in shown)
    trace = _points(name, (places[given[at].bus] for at in shown), texts, sizes, color, symbol)
    widest_px = (34 if len(places) <= 300 else 20) * (1.5 if name == "VER" else 1)
    trace["marker"] |= {
        "sizemode": "area",
        "sizeref": 2 * peak_mw / widest_px**2,
        "sizemin": 5 if name == "VER" else 2,
        "opacity": 0.55 if name == "VER" else 0.2,
        "line": {"width": 1, "color": color},
    }
    if name == "VER" and len(shown) <= _MOST_PLANT_LABELS:
        trace |= _labelled(ids, "top center", {"size": 12, "color": "#00694d", "weight": 600})
    return trace | {"meta": {"plants": name, "shown": shown, "names": list(map(label, ids))}}


def _labelled(texts: Iterable[str], position: str, font: Json) -> Json:
    text = [label(each) for each in texts]
    return {"mode": "markers+text", "text": text, "textposition": position, "textfont": font}


def _line_labels(marked: dict[str, Place]) -> list[Json]:
    """Each label stands a row lower than the last, since binding lines are often close."""
    first = sorted(list(marked.items())[:_MOST_LINE_LABELS], key=lambda pair: -pair[1][1])
    style: Json = {"font": {"size": 11, "color": RED}, "bgcolor": "rgba(255,255,255,0.85)"}
    style |= {"arrowcolor": RED, "arrowwidth": 1, "arrowhead": 0, "standoff": 9}
    return [
        {
            "x": x,
            "y": y,
            "text": label(name),
            "ax": 110 if x > 0 else -110,
            "ay": 24 * at - 30 - 12 * len(first),
        }
        | style
        for at, (name, (x, y)) in enumerate(first)
    ]
