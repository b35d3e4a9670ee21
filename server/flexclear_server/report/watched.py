"""The line limits that a page shows for one period: those that the ranges bring nearest."""

from dataclasses import dataclass

import numpy as np

from flexclear import Policy
from flexclear.v1.clearing_pb2 import Period
from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.loading import INTACT, limit_weights
from flexclear_server.market.market import Market

_MOST_INTACT, _MOST_AFTER_OUTAGE = 28, 12


@dataclass(frozen=True)
class Watched:
    """Lines in the intact network, then lines after an outage."""

    names: list[str]
    line: Ints
    outage: Ints
    flow_mw: Floats
    peak_mw: Floats
    # Infinite only where no line at all has a limit.
    limit_mw: Floats
    note: str

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.limit_mw).all())

    @property
    def unit(self) -> str:
        return "% of limit" if self.is_limited else "MW"

    @property
    def scale(self) -> Floats:
        """From MW to `unit`."""
        return percent_per_mw(self.limit_mw) if self.is_limited else np.ones(len(self.names))

    def response(self, market: Market, policy: Policy) -> Floats:
        """MW of flow for each MW that a VER falls or rises, with the units following."""
        grid, vers = market.grid, market.vers
        factors = grid.network.shift_factors(limit_weights(grid, self.line, self.outage))
        by_units = (policy.gain.T @ factors[:, market.units.bus].T).T
        return np.asarray(by_units + factors[:, vers.column_bus] * vers.column_sign)


def percent_per_mw(limit_mw: Floats) -> Floats:
    # A limit may be 0 MW.
    return 100 / np.maximum(limit_mw, 1e-3)


def watched_lines(market: Market, period: Period) -> Watched:
    grid = market.grid
    peak_mw = np.array([max(-line.lowest_flow_mw, line.highest_flow_mw) for line in period.lines])
    limited = np.flatnonzero(np.isfinite(grid.limit_mw))
    candidates = limited if len(limited) else np.arange(len(peak_mw))
    loading = peak_mw * percent_per_mw(grid.limit_mw) if len(limited) else peak_mw
    lines = candidates[np.argsort(-loading[candidates], kind="stable")[:_MOST_INTACT]].tolist()
    after = sorted(
        period.outage_flows if len(limited) or not lines else (),
        key=lambda flow: (flow.limit_mw - abs(flow.worst_flow_mw) > -1e-3, -flow.shadow_price),
    )[:_MOST_AFTER_OUTAGE]
    note = ""
    if len(lines) < len(candidates):
        note = f" Shown: the {len(lines)} most loaded of {len(candidates):,} lines."
    if len(after) < len(period.outage_flows):
        note += f" Shown: {len(after)} of {len(period.outage_flows):,} limits met after an outage."
    return Watched(
        names=[grid.line_ids[line] for line in lines]
        + [f"{flow.line_id} after {flow.contingency_id}" for flow in after],
        line=np.array(lines + [grid.line_ids.index(flow.line_id) for flow in after], np.intp),
        outage=np.array(
            [INTACT] * len(lines) + [grid.outage_ids.index(flow.contingency_id) for flow in after],
            np.intp,
        ),
        flow_mw=np.r_[[period.lines[n].flow_mw for n in lines], [flow.flow_mw for flow in after]],
        peak_mw=np.r_[peak_mw[lines], [abs(flow.worst_flow_mw) for flow in after]],
        limit_mw=np.r_[grid.limit_mw[lines], [flow.limit_mw for flow in after]],
        note=note,
    )
