"""The schedule: who injects what, and the balance."""

from collections import defaultdict
from itertools import product

import numpy as np
import pyomo.core as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools
from flexclear_server.engine.model import Expression, Model, Variables, each
from flexclear_server.market.market import Dispatch, Injections, Market
from flexclear_server.market.units import DOWN

# Where capacity rows hold an output in, its own bounds stand this far outside them. A bound that
# binds together with a row would take part of the row's dual, which is the price of reserve.
_MARGIN_MW = 1.0

# A variable, a bus, and what that bus receives for each MW of the variable.
Term = tuple[Expression, int, float]


def schedule(m: Model, *, has_capacity_rows: bool) -> None:
    """(2c) min ≤ P ≤ max; (2d) 0 ≤ V ≤ forecast; 0 ≤ D ≤ demand for loads that bid.

    Under penalties, load may go unserved and output may be disposed of, each at its own bus.
    """
    units, loads = m.market.units, m.market.loads
    margin_mw = _MARGIN_MW if has_capacity_rows else 0
    most_surplus_mw = np.where(_may_dispose(m.market), np.inf, 0)
    m.injections = Injections(
        output_mw=m.variables("output", units.low_mw - margin_mw, units.high_mw + margin_mw),
        schedule_mw=m.variables("schedule", 0, m.market.vers.forecast_mw),
        served_mw=m.variables("served", 0, loads.demand_mw, loads.is_bidding),
        unserved_mw=m.relaxation("unserved", Violation.KIND_UNSERVED_LOAD, loads.firm_mw),
        surplus_mw=m.relaxation("surplus", Violation.KIND_OVER_GENERATION, most_surplus_mw),
        link_mw=link_flows(m),
    )


def fixed_schedule(m: Model, dispatch: Dispatch) -> None:
    """Every injection held at a given dispatch. Only units and VERs need variables for 0 MW."""
    m.injections = Injections(
        *(
            m.variables(name, mw, mw, None if index < 2 else mw != 0)
            for index, (name, mw) in enumerate(dispatch._asdict().items())
        )
    )


def link_flows(m: Model) -> Variables:
    """A DC link's forward and reverse flow, each within its limits unless those may give."""
    links = m.market.links
    endless_mw = np.full(links.high_mw.shape, np.inf)
    excess = m.relaxation("link_excess", Violation.KIND_DC_LINK_OVERLOAD, endless_mw)
    if not excess:
        return m.variables("link", links.low_mw, links.high_mw)
    flow = m.variables("link", 0, np.where(links.is_open, np.inf, 0))
    m.constraints("link_high", flow, lambda *i: flow[i] - excess[i] <= links.high_mw[i])
    m.constraints("link_low", flow, lambda *i: flow[i] + excess[i] >= links.low_mw[i])
    return flow


def injection_terms(m: Model) -> dict[int, list[Term]]:
    """What the variables of each period inject."""
    terms: dict[int, list[Term]] = defaultdict(list)
    for variables, incidence in zip(m.injections, m.market.incidence, strict=True):
        starts, buses, shares = (
            each.tolist() for each in (incidence.indptr, incidence.indices, incidence.data)
        )
        for (t, item), mw in variables.items():
            terms[t] += [(mw, buses[i], shares[i]) for i in range(starts[item], starts[item + 1])]
    return terms


def balance(m: Model) -> None:
    """(2a) ΣP + ΣV = ΣD in each island. Its dual is the LMP at the island's reference bus."""
    market, network = m.market, m.market.grid.network
    periods, island = range(market.periods), network.island.tolist()
    supply = defaultdict(list)
    for t, terms in injection_terms(m).items():
        m.checkpoint()
        for mw, bus, share in terms:
            supply[t, island[bus]].append(mw if share == 1 else share * mw)
    firm_mw = [np.bincount(network.island, -market.firm_injection_mw(t)).tolist() for t in periods]
    # Held at zero, it gives an island with load and no supply a row that cannot be met.
    nothing = m.variables("nothing", 0, np.zeros((market.periods, 1)))
    m.balance = m.constraints(
        "balance",
        product(periods, range(network.island_count)),
        lambda t, i: pyo.quicksum(supply.get((t, i), [nothing[t, 0]])) == firm_mw[t][i],
    )


def over_generation(m: Model) -> None:
    """A bus disposes of no more than it injects, with its units and VERs at their lowest.

    More would be a load that does not exist, which the market could use to relieve a line.
    """
    market, surplus = m.market, m.injections.surplus_mw
    if not surplus:
        return
    injected = defaultdict(list)
    for (t, g), mw in _least_generation_mw(m).items():
        injected[t, int(market.units.bus[g])].append(mw)
    falls = market.sources.ver_sides[0].tolist()
    for (t, n), mw in m.injections.schedule_mw.items():
        injected[t, int(market.vers.bus[n])].append(mw - m.side_range_mw(t, falls[n]))
    links = market.links
    for (t, flow), mw in m.injections.link_mw.items():
        injected[t, int(links.receiving_bus[flow])].append(float(links.efficiency[flow]) * mw)
    firm_mw = (market.incidence.served_mw @ np.minimum(market.loads.firm_mw, 0).T).T
    m.constraints(
        "over_generation",
        surplus,
        lambda t, b: surplus[t, b] - pyo.quicksum(injected[t, b]) <= float(firm_mw[t, b]),
    )


def _least_generation_mw(m: Model) -> Variables:
    """max(P − reserves down, 0), by period and unit.

    That is not convex for a unit that may also draw power. Until its direction is held, it counts
    with w ≤ max·z and w ≤ P − reserves down − min·(1 − z), where z says whether it generates.
    """
    units, either = m.market.units, m.market.may_generate_or_draw

    def lowest_mw(t: int, g: int) -> Expression:
        return m.injections.output_mw[t, g] - m.held_mw(t, DOWN, g)

    generates = (units.low_mw >= 0) & units.online
    if units.generating is not None:
        return {i: lowest_mw(*i) for i in each(generates | (either & units.generating))}
    mw, z = (
        m.variables("generated", 0, units.high_mw, either),
        m.variables("generates", 0, 1, either),
    )
    for variable in z.values() if m.market.has_binaries else ():
        variable.domain = pyo.Binary
    m.constraints("generated_if_so", mw, lambda *i: mw[i] <= float(units.high_mw[i]) * z[i])
    m.constraints(
        "generated_at_lowest",
        mw,
        lambda *i: mw[i] <= lowest_mw(*i) - float(units.low_mw[i]) * (1 - z[i]),
    )
    return {i: lowest_mw(*i) for i in each(generates)} | mw


def _may_dispose(market: Market) -> Bools:
    """By period and bus. A bus with VERs alone has no need to, as they can be curtailed."""
    may_dispose = np.zeros((market.periods, market.grid.network.bus_count), bool)
    is_negative = (market.loads.firm_mw < 0).any(axis=0)
    for buses in (market.units.bus, market.loads.bus[is_negative], market.links.receiving_bus):
        may_dispose[:, buses] = True
    return may_dispose
