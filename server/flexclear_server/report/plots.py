"""Plotly figures as plain data, in one style."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

from flexclear_server.report.page import Json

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
POLICY_COLORS = {
    "dispatch-only": GREY,
    "fixed-participation": ORANGE,
    "surrogate": BLUE,
    "lifted": GREEN,
}
MOST_LABELS = 40
_LABEL_LENGTH = 20


def label(text: str) -> str:
    """Plotly reads tags and entities in every text, and %{…} in some."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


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


def axis(ids: Sequence[str]) -> Json:
    """Places by number, since Plotly would take an id such as 1-4 for a date."""
    if len(ids) > MOST_LABELS:
        return {"tickvals": [], "showgrid": False, "zeroline": False}
    short = (n if len(n) <= _LABEL_LENGTH else n[: _LABEL_LENGTH - 1] + "…" for n in ids)
    ticks = {"tickvals": list(range(len(ids))), "ticktext": [label(name) for name in short]}
    return ticks | {"showgrid": False, "zeroline": False}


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
    size = (9 if len(y) <= MOST_LABELS else 4) * (1.6 if symbol.endswith("open") else 1)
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


def level(y: float) -> list[Json]:
    """The shapes that draw a limit across a figure."""
    line = {"color": RED, "width": 1, "dash": "dash"}
    return [{"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": y, "y1": y, "line": line}]


def with_choices(first: Json, choices: dict[str, Sequence[Json]]) -> Json:
    """`first`, with a menu of named sets of traces to show in it."""
    return first | {"choices": [{"name": name, "data": data} for name, data in choices.items()]}


def field(items: Iterable[Any], name: str) -> list[Any]:
    return [getattr(item, name) for item in items]


def largest(weights: Sequence[float], most: int) -> list[int]:
    """All places in their order if they are few enough to label, else the weightiest first."""
    places = list(range(len(weights)))
    if len(places) <= min(most, MOST_LABELS):
        return places
    return sorted(places, key=lambda place: -weights[place])[:most]


def share_note(shown: int, total: int, which: str) -> str:
    return f" Shown: the {shown:,} {which} of {total:,}." if shown < total else ""
