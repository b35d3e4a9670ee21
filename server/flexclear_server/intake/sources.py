"""VERs, portfolios and load zones: what makes them sound, and the table of sources."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from flexclear.v1.case_pb2 import Case
from flexclear_server.arrays import Floats, Ints
from flexclear_server.intake.bids import BidsById
from flexclear_server.intake.checks import Place
from flexclear_server.intake.fields import by_period, indices, positions
from flexclear_server.market.curves import NO_BID
from flexclear_server.market.grid import Grid
from flexclear_server.market.market import Loads, Vers
from flexclear_server.market.sources import Portfolio, Sources

# A bound that was summed elsewhere may miss the members' total by this much, as rounding.
_ROUNDING_MW = 1e-6


def check_ver(ver: Place, periods: int) -> None:
    lower_mw, forecast_mw, upper_mw = (
        ver.series(field, periods, 0) for field in ("lower_mw", "forecast_mw", "upper_mw")
    )
    ver.ordered(lower_mw=lower_mw, forecast_mw=forecast_mw)
    ver.ordered(forecast_mw=forecast_mw, upper_mw=upper_mw)


def check_portfolios(case: Place, resources: set[str], islands: Mapping[str, int]) -> None:
    periods, vers = max(1, case.message.periods), {ver.id: ver for ver in case.message.vers}
    buses, owners = {name: ver.bus for name, ver in vers.items()}, dict[str, str]()
    for portfolio in case.each("portfolios", "portfolio", taken=resources):
        members = _check_members(portfolio, "ver_ids", "VER", buses, islands, owners)
        total_mw = _total_mw([vers[name].forecast_mw for name in members], periods)
        for field, sign, side in (("lower_mw", 1, "above"), ("upper_mw", -1, "below")):
            bound_mw = portfolio.series(field, periods, 0)
            if not bound_mw or total_mw is None:
                continue
            if len(late := np.flatnonzero(sign * (bound_mw - total_mw) > _ROUNDING_MW)):
                t = late[0]
                problem = f"{bound_mw[t % len(bound_mw)]:g} is {side} the members' total forecast"
                portfolio.fault(field, f"{problem} of {total_mw[t]:g} MW in period {t}")


def check_zones(case: Place, bidding: set[str], islands: Mapping[str, int]) -> None:
    periods, loads = max(1, case.message.periods), {load.id: load for load in case.message.loads}
    buses, owners = {name: load.bus for name, load in loads.items()}, dict[str, str]()
    for zone in case.each("load_zones", "load zone"):
        members = _check_members(zone, "load_ids", "load", buses, islands, owners)
        for name in members:
            if name in bidding:
                zone.fault("load_ids", f"load {name!r} has a demand bid, so the market sets its MW")
        zone.series_or([0], "down_mw", periods, 0)
        zone.series_or([0], "up_mw", periods, 0)
        total_mw = _total_mw([loads[name].demand_mw for name in members], periods)
        if total_mw is not None and total_mw.min() <= 0:
            problem = f"its loads have no demand in period {total_mw.argmin()}"
            zone.fault("load_ids", f"{problem}, so nothing says where a deviation falls")


def _check_members(
    group: Place,
    field: str,
    noun: str,
    buses: Mapping[str, str],
    islands: Mapping[str, int],
    owners: dict[str, str],
) -> list[str]:
    """Returns the members if all are known. `owners` gains the group that each belongs to."""
    names = list(getattr(group.message, field))
    if not names:
        group.fault(field, f"must name at least one {noun}")
    group.all_known(field, noun, buses, names)
    group.distinct(field, noun, names)
    known = [name for name in dict.fromkeys(names) if name in buses]
    placed = [name for name in known if buses[name] in islands]
    for name in placed:
        if islands[buses[name]] != islands[buses[placed[0]]]:
            group.fault(field, f"{noun} {name!r} is in another island than {placed[0]!r}")
    for name in known:
        if owners.setdefault(name, group.owner) != group.owner:
            group.fault(field, f"{noun} {name!r} is already in {owners[name]}")
    return known if known == names else []


def _total_mw(series: Sequence[Sequence[float]], periods: int) -> Floats | None:
    """None if a series has the wrong length, which is reported where it stands."""
    if not series or any(len(values) not in (1, periods) for values in series):
        return None
    total_mw: Floats = by_period(series, periods).sum(axis=1)
    return total_mw


def read_sources(case: Case, grid: Grid, vers: Vers, loads: Loads, bids: BidsById) -> Sources:
    periods, zones = len(vers.forecast_mw), case.load_zones
    ver_index, load_index = positions(vers.ids), positions(loads.ids)
    members = [indices(ver_index, portfolio.ver_ids) for portfolio in case.portfolios]
    zone_loads = [indices(load_index, zone.load_ids) for zone in zones]
    member_vers = np.concatenate([indices(ver_index, []), *members])
    lone = np.setdiff1d(np.arange(len(vers.ids)), member_vers)
    portfolios = _portfolios(case, vers, members, len(lone))
    bidders = [vers.ids[n] for n in lone] + [portfolio.id for portfolio in case.portfolios]
    first_buses = [
        *vers.bus[lone],
        *(vers.bus[each[0]] for each in members),
        *(loads.bus[each[0]] for each in zone_loads),
    ]
    widest_mw = [
        vers.forecast_mw[:, lone],
        *(vers.forecast_mw[:, each].sum(axis=1) for each in members),
        by_period([zone.up_mw or [0.0] for zone in zones], periods),
        vers.upper_mw[:, lone],
        *(portfolio.upper_mw for portfolio in portfolios),
        by_period([zone.down_mw or [0.0] for zone in zones], periods),
    ]
    demand_mw = np.array([loads.demand_mw[:, each].sum(axis=1) for each in zone_loads])
    demand_mw = demand_mw.reshape(-1, periods).T

    def placement(t: int) -> sp.csc_array:
        buses, sources, shares = [vers.bus[lone]], [np.arange(len(lone))], [np.ones(len(lone))]
        for z, each in enumerate(zone_loads):
            buses.append(loads.bus[each])
            sources.append(np.full(len(each), len(bidders) + z))
            shares.append(loads.demand_mw[t, each] / demand_mw[t, z])
        places = np.concatenate(buses), np.concatenate(sources)
        return sp.csc_array((np.concatenate(shares), places), (len(grid.bus_ids), len(first_buses)))

    sides = bids.range_down, bids.range_up
    return Sources(
        ids=bidders + [zone.id for zone in zones],
        island=grid.network.island[np.array(first_buses, np.intp)],
        lone_vers=lone,
        portfolios=portfolios,
        member_vers=member_vers,
        member_bus=vers.bus[member_vers],
        placement=[placement(t) for t in range(periods)] if zones else [placement(0)] * periods,
        zone_demand_mw=demand_mw,
        widest_mw=np.column_stack(widest_mw),
        range_costs=[
            bid
            for side in sides
            for bid in [*(side[name] for name in bidders), *[NO_BID] * len(zones)]
        ],
        member_range_costs=[side[vers.ids[n]] for side in sides for n in member_vers],
    )


def _portfolios(case: Case, vers: Vers, members: list[Ints], first_source: int) -> list[Portfolio]:
    portfolios, start = list[Portfolio](), 0
    for message, each in zip(case.portfolios, members, strict=True):
        lower_mw, upper_mw = by_period([message.lower_mw, message.upper_mw], len(vers.lower_mw)).T
        total_mw = vers.forecast_mw[:, each].sum(axis=1)
        apart_mw = (vers.forecast_mw - vers.lower_mw)[:, each].sum(axis=1)
        share = np.divide(total_mw - lower_mw, apart_mw, out=1 + 0 * apart_mw, where=apart_mw > 0)
        portfolios.append(
            Portfolio(
                source=first_source + len(portfolios),
                members=slice(start, start := start + len(each)),
                upper_mw=np.maximum(upper_mw, total_mw),
                fall_share=np.clip(share, 0, 1),
                weight=(vers.upper_mw - vers.lower_mw)[:, each],
            )
        )
    return portfolios
