"""The tables and plots of `compare` and `sweep`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from flexclear._explain.words import amount, listed, qualified_status
from flexclear.studies import Study
from flexclear.studies._policies import PLANTS_ALONE
from flexclear_cli.report import plots
from flexclear_cli.report.listing import Listing
from flexclear_cli.report.page import page_html, section
from flexclear_cli.report.plots import BLUE, INK, ORANGE, Json, curve

_COMPARED = {
    "objective": "objective, $",
    "energy_cost": "energy cost on schedule, $",
    "expected_cost": "expected energy cost, $",
    "scheduled_mw": "VER schedule, MW",
    "down_mw": "range down, MW",
    "up_mw": "range up, MW",
    "reserve_up_mw": "reserve up, MW",
    "reserve_down_mw": "reserve down, MW",
    "reserve_cost": "reserve offers, $",
    "secure_percent": "secure answers, %",
    "expected_curtailed_mwh": "expected curtailment, MWh",
    "expected_shortfall_mwh": "expected shortfall, MWh",
    "expected_beyond_band_mwh": "expected beyond bands, MWh",
    "expected_moved_mwh": "expected moves, MWh",
    "load_payment": "loads pay for energy, $",
    "flexibility_payment": "VERs pay for ranges, $",
    "band_payment": "zones pay for bands, $",
}
# Most markets have no load zone or reserve offer, so these are shown only where they are not 0.
_RARE = ("reserve_cost", "expected_beyond_band_mwh", "beyond_band_mwh", "band_payment")
_SWEPT = {
    "objective": "objective\n$",
    "energy_cost": "energy cost\n$",
    "scheduled_mw": "VERs\nMW",
    "down_mw": "down\nMW",
    "up_mw": "up\nMW",
    "reserve_up_mw": "reserve up\nMW",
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
_WAYS = (("down", ORANGE), ("up", BLUE))


def side_by_side(title: str, totals: pd.DataFrame, names: Mapping[str, str], note: str) -> Listing:
    """A column for each policy, and a row for each of the named columns of `totals`."""
    header = ["", *(policy.replace("-", "\n") for policy in totals["policy"])]
    rows = [
        [name, *totals[column].tolist()]
        for column, name in names.items()
        if column not in _RARE or totals[column].any()
    ]
    return Listing(title, header, rows, note)


def policy_bars(title: str, unit: str, totals: pd.DataFrame, column: str) -> Json | None:
    names = totals["policy"].tolist()
    return plots.by_item(title, unit, names, [_labelled_bars(unit, names, totals[column], ",.1f")])


def policy_differences(title: str, unit: str, totals: pd.DataFrame, column: str) -> Json | None:
    """Each policy less one that a menu chooses, since whole costs would all look alike."""
    names, values = totals["policy"].tolist(), totals[column].astype(float)
    choices: dict[str, Sequence[Json]] = {
        f"less {name}": [_labelled_bars(unit, names, values - base, "+,.2f")]
        for name, base in zip(names, values, strict=True)
        if not pd.isna(base)
    }
    figure = plots.by_item(title, f"difference, {unit}", names, [])
    return plots.with_choices(figure, choices) if figure and choices else None


def _labelled_bars(unit: str, names: Sequence[str], values: Iterable[float], digits: str) -> Json:
    style = {"texttemplate": f"%{{y:{digits}}}", "textposition": "outside", "cliponaxis": False}
    hover = [plots.label(name) for name in names]
    return plots.bars(unit, values, plots.policy_colors(names), hovertext=hover, **style)


def comparison_listings(study: Study, samples: int) -> list[Listing]:
    note = (
        f"{_HORIZON} The objective counts bids for range; energy costs do not, and put no price on "
        f"shortfall. Expected figures are means of {samples:,} draws a period, the same for every "
        "policy: each VER independent of the others, from a triangle between its bounds that "
        "peaks at its forecast. Dispatch only has no range, so it curtails all output above its "
        "schedule and counts all below as shortfall."
    )
    if len(study.load_zones):
        note += " Each zone's demand is drawn likewise, within its band."
    if len(study.portfolios):
        note += (
            " A portfolio's members are instead correlated or narrowed as its bounds imply, and "
            "its range stands for theirs. Plants alone is the surrogate policy without portfolios."
        )
    totals = study.totals.assign(status=_statuses(study.totals))
    listing = side_by_side("Policies", totals, {"status": "status"} | _COMPARED, note)
    return [listing, _troubles(study, "policy", study.totals["policy"].tolist())]


def comparison_page(
    name: str, study: Study, listings: Sequence[Listing], notes: Sequence[str] = ()
) -> str:
    totals = study.totals

    def both_ways(title: str, prefix: str) -> Json | None:
        traces = [plots.bars(way, totals[f"{prefix}{way}_mw"], color) for way, color in _WAYS]
        return plots.by_item(title, "MW", totals["policy"].tolist(), traces)

    figures = [
        policy_differences("Energy cost on schedule", "$", totals, "energy_cost"),
        policy_differences("Expected energy cost", "$", totals, "expected_cost"),
        policy_differences("Objective, with the bids for range", "$", totals, "objective"),
        both_ways("Ranges of all VERs", ""),
        both_ways("Reserve that units hold", "reserve_"),
        policy_bars("Secure answers", "% of draws", totals, "secure_percent"),
        policy_bars("Expected curtailment", "MWh", totals, "expected_curtailed_mwh"),
        policy_bars("Expected shortfall", "MWh", totals, "expected_shortfall_mwh"),
        policy_bars("Expected moves of units", "MWh", totals, "expected_moved_mwh"),
    ]
    return _page(name, "policies compared", figures, listings, notes, list(_compared(totals)))


def _compared(totals: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """The comparison's finding, against the first policy that cleared."""
    cleared = totals.dropna(subset="energy_cost").to_dict("records")
    if cleared:
        base, *others = cleared
        text = (
            f"On schedule, energy costs {amount(base['energy_cost'], '$')} under {base['policy']}."
        )
        more = [
            f"{row['energy_cost'] - base['energy_cost']:+z,.2f} $ under {row['policy']}"
            for row in others
        ]
        yield "cost", text + (f" The difference is {listed(more, None)}." if more else "")
        widths = [
            f"{amount(row['down_mw'] + row['up_mw'], 'MW')} under {row['policy']}"
            for row in cleared
        ]
        yield "flexibility", f"Down and up together, the ranges span {listed(widths, None)}."
    rows = {row["policy"]: row for row in cleared}
    if (grouped := rows.get("surrogate")) and (alone := rows.get(PLANTS_ALONE)):

        def both(column: str, unit: str) -> str:
            return f"{amount(grouped[column], unit)} against {amount(alone[column], unit)}"

        text = (
            f"Portfolios need an upward reserve of {both('reserve_up_mw', 'MW')} for plants alone. "
            f"Expected curtailment is {both('expected_curtailed_mwh', 'MWh')}, and "
            f"{grouped['secure_percent']:.1f}% against {alone['secure_percent']:.1f}% "
            "of answers are secure. Portfolios change the expected energy cost by "
            f"{grouped['expected_cost'] - alone['expected_cost']:+z,.2f} $."
        )
        yield "portfolios", text
    if failed := totals["policy"][totals["energy_cost"].isna()].tolist():
        yield "not cleared", f"The market did not clear under {listed(failed, None)}."


def with_vers(study: Study, ver_ids: Sequence[str]) -> pd.DataFrame:
    """The totals, with a column such as `up_mw:VER1` for each figure of these VERs or groups."""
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

    statuses = _statuses(totals)
    main = [[*row, status] for row, status in zip(rows(totals, _SWEPT), statuses, strict=True)]
    return [
        Listing("Sweep", [label, *_SWEPT.values(), "status"], main, _HORIZON),
        *(
            Listing(
                f"{_awards(study, ver)[0]} {ver}",
                [label, *_PER_VER.values()],
                rows(_of_ver(study, ver), _PER_VER),
            )
            for ver in ver_ids
        ),
        _troubles(study, label, values),
    ]


def sweep_page(
    name: str,
    study: Study,
    label: str,
    ver_ids: Sequence[str],
    listings: Sequence[Listing],
    notes: Sequence[str] = (),
) -> str:
    totals, x = study.totals, study.totals.iloc[:, 0].tolist()
    layout: Json = {
        "xaxis": {"title": {"text": label.replace("\n", ", ")}},
        "hovermode": "x unified",
    }
    widest = study.vers.groupby("id", sort=False)["up_mw"].max().astype(float).nlargest(_MOST_VERS)
    groups = [*study.portfolios["id"].unique(), *study.load_zones["id"].unique()]
    vers = {ver: _of_ver(study, ver) for ver in dict.fromkeys([*ver_ids, *groups, *widest.index])}
    one = "One VER's or group's" if groups else "One VER's"

    def both_ways(frame: pd.DataFrame, what: str, prefix: str = "") -> list[Json]:
        curves = [curve(way, x, frame[f"{prefix}{way}_{what}"], color) for way, color in _WAYS]
        return plots.layered(curves)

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
        plots.figure("Cost", "$", plots.layered(costs), **layout),
        plots.figure("Ranges of all VERs", "MW", both_ways(totals, "mw"), **layout),
        plots.figure(
            "Reserve that units hold", "MW", both_ways(totals, "mw", "reserve_"), **layout
        ),
        by_ver(f"{one} range", "MW", "mw"),
        by_ver(f"{one} range prices", "$/MW an hour", "price"),
    ]
    return _page(name, f"sweep of {label.split()[0]}", figures, listings, notes)


def _awards(study: Study, item_id: str) -> tuple[str, pd.DataFrame]:
    """What kind of item has this id, and its rows. A zone's demand stands for a schedule."""
    zones = study.load_zones.rename(columns={"demand_mw": "scheduled_mw"})
    for kind, frame in (("VER", study.vers), ("Portfolio", study.portfolios), ("Zone", zones)):
        if len(own := frame[frame["id"] == item_id]):
            return kind, own
    return "VER", study.vers[:0]


def _of_ver(study: Study, ver_id: str) -> pd.DataFrame:
    """A row for each of the study's clearings, empty where that has no awards."""
    key = study.totals.columns[0]
    own = _awards(study, ver_id)[1].drop_duplicates(key).set_index(key)
    return own.reindex(study.totals[key])[list(_PER_VER)].astype(float)


def _statuses(totals: pd.DataFrame) -> list[str]:
    return list(map(qualified_status, totals["status"], totals["secure"]))


def _troubles(study: Study, label: str, names: Sequence[str]) -> Listing:
    results = zip(names, _statuses(study.totals), study.totals["message"], strict=True)
    rows = [[name, message] for name, status, message in results if status != "optimal"]
    return Listing("Not optimal, or not secure", [label, "why"], rows)


def _page(
    name: str,
    kind: str,
    figures: Sequence[Json | None],
    listings: Sequence[Listing],
    notes: Sequence[str],
    findings: Sequence[tuple[str, str]] = (),
) -> str:
    title = f"{name}: {kind}" if name else kind.capitalize()
    sections = [section("Plots", figures), section("In numbers", (), listings)]
    return page_html(title, findings=findings, notes=list(notes), sections=sections)
