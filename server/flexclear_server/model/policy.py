"""The surrogate affine policy and the line limits, written out entry by entry.

This is the statement of the method. `solve.generated` reaches the same optimum with a few of
these entries and rows.
"""

from collections import defaultdict

import numpy as np
import pyomo.environ as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.market import DOWN, UP, Market, PolicyKind
from flexclear_server.model import Expression, Model


def surrogate_policy(m: Model, market: Market) -> None:
    """(10) Ĝ[g,k] = move up − move down, for each unit and column of one island."""
    pairs = np.argwhere(market.unit_island[:, None] == market.column_island).tolist()
    periods = range(market.periods)
    m.move = pyo.Var(periods, [UP, DOWN], pairs, domain=pyo.NonNegativeReals)
    units_of, columns_of = defaultdict(list), defaultdict(list)
    for g, k in pairs:
        units_of[k].append(g)
        columns_of[g].append(k)
    redispatch_balance(m, market, units_of)
    if market.policy is PolicyKind.LIFTED:
        lifted_reserve_use(m, market, columns_of)
    else:
        reserve_use(m, columns_of)
    if market.policy is PolicyKind.FIXED_PARTICIPATION:
        fixed_participation(m, market, pairs)


def entry(m: Model, t: int, g: int, k: int) -> Expression:
    return m.move[t, UP, g, k] - m.move[t, DOWN, g, k]


def redispatch_balance(m: Model, market: Market, units_of: dict[int, list[int]]) -> None:
    """(3a) Σ_g Ĝ[g,k] + s[k]·u[k] = 0."""
    sign = market.vers.column_sign.tolist()
    m.redispatch_balance = pyo.Constraint(
        m.width.index_set(),
        rule=lambda m, t, k: (
            pyo.quicksum(entry(m, t, g, k) for g in units_of[k]) + sign[k] * m.width[t, k] == 0
        ),
    )


def reserve_use(m: Model, columns_of: dict[int, list[int]]) -> None:
    """(3c, 11) Σ_k max(±Ĝ[g,k], 0) ≤ reserve. Each move is its own entry of π."""
    m.reserve_use = pyo.Constraint(
        m.reserve.index_set(),
        rule=lambda m, t, way, g: (
            pyo.quicksum(m.move[t, way, g, k] for k in columns_of[g]) - m.reserve[t, way, g] <= 0
        ),
    )


def lifted_reserve_use(m: Model, market: Market, columns_of: dict[int, list[int]]) -> None:
    """Σ_n max(±Ĝ[g,down n], ±Ĝ[g,up n], 0) ≤ reserve: both columns of a VER share one π."""
    count = len(market.vers.ids)
    m.larger_move = pyo.Var(pyo.Any, dense=False)
    m.larger_move_bound = pyo.Constraint(
        m.move.index_set(),
        rule=lambda m, t, way, g, k: m.move[t, way, g, k] <= m.larger_move[t, way, g, k % count],
    )
    m.reserve_use = pyo.Constraint(
        m.reserve.index_set(),
        rule=lambda m, t, way, g: (
            pyo.quicksum(m.larger_move[t, way, g, n] for n in columns_of[g] if n < count)
            - m.reserve[t, way, g]
            <= 0
        ),
    )


def fixed_participation(m: Model, market: Market, pairs: list[list[int]]) -> None:
    """(14) Ĝ[g,k] = α[g] times the column's whole response, which (3a) makes −s[k]·u[k]."""
    share = [market.participation(t).tolist() for t in range(market.periods)]
    m.response = pyo.Var(m.width.index_set())
    m.participation = pyo.Constraint(
        range(market.periods),
        pairs,
        rule=lambda m, t, g, k: entry(m, t, g, k) == share[t][g] * m.response[t, k],
    )


def line_limit(
    block: Model,
    market: Market,
    t: int,
    injections: list[tuple[Expression, int, float]],
    shift_factors: Floats,
    room_mw: Expression,
) -> None:
    """One line in one direction, whose sign the `shift_factors` Γ carry.

    (11a) Σ_g Γ[g]·Ĝ[g,k] + Γ[n(k)]·s[k]·u[k] ≤ π[k]
    (2b, 3b, 11b) flow + Σ_k π[k] ≤ limit

    `room_mw` is the limit less the flow that no variable changes. The lifted policy has one π
    for both columns of a VER.
    """
    m, factor = block.model(), shift_factors.tolist()
    flow = pyo.quicksum(sign * factor[bus] * mw for mw, bus, sign in injections if factor[bus])
    vers = market.vers
    columns = range(len(vers.column_bus) if hasattr(m, "move") else 0)
    shares = len(vers.ids) if market.policy is PolicyKind.LIFTED else len(columns)
    block.pi = pyo.Var(columns[:shares], domain=pyo.NonNegativeReals)
    movers = defaultdict(list)
    for g, bus in enumerate(market.units.bus.tolist()):
        if factor[bus]:
            movers[market.unit_island[g]].append((g, factor[bus]))

    def effect(block: Model, k: int) -> Expression:
        by_units = pyo.quicksum(
            sign * gamma * m.move[t, way, g, k]
            for way, sign in ((UP, 1), (DOWN, -1))
            for g, gamma in movers[market.column_island[k]]
        )
        by_ver = factor[vers.column_bus[k]] * float(vers.column_sign[k]) * m.width[t, k]
        return by_units + by_ver - block.pi[k % shares] <= 0

    block.effect = pyo.Constraint(columns, rule=effect)
    block.limit = pyo.Constraint(expr=flow + pyo.quicksum(block.pi.values()) - room_mw <= 0)


def overload(m: Model, market: Market, t: int, line: int) -> Expression:
    """By how much a line passes its limits in a period: at the penalty price, or not at all."""
    price = market.penalties.get(Violation.KIND_LINE_OVERLOAD)
    if not hasattr(m, "overload"):
        m.overload = pyo.Var(pyo.Any, dense=False, bounds=(0, None if price else 0))
    if price and (t, line) not in m.overload:
        m.objective.expr += price * m.overload[t, line]
    return m.overload[t, line]
