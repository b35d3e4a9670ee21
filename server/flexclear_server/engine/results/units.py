"""The awards of generators and storage, and the reserve products that they serve."""

import numpy as np

from flexclear.v1.clearing_pb2 import Period
from flexclear_server.engine.results.figures import Figures, rows
from flexclear_server.market.units import DOWN, UP

# An award below this is the solver's rounding.
_LEAST_AWARD_MW = 1e-7


def write_units(period: Period, figures: Figures) -> None:
    market, t, extremes, payments = (
        figures.market,
        figures.t,
        figures.extremes.units,
        figures.payments,
    )
    output_mw, move_mw = figures.awards.dispatch.output_mw[t], extremes.move_mw[t]
    awards = rows(
        market.units.ids,
        output_mw,
        *figures.reserve_mw,
        *figures.prices.duals.reserve * market.units.online[t],
        output_mw - move_mw[DOWN],
        output_mw + move_mw[UP],
        *np.hstack([payments.generators, payments.storage]),
    )
    online, generator_count = market.units.online[t].tolist(), payments.generators.shape[1]
    for g, (name, *values) in enumerate(awards):
        unit = period.generators.add() if g < generator_count else period.storage.add(id=name).award
        unit.id, unit.offline = name, not online[g]
        payment = unit.payment
        (
            unit.mw,
            unit.reserve_up_mw,
            unit.reserve_down_mw,
            unit.reserve_up_price,
            unit.reserve_down_price,
            unit.lowest_mw,
            unit.highest_mw,
            payment.energy,
            payment.flexibility,
        ) = values
    levels = extremes.levels
    for s, store in enumerate(period.storage):
        store.initial_mwh = levels.scheduled_mwh[t - 1, s] if t else levels.initial_mwh[s]
        store.stored_mwh, store.spilled_mw = levels.scheduled_mwh[t, s], levels.spilled_mw[t, s]
        store.lowest_mwh, store.highest_mwh = levels.lowest_mwh[t, s], levels.highest_mwh[t, s]


def write_products(period: Period, figures: Figures) -> None:
    market, products = figures.market, figures.market.products
    product_mw, required_mw = figures.awards.product_mw[figures.t], products.required_mw[figures.t]
    results = rows(
        products.ids,
        required_mw,
        np.maximum(required_mw - product_mw.sum(axis=1), 0).round(6),
        figures.prices.duals.requirement,
        figures.payments.reserve_products[1],
    )
    for (name, *values), held_mw in zip(results, product_mw, strict=True):
        result = period.reserve_products.add(id=name)
        result.required_mw, result.shortage_mw, result.price, result.payment.flexibility = values
        for g in np.flatnonzero(held_mw > _LEAST_AWARD_MW):
            award = result.awards.add(resource_id=market.units.ids[g], mw=held_mw[g])
            award.payment.flexibility = market.hours * result.price * award.mw
