"""Plants grouped into portfolios, and portfolios dissolved into their plants."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from flexclear.formats._imported import Log, quoted
from flexclear.formats._uncertainty.bids import MEMBERS_SHARE, merged_bids, shared_bids
from flexclear.formats._unchecked import bands_mw, remove_items, resource_ids
from flexclear.v1.bids_pb2 import FlexibilityBid
from flexclear.v1.case_pb2 import Case, Portfolio, Ver
from flexclear.v1.request_pb2 import ClearRequest

T = TypeVar("T")

DEFAULT_CORRELATION = 0.3
_FLAG = "--portfolios"


def members_of(case: Case, log: Log) -> dict[str, list[Ver]]:
    vers = {ver.id: ver for ver in case.vers}
    for portfolio in case.portfolios:
        unknown = [ver_id for ver_id in portfolio.ver_ids if ver_id not in vers]
        if unknown or not portfolio.ver_ids:
            cause = f"has the unknown member {quoted(unknown[0])}" if unknown else "has no member"
            log.refuse("case.portfolios", f"portfolio {quoted(portfolio.id)} {cause}")
    return {each.id: [vers[ver_id] for ver_id in each.ver_ids] for each in case.portfolios}


def dissolve(request: ClearRequest, log: Log) -> None:
    bids = {bid.ver_id: bid for bid in request.bids.flexibility_bids}
    members = members_of(request.case, log)
    shared = [
        each
        for portfolio_id, vers in members.items()
        if portfolio_id in bids
        for each in shared_bids(bids[portfolio_id], vers, bids, log)
    ]
    _replace_bids(request, {*members, *(bid.ver_id for bid in shared)}, shared, log)
    remove_items(request.case.portfolios, "case.portfolios", lambda _: True, log)
    log.note_each("Dissolved portfolios, and shared their bids among the members", list(members))


def add_portfolios(case: Case, log: Log) -> None:
    """Group the plants as the options say. The portfolios have no bounds or bids yet."""
    from flexclear.formats._uncertainty.network import Network

    by = log.options.portfolios
    if not case.vers:
        log.refuse(_FLAG, "has no effect: the case has no VER; add some, or leave it out")
    network, buses = Network(case, _FLAG, log), [ver.bus for ver in case.vers]
    if isinstance(by, Mapping):
        names, how = _named_groups(case, by, log), "as given"
    elif column := log.options.portfolio_column:
        names, how = _column(case, column, log), f"by {column}"
    else:
        count = math.isqrt(len(case.vers)) if by == "auto" else int(by or 1)
        names, how = _numbered(network.close_groups(buses, count)), "by electrical closeness"
    taken = resource_ids(case)
    ver_ids = [ver.id for ver in case.vers]
    for name, members in by_island(names, network.islands(buses), ver_ids).items():
        while name in taken:
            name += "+"
        taken.add(name)
        case.portfolios.add(id=name, ver_ids=members)
    sizes = [f"{each.id} ({len(each.ver_ids)})" for each in case.portfolios]
    log.note_each(f"Grouped the plants {how} into portfolios", sizes)
    alone = [ver_id for ver_id, name in zip(ver_ids, names, strict=True) if not name]
    log.note_each("These plants are in no portfolio", alone)


def by_island(
    names: Sequence[str], islands: Sequence[int], items: Sequence[T]
) -> dict[str, list[T]]:
    """The items of each name, leaving out those that have none.

    A group may not span islands, so its parts in further islands are numbered, as in `North/2`.
    """
    parts: dict[str, dict[int, list[T]]] = defaultdict(lambda: defaultdict(list))
    for name, island, item in zip(names, islands, items, strict=True):
        if name:
            parts[name][island].append(item)
    return {
        name if number == 1 else f"{name}/{number}": part
        for name, own in parts.items()
        for number, part in enumerate(sorted(own.values(), key=len, reverse=True), 1)
    }


def _numbered(groups: list[int]) -> list[str]:
    """P1, P2 and so on. A plant that is close to no other stays on its own."""
    shared = [group for group in dict.fromkeys(groups) if groups.count(group) > 1]
    names = {group: f"P{number}" for number, group in enumerate(shared, 1)}
    return [names.get(group, "") for group in groups]


def _named_groups(case: Case, groups: Mapping[str, Sequence[str]], log: Log) -> list[str]:
    names = dict.fromkeys((ver.id for ver in case.vers), "")
    for name, members in groups.items():
        for ver_id in members:
            if ver_id not in names:
                log.fault(_FLAG, f"{quoted(name)} has the unknown member {quoted(ver_id)}")
            elif names[ver_id]:
                log.fault(_FLAG, f"{quoted(ver_id)} is in {quoted(names[ver_id])} already")
            else:
                names[ver_id] = str(name)
    log.check()
    return list(names.values())


def _column(case: Case, column: str, log: Log) -> list[str]:
    if log.ver_groups:
        return [log.ver_groups.get(ver.id, "") for ver in case.vers]
    areas = {bus.id: bus.area for bus in case.buses}
    if column.lower() != "area" or not any(areas.values()):
        log.refuse(
            _FLAG,
            f"no table of plants has a column {quoted(column)}; give such a table with --vers, "
            "or give a number, auto, none, or area if the buses have areas",
        )
    return [areas[ver.bus] and f"area {areas[ver.bus]}" for ver in case.vers]


def merge_bids(request: ClearRequest, log: Log) -> None:
    """Each portfolio that has no bid gets one from its members."""
    bids = {bid.ver_id: bid for bid in request.bids.flexibility_bids}
    merged, moved = [], set()
    for portfolio_id, vers in members_of(request.case, log).items():
        if portfolio_id not in bids and (bidders := {ver.id for ver in vers} & bids.keys()):
            merged += merged_bids(portfolio_id, vers, bids, log)
            moved |= bidders
    _replace_bids(request, moved, merged, log)
    if merged:
        log.note(
            "Turned the members' flexibility bids into their portfolio's. Where there are several, "
            f"each keeps {MEMBERS_SHARE:.0%} of its bid, for room on lines."
        )


def _replace_bids(
    request: ClearRequest, old_ids: set[str], new: list[FlexibilityBid], log: Log
) -> None:
    bids = request.bids.flexibility_bids
    remove_items(bids, "bids.flexibility_bids", lambda bid: bid.ver_id in old_ids, log)
    bids.extend(new)


def bound_by_correlation(case: Case, portfolios: Iterable[Portfolio], log: Log) -> None:
    """Distances d from the forecasts add up as standard deviations do: √((1−ρ)·Σd² + ρ·(Σd)²)."""
    given = log.options.correlation
    correlation = DEFAULT_CORRELATION if given is None else given
    portfolios = list(portfolios)
    members = members_of(case, log) if portfolios else {}
    for portfolio in portfolios:
        log.use("correlation")
        lower_mw, forecast_mw, upper_mw = bands_mw(members[portfolio.id], _FLAG, log)
        for name, sign, own_mw in (("lower_mw", -1, lower_mw), ("upper_mw", 1, upper_mw)):
            apart_mw = abs(own_mw - forecast_mw)
            variance = (1 - correlation) * (apart_mw**2).sum(axis=0)
            variance += correlation * apart_mw.sum(axis=0) ** 2
            bound_mw = forecast_mw.sum(axis=0) + sign * np.sqrt(variance)
            getattr(portfolio, name)[:] = np.maximum(bound_mw, 0).tolist()
    log.note_each(
        f"Assumed a correlation of {correlation:g} between members' errors (see --correlation and "
        "--history) for the bounds of portfolios",
        [portfolio.id for portfolio in portfolios],
    )
