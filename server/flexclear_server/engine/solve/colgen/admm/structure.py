"""One period's LP with every entry of Ĝ, in the form that ADMM exploits."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.program import BASIC
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.iterate import Iterate
from flexclear_server.engine.solve.colgen.lines import limit_keys
from flexclear_server.engine.solve.colgen.master import Block, MasterLP
from flexclear_server.market.units import MOVE_SIGN


class Structure:
    """The market's `program`, and a matrix Z ≥ 0 with a row for each group and a column for each
    *resource*. Row n stands for size[n]·Z[n] MW.

    A group is a side or, under the lifted policy, both sides of a source. A resource is a unit's
    move in one direction, a limit's π, or the slack of an effect row. The rows of group n are

        size[n]·pattern·Z[n] + Σ_sides u·by_range = 0,

    with, for each of its sides, a balance for each island and an effect row (11a) for each limit.
    The sum Σ_n size[n]·Z[n] enters the market's reserve and limit rows through `linking`.
    """

    def __init__(self, relaxation: Iterate, slack_price: float) -> None:
        period, terms, view = relaxation.period, relaxation.lines.terms, relaxation.view()
        market, sources, lp = period.market, period.market.sources, MasterLP()
        indices = relaxation.write_market(lp, slack_price)
        islands = np.unique(sources.island)
        can_answer = (view.reserve_cap_mw > 0) & np.isin(market.unit_island, islands)
        direction, unit = np.nonzero(can_answer)
        reserve_rows = lp.rows(Block(BASIC, len(unit)))
        lp.put(reserve_rows, period.reserve[direction, unit], -1)
        program = lp.program()
        quadratic = np.pad(period.quadratic, (0, len(program.cost) - len(period.cost)))
        self.program = replace(program, quadratic=quadratic)
        self.values, self.duals = lp.last_solution()
        self.view, self.period, self.limit_rows = view, period, indices.limits
        self.can_answer, self.reserve_rows = can_answer, reserve_rows

        self.sides_a_group = height = 2 if market.policy.lifted else 1
        self.ranges = period.range.reshape(height, -1)
        width_mw = sources.widest_mw[period.t].reshape(height, -1).sum(axis=0)
        width_mw = width_mw + tuning.LEAST_SIZE_SHARE * width_mw.mean() + 1e-9
        self.size: Floats = width_mw / width_mw.sum()
        self.island_count = len(islands)
        by_side = np.vstack([islands[:, None] == sources.side_island, terms.at_sides])
        by_side = (by_side * sources.side_sign).T.reshape(height, len(self.size), -1)
        # By side of the group, group, and row of the group.
        self.by_range: Floats = np.einsum("ab,anr->anbr", np.eye(height), by_side).reshape(
            height, len(self.size), -1
        )

        # Under the lifted policy a move serves one side or both, and a π serves both.
        serves = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]) if height == 2 else np.ones((1, 1))
        targets, sign = serves.shape[1], MOVE_SIGN[direction]
        moves = np.vstack([islands[:, None] == market.unit_island, terms.at_units])[:, unit] * sign
        effects = np.eye(len(moves))[:, len(islands) :]
        self.pattern: Floats = np.hstack(
            [
                np.kron(serves, moves),
                np.tile(-effects, (height, 1)),
                np.kron(np.eye(height), effects),
            ]
        )
        linked_rows = np.r_[np.tile(reserve_rows, targets), indices.limits]
        self.linking = sp.csr_array(
            (np.ones(len(linked_rows)), (np.arange(len(linked_rows)), linked_rows)),
            (self.pattern.shape[1], len(program.row_lower)),
        )
        # For each side of a group: what each resource adds to each unit's entry of Ĝ.
        self._to_entries = [
            sp.csr_array(
                (np.kron(served, sign), (np.tile(unit, targets), np.arange(targets * len(unit)))),
                (view.shape[0], self.pattern.shape[1]),
            )
            for served in serves
        ]

        # Keys match each column, row and resource with its like in another period or clearing.
        by_limit, by_reserve = limit_keys(terms.limits), direction * view.shape[0] + unit
        overloaded = terms.limits.flowgate[relaxation.lines.overload_columns()]
        own_rows = period.row_labels[period.own_rows]
        self.keys = _distinct(period.column_labels, overloaded, own_rows, by_limit, by_reserve)
        self.resource_keys = _distinct(*[by_reserve] * targets, *[by_limit] * (1 + height))
        self.steps, self.resource_steps = self._first_steps(
            view.reserve_cap_mw[direction, unit], period.reserve[direction, unit], moves, targets
        )

    def surrogate_mw(self, entries: Floats) -> sp.csr_array:
        market = self.period.market
        by_resource = entries.T * self.size
        surrogate_mw = np.hstack([to_entries @ by_resource for to_entries in self._to_entries])
        # Units elsewhere may move against each other, which serves nothing.
        surrogate_mw *= market.same_island()
        return sp.csr_array(surrogate_mw)

    def _first_steps(
        self, cap_mw: Floats, reserves: Ints, moves: Floats, targets: int
    ) -> tuple[Floats, Floats]:
        """Step sizes Θ in MW per $/MWh: for the market's columns and rows, and for the resources.

        Each is in proportion to how far its variable is likely to move.
        """
        program, typical_mw = self.program, cap_mw.mean() if len(cap_mw) else 1.0
        span_mw = program.upper - program.lower
        columns = np.where(np.isfinite(span_mw), tuning.SPAN_SHARE * span_mw, typical_mw)
        columns[reserves] = cap_mw
        columns = np.maximum(columns, 1e-6 * typical_mw)
        squares = sp.csr_array(program.matrix.power(2))
        rows = squares @ columns / np.maximum(np.diff(squares.indptr), 1) + 1e-6 * typical_mw
        rows[program.row_lower == program.row_upper] = 1e-6 * typical_mw

        by_move = tuning.MOVE_STEP * cap_mw
        # Moves balance, so only the differences between shift factors move a flow.
        factors = moves[self.island_count :] * moves[: self.island_count].sum(axis=0)
        centred = factors - (factors @ by_move / max(by_move.sum(), 1e-9))[:, None]
        by_limit = tuning.EFFECT_STEP * centred**2 @ by_move + 1e-4 * typical_mw
        rows[self.limit_rows] = by_limit
        resources = np.r_[np.tile(by_move, targets), np.tile(by_limit, 1 + self.sides_a_group)]
        return np.r_[columns, rows], resources


def _distinct(*families: Ints) -> Ints:
    """The families' keys end to end, changed so that no two families share one."""
    return np.concatenate([8 * keys + index for index, keys in enumerate(families)])
