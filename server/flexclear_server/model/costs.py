"""(1) The objective: costs less benefits, in $/h."""

from collections.abc import Iterable, Iterator

import pyomo.environ as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.curves import Curve
from flexclear_server.market.market import Market
from flexclear_server.model import Expression, Model

# $ per MW and hour: among equally cheap results, this picks the widest upward ranges. It is far
# below a cent, and no part of the reported objective.
UP_RANGE_REWARD = 1e-4

Priced = tuple[Expression, Curve]


def unit_curves(m: Model, market: Market) -> Iterator[Priced]:
    """C_c of each running unit."""
    for (t, g), curve in market.unit_curves.items():
        yield m.output[t, g], curve


def energy_curves(m: Model, market: Market) -> Iterator[Priced]:
    """C_v of each VER, and −C_d of each load that bids."""
    for variable, curves in ((m.schedule, market.ver_curves), (m.served, market.load_curves)):
        for index, curve in curves.items():
            yield variable[index], curve


def flexibility_curves(m: Model, market: Market) -> Iterator[Priced]:
    """−C_f of each range."""
    for index, curve in market.range_curves.items():
        yield m.width[index], curve


def curve_cost(m: Model, mw: Expression, curve: Curve) -> Expression:
    """A curve's value at a variable, which a block curve splits into one part per block."""
    if not curve.block_prices:
        cost = curve.constant + curve.linear * mw
        return cost + curve.quadratic * mw**2 if curve.quadratic else cost
    low_mw, high_mw = mw.bounds
    blocks = curve.blocks(low_mw, high_mw)
    parts = [m.block[mw.index()[0], len(m.block)] for _ in blocks]
    for part, (width_mw, _) in zip(parts, blocks, strict=True):
        part.setub(width_mw)
    m.block_sum.add(mw == low_mw + sum(parts))
    # The curve is convex, so cheaper blocks fill first by themselves.
    return curve(low_mw) + sum(price * part for (_, price), part in zip(blocks, parts, strict=True))


def total_cost(m: Model, *families: Iterable[Priced]) -> Expression:
    m.block = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals)
    m.block_sum = pyo.ConstraintList()
    return pyo.quicksum(curve_cost(m, mw, curve) for family in families for mw, curve in family)


def penalty_cost(m: Model, market: Market) -> Expression:
    """Line overloads are priced where line limits are added."""
    slacks = {
        Violation.KIND_UNSERVED_LOAD: "unserved",
        Violation.KIND_OVER_GENERATION: "surplus",
        Violation.KIND_UNCOVERED_LOW_FORECAST: "uncovered",
        Violation.KIND_RAMP: "ramp_excess",
        Violation.KIND_STORED_ENERGY: "energy_excess",
    }
    return pyo.quicksum(
        market.penalties[kind] * mw
        for kind, name in slacks.items()
        for mw in getattr(m, name, {}).values()
    )


def up_range_reward(m: Model, market: Market) -> Expression:
    count = len(market.vers.ids)
    return UP_RANGE_REWARD * pyo.quicksum(mw for (_, k), mw in m.width.items() if k >= count)
