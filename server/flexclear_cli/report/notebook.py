"""The report and its figures, as `flexclear.Result` offers them."""

import textwrap
from collections.abc import Sequence

from plotly.graph_objects import Figure

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period
from flexclear_cli.report import horizon_plots, period_plots, plots
from flexclear_cli.report.bus_layout import bus_layout
from flexclear_cli.report.clearing_page import clearing_page
from flexclear_cli.report.network_map import mapped_flows, network_figure

__all__ = ["clearing_page", "figure"]

# A page has the title and the note outside the figure, which in a notebook needs room for them.
_TITLE_PX, _NOTE_LINE_PX = 52, 15
_NOTE_WIDTH = 100


def figure(name: str, case: Case, periods: Sequence[Period], period: int | None) -> Figure:
    """The figure of one period, or without one of the whole horizon."""
    chosen = periods[period or 0]
    drawn: plots.Json | None
    if name == "network":
        drawn = network_figure(case, chosen, bus_layout(case), mapped_flows(case, chosen))
    elif period is None and len(periods) > 1:
        drawn = horizon_plots.FIGURES[name](case, periods)
    else:
        drawn = period_plots.FIGURES[name](case, chosen)
    if drawn is None:
        raise InvalidInputError([Fault("case", f"has no {name} to plot")])
    choices = drawn.get("choices", [drawn])
    title = drawn["title"] + (f": {choices[0]['name']}" if "choices" in drawn else "")
    note = [plots.label(line) for line in textwrap.wrap(drawn["note"].strip(), _NOTE_WIDTH)]
    head_px = _TITLE_PX + _NOTE_LINE_PX * len(note)
    head = {"text": plots.label(title), "x": 0, "y": 1, "pad": {"l": 8, "t": 22}}
    head["subtitle"] = {"text": "<br>".join(note), "font": {"size": 11, "color": plots.GREY}}
    layout = drawn["layout"] | {
        "template": plots.TEMPLATE,
        "title": head,
        "height": drawn.get("height", 340) + head_px,
        "margin": drawn["layout"].get("margin", {}) | {"t": 28 + head_px},
    }
    return Figure(choices[0]["data"], layout)
