"""Turns a request whose fields are sound into a `Market`."""

from dataclasses import replace

import numpy as np

from flexclear._shared.defaults import interval_minutes_of
from flexclear.v1.case_pb2 import Case
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.intake.bids import BidsById
from flexclear_server.intake.fields import by_period, indices, positions
from flexclear_server.intake.links import read_links
from flexclear_server.intake.products import read_products
from flexclear_server.intake.sources import read_sources
from flexclear_server.intake.units import read_storage, read_units
from flexclear_server.market.grid import Grid
from flexclear_server.market.market import Dispatch, Injections, Loads, Market, Mode, Vers
from flexclear_server.market.policies import POLICY_KINDS

PENALTY_KINDS = {
    "unserved_load_price": Violation.KIND_UNSERVED_LOAD,
    "over_generation_price": Violation.KIND_OVER_GENERATION,
    "line_overload_price": Violation.KIND_LINE_OVERLOAD,
    "uncovered_low_forecast_price": Violation.KIND_UNCOVERED_LOW_FORECAST,
    "uncovered_load_band_price": Violation.KIND_UNCOVERED_LOAD_BAND,
}


def read_market(request: ClearRequest, grid: Grid) -> Market:
    case, options, bids = request.case, request.options, BidsById(request.bids)
    periods, interval_minutes = case.periods or 1, interval_minutes_of(case)
    response_minutes, buses = case.response_minutes or interval_minutes, positions(grid.bus_ids)
    units = read_units(case, periods, interval_minutes, buses, bids)
    vers, loads = _vers(case, periods, buses, bids), _loads(case, periods, buses, bids)
    market = Market(
        periods=periods,
        interval_minutes=interval_minutes,
        response_minutes=response_minutes,
        grid=grid,
        units=units,
        storage=read_storage(case, periods),
        vers=vers,
        loads=loads,
        links=read_links(case.dc_links, periods, buses),
        sources=read_sources(case, grid, vers, loads, bids),
        products=read_products(case.reserve_products, periods, response_minutes, units.ids, bids),
        mode=Mode(options.mode or Options.MODE_CO_OPTIMIZE),
        policy=POLICY_KINDS[options.policy or Options.POLICY_SURROGATE],
        segments=(options.segments or 10) if options.objective == Options.OBJECTIVE_LP else None,
        symmetric_ranges=options.symmetric_ranges,
        ramp_between_redispatches=options.ramp_between_redispatches,
        max_gain=options.max_gain or None,
        given_dispatch=None,
        penalties={
            PENALTY_KINDS[field.name]: price for field, price in options.penalties.ListFields()
        },
    )
    if options.given_dispatch:
        return replace(market, given_dispatch=_given_dispatch(options, market))
    return market


def _vers(case: Case, periods: int, buses: dict[str, int], bids: BidsById) -> Vers:
    vers = case.vers
    return Vers(
        ids=[ver.id for ver in vers],
        bus=indices(buses, (ver.bus for ver in vers)),
        forecast_mw=by_period([ver.forecast_mw for ver in vers], periods),
        lower_mw=by_period([ver.lower_mw for ver in vers], periods),
        upper_mw=by_period([ver.upper_mw for ver in vers], periods),
        costs=[bids.energy[ver.id] for ver in vers],
    )


def _loads(case: Case, periods: int, buses: dict[str, int], bids: BidsById) -> Loads:
    ids = [load.id for load in case.loads]
    position = positions(ids)
    return Loads(
        ids=ids,
        bus=indices(buses, (load.bus for load in case.loads)),
        demand_mw=by_period([load.demand_mw for load in case.loads], periods),
        costs={position[name]: bid for name, bid in bids.demand.items()},
    )


def _given_dispatch(options: Options, market: Market) -> Dispatch:
    given = {entry.resource_id: entry.mw for entry in options.given_dispatch}
    loads, periods = market.loads, market.periods
    output_mw, schedule_mw, net_link_mw = (
        by_period([given.pop(name) for name in each.ids], periods)
        for each in (market.units, market.vers, market.links)
    )
    served_mw = loads.demand_mw * loads.is_bidding
    served_mw[:, indices(positions(loads.ids), given)] = by_period([*given.values()], periods)
    return Injections(
        output_mw=output_mw,
        schedule_mw=schedule_mw,
        served_mw=served_mw,
        unserved_mw=0 * served_mw,
        surplus_mw=np.zeros((periods, len(market.grid.bus_ids))),
        link_mw=market.links.flows_mw(net_link_mw),
    )
