"""Functions that add one feature to a random market of `tests.engine.markets`."""

import numpy as np

from tests.engine.physics import flowgates_mw


def portfolio(request, rng):
    """The first two VERs, whose total is surer than either."""
    members = request.case.vers[:2]
    forecast_mw, lower_mw, upper_mw = (
        np.sum([getattr(ver, field) for ver in members], axis=0)
        for field in ("forecast_mw", "lower_mw", "upper_mw")
    )
    share = rng.uniform(0.5, 0.9, 2)
    request.case.portfolios.add(
        id="fleet",
        ver_ids=[ver.id for ver in members],
        lower_mw=forecast_mw - share[0] * (forecast_mw - lower_mw),
        upper_mw=forecast_mw + share[1] * (upper_mw - forecast_mw),
    )
    bid = request.bids.flexibility_bids.add(ver_id="fleet")
    bid.up.linear, bid.down.linear = rng.uniform(2, 10), rng.uniform(0, 2)


def zone(request, rng):
    down_mw, up_mw = rng.uniform(0.5, 2.5, (2, request.case.periods))
    loads = [load.id for load in request.case.loads[1:3]]
    request.case.load_zones.add(id="town", load_ids=loads, down_mw=down_mw, up_mw=up_mw)


def link(request, rng):
    """Between the first bus and the last, which is in the other island if there are two."""
    buses = request.case.buses
    request.case.dc_links.add(
        id="cable",
        from_bus=buses[0].id,
        to_bus=buses[-1].id,
        min_mw=[-rng.uniform(5, 15)],
        max_mw=rng.uniform(5, 15, request.case.periods),
        loss_share=0.03,
        reverse_loss_share=0.05,
        no_load_loss_mw=0.2,
        price=[0.5],
    )


def flowgates(request, rng):
    """An interface, and a line with limits by direction and period, near a workable flow."""
    case = request.case
    interface = case.interfaces.add(id="cut", after_outages=bool(case.contingencies))
    for line, weight in zip(case.lines[1:4], (1, -1, 0.5), strict=True):
        interface.terms.add(line_id=line.id, weight=weight)
    outages = [(), *(tuple(each.line_ids) for each in case.contingencies)]
    for t in range(case.periods):
        injections = [(load.bus, -load.demand_mw[t]) for load in case.loads]
        injections += [(ver.bus, ver.lower_mw[t]) for ver in case.vers]
        share = -sum(mw for _, mw in injections) / sum(unit.max_mw for unit in case.generators)
        injections += [(unit.bus, share * unit.max_mw) for unit in case.generators]
        flows_mw = np.array([flowgates_mw(case, injections, out) for out in outages])
        for gate, mw in ((interface, flows_mw[:, -1]), (case.lines[0], flows_mw[:1, 0])):
            gate.forward_limit_mw.append(mw.max() + rng.uniform(3, 8))
            gate.reverse_limit_mw.append(-mw.min() + rng.uniform(3, 8))


def reserves(request, rng):
    """Priced reserve for the policy, a quick upward product and a slow downward one."""
    case, bids = request.case, request.bids
    units = [unit.id for unit in (*case.generators, *case.storage)]
    for name in units[1:]:
        offer = bids.reserve_offers.add(resource_id=name)
        offer.up.linear, offer.up.quadratic = rng.uniform(0, 3), 0.05 * (name == units[1])
        offer.down.blocks.add(up_to_mw=3, price=rng.uniform(0, 1))
        offer.down.blocks.add(price=rng.uniform(1, 3))
    case.reserve_products.add(
        id="spin",
        response_minutes=case.interval_minutes / 2,
        required_mw=rng.uniform(8, 14, case.periods),
        resource_ids=units[1:],
    )
    case.reserve_products.add(
        id="lower",
        direction="DIRECTION_DOWN",
        response_minutes=1.5 * case.interval_minutes,
        required_mw=[rng.uniform(20, 40)],
    )
    for name in units[1:]:
        offer = bids.product_offers.add(product_id="spin", resource_id=name, max_mw=6)
        offer.cost.linear = rng.uniform(0.5, 4)


def curves_by_period(request, rng):
    bids, periods = request.bids, range(request.case.periods)
    for _ in periods:
        bids.energy_offers[2].cost_by_period.add(linear=rng.uniform(10, 40), quadratic=0.02)
        bids.demand_bids[0].benefit_by_period.add(linear=rng.uniform(20, 45))
        bids.flexibility_bids[0].up_by_period.add(linear=rng.uniform(2, 15))


def breakers(request, rng):
    """A breaker beside a chord, which may open, and whose emergency limit is below its flow."""
    case, chord = request.case, request.case.lines[7]
    for line in case.lines:
        line.limit_mw, line.emergency_limit_mw = 500, line.emergency_limit_mw + rng.uniform(30, 60)
    ends = {"from_bus": chord.from_bus, "to_bus": chord.to_bus}
    case.lines.add(id="breaker", reactance_pu=0, emergency_limit_mw=1, **ends)
    del case.contingencies[:]
    case.contingencies.add(id="opened", line_ids=["breaker"])
    case.contingencies.add(id="both", line_ids=["breaker", chord.id])


def forcing_limits(request, rng):
    """Two lines to a new bus with a load. Each must carry some of it, and either may fail."""
    case = request.case
    case.buses.add(id="a-spur")
    case.loads.add(id="spur", bus="a-spur", demand_mw=[2])
    for name in ("forced", "other"):
        case.lines.add(id=name, from_bus="a0", to_bus="a-spur", reactance_pu=rng.uniform(0.1, 0.2))
        case.contingencies.add(id=f"{name} out", line_ids=[name])
    case.lines[-2].reverse_limit_mw.append(-0.5)
    case.interfaces.add(id="feed", reverse_limit_mw=[-0.5], after_outages=True).terms.add(
        line_id="other"
    )


def pumps(request, rng):
    """Two units can also draw power."""
    for unit in request.case.generators[1:3]:
        unit.min_mw = -rng.uniform(1, 30)
