"""The tables and plots of `compare` and `sweep`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from flexclear.studies import Study
from flexclear_server.report import plots
from flexclear_server.report.listing import Listing, status_word
from flexclear_server.report.page import Json, page_html, section
from flexclear_server.report.plots import BLUE, INK, ORANGE, POLICY_COLORS, curve

_COMPARED = {
    "objective": "objective, $",
    "energy_cost": "energy cost on schedule, $",
    "expected_cost": "expected energy cost, $",
    "scheduled_mw": "VER schedule, MW",
    "down_mw": "range down, MW",
    "up_mw": "range up, MW",
    "expected_curtailed_mwh": "expected curtailment, MWh",
    "expected_shortfall_mwh": "expected shortfall, MWh",
    "load_payment": "loads pay for energy, $",
    "flexibility_payment": "VERs pay for ranges, $",
}
_SWEPT = {
    "objective": "objective\n$",
    "energy_cost": "energy cost\n$",
    "scheduled_mw": "VERs\nMW",
    "down_mw": "down\nMW",
    "up_mw": "up\nMW",
}
_PER_VER = {
    "scheduled_mw": "schedule\nMW",
    "down_mw": "down\nMW",
    "up_mw": "up\nMW",
    "down_price": "down price\n$/MW",
    "up_price": "up price\n$/MW",
}
_HORIZON = "Money and MWh are over the horizon, and MW are means over its periods."
_MOST_VERS = 100


def side_by_side(title: str, totals: pd.DataFrame, names: Mapping[str, str], note: str) -> Listing:
    """A column for each policy, and a row for each of the named columns of `totals`."""
    header = ["", *(policy.replace("-", "\n") for policy in totals["policy"])]
    rows = [[name, *totals[column].tolist()] for column, name in names.items()]
    return Listing(title, header, rows, note)


def policy_bars(title: str, unit: str, totals: pd.DataFrame, column: str) -> Json | None:
    names = totals["policy"].tolist()
    colors = [POLICY_COLORS[name] for name in names]
    trace = plots.bars(unit, totals[column], colors, texttemplate="%{y:,.1f}", cliponaxis=False)
    return plots.by_item(title, unit, names, [trace | {"textposition": "outside"}])


def comparison_listings(study: Study, samples: int) -> list[Listing]:
    note = (
        f"{_HORIZON} The objective counts bids for range; energy costs do not, and put no price on "
        f"shortfall. Expected figures are means of {samples:,} draws a period, the same for every "
        "policy: each VER independent of the others, from a triangle between its bounds that "
        "peaks at its forecast. Dispatch only has no range, so it curtails all output above its "
        "schedule and counts all below as shortfall."
    )
    totals = study.totals.assign(status=study.totals["status"].map(status_word))
    listing = side_by_side("Policies", totals, {"status": "status"} | _COMPARED, note)
    return [listing, _troubles(study, "policy", study.totals["policy"].tolist())]


def comparison_page(name: str, study: Study, listings: Sequence[Listing]) -> str:
    totals = study.totals
    widths = [
        plots.bars("down", totals["down_mw"], ORANGE),
        plots.bars("up", totals["up_mw"], BLUE),
    ]
    figures = [
        policy_bars("Expected energy cost", "$", totals, "expected_cost"),
        plots.by_item("Ranges of all VERs", "MW", totals["policy"].tolist(), widths),
        policy_bars("Expected curtailment", "MWh", totals, "expected_curtailed_mwh"),
        policy_bars("Expected shortfall", "MWh", totals, "expected_shortfall_mwh"),
    ]
    return _page(name, "policies compared", figures, listings)


def with_vers(study: Study, ver_ids: Sequence[str]) -> pd.DataFrame:
    """The totals, with a column such as `up_mw:VER1` for each figure of these VERs."""
    columns = {
        f"{name}:{ver}": _of_ver(study, ver)[name].to_numpy()
        for ver in ver_ids
        for name in _PER_VER
    }
    return study.totals.assign(**columns)


def sweep_listings(study: Study, label: str, ver_ids: Sequence[str]) -> list[Listing]:
    totals = study.totals
    values = [f"{value:.10g}" for value in totals.iloc[:, 0]]

    def rows(frame: pd.DataFrame, columns: Mapping[str, str]) -> list[list[Any]]:
        cells = frame[list(columns)].astype(float).to_numpy().tolist()
        return [[value, *row] for value, row in zip(values, cells, strict=True)]

    statuses = totals["status"].map(status_word)
    main = [[*row, status] for row, status in zip(rows(totals, _SWEPT), statuses, strict=True)]
    return [
        Listing("Sweep", [label, *_SWEPT.values(), "status"], main, _HORIZON),
        *(
            Listing(f"VER {ver}", [label, *_PER_VER.values()], rows(_of_ver(study, ver), _PER_VER))
            for ver in ver_ids
        ),
        _troubles(study, label, values),
    ]


def sweep_page(
    name: str, study: Study, label: str, ver_ids: Sequence[str], listings: Sequence[Listing]
) -> str:
    totals, x = study.totals, study.totals.iloc[:, 0].tolist()
    layout: Json = {
        "xaxis": {"title": {"text": label.replace("\n", ", ")}},
        "hovermode": "x unified",
    }
    widest = study.vers.groupby("id", sort=False)["up_mw"].max().astype(float).nlargest(_MOST_VERS)
    vers = {ver: _of_ver(study, ver) for ver in dict.fromkeys([*ver_ids, *widest.index])}

    def both_ways(frame: pd.DataFrame, what: str) -> list[Json]:
        ways = (("down", ORANGE), ("up", BLUE))
        return [curve(way, x, frame[f"{way}_{what}"], color) for way, color in ways]

    def by_ver(title: str, unit: str, what: str) -> Json | None:
        choices: dict[str, Sequence[Json]] = {v: both_ways(f, what) for v, f in vers.items()}
        return (
            plots.with_choices(plots.figure(title, unit, [], **layout), choices) if vers else None
        )

    costs = [
        curve("objective", x, totals["objective"], INK),
        curve("energy cost", x, totals["energy_cost"], plots.GREEN),
    ]
    figures = [
        plots.figure("Cost", "$", costs, **layout),
        plots.figure("Ranges of all VERs", "MW", both_ways(totals, "mw"), **layout),
        by_ver("One VER's range", "MW", "mw"),
        by_ver("One VER's range prices", "$/MW an hour", "price"),
    ]
    return _page(name, f"sweep of {label.split()[0]}", figures, listings)


def _of_ver(study: Study, ver_id: str) -> pd.DataFrame:
    """A row for each of the study's clearings, empty where that has no awards."""
    key = study.totals.columns[0]
    own = study.vers[study.vers["id"] == ver_id].drop_duplicates(key).set_index(key)
    return own.reindex(study.totals[key])[list(_PER_VER)].astype(float)


def _troubles(study: Study, label: str, names: Sequence[str]) -> Listing:
    results = zip(names, study.totals["status"], study.totals["message"], strict=True)
    rows = [[name, message] for name, status, message in results if status != "STATUS_OPTIMAL"]
    return Listing("Not optimal", [label, "why"], rows)


def _page(name: str, kind: str, figures: Sequence[Json | None], listings: Sequence[Listing]) -> str:
    title = f"{name}: {kind}" if name else kind.capitalize()
    return page_html(
        title, sections=[section("Plots", figures), section("In numbers", (), listings)]
    )
