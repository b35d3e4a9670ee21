"""A clearing's tables, each joined with what the case says of its items."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from flexclear._explain.flows import Flow, at_period, intact_flows
from flexclear._explain.sources import portfolio_bands, portfolio_of
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period

Rows = Iterator[tuple[Any, ...]]

_ENDS = ("from_bus", "to_bus")
_LIMITS = ("forward_limit_mw", "reverse_limit_mw", "loading_percent", "worst_loading_percent")
_BAND = ("lower_mw", "forecast_mw", "upper_mw")


def joined(name: str, table: pd.DataFrame, case: Case, periods: Sequence[Period]) -> pd.DataFrame:
    """The table `name` of `tables.to_frames`, indexed by id if it has a row for each item."""
    if name not in _JOINS:
        return table
    columns, rows_of = _JOINS[name]
    rows = [(period.index, *row) for period in periods for row in rows_of(case, period)]
    if not rows:
        return table.reindex(columns=list(dict.fromkeys([*columns, *table]))).set_index("id")
    given = pd.DataFrame(rows, columns=["period", "id", *columns])
    return given.merge(table, on=["period", "id"], validate="1:1").set_index("id")


def _limits(flow: Flow) -> tuple[float, ...]:
    return flow.forward_limit_mw, flow.reverse_limit_mw, flow.scheduled_percent, flow.worst_percent


def _buses(case: Case, _: Period) -> Rows:
    for bus in case.buses:
        place = (getattr(bus, axis) if bus.HasField(axis) else math.nan for axis in ("x", "y"))
        yield bus.id, bus.area, *place


def _lines(case: Case, period: Period) -> Rows:
    for line, flow in zip(case.lines, intact_flows(case, period), strict=False):
        limit_mw = line.limit_mw if line.HasField("limit_mw") else math.inf
        yield line.id, line.from_bus, line.to_bus, limit_mw, *_limits(flow)


def _interfaces(case: Case, period: Period) -> Rows:
    for flow in intact_flows(case, period)[len(case.lines) :]:
        yield flow.id, *_limits(flow)


def _dc_links(case: Case, period: Period) -> Rows:
    for link in case.dc_links:
        limits_mw = (at_period(each, period.index, 0.0) for each in (link.min_mw, link.max_mw))
        yield link.id, link.from_bus, link.to_bus, *limits_mw


def _generators(case: Case, period: Period) -> Rows:
    for unit in case.generators:
        min_mw = at_period(unit.min_mw_by_period, period.index, unit.min_mw)
        yield unit.id, unit.bus, min_mw, at_period(unit.max_mw_by_period, period.index, unit.max_mw)


def _storage(case: Case, _: Period) -> Rows:
    for store in case.storage:
        power_mw = store.max_charge_mw, store.max_discharge_mw
        yield store.id, store.bus, *power_mw, store.min_mwh, store.max_mwh


def _vers(case: Case, period: Period) -> Rows:
    portfolios = portfolio_of(case)
    for ver in case.vers:
        band_mw = (at_period(getattr(ver, name), period.index) for name in _BAND)
        yield ver.id, ver.bus, portfolios.get(ver.id, ""), *band_mw


def _portfolios(case: Case, period: Period) -> Rows:
    for portfolio, band in zip(case.portfolios, portfolio_bands(case, period), strict=True):
        yield portfolio.id, band.lower_mw, band.forecast_mw, band.upper_mw


def _loads(case: Case, period: Period) -> Rows:
    zones = {load: zone.id for zone in case.load_zones for load in zone.load_ids}
    for load in case.loads:
        yield load.id, load.bus, zones.get(load.id, ""), at_period(load.demand_mw, period.index)


def _load_zones(case: Case, period: Period) -> Rows:
    for zone in case.load_zones:
        yield zone.id, *(at_period(way, period.index, 0.0) for way in (zone.down_mw, zone.up_mw))


# The columns that each table gains, and what gives each item's id and those values.
_JOINS: dict[str, tuple[tuple[str, ...], Callable[[Case, Period], Rows]]] = {
    "buses": (("area", "x", "y"), _buses),
    "lines": ((*_ENDS, "limit_mw", *_LIMITS), _lines),
    "interfaces": (_LIMITS, _interfaces),
    "dc_links": ((*_ENDS, "min_mw", "max_mw"), _dc_links),
    "generators": (("bus", "min_mw", "max_mw"), _generators),
    "storage": (("bus", "max_charge_mw", "max_discharge_mw", "min_mwh", "max_mwh"), _storage),
    "vers": (("bus", "portfolio", *_BAND), _vers),
    "portfolios": (_BAND, _portfolios),
    "loads": (("bus", "load_zone", "demand_mw"), _loads),
    "load_zones": (("band_down_mw", "band_up_mw"), _load_zones),
}
