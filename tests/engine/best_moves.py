"""The best policy for given awards, by an LP that shares no code with the engine.

It is for one period on one island, with linear offers and no outages.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from tests.engine.physics import flows_at_mw, flows_mw


def figures(request, surrogate_mw):
    """Σ|Ĝ| in MW, and what the moves cost in $/h."""
    return abs(surrogate_mw).sum(), (_offers(request) @ surrogate_mw).sum()


def cleared_surrogate_mw(policy):
    entries = policy.surrogate
    surrogate_mw = np.zeros((len(policy.generator_ids), 2 * len(policy.ver_ids)))
    surrogate_mw[list(entries.row_index), list(entries.column_index)] = entries.values
    return surrogate_mw


def best_surrogate_mw(request, period):
    """The Ĝ that moves least, and of those the cheapest."""
    case, output_mw = request.case, np.array(period.policy.generator_mw)
    units, sides = len(case.generators), 2 * len(case.vers)
    deviation_mw = np.array([[-ver.down_mw, ver.up_mw] for ver in period.vers]).T.ravel()
    at_units, at_sides = (
        _shift_factors(case, each) for each in (case.generators, [*case.vers] * 2)
    )
    own_effect_mw = at_sides * deviation_mw
    flow_mw = flows_at_mw(case, period, period.policy.scheduled_mw)[0]
    limit_mw = np.array([line.limit_mw or np.inf for line in case.lines])
    room_mw = np.r_[limit_mw - flow_mw, limit_mw + flow_mw] + 1e-5
    minutes = case.response_minutes or case.interval_minutes
    reserve_mw = np.array(
        [
            (
                min(unit.max_mw - mw, unit.ramp_up_mw_per_minute * minutes),
                min(mw - unit.min_mw, unit.ramp_down_mw_per_minute * minutes),
            )
            for unit, mw in zip(case.generators, output_mw, strict=True)
        ]
    ).T.ravel()
    # The variables are the moves by direction, unit and side, and then π by limit and side.
    price = np.repeat(np.r_[_offers(request), -_offers(request)], sides) + 1e5
    limits = np.zeros(0, int)
    while True:
        effects = sp.kron(np.c_[at_units[limits], -at_units[limits]], sp.eye(sides))
        rows = sp.bmat(
            [
                [sp.kron(sp.eye(2 * units), np.ones((1, sides))), None],
                [effects, -sp.eye(effects.shape[0])],
                [None, sp.kron(sp.eye(len(limits)), np.ones((1, sides)))],
            ]
        )
        balance = sp.kron(np.repeat([[1, -1]], units, axis=1), sp.eye(sides))
        best = linprog(
            np.r_[price, np.zeros(effects.shape[0])],
            rows,
            np.r_[reserve_mw + 1e-6, -own_effect_mw[limits].ravel(), room_mw[limits]],
            sp.hstack([balance, sp.csr_matrix((sides, effects.shape[0]))]),
            -deviation_mw,
            method="highs-ipm",
            options={"presolve": False, "time_limit": 60},
        )
        up_mw, down_mw = best.x[: len(price)].reshape(2, units, sides)
        rise_mw = (at_units @ (up_mw - down_mw) + own_effect_mw).clip(0).sum(axis=1)
        if not len(passed := np.setdiff1d(np.flatnonzero(rise_mw > room_mw + 1e-6), limits)):
            return up_mw - down_mw
        limits = np.r_[limits, passed[np.argsort((room_mw - rise_mw)[passed])[:5]]]


def _offers(request):
    price = {offer.resource_id: offer.cost.linear for offer in request.bids.energy_offers}
    return np.array([price.get(unit.id, 0) for unit in request.case.generators])


def _shift_factors(case, parties):
    """By line, forward and then in reverse, and party. The first bus takes the power."""
    one_mw, slack = np.eye(len(parties)), case.buses[0].id
    injections = [(party.bus, mw) for party, mw in zip(parties, one_mw, strict=True)]
    flow_mw = flows_mw(case, [*injections, (slack, -one_mw.sum(0))]) - flows_mw(case, [(slack, 0)])
    return np.r_[flow_mw.T, -flow_mw.T].round(10)
