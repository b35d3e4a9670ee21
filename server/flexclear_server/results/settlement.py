"""Who earns and pays what in one period. Positive is earned."""

from dataclasses import dataclass

import numpy as np

from flexclear.v1.clearing_pb2 import Payment, Settlement
from flexclear_server.arrays import Floats
from flexclear_server.market.loading import response_mw, worst_rise_mw
from flexclear_server.market.market import Market, PolicyKind
from flexclear_server.market.security import Awards
from flexclear_server.results.prices import Prices


@dataclass(frozen=True)
class Payments:
    """Each array has a row for energy and a row for flexibility, in $."""

    units: Floats
    vers: Floats
    loads: Floats
    congestion_rent: Floats
    over_generation: Floats

    def totals(self, generator_count: int) -> Floats:
        """A row for each field of `Settlement`."""
        parts = (
            self.units[:, :generator_count],
            self.units[:, generator_count:],
            self.vers,
            self.loads,
            self.congestion_rent,
            self.over_generation,
        )
        return np.array([part.sum(axis=1) for part in parts])


def settle(market: Market, awards: Awards, t: int, prices: Prices, reserve_mw: Floats) -> Payments:
    """The rent comes from the lines' own prices and flows, so that the balance is a real check."""
    dispatch, lmp, duals = awards.dispatch, prices.lmp, prices.duals
    factors = duals.limits.factors
    effect_mw = factors @ response_mw(market, awards.surrogates_mw[t], awards.range_mw[t])
    swing_mw = worst_rise_mw(effect_mw, exact=market.policy is PolicyKind.LIFTED)

    def paid(energy: Floats, flexibility: Floats | None = None) -> Floats:
        hourly = [energy, 0 * energy if flexibility is None else flexibility]
        return np.array([market.hours * part for part in hourly])

    return Payments(
        units=paid(
            lmp[market.units.bus] * dispatch.output_mw[t], (duals.reserve * reserve_mw).sum(axis=0)
        ),
        vers=paid(
            lmp[market.vers.bus] * dispatch.schedule_mw[t],
            -(duals.range * awards.range_mw[t]).reshape(2, -1).sum(axis=0),
        ),
        loads=paid(-lmp[market.loads.bus] * dispatch.served_mw[t]),
        congestion_rent=paid(
            duals.line * (factors @ market.injection_mw(dispatch, t)),
            duals.line * swing_mw * market.trades_ranges,
        ),
        over_generation=paid(-lmp * dispatch.surplus_mw[t]),
    )


def settlement_message(totals: Floats) -> Settlement:
    generators, storage, vers, loads, rent, over_generation = (
        Payment(energy=energy, flexibility=flexibility) for energy, flexibility in totals + 0.0
    )
    return Settlement(
        generators=generators,
        storage=storage,
        vers=vers,
        loads=loads,
        congestion_rent=rent,
        over_generation=over_generation,
    )
