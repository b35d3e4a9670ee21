"""The exact worst flows of a clearing over its ranges and outages, without the engine's code.

It rests on the replay's power flow. Sources and outages are taken a batch at a time, so that
memory grows with the network and not with its square.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse as sp

from flexclear.studies._replay.power_flow import Floats, PowerFlow
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period
from flexclear.v1.policy_pb2 import PortfolioRange
from flexclear.v1.request_pb2 import ClearRequest

_SOURCES_A_BATCH, _OUTAGES_A_BATCH, _PAIRS_A_BATCH = 16, 64, 100_000


class Network:
    def __init__(self, case: Case) -> None:
        self.power_flow = PowerFlow(case)
        self.units, self.vers, self.loads = (
            self.placement([each.bus for each in items])
            for items in (case.generators, case.vers, case.loads)
        )
        self._shifted_mw = self.power_flow.flow_mw(np.zeros((1, len(case.buses))))

    def placement(self, buses: list[str]) -> sp.csr_array:
        """A row for each of `buses`, with a 1 in that bus's column."""
        index = self.power_flow.bus_index
        entries = np.arange(len(buses)), np.array([index[bus] for bus in buses], int)
        return sp.csr_array((np.ones(len(buses)), entries), (len(buses), len(index)))

    def flow_change_mw(self, balanced_mw: sp.csr_array) -> Floats:
        return self.power_flow.flow_mw(balanced_mw.toarray()) - self._shifted_mw


class Redispatch:
    """One period's schedule, and what a controller does at the ends of each source's range."""

    def __init__(self, network: Network, period: Period) -> None:
        policy, self._network = period.policy, network
        self.unit_mw = np.array(policy.generator_mw)
        self.ver_mw, floor_mw, ceiling_mw = np.array(
            [policy.scheduled_mw, policy.floor_mw, policy.ceiling_mw]
        )
        self.load_mw = np.array([load.mw for load in period.loads])
        self.ver_range_mw = np.array([self.ver_mw - floor_mw, ceiling_mw - self.ver_mw])
        self.injection_mw = (
            self.unit_mw @ network.units + self.ver_mw @ network.vers - self.load_mw @ network.loads
        )[None]
        self._portfolios = policy.aggregate.portfolios
        members = {index for each in self._portfolios for index in each.ver_indices}
        self._alone = [index for index in range(len(self.ver_mw)) if index not in members]
        self._range_mw = np.column_stack(
            [self.ver_range_mw[:, self._alone], *map(_range_mw, self._portfolios)]
        )
        # A portfolio's total is injected at its first member's bus. The other members' deviations
        # are then transfers to that bus, which balance by themselves.
        first_members = [each.ver_indices[0] for each in self._portfolios]
        at_source = network.vers[np.array(self._alone + first_members, int)]
        gain = policy.aggregate.gain if policy.HasField("aggregate") else policy.gain
        entries = np.array(gain.column_index, int), np.array(gain.row_index, int)
        shape = self._range_mw.size, len(self.unit_mw)
        gains = sp.csr_array((np.array(gain.values), entries), shape)
        to_range = sp.diags_array(self._range_mw.ravel())
        # Both have a row for the fall of each source, then one for the rise of each.
        self.move_mw = to_range @ gains
        self.response_mw = sp.csr_array(
            self.move_mw @ network.units + to_range @ sp.vstack([-at_source, at_source])
        )

    def peak_flow_mw(self, weights: sp.csr_array | None = None) -> Floats:
        """The most forward, then in reverse, on each line or each row's weighted sum of lines."""

        def watched(flow_mw: Floats) -> Floats:
            return flow_mw if weights is None else (weights @ flow_mw.T).T

        def change_mw(balanced_mw: sp.csr_array) -> Floats:
            return watched(self._network.flow_change_mw(balanced_mw))

        flow_mw = watched(self._network.power_flow.flow_mw(self.injection_mw))[0]
        forward_mw, reverse_mw = flow_mw.copy(), -flow_mw
        sources = self._range_mw.shape[1]
        moving = np.flatnonzero(self._range_mw[:, : len(self._alone)].any(axis=0))
        for start in range(0, len(moving), _SOURCES_A_BATCH):
            batch = moving[start : start + _SOURCES_A_BATCH]
            fall_mw, rise_mw = (change_mw(self.response_mw[batch + at]) for at in (0, sources))
            forward_mw += np.maximum(np.maximum(fall_mw, rise_mw), 0).sum(axis=0)
            reverse_mw -= np.minimum(np.minimum(fall_mw, rise_mw), 0).sum(axis=0)
        for source in range(len(self._alone), sources):
            rise_mw, fall_mw = self._portfolio_swings_mw(source, change_mw)
            forward_mw += rise_mw
            reverse_mw += fall_mw
        return np.array([forward_mw, reverse_mw])

    def _portfolio_swings_mw(
        self, source: int, change_mw: Callable[[sp.csr_array], Floats]
    ) -> Iterator[Floats]:
        """The most that a portfolio adds to each flow, then to its opposite.

        On either side of the schedule that is a continuous knapsack: members leave their floors
        in the order of their shift factors, while that adds to the flow and the total allows.
        """
        members = np.array(self._portfolios[source - len(self._alone)].ver_indices)
        vers, (down_mw, up_mw) = self._network.vers, self._range_mw[:, source]
        factors = change_mw(vers[members] - vers[np.full_like(members, members[0])]).T
        ends_mw = change_mw(self.response_mw[[source, source + self._range_mw.shape[1]]])
        slopes = -ends_mw[0] / (down_mw or 1), ends_mw[1] / (up_mw or 1)
        floors_mw, widths_mw = -self.ver_range_mw[0, members], self.ver_range_mw[:, members].sum(0)
        for sign in (1, -1):
            order = np.argsort(-sign * factors, axis=1)
            ranked, width_mw = sign * np.take_along_axis(factors, order, 1), widths_mw[order]
            before_mw, sides_mw = width_mw.cumsum(axis=1) - width_mw, []
            for slope, totals_mw in zip(slopes, ((-down_mw, 0), (0, up_mw)), strict=True):
                worth = ranked + sign * slope[:, None]
                rise_mw = np.clip((width_mw * (worth > 0)).sum(1), *(totals_mw - floors_mw.sum()))
                deviation_mw = floors_mw[order] + np.clip(rise_mw[:, None] - before_mw, 0, width_mw)
                sides_mw.append((worth * deviation_mw).sum(axis=1))
            yield np.maximum(*sides_mw)


def _range_mw(portfolio: PortfolioRange) -> tuple[float, float]:
    scheduled_mw = portfolio.scheduled_mw
    return scheduled_mw - portfolio.floor_mw, portfolio.ceiling_mw - scheduled_mw


@dataclass(frozen=True)
class Pairs:
    """Lines after outages. A row of `weights` makes such a flow out of the intact flows."""

    lines: list[int]
    outage_ids: list[str]
    weights: sp.csr_array


def pairs_at_risk(
    request: ClearRequest, network: Network, peak_mw: Floats, room_mw: Floats
) -> Iterator[Pairs]:
    """Every pair in which the failed lines, at their `peak_mw`, could fill the line's `room_mw`."""
    lines, outage_ids, rows, columns, values = [], [], [], [], []

    def gathered() -> Pairs:
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return Pairs(lines, outage_ids, sp.csr_array(entries, (len(lines), len(peak_mw))))

    for outage_id, failed, lodf in _outage_factors(request, network):
        is_at_risk = ~(peak_mw[failed] @ abs(lodf) <= room_mw)
        is_at_risk[failed] = False
        if not (found := np.flatnonzero(is_at_risk)).size:
            continue
        rows.append(np.tile(len(lines) + np.arange(len(found)), 1 + len(failed)))
        columns.append(np.r_[found, np.repeat(failed, len(found))])
        values.append(np.r_[np.ones(len(found)), lodf[:, found].ravel()])
        lines += found.tolist()
        outage_ids += [outage_id] * len(found)
        if len(lines) >= _PAIRS_A_BATCH:
            yield gathered()
            lines, outage_ids, rows, columns, values = [], [], [], [], []
    if lines:
        yield gathered()


def _outage_factors(
    request: ClearRequest, network: Network
) -> Iterator[tuple[str, list[int], Floats]]:
    """Each outage's id, its lines, and the share of each one's flow that every line takes over."""
    lines = request.case.lines
    across = network.placement([line.from_bus for line in lines])
    across -= network.placement([line.to_bus for line in lines])
    outages = _outages(request)
    for start in range(0, len(outages), _OUTAGES_A_BATCH):
        batch = outages[start : start + _OUTAGES_A_BATCH]
        transfers = network.flow_change_mw(across[[k for _, failed in batch for k in failed]])
        by_outage = np.split(transfers, np.cumsum([len(failed) for _, failed in batch])[:-1])
        for (outage_id, failed), ptdf in zip(batch, by_outage, strict=True):
            yield outage_id, failed, np.linalg.inv(np.eye(len(failed)) - ptdf[:, failed]) @ ptdf


def _outages(request: ClearRequest) -> list[tuple[str, list[int]]]:
    case = request.case
    place = {line.id: index for index, line in enumerate(case.lines)}
    outages = [(each.id, [place[name] for name in each.line_ids]) for each in case.contingencies]
    if request.options.all_single_outages:
        outages += [(f"out:{name}", [place[name]]) for name in meshed_line_ids(case)]
    return outages


def meshed_line_ids(case: Case) -> list[str]:
    """The lines whose loss does not split the network."""
    graph = nx.MultiGraph((line.from_bus, line.to_bus) for line in case.lines)
    bridges = set(map(frozenset, nx.bridges(graph)))
    return [n.id for n in case.lines if frozenset((n.from_bus, n.to_bus)) not in bridges]
