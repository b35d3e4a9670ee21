"""How one period's re-dispatch moves flows, and how far it can raise them at worst.

Sources deviate independently, so the worst rise is a sum over groups of them. Each group has a few
patterns of injection. The *effects* of these on a flow are linear, in the intact network and after
any outage. From the effects by flow and pattern, a group gives:

- `rise_mw`: each flow's worst rise; `swings_mw`: that and its worst fall.
- `spread_mw`: the most that these effects, with either sign, can add to the rise of any others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.market import Market
from flexclear_server.market.network import BATCH_SIZE
from flexclear_server.market.policies import LIFTED, PolicyKind
from flexclear_server.market.sources import Portfolio


@dataclass(frozen=True)
class PlacedSources:
    """Lone VERs and zones, whose deviations are injected at known buses. A pattern is a side."""

    sources: Ints
    injection_mw: sp.csc_array
    counting: PolicyKind

    def rise_mw(self, effect_mw: Floats) -> Floats:
        return self.counting.rise_mw(effect_mw)

    def swings_mw(self, effect_mw: Floats) -> Floats:
        return np.array([self.rise_mw(effect_mw), self.counting.fall_mw(effect_mw)])

    def spread_mw(self, effect_mw: Floats, swings_mw: Floats) -> Floats:
        spread_mw: Floats = swings_mw.max(axis=0)
        return spread_mw

    def unit_effects(self, move_mw: Floats) -> Floats:
        """The patterns' effects on the output of a unit that has this row of Ĝ."""
        return move_mw.reshape(2, -1)[:, self.sources].ravel()


@dataclass(frozen=True)
class PortfolioResponse:
    """The patterns are the units' response to each side, then one MW at each member."""

    portfolio: Portfolio
    t: int
    injection_mw: sp.csc_array
    # By fall and rise, then by member.
    range_mw: Floats
    member_range_mw: Floats
    # None for the true worst case, which is at most what any policy's rows allow for.
    counting: PolicyKind | None

    def rise_mw(self, effect_mw: Floats) -> Floats:
        if self.counting is None:
            return self.worst_case(effect_mw)[0]
        by_units_mw, at_members = effect_mw[:, :2], effect_mw[:, 2:]
        median = self.portfolio.shift_factors(self.t, at_members)[:, None]
        fall_mw, rise_mw = self.member_range_mw
        by_total_mw = self.counting.rise_mw(by_units_mw + median * [-1, 1] * self.range_mw)
        rest_mw = np.maximum(at_members - median, 0) @ rise_mw
        rest_mw += np.maximum(median - at_members, 0) @ fall_mw
        total_mw: Floats = by_total_mw + rest_mw
        return total_mw

    def swings_mw(self, effect_mw: Floats) -> Floats:
        effect_mw = np.ascontiguousarray(effect_mw)
        return np.array([self.rise_mw(effect_mw), self.rise_mw(-effect_mw)])

    def spread_mw(self, effect_mw: Floats, swings_mw: Floats) -> Floats:
        if self.counting is None:
            widest_mw: Floats = swings_mw.max(axis=0)
            return widest_mw
        # Added effects also move the median, by between the least member's factor and the most.
        by_units_mw, at_members = effect_mw[:, :2], effect_mw[:, 2:]
        least, most = at_members.min(axis=1)[:, None], at_members.max(axis=1)[:, None]
        signed_mw = self.range_mw * [-1, 1]
        by_total_mw = np.maximum(*(abs(by_units_mw + end * signed_mw) for end in (least, most)))
        rest = np.maximum(at_members - least, most - at_members)
        spread_mw: Floats = by_total_mw.sum(axis=1) + rest @ self.member_range_mw.max(axis=0)
        return spread_mw

    def unit_effects(self, move_mw: Floats) -> Floats:
        """The patterns' effects on the output of a unit that has this row of Ĝ."""
        by_side_mw = move_mw.reshape(2, -1)[:, self.portfolio.source]
        return np.concatenate([by_side_mw, np.zeros(self.member_range_mw.shape[1])])

    def worst_case(self, effect_mw: Floats) -> tuple[Floats, Floats]:
        """The true worst rise of each row, and the members' deviations that cause it.

        On each side the units' effect is linear in the total, which leaves a continuous knapsack:
        from their floors, members rise in the order of their shift factors for as long as that
        raises the flow, or as far as the total's range requires.
        """
        by_units_mw, at_members = effect_mw[:, :2], effect_mw[:, 2:]
        order = np.argsort(-at_members, axis=1)
        ranked = np.take_along_axis(at_members, order, axis=1)
        fall_mw, width_mw = self.member_range_mw[0], self.member_range_mw.sum(axis=0)[order]
        # The total at which each member leaves its floor.
        starts_mw = np.cumsum(width_mw, axis=1) - width_mw - fall_mw.sum()
        worst_mw, ranked_mw = np.zeros(len(order)), np.zeros(order.shape)
        for side, end_mw in enumerate(self.range_mw * [-1, 1]):
            slope = ranked + (by_units_mw[:, side, None] / end_mw if end_mw else 0)
            free_mw = (width_mw * (slope > 0)).sum(axis=1) - fall_mw.sum()
            total_mw = np.clip(free_mw, min(end_mw, 0), max(end_mw, 0))
            deviation_mw = np.clip(total_mw[:, None] - starts_mw, 0, width_mw) - fall_mw[order]
            rise_mw = (slope * deviation_mw).sum(axis=1)
            # Written so that NaN wins, and the proof sees it.
            worse = ~(rise_mw <= worst_mw + 1e-12)
            worst_mw[worse], ranked_mw[worse] = rise_mw[worse], deviation_mw[worse]
        return worst_mw, np.take_along_axis(ranked_mw, np.argsort(order, axis=1), axis=1)


Group = PlacedSources | PortfolioResponse
Response = Sequence[Group]


def response_of(
    market: Market,
    t: int,
    surrogate_mw: sp.csr_array,
    range_mw: Floats,
    member_range_mw: Floats,
    *,
    exact: bool,
) -> list[Group]:
    """With `exact`, rises are the true ones. Otherwise they are what the policy's rows count."""
    sources, network, count = market.sources, market.grid.network, len(market.sources.ids)
    by_side = _injections_mw(market, t, surrogate_mw, range_mw)
    placed = np.r_[: len(sources.lone_vers), sources.zones]
    # A group's effects on all lines are held at once, so a large network gets small groups.
    size = max(4, min(32, BATCH_SIZE // (2 * max(network.line_count, network.bus_count))))
    counting = LIFTED if exact else market.policy
    groups: list[Group] = [
        PlacedSources(chosen, _columns(by_side, np.append(chosen, count + chosen)), counting)
        for chosen in (placed[start : start + size] for start in range(0, len(placed), size))
    ]
    for portfolio in sources.portfolios:
        sides, members = [portfolio.source, count + portfolio.source], portfolio.members
        at_members = market.incidence.schedule_mw[:, sources.member_vers[members]]
        groups.append(
            PortfolioResponse(
                portfolio,
                t,
                sp.csc_array(sp.hstack([by_side[:, sides], at_members])),
                range_mw[sides],
                member_range_mw.reshape(2, -1)[:, members],
                None if exact else market.policy,
            )
        )
    return groups


def _injections_mw(
    market: Market, t: int, surrogate_mw: sp.csr_array, range_mw: Floats
) -> sp.csc_array:
    """By bus and side: a deviation to the end of its range, and the units' response."""
    sources, placement = market.sources, market.sources.placement[t]
    source = np.repeat(np.arange(len(sources.ids)), np.diff(placement.indptr))
    side = np.append(source, len(sources.ids) + source)
    own_mw = np.tile(placement.data, 2) * (sources.side_sign * range_mw)[side]
    unit_bus = np.repeat(market.units.bus, np.diff(surrogate_mw.indptr))
    places: tuple[Ints, Ints] = (
        np.concatenate([unit_bus, placement.indices, placement.indices]),
        np.append(surrogate_mw.indices, side),
    )
    shape = placement.shape[0], sources.side_count
    mw: Floats = np.append(surrogate_mw.data, own_mw)
    return sp.csc_array((mw, places), shape)


def _columns(matrix: sp.csc_array, chosen: Ints) -> sp.csc_array:
    """`matrix[:, chosen]`, without SciPy's overhead, which would dominate a small line check."""
    counts = np.diff(matrix.indptr)[chosen]
    starts = np.append(0, np.cumsum(counts))
    places = np.arange(starts[-1]) + np.repeat(matrix.indptr[chosen] - starts[:-1], counts)
    shape = matrix.shape[0], len(chosen)
    return sp.csc_array((matrix.data[places], matrix.indices[places], starts), shape)


def swing_mw(response: Response, shift_factors: Floats) -> Floats:
    """The worst rise of the flows that have these rows of the PTDF."""
    rises_mw = (group.rise_mw(shift_factors @ group.injection_mw) for group in response)
    return sum(rises_mw, np.zeros(len(shift_factors)))
