"""(1) The objective: costs less benefits, in $/h."""

from collections.abc import Iterable, Iterator

import pyomo.core as pyo

from flexclear_server.engine.model import Expression, Model
from flexclear_server.market.curves import Curve


def priced(m: Model) -> Iterator[tuple[Expression, Curve]]:
    """Each variable that has an offer or a bid, with its curve."""
    for curves, variables in zip(m.market.curves, m.priced, strict=True):
        for index, curve in curves.items():
            # A unit has no variable for a reserve product that it cannot hold.
            if index in variables:
                yield variables[index], curve


def total_cost(m: Model, curves: Iterable[tuple[Expression, Curve]]) -> Expression:
    """The sum of the curves. One that is in blocks splits its variable into a part for each."""
    terms, constant, blocks = [], 0.0, {}
    for count, (mw, curve) in enumerate(curves):
        if not count % 2_000:
            m.checkpoint()
        if curve.block_prices:
            blocks[mw.index()[0], count] = mw, curve.blocks(*mw.bounds)
            constant += curve(mw.lb)
        else:
            terms.append(curve.linear * mw)
            terms += [curve.quadratic * mw**2] if curve.quadratic else []
            constant += curve.constant
    parts = m.listed_variables(
        "block",
        (
            ((*index, b), (0, width_mw))
            for index, (_, widths) in blocks.items()
            for b, (width_mw, _) in enumerate(widths)
        ),
    )

    def block_sum(t: int, i: int) -> Expression:
        mw, widths = blocks[t, i]
        return mw - pyo.quicksum(parts[t, i, b] for b in range(len(widths))) == mw.lb

    m.block_sums += m.constraints("block_sum", blocks, block_sum).values()
    # The curves are convex, so cheaper blocks fill first by themselves.
    terms += [blocks[t, i][1][b][1] * part for (t, i, b), part in parts.items()]
    return constant + pyo.quicksum(terms)


def penalty_cost(m: Model) -> Expression:
    """Line overloads are priced where line limits are added."""
    return pyo.quicksum(price * mw for mw, price in m.relaxations)
