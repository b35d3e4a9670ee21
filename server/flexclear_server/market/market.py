"""A request as arrays, with every default filled in. An array's first axis is the period."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from flexclear.v1.options_pb2 import Options
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.curves import Bid, Curve, Curves, cleared_curves
from flexclear_server.market.grid import Grid
from flexclear_server.market.links import Links
from flexclear_server.market.policies import PolicyKind
from flexclear_server.market.products import Products
from flexclear_server.market.sources import Sources
from flexclear_server.market.units import Storage, Units

Kind: TypeAlias = Violation.Kind.ValueType
_T = TypeVar("_T")


class Mode(Enum):
    CO_OPTIMIZE = Options.MODE_CO_OPTIMIZE
    DISPATCH_ONLY = Options.MODE_DISPATCH_ONLY
    RANGE_SEARCH = Options.MODE_RANGE_SEARCH
    RANGE_SEARCH_AT_BEST_COST = Options.MODE_RANGE_SEARCH_AT_BEST_COST


class Injections(NamedTuple, Generic[_T]):
    """Every decision that injects or withdraws power on schedule.

    The same list holds their values, their Pyomo variables, their LP columns and their incidence
    on the buses, so that code can go through all of them without naming any.
    """

    # By unit.
    output_mw: _T
    # By VER.
    schedule_mw: _T
    # By load: what a load with a demand bid buys, and what one without it is short of.
    served_mw: _T
    unserved_mw: _T
    # By bus: over-generation.
    surplus_mw: _T
    # By flow of a DC link.
    link_mw: _T


Dispatch: TypeAlias = Injections[Floats]


class Priced(NamedTuple, Generic[_T]):
    """Every decision that has an offer or a bid. It holds their curves, values or variables."""

    output_mw: _T
    schedule_mw: _T
    served_mw: _T
    link_mw: _T
    product_mw: _T
    range_mw: _T
    member_range_mw: _T
    reserve_mw: _T


@dataclass(frozen=True)
class Vers:
    ids: list[str]
    bus: Ints
    forecast_mw: Floats
    lower_mw: Floats
    upper_mw: Floats
    costs: list[Bid]


@dataclass(frozen=True)
class Loads:
    ids: list[str]
    bus: Ints
    demand_mw: Floats
    # Of the loads with a demand bid only.
    costs: dict[int, Bid]

    @cached_property
    def is_bidding(self) -> Bools:
        return np.isin(np.arange(len(self.ids)), list(self.costs))

    @cached_property
    def firm_mw(self) -> Floats:
        """The demand of loads without a bid."""
        return self.demand_mw * ~self.is_bidding

    def delivered_mw(self, dispatch: Dispatch, t: int | slice = slice(None)) -> Floats:
        delivered_mw: Floats = self.firm_mw[t] + dispatch.served_mw[t] - dispatch.unserved_mw[t]
        return delivered_mw


@dataclass(frozen=True)
class Market:
    periods: int
    interval_minutes: float
    response_minutes: float
    grid: Grid
    units: Units
    storage: Storage
    vers: Vers
    loads: Loads
    links: Links
    sources: Sources
    products: Products
    mode: Mode
    policy: PolicyKind
    # Chords per quadratic curve, or None to keep the curves as bid.
    segments: int | None
    symmetric_ranges: bool
    ramp_between_redispatches: bool
    # The most that a unit may move per MW of a deviation, if there is such a cap.
    max_gain: float | None
    given_dispatch: Dispatch | None
    # $/MWh for each kind of limit that may be relaxed.
    penalties: dict[Kind, float]
    # Whether a model takes undecided directions as binary variables, rather than relax them.
    has_binaries: bool = False

    @property
    def hours(self) -> float:
        return self.interval_minutes / 60

    @property
    def trades_ranges(self) -> bool:
        return self.mode is Mode.CO_OPTIMIZE

    @cached_property
    def reserve_cap_mw(self) -> Floats:
        """How far a unit can move in the response time, by period, UP and DOWN."""
        return self.units.reach_mw(self.response_minutes)

    @cached_property
    def step_cap_mw(self) -> Floats:
        """How far a unit can move into each period, by UP and DOWN."""
        return self.units.step_cap_mw(self.interval_minutes)

    @cached_property
    def product_cap_mw(self) -> Floats:
        return self.products.cap_mw(self.units)

    @cached_property
    def widest_member_range_mw(self) -> Floats:
        members = self.sources.member_vers
        return np.hstack([self.vers.forecast_mw[:, members], self.vers.upper_mw[:, members]])

    @cached_property
    def may_generate_or_draw(self) -> Bools:
        """By period and unit: whether its direction decides how much its bus may dispose of.

        A store without a ramp limit is left out, since it can always stop instead.
        """
        units, stores = self.units, self.storage.units
        either: Bools = (units.low_mw < 0) & (units.high_mw > 0)
        either[:, stores] &= np.isfinite(units.ramp_mw_per_minute[:, stores]).any(axis=0)
        return either & (Violation.KIND_OVER_GENERATION in self.penalties)

    @cached_property
    def unit_island(self) -> Ints:
        return self.grid.network.island[self.units.bus]

    def same_island(self) -> Bools:
        """By unit and side. A unit can answer only the sides of its own island."""
        return np.equal.outer(self.unit_island, self.sources.side_island)

    @cached_property
    def shortage_price(self) -> Floats:
        """By reserve product; NaN where its requirement may not be relaxed."""
        own, kind = self.products.shortage_price, Violation.KIND_RESERVE_SHORTAGE
        return np.where(np.isnan(own), self.penalties.get(kind, np.nan), own)

    def penalty_price(self, violation: Violation) -> float | None:
        """The price at which this limit may be passed, if it may."""
        if violation.kind != Violation.KIND_RESERVE_SHORTAGE:
            return self.penalties.get(violation.kind)
        price = float(self.shortage_price[self.products.ids.index(violation.id)])
        return None if np.isnan(price) else price

    def participation(self, period: int) -> Floats:
        """The paper's α: each unit's share of a deviation in its island."""
        units = self.units
        weight = units.participation
        if weight is None:
            span_mw = units.max_mw[period] - units.min_mw[period]
            ramp = units.ramp_mw_per_minute.min(axis=0)
            # A unit that cannot move takes no share, as any share would close every range.
            weight = np.where(np.isinf(ramp), span_mw / self.response_minutes, ramp) * (span_mw > 0)
        weight = weight * units.online[period]
        total = np.bincount(self.unit_island, weight)[self.unit_island]
        share: Floats = weight / np.where(total > 0, total, 1)
        return share

    @cached_property
    def curves(self) -> Priced[Curves]:
        """The curves that count in this mode. A unit that is off has none."""
        units, sources, segments = self.units, self.sources, self.segments

        def by_item(bids: Iterable[tuple[int, Bid]], high_mw: Floats) -> Curves:
            return cleared_curves((((i,), bid) for i, bid in bids), 0 * high_mw, high_mw, segments)

        def while_on(bids: Iterable[tuple[tuple[int, ...], Bid]], high_mw: Floats) -> Curves:
            online = np.broadcast_to(units.online[:, None], high_mw.shape)
            return cleared_curves(bids, 0 * high_mw, high_mw, segments, online)

        offers = (((g,), bid) for g, bid in enumerate(units.costs))
        reserve_offers = (
            ((direction, g), bid)
            for direction, bids in enumerate(units.reserve_costs)
            for g, bid in enumerate(bids)
        )
        curves = Priced[Curves](
            cleared_curves(offers, units.min_mw, units.max_mw, segments, units.online),
            by_item(enumerate(self.vers.costs), self.vers.forecast_mw),
            by_item(self.loads.costs.items(), self.loads.demand_mw),
            {
                i: Curve(linear=float(price))
                for i, price in np.ndenumerate(self.links.price)
                if price
            },
            while_on(self.products.costs.items(), self.product_cap_mw),
            {},
            {},
            {},
        )
        if not self.trades_ranges:
            return curves
        return curves._replace(
            range_mw=by_item(enumerate(sources.range_costs), sources.widest_mw),
            member_range_mw=by_item(
                enumerate(sources.member_range_costs), self.widest_member_range_mw
            ),
            reserve_mw=while_on(reserve_offers, self.reserve_cap_mw),
        )

    @cached_property
    def incidence(self) -> Injections[sp.csc_array]:
        """What each bus receives for each MW of each decision."""
        count = self.grid.network.bus_count

        def at(bus: Ints, sign: float) -> sp.csc_array:
            items = np.arange(len(bus))
            return sp.csc_array((np.full(len(bus), sign), (bus, items)), (count, len(bus)))

        return Injections(
            output_mw=at(self.units.bus, 1.0),
            schedule_mw=at(self.vers.bus, 1.0),
            served_mw=at(self.loads.bus, -1.0),
            unserved_mw=at(self.loads.bus, 1.0),
            surplus_mw=at(np.arange(count), -1.0),
            link_mw=self.links.incidence(count),
        )

    def at_buses(self, bus: Ints, mw: Floats) -> Floats:
        return np.bincount(bus, mw, self.grid.network.bus_count).astype(float)

    def firm_injection_mw(self, period: int) -> Floats:
        """What each bus injects whatever is decided."""
        demand_mw = self.at_buses(self.loads.bus, self.loads.firm_mw[period])
        return -demand_mw - self.at_buses(self.links.to_bus, self.links.no_load_loss_mw)

    def injection_mw(self, dispatch: Dispatch, period: int) -> Floats:
        parts = (at @ mw[period] for at, mw in zip(self.incidence, dispatch, strict=True))
        injection_mw: Floats = sum(parts, self.firm_injection_mw(period))
        return injection_mw
