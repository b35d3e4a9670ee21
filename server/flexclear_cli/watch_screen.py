"""What `flexclear watch` says and draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from rich.columns import Columns
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from flexclear import Controller, Policy, Redispatch
from flexclear_cli.inputs import _printable
from flexclear_cli.telemetry import Sample

_STALE_SECONDS = 3
_LINES_BESIDE_ROWS = 11
_MOST_NAMED = 5
# Less than this prints as zero.
_VISIBLE_MW = 0.0005


def answer_to(sample: Sample, controller: Controller) -> Redispatch:
    """The controller must have a policy."""
    policy = controller.policy
    assert policy
    available_mw, demand_mw = sample.split(policy)
    return controller.redispatch(available_mw, zone_demand_mw=demand_mw)


def state(controller: Controller) -> tuple[str, str]:
    """The market's state in words, and a colour for it."""
    if (policy := controller.policy) is None:
        cause = f": {controller.error}" if controller.error else ""
        return _printable(f"waiting for a policy{cause}"), "yellow"
    answer = controller.redispatch({})
    verdict = ", ".join(_policy_flags(answer))
    until = f" until {policy.end_time:%Y-%m-%d %H:%M:%S} UTC" if policy.end_time else ""
    text = f"clearing {answer.clearing_id}, period {answer.period}{until}: {verdict or 'secure'}"
    return text, "bold red" if verdict else "green"


def set_points_line(sample: Sample, answer: Redispatch) -> str:
    """The verdict, then each unit's set point and what is accepted of each VER."""
    names, mws = answer.generator_ids + answer.ver_ids, [*answer.generator_mw, *answer.accepted_mw]
    set_points = " ".join(f"{name}={mw:z.3f}" for name, mw in zip(names, mws, strict=True))
    return f"{_verdict(sample, answer)} | {_printable(set_points)}"


def screen(
    controller: Controller, sample: Sample | None, age_seconds: float, height: int
) -> RenderableType:
    policy, headline = controller.policy, Text(*state(controller))
    if policy is None:
        return headline
    lines = [
        Text(_printable(f"Market {policy.market_id}"), "bold"),
        headline,
        Text(f"confirmed {controller.stale_seconds:.0f} s ago", "dim"),
    ]
    # The last sample is answered anew each time, as the policy may have changed or expired.
    answer = answer_to(sample, controller) if sample else None
    if sample and answer:
        lines.append(Text(_verdict(sample, answer), "green" if answer.secure else "bold red"))
        notes = [f"received {age_seconds:.0f} s ago", *map(str, sample.faults[:1])]
        lines.append(Text(_printable("; ".join(notes)), "dim"))
    rows = max(height - _LINES_BESIDE_ROWS, 3)
    tables = _tables(policy, sample, answer, rows)
    return Group(*lines, Text(), Columns(tables, padding=(1, 3)))


def _policy_flags(answer: Redispatch) -> list[str]:
    flags = {
        "RELAXED: it passes limits": answer.relaxed,
        "EXPIRED or withdrawn": answer.expired,
        "NOT BEGUN": answer.early,
        "STALE: no word from a server and its store": answer.stale_seconds > _STALE_SECONDS,
    }
    return [text for text, applies in flags.items() if applies]


def _verdict(sample: Sample, answer: Redispatch) -> str:
    place = f"line {sample.line}" + f" ({sample.time})" * bool(sample.time)

    def where(ids: Sequence[str], mw: Any) -> list[str]:
        return [ids[at] for at in np.flatnonzero(abs(mw) >= _VISIBLE_MW).tolist()]

    flags = ["secure" if answer.secure else "NOT SECURE", *_policy_flags(answer)]
    for flag, ids in (
        ("missing", answer.missing_ver_ids + answer.missing_zone_ids),
        ("unknown", answer.unknown_ver_ids + answer.unknown_zone_ids),
        ("below floor", where(answer.ver_ids, answer.shortfall_mw)),
        ("beyond band", where(answer.zone_ids, answer.beyond_band_mw)),
        ("curtailed", where(answer.ver_ids, answer.curtailed_mw)),
    ):
        if ids:
            more = f" and {len(ids) - _MOST_NAMED:,} more" * (len(ids) > _MOST_NAMED)
            flags.append(f"{flag} {', '.join(ids[:_MOST_NAMED])}{more}")
    if abs(float(answer.unbalanced_mw)) >= _VISIBLE_MW:
        flags.append(f"unbalanced {answer.unbalanced_mw:+.3f} MW")
    return _printable(f"{place}: {'; '.join(flags)}")


def _tables(
    policy: Policy, sample: Sample | None, answer: Redispatch | None, rows: int
) -> Iterator[Table]:
    vers = {"floor": policy.floor_mw, "schedule": policy.scheduled_mw, "ceiling": policy.ceiling_mw}
    units = {
        "lowest": policy.generator_mw - _largest_rise_mw(-policy.surrogate),
        "schedule": policy.generator_mw,
        "highest": policy.generator_mw + _largest_rise_mw(policy.surrogate),
    }
    zones = {
        "lowest": policy.zone_lowest_mw,
        "forecast": policy.zone_demand_mw,
        "highest": policy.zone_highest_mw,
    }
    # Among the sources, the portfolios stand just before the zones.
    end = len(policy.source_ids) - len(policy.zone_ids)
    grouped = slice(end - len(policy.portfolios), end)
    portfolios = {
        "floor": policy.source_floor_mw[grouped],
        "schedule": policy.source_scheduled_mw[grouped],
        "ceiling": policy.source_ceiling_mw[grouped],
    }
    if sample and answer:
        available_mw, demand_mw = sample.split(policy)
        accepted_mw = dict(zip(answer.ver_ids, answer.accepted_mw, strict=True))
        set_point_mw = dict(zip(answer.generator_ids, answer.generator_mw, strict=True))
        vers["available"] = _in_order(available_mw, policy.ver_ids)
        vers["accepted"] = _in_order(accepted_mw, policy.ver_ids)
        units["set point"] = _in_order(set_point_mw, policy.generator_ids)
        zones["measured"] = _in_order(demand_mw, policy.zone_ids)
        totals_mw = [_in_order(accepted_mw, ids).sum() for ids in policy.portfolios.values()]
        portfolios["accepted"] = np.array(totals_mw)
    for kind, ids, columns_mw in (
        ("VER", policy.ver_ids, vers),
        ("unit", policy.generator_ids, units),
        ("portfolio", tuple(policy.portfolios), portfolios),
        ("zone", policy.zone_ids, zones),
    ):
        if ids:
            # Portfolios and zones may need a second row of tables.
            shared = len(policy.portfolios) + len(policy.zone_ids) > 0
            yield _table(kind, ids, max(rows // 2 - 2, 3) if shared else rows, columns_mw)


def _in_order(mw: dict[str, float], ids: Sequence[str]) -> Any:
    return np.array([mw.get(name, np.nan) for name in ids])


def _largest_rise_mw(moves_mw: Any) -> Any:
    """Each unit's largest rise: a source is below its schedule or above it, never both."""
    sources = moves_mw.shape[1] // 2
    return moves_mw[:, :sources].maximum(moves_mw[:, sources:]).maximum(0).sum(axis=1)


def _table(kind: str, ids: tuple[str, ...], rows: int, columns_mw: dict[str, Any]) -> Table:
    def cell(mw: float) -> str:
        return f"{mw:z,.1f}" if np.isfinite(mw) else "missing"

    heads = (Column(name, justify="right") for name in columns_mw)
    table = Table(f"{kind}, MW", *heads, box=None, pad_edge=False)
    for row, name in enumerate(ids[:rows]):
        table.add_row(_printable(name), *(cell(mw[row]) for mw in columns_mw.values()))
    table.add_row(f"all {len(ids):,}", *(cell(mw.sum()) for mw in columns_mw.values()), style="dim")
    return table
