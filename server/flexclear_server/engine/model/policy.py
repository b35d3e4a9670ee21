"""The extensive form of the policy and the line limits: every entry of Ĝ is a variable.

This is the statement of the method. `solve.colgen` reaches the same optimum with a few of these
columns and rows.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pyomo.core as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.engine.model import Constraints, Expression, Model, Variables
from flexclear_server.engine.model.energy import Term
from flexclear_server.market.units import DOWN, UP


@dataclass(frozen=True)
class PolicyModel:
    """The policy's families in a model. All are empty where only the schedule meets the lines."""

    is_stated: bool = False
    # By period, UP and DOWN, unit and side: Ĝ = move up − move down.
    move_mw: Variables = field(default_factory=dict)
    # By period, UP and DOWN, and unit.
    reserve_use: Constraints = field(default_factory=dict)
    # As `move_mw`.
    gain_cap: Constraints = field(default_factory=dict)
    # By period and flowgate, once it has a limit's row.
    overload_mw: Variables = field(default_factory=dict)


def surrogate_policy(m: Model) -> PolicyModel:
    """(10) Ĝ has an entry for each unit and side of one island."""
    market = m.market
    together = market.same_island()
    move = m.variables("move", 0, np.full((market.periods, 2, 1, 1), np.inf), together)
    redispatch_balance(m, move)
    if market.policy.fixed_gain:
        fixed_participation(m, move)
    return PolicyModel(True, move, reserve_use(m, move), gain_cap(m, move))


def redispatch_balance(m: Model, move: Variables) -> None:
    """(3a) Σ_g Ĝ[g,k] + s[k]·u[k] = 0."""
    sign, moves = m.market.sources.side_sign.tolist(), defaultdict(list)
    for (t, direction, _, k), mw in move.items():
        moves[t, k].append(mw if direction == UP else -mw)
    m.constraints(
        "redispatch_balance",
        m.range_mw,
        lambda t, k: pyo.quicksum(moves[t, k]) + sign[k] * m.range_mw[t, k] == 0,
    )


def reserve_use(m: Model, move: Variables) -> Constraints:
    """(3c, 11) Σ_k max(±Ĝ[g,k], 0) ≤ reserve. Each move is its own entry of π."""
    uses = defaultdict(list)
    for (t, direction, g, _), mw in (
        lifted_moves(m, move) if m.market.policy.lifted else move
    ).items():
        uses[t, direction, g].append(mw)
    return m.constraints(
        "reserve_use", m.reserve_mw, lambda *i: pyo.quicksum(uses[i]) - m.reserve_mw[i] <= 0
    )


def lifted_moves(m: Model, move: Variables) -> Variables:
    """max(±Ĝ[g,fall], ±Ĝ[g,rise], 0): the two sides of a source share one π."""
    count = len(m.market.sources.ids)
    larger = m.listed_variables("larger_move", ((i, (0, np.inf)) for i in move if i[-1] < count))
    m.constraints(
        "larger_move_bound", move, lambda *i: move[i] - larger[*i[:-1], i[-1] % count] <= 0
    )
    return larger


def fixed_participation(m: Model, move: Variables) -> None:
    """(14) Ĝ[g,k] = α[g] times the side's whole response, which (3a) makes −s[k]·u[k]."""
    share = [m.market.participation(t).tolist() for t in range(m.market.periods)]
    whole = m.variables("response", -np.inf, np.full(m.market.sources.widest_mw.shape, np.inf))
    m.constraints(
        "participation",
        ((t, g, k) for t, direction, g, k in move if direction == UP),
        lambda t, g, k: move[t, UP, g, k] - move[t, DOWN, g, k] == share[t][g] * whole[t, k],
    )


def gain_cap(m: Model, move: Variables) -> Constraints:
    """|Ĝ[g,k]| ≤ max_gain·u[k]."""
    cap = m.market.max_gain
    return m.constraints(
        "gain_cap", move if cap else (), lambda *i: move[i] - cap * m.range_mw[i[0], i[-1]] <= 0
    )


def line_limit(
    m: Model,
    policy: PolicyModel,
    index: tuple[int, int],
    injections: list[Term],
    shift_factors: Floats,
    room_mw: Expression,
) -> tuple[Expression, Constraints]:
    """One flowgate in one direction, whose sign the `shift_factors` Γ carry.

    (11a) Σ_g Γ[g]·Ĝ[g,k] + τ[k]·s[k]·u[k] ≤ π[k]
    (2b, 3b, 11b) flow + Σ_k π[k] + Σ_n ((τ − Γ[n])⁺·down[n] + (Γ[n] − τ)⁺·up[n]) ≤ limit

    τ is the shift factor of a side's source, and n runs over the members of portfolios. `index`
    is the period and the limit's number in it, and `room_mw` is the limit less the flow that no
    variable changes. Returns the limit's row, and the rows (11a).
    """
    market, sources, t, factor = m.market, m.market.sources, index[0], shift_factors.tolist()
    flow = pyo.quicksum(share * factor[bus] * mw for mw, bus, share in injections if factor[bus])
    sides = range(sources.side_count if policy.is_stated else 0)
    pi_of_side = market.policy.pi_of_side(len(sides)).tolist()
    pi = m.listed_variables("pi", (((*index, i), (0, np.inf)) for i in set(pi_of_side)))
    by_source = (sources.side_sign * sources.shift_factors(t, shift_factors[None])[0]).tolist()
    movers = defaultdict(list)
    for g, bus in enumerate(market.units.bus.tolist()):
        if factor[bus]:
            movers[market.unit_island[g]].append((g, factor[bus]))

    def effect(t: int, limit: int, k: int) -> Expression:
        by_units = pyo.quicksum(
            sign * gamma * policy.move_mw[t, direction, g, k]
            for (direction, sign), (g, gamma) in product(
                ((UP, 1), (DOWN, -1)), movers[sources.side_island[k]]
            )
        )
        return by_units + by_source[k] * m.range_mw[t, k] - pi[t, limit, pi_of_side[k]] <= 0

    beyond = sources.member_factors(t, shift_factors[None])[0].tolist() if m.has_ranges else []
    swing = pyo.quicksum(pi.values()) + pyo.quicksum(
        gamma * m.member_range_mw[t, i] for i, gamma in enumerate(beyond) if gamma
    )
    effects = m.constraints("effect", ((*index, k) for k in sides), effect)
    return m.constraints("limit", [index], lambda *_: flow + swing - room_mw <= 0)[index], effects


def overload(m: Model, policy: PolicyModel, t: int, flowgate: int) -> Expression:
    """By how much a flowgate passes its limits in a period: at the penalty price, or not at all."""
    if (index := (t, flowgate)) not in policy.overload_mw:
        price = m.market.penalties.get(Violation.KIND_LINE_OVERLOAD, 0)
        policy.overload_mw.update(
            m.listed_variables("overload", [(index, (0, np.inf if price else 0))])
        )
        m.pyomo.objective.expr += price * policy.overload_mw[index]
    return policy.overload_mw[index]
