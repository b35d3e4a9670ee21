"""The sources of uncertainty that units answer: VERs on their own, portfolios and load zones.

A *side* is a source and a direction of its injection: all falls come first, then all rises. Each
side has a range u, and a column in the policy. A zone's injection falls as its demand rises.

A portfolio's members have ranges too, ordered likewise, which need room on lines but no reserve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.curves import Bid
from flexclear_server.market.units import DOWN, UP


@dataclass(frozen=True)
class Portfolio:
    source: int
    # Where its members stand among `Sources.member_vers`.
    members: slice
    # By period: the most that the members are expected to give together.
    upper_mw: Floats
    # By period: ρ, the portfolio's downward range for each MW of its members'.
    fall_share: Floats
    # By period and member: the weights of the median that is the portfolio's shift factor.
    weight: Floats

    def shift_factors(self, t: int, at_members: Floats) -> Floats:
        """τ: the weighted median of each row, which leaves the least to the members' own ranges.

        Where the weight splits evenly it is the mean of the two middle values, so that neither
        the order of the members nor the direction of the line plays a part.
        """
        order = np.argsort(at_members, axis=1)
        weight = self.weight[t] if self.weight[t].any() else np.ones(order.shape[1])
        below = np.cumsum(weight[order], axis=1) / weight.sum()
        middle = np.c_[(below < 0.5 - 1e-9).sum(axis=1), (below < 0.5 + 1e-9).sum(axis=1)]
        chosen = np.take_along_axis(order, middle, axis=1)
        median: Floats = np.take_along_axis(at_members, chosen, axis=1).mean(axis=1)
        return median


@dataclass(frozen=True)
class Sources:
    """The VERs that are in no portfolio, then the portfolios, then the load zones."""

    ids: list[str]
    island: Ints
    # The VER that each of the first sources is.
    lone_vers: Ints
    portfolios: list[Portfolio]
    # The VERs that are in a portfolio, portfolio by portfolio, and their buses.
    member_vers: Ints
    member_bus: Ints
    # By period: where a MW of each source is injected, by bus and source. A portfolio's column is
    # empty, since its members may share a deviation in any way.
    placement: list[sp.csc_array]
    # By period and zone.
    zone_demand_mw: Floats
    # By period and side. A zone's range is its band.
    widest_mw: Floats
    # By side, and by side of a member. A benefit is a negative cost.
    range_costs: list[Bid]
    member_range_costs: list[Bid]

    @property
    def side_count(self) -> int:
        return 2 * len(self.ids)

    @property
    def zones(self) -> slice:
        return slice(len(self.lone_vers) + len(self.portfolios), len(self.ids))

    @property
    def are_all_lone_vers(self) -> bool:
        return len(self.lone_vers) == len(self.ids)

    @cached_property
    def side_sign(self) -> Floats:
        """The paper's s: −1 for a fall, +1 for a rise."""
        return np.repeat([-1.0, 1.0], len(self.ids))

    @cached_property
    def side_source(self) -> Ints:
        return np.tile(np.arange(len(self.ids)), 2)

    @cached_property
    def side_island(self) -> Ints:
        return self.island[self.side_source]

    @cached_property
    def answering_direction(self) -> Ints:
        """By side: the direction in which the units as a whole must move."""
        return np.repeat([UP, DOWN], len(self.ids))

    @cached_property
    def zone_sides(self) -> Ints:
        return np.flatnonzero(self.side_source >= self.zones.start)

    @cached_property
    def ver_sides(self) -> Ints:
        """Where each VER's fall and rise stand among all sides, followed by all members' sides."""
        lone, members = len(self.lone_vers), len(self.member_vers)
        places = np.empty((2, lone + members), np.intp)
        places[:, self.lone_vers] = np.arange(self.side_count).reshape(2, -1)[:, :lone]
        places[:, self.member_vers] = self.side_count + np.arange(2 * members).reshape(2, -1)
        return places

    def by_ver(self, by_side: Floats, by_member_side: Floats) -> Floats:
        """Figures of sides and members' sides, with the last axis as fall or rise, and VER."""
        by_ver: Floats = np.concatenate([by_side, by_member_side], axis=-1)[..., self.ver_sides]
        return by_ver

    def shift_factors(self, t: int, at_buses: Floats) -> Floats:
        """τ by row and side, from Γ by row and bus. It does not include the side's sign."""
        factors: Floats = at_buses @ self.placement[t]
        for portfolio in self.portfolios:
            at_members = at_buses[:, self.member_bus[portfolio.members]]
            factors[:, portfolio.source] = portfolio.shift_factors(t, at_members)
        return factors[:, self.side_source]

    def member_factors(self, t: int, at_buses: Floats) -> Floats:
        """The flow that a MW of each member's range can add beyond τ: (τ − Γ)⁺, then (Γ − τ)⁺."""
        beyond = at_buses[:, self.member_bus]
        for portfolio in self.portfolios:
            at_members = beyond[:, portfolio.members]
            at_members -= portfolio.shift_factors(t, at_members)[:, None]
        factors: Floats = np.maximum(np.hstack([-beyond, beyond]), 0)
        return factors
