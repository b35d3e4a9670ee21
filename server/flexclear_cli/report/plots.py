"""Plotly figures as plain data, in one style."""

import html
import math
from collections.abc import Iterable, Sequence
from itertools import chain, cycle
from typing import Any

Json = dict[str, Any]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, SKY, PINK = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#56b4e9",
    "#cc79a7",
)
INK, GREY, PALE = "#1f2933", "#7b8794", "#dde3ea"
_POLICY_COLORS = {
    "dispatch-only": GREY,
    "fixed-participation": ORANGE,
    "surrogate": BLUE,
    "lifted": GREEN,
}
# More items than this cannot all be labelled in a plot.
MOST_LABELS = 30
_LABEL_LENGTH = 20
_AXIS = {
    "automargin": True,
    "ticklabeloverflow": "allow",
    "gridcolor": "#eef1f5",
    "zerolinecolor": "#cbd2d9",
}
# The Plotly template of every figure, on a page and in a notebook.
TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "margin": {"l": 55, "r": 10, "t": 28, "b": 30},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "colorway": [BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY, INK],
        "xaxis": _AXIS,
        "yaxis": _AXIS,
    }
}


def label(text: str) -> str:
    """Plotly reads tags and entities in every text, and %{…} in some."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


def policy_colors(names: Sequence[str]) -> list[str]:
    """Each policy has the same colour on every page, and any other run takes a spare one."""
    spare = cycle((PINK, SKY, RED, INK))
    return [_POLICY_COLORS.get(name) or next(spare) for name in names]


def numbers(values: Iterable[Any]) -> list[float | None]:
    return [round(float(value), 4) if math.isfinite(value) else None for value in values]


def figure(title: str, unit: str, traces: Sequence[Json], note: str = "", **layout: Any) -> Json:
    layout["yaxis"] = {"title": {"text": unit}} | layout.get("yaxis", {})
    return {"title": title, "note": note, "data": traces, "layout": layout}


def by_item(
    title: str, unit: str, ids: Sequence[str], traces: Sequence[Json], note: str = "", **layout: Any
) -> Json | None:
    """A figure with a place on its x axis for each id, and the id in each hover label."""
    if not ids:
        return None
    names = {"hovertext": [label(name) for name in ids]}
    return figure(title, unit, [trace | names for trace in traces], note, xaxis=axis(ids), **layout)


def axis(ids: Sequence[str], length: int = _LABEL_LENGTH) -> Json:
    """Places by number, since Plotly would take an id such as 1-4 for a date."""
    short = (name if len(name) <= length else name[: length - 1] + "…" for name in ids)
    ticks = {"tickvals": list(range(len(ids))), "ticktext": [label(name) for name in short]}
    return ticks | {"showgrid": False, "zeroline": False}


def by_row(
    title: str, unit: str, ids: Sequence[str], traces: Sequence[Json], note: str = "", **layout: Any
) -> Json | None:
    """As `by_item` for bars, but with a row for each id, which leaves room for long names."""
    if not ids:
        return None
    turned = {
        "y": list(range(len(ids))),
        "orientation": "h",
        "hovertext": [label(name) for name in ids],
        "hovertemplate": "%{hovertext}: %{x:,.2f}",
    }
    layout["xaxis"] = {"title": {"text": unit}}
    layout["yaxis"] = axis(ids, 2 * _LABEL_LENGTH) | {"autorange": "reversed"}
    rows = figure(title, "", [bar | turned | {"x": bar["y"]} for bar in traces], note, **layout)
    return rows | {"height": max(290, 80 + 16 * len(ids))}


def bars(name: str, values: Iterable[float], color: str | list[str], **more: Any) -> Json:
    trace = {"type": "bar", "name": name, "y": numbers(values), "marker": {"color": color}}
    return trace | {"hovertemplate": "%{hovertext}: %{y:,.2f}"} | more


def spans(name: str, low: Iterable[float], high: Iterable[float], color: str, width: float) -> Json:
    ends = list(zip(low, high, strict=True))
    return bars(
        name,
        (top - bottom for bottom, top in ends),
        color,
        base=numbers(bottom for bottom, _ in ends),
        customdata=[numbers(pair) for pair in ends],
        width=width,
        hovertemplate="%{hovertext}: %{customdata[0]:,.2f} to %{customdata[1]:,.2f}",
    )


def marks(name: str, values: Iterable[float], color: str, symbol: str = "circle") -> Json:
    y = numbers(values)
    # An open mark shows around a full one at the same place.
    size = (9 if len(y) <= 12 else 6) * (1.6 if symbol.endswith("open") else 1)
    marker = {"color": color, "symbol": symbol, "size": size}
    trace = {"type": "scatter", "mode": "markers", "name": name, "y": y, "marker": marker}
    return trace | {"hovertemplate": "%{hovertext}: %{y:,.2f}"}


def curve(
    name: str, x: Sequence[Any], values: Iterable[float], color: str | None, dash: str = "solid"
) -> Json:
    line = {"dash": dash, "width": 2 if len(x) < 200 else 1.2} | ({"color": color} if color else {})
    mode = "lines+markers" if len(x) <= MOST_LABELS else "lines"
    trace = {"type": "scatter", "mode": mode, "name": name, "x": x, "y": numbers(values)}
    return trace | {"line": line, "yhoverformat": ",.2f"}


def band(
    name: str, x: Sequence[Any], low: Iterable[float], high: Iterable[float], color: str
) -> list[Json]:
    edge = {"mode": "lines", "line": {"width": 0, "color": color}, "legendgroup": name}
    return [
        curve(name, x, low, color) | edge | {"showlegend": False},
        curve(name, x, high, color) | edge | {"fill": "tonexty", "fillcolor": color},
    ]


def level(value: float, along: str = "x") -> list[Json]:
    """The shapes that draw a limit along the whole of one axis."""
    across = "y" if along == "x" else "x"
    ends = {f"{along}0": 0, f"{along}1": 1, f"{across}0": value, f"{across}1": value}
    line = {"color": RED, "width": 1, "dash": "dash"}
    return [{"type": "line", f"{along}ref": "paper", "line": line} | ends]


def layered(curves: Sequence[Json]) -> list[Json]:
    """Each curve is thinner than those beneath it, so that all show where they coincide.

    Beyond two, they are dashed too, since thin stripes of colour are hard to tell apart.
    """
    step = min(2.5, 9 / max(len(curves), 1))
    dashes = chain(["solid"] * 2, cycle(("12px,7px", "3px,5px")))
    result = []
    for beneath, (each, dash) in enumerate(zip(curves, dashes, strict=False)):
        width = 1.8 + step * (len(curves) - 1 - beneath)
        line = each["line"] | {"width": width, "dash": dash}
        result.append(each | {"line": line, "marker": {"size": 4 + 1.5 * width}})
    return result


def with_choices(first: Json, choices: dict[str, Sequence[Json]]) -> Json:
    """`first`, with a menu of named sets of traces to show in it."""
    return first | {"choices": [{"name": name, "data": data} for name, data in choices.items()]}


def field(items: Iterable[Any], name: str) -> list[Any]:
    return [getattr(item, name) for item in items]


def largest(weights: Sequence[float], most: int = MOST_LABELS) -> list[int]:
    """All places in their order if there are at most `most`, else the weightiest first."""
    places = list(range(len(weights)))
    if len(places) <= most:
        return places
    return sorted(places, key=lambda place: -weights[place])[:most]


def share_note(shown: int, total: int, which: str) -> str:
    return f" Shown: the {shown:,} {which} of {total:,}." if shown < total else ""
