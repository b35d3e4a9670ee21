"""Who earns and pays what in one period. Positive is earned."""

from typing import NamedTuple

import numpy as np

from flexclear.v1.clearing_pb2 import Payment, Settlement
from flexclear_server.arrays import Floats
from flexclear_server.engine.results.prices import Prices
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market


class Payments(NamedTuple):
    """The fields of `Settlement` in $ by item, with a row for energy and one for flexibility."""

    generators: Floats
    storage: Floats
    vers: Floats
    loads: Floats
    congestion_rent: Floats
    over_generation: Floats
    portfolios: Floats
    load_zones: Floats
    dc_links: Floats
    reserve_products: Floats

    def totals(self) -> Floats:
        return np.array([part.sum(axis=1) for part in self])


def settle(market: Market, awards: Awards, t: int, prices: Prices, reserve_mw: Floats) -> Payments:
    dispatch, lmp, duals, sources = awards.dispatch, prices.lmp, prices.duals, market.sources
    factors, links, product_mw = duals.limits.factors, market.links, awards.product_mw[t]

    def paid(energy: Floats | float, flexibility: Floats | float = 0.0) -> Floats:
        hourly: Floats = np.array(np.broadcast_arrays(energy, flexibility), float)
        return market.hours * hourly

    for_reserve = (duals.reserve * reserve_mw).sum(axis=0)
    units = paid(
        lmp[market.units.bus] * dispatch.output_mw[t], for_reserve + duals.requirement @ product_mw
    )
    generators, storage = np.hsplit(units, [len(market.units.ids) - len(market.storage.units)])
    by_side = -prices.range * awards.range_mw[t]
    by_source = by_side.reshape(2, -1).sum(axis=0)
    by_member_side = -prices.member_range * awards.member_range_mw[t]
    by_ver = sources.by_ver(by_side, by_member_side).sum(axis=0)
    by_link = (lmp @ market.incidence.link_mw * dispatch.link_mw[t]).reshape(2, -1).sum(axis=0)
    # At the optimum this is each line's price times the room that it keeps for swings. Short of it,
    # prices and awards fit only to within the gap, and the operator bears the difference.
    left_for_swings = -by_side.sum() - by_member_side.sum() - for_reserve.sum()
    return Payments(
        generators=generators,
        storage=storage,
        vers=paid(lmp[market.vers.bus] * dispatch.schedule_mw[t], by_ver),
        loads=paid(-lmp[market.loads.bus] * market.loads.delivered_mw(dispatch, t)),
        congestion_rent=paid(
            np.array([duals.line @ factors @ market.injection_mw(dispatch, t)]), left_for_swings
        ),
        over_generation=paid(-lmp * dispatch.surplus_mw[t]),
        portfolios=paid(0.0, by_source[len(sources.lone_vers) : sources.zones.start]),
        load_zones=paid(0.0, by_source[sources.zones]),
        dc_links=paid(by_link - lmp[links.to_bus] * links.no_load_loss_mw),
        reserve_products=paid(0.0, -duals.requirement * product_mw.sum(axis=1)),
    )


def settlement_message(totals: Floats) -> Settlement:
    payments = (Payment(energy=energy, flexibility=other) for energy, other in totals + 0.0)
    return Settlement(**dict(zip(Payments._fields, payments, strict=True)))
