"""The report on one clearing."""

from collections.abc import Iterator, Sequence

import numpy as np

from flexclear._explain.findings import findings, is_invented
from flexclear._explain.words import is_secure, verdict
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing, Period
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_cli.report import summary
from flexclear_cli.report.bus_layout import bus_layout
from flexclear_cli.report.details import period_listings
from flexclear_cli.report.horizon_plots import horizon_figures
from flexclear_cli.report.page import packed, page_html, section
from flexclear_cli.report.period_plots import period_figures
from flexclear_cli.report.plots import Json
from flexclear_cli.report.shift_factors import ShiftFactors
from flexclear_cli.report.sliders import slider_data

# Rows of tables in all detailed periods together. It keeps a file to some tens of MB.
_MOST_ITEMS = 400_000


def clearing_page(
    request: ClearRequest, clearing: Clearing, first_period: int = 0, notes: Sequence[str] = ()
) -> str:
    """`first_period` is the one that the page opens on, and `notes` are those of the import."""
    case, count = request.case, len(clearing.periods)
    facts = list(summary.facts(clearing))
    detailed = _detailed_periods(case, count, first_period)
    if len(detailed) < count:
        choice = f"{len(detailed):,} periods of {count:,}, to keep the file small"
        facts.append(("in detail", f"{choice}. --period N adds another."))
    figures = horizon_figures(case, clearing.periods) if count > 1 else []
    overview = "The whole horizon" if count > 1 else "Overview"
    return page_html(
        case.name or "Clearing",
        verdict=verdict(clearing),
        secure=is_secure(clearing),
        warnings=list(clearing.warnings),
        findings=findings(request, clearing, notes),
        notes=[note for note in notes if not is_invented(note)],
        facts=facts,
        periods=list(_periods(request, [clearing.periods[index] for index in detailed])),
        firstPeriod=first_period,
        sections=[section(overview, figures, summary.horizon_listings(case, clearing))],
    )


def _detailed_periods(case: Case, count: int, wanted: int) -> list[int]:
    if not count:
        return []
    items = 2 * (len(case.buses) + len(case.lines)) + len(case.loads)
    items += 3 * (len(case.generators) + len(case.storage))
    # Each slider adds its rows of the gain, and its response on each line of the map.
    items += (20 + min(len(case.lines), 300) // 2) * (len(case.vers) + len(case.load_zones))
    spread = np.linspace(0, count - 1, min(count, max(1, _MOST_ITEMS // items)))
    return sorted({wanted, *spread.round().astype(int).tolist()})


def _periods(request: ClearRequest, periods: Sequence[Period]) -> Iterator[Json]:
    if not periods:
        return
    case, factors, layout = request.case, ShiftFactors(request), bus_layout(request.case)
    for period in periods:
        name = f"{period.index}"
        if period.policy.HasField("start_time"):
            name += f", {period.policy.start_time.ToDatetime():%Y-%m-%d %H:%M} UTC"
        if period.relaxations:
            name += ", relaxed"
        content = {
            "sliders": slider_data(case, period, factors, layout),
            "plots": section("Awards and prices", period_figures(case, period)),
            "tables": section("In numbers", (), period_listings(case, period, full=True)),
        }
        # Packed on its own, so that a browser unpacks only the period that it shows.
        yield {"index": period.index, "name": name, "packed": packed(content)}
