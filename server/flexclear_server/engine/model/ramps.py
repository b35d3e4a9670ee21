"""Ramps from period to period."""

from collections.abc import Callable

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine.model import Expression, Model, each
from flexclear_server.market.units import DOWN, UP


def ramps(
    m: Model,
    tolerance_mw: float = 0.0,
    switching_mw: Callable[[int, int, int], Expression] | None = None,
) -> None:
    """(III-C) −ramp_down·Δ ≤ P[t] − P[t−1] ≤ ramp_up·Δ, from `initial_mw` where given.

    With `ramp_between_redispatches`, P stands for any output that the policy's reserves reach.
    `switching_mw(t, direction, g)` is the further step of a unit whose starts are being decided.
    """
    market, units, output = m.market, m.market.units, m.injections.output_mw
    cap_mw, initial_mw = (market.step_cap_mw + tolerance_mw).tolist(), units.initial_mw.tolist()
    reserve = m.reserve_mw if market.ramp_between_redispatches else {}
    rise_mw = units.high_mw - np.vstack([units.initial_mw, units.low_mw[:-1]])
    fall_mw = np.vstack([units.initial_mw, units.high_mw[:-1]]) - units.low_mw
    can_bind = np.stack([rise_mw, fall_mw], axis=1) > market.step_cap_mw
    excess = m.relaxation("ramp_excess", Violation.KIND_RAMP, np.where(can_bind, np.inf, 0))

    def step(t: int, g: int) -> Expression:
        return output[t, g] - (output[t - 1, g] if t else initial_mw[g])

    def one_way(t: int, direction: int, g: int) -> Expression:
        move = step(t, g) if direction == UP else -step(t, g)
        move += reserve.get((t, direction, g), 0) + reserve.get((t - 1, 1 - direction, g), 0)
        if switching_mw:
            move -= switching_mw(t, direction, g)
        return move - excess.get((t, direction, g), 0) <= cap_mw[t][direction][g]

    def both_ways(t: int, g: int) -> Expression:
        return -cap_mw[t][DOWN][g], step(t, g), cap_mw[t][UP][g]

    if reserve or switching_mw or excess:
        m.constraints("ramp", each(can_bind), one_way)
    else:
        m.constraints("ramp", each(can_bind.any(axis=1)), both_ways)
