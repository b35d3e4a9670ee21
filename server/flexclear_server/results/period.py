"""One period of a clearing as a message."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flexclear.v1.clearing_pb2 import OutageFlow, Period
from flexclear.v1.policy_pb2 import Policy
from flexclear_server.arrays import Floats
from flexclear_server.market.loading import DIRECTIONS, INTACT, response_mw, worst_rise_mw
from flexclear_server.market.market import DOWN, UP, PolicyKind
from flexclear_server.market.security import Extremes, unit_moves_mw
from flexclear_server.results.prices import period_prices
from flexclear_server.results.reasons import range_limits
from flexclear_server.results.settlement import settle, settlement_message
from flexclear_server.solve.line_limits import LineLimits
from flexclear_server.solve.problem import PeriodPrices
from flexclear_server.solve.stages import Outcome


class PeriodWriter:
    def __init__(self, outcome: Outcome, extremes: Extremes, t: int) -> None:
        self._market = market = outcome.market
        self._awards, self._extremes, self._t = outcome.solution.awards, extremes, t
        self._range_duals = outcome.solution.prices[t]
        duals = outcome.priced.prices[t] if outcome.priced else PeriodPrices.none(market)
        self._prices = period_prices(market, t, duals)
        # What the policy's own rows count, and so what the reserve prices apply to.
        self._reserve_mw = unit_moves_mw(
            self._awards.surrogates_mw[t], exact=market.policy is PolicyKind.LIFTED
        )
        self._payments = settle(market, self._awards, t, self._prices, self._reserve_mw)
        self._generator_count = len(market.units.ids) - len(market.storage.units)
        self.totals = self._payments.totals(self._generator_count)

    def write(self, period: Period) -> None:
        period.index = self._t
        self._units(period)
        self._vers(period)
        self._loads_and_network(period)
        self._policy(period.policy)
        period.outage_flows.extend(self._outage_flows())
        period.settlement.CopyFrom(settlement_message(self.totals))

    def _units(self, period: Period) -> None:
        market, t, extremes = self._market, self._t, self._extremes
        output_mw, move_mw = self._awards.dispatch.output_mw[t], extremes.move_mw[t]
        rows = _rows(
            market.units.ids,
            output_mw,
            *self._reserve_mw,
            *self._prices.duals.reserve * market.units.online[t],
            output_mw - move_mw[DOWN],
            output_mw + move_mw[UP],
            *self._payments.units,
        )
        online = market.units.online[t].tolist()
        for g, (name, *figures) in enumerate(rows):
            is_generator = g < self._generator_count
            unit = period.generators.add() if is_generator else period.storage.add(id=name).award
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
            ) = figures
        for s, store in enumerate(period.storage):
            store.stored_mwh = extremes.scheduled_mwh[t, s]
            store.lowest_mwh, store.highest_mwh = (
                extremes.lowest_mwh[t, s],
                extremes.highest_mwh[t, s],
            )

    def _vers(self, period: Period) -> None:
        market, t, prices = self._market, self._t, self._prices
        schedule_mw, floor_mw, ceiling_mw = self._range_mw()
        total = prices.duals.range.reshape(2, -1)
        congestion = prices.range_congestion.reshape(2, -1)
        rows = _rows(
            market.vers.ids,
            schedule_mw,
            *self._awards.range_mw[t].reshape(2, -1),
            floor_mw,
            ceiling_mw,
            np.maximum(floor_mw - market.vers.lower_mw[t], 0).round(6),
            *total,
            *(total - congestion),
            *congestion,
            *self._payments.vers,
        )
        limits = range_limits(market, self._awards, t, self._range_duals, self._reserve_mw)
        for n, (name, *figures) in enumerate(rows):
            ver = period.vers.add(id=name)
            (
                ver.scheduled_mw,
                ver.down_mw,
                ver.up_mw,
                ver.floor_mw,
                ver.ceiling_mw,
                ver.uncovered_mw,
                ver.down_price,
                ver.up_price,
                ver.down_price_parts.system,
                ver.up_price_parts.system,
                ver.down_price_parts.congestion,
                ver.up_price_parts.congestion,
                ver.payment.energy,
                ver.payment.flexibility,
            ) = figures
            ver.down_limits.extend(limits[n])
            ver.up_limits.extend(limits[len(schedule_mw) + n])

    def _loads_and_network(self, period: Period) -> None:
        market, prices, loading = self._market, self._prices, self._extremes.loadings[self._t]
        served_mw = self._awards.dispatch.served_mw[self._t]
        for name, mw, paid in _rows(market.loads.ids, served_mw, self._payments.loads[0]):
            period.loads.add(id=name, mw=mw).payment.energy = paid
        congestion = (prices.lmp - prices.lmp_system).round(10)
        for name, lmp, *split in _rows(
            market.grid.bus_ids, prices.lmp, prices.lmp_system, congestion
        ):
            parts = period.buses.add(id=name, lmp=lmp).lmp_parts
            parts.system, parts.congestion = split
        flows = loading.flow_mw, -loading.peak_mw[1], loading.peak_mw[0], prices.line
        for name, *figures in _rows(market.grid.line_ids, *flows):
            line = period.lines.add(id=name)
            line.flow_mw, line.lowest_flow_mw, line.highest_flow_mw, line.shadow_price = figures

    def _outage_flows(self) -> Iterator[OutageFlow]:
        market, grid, t, duals = self._market, self._market.grid, self._t, self._prices.duals
        if not grid.outages:
            return
        outage, held = self._extremes.loadings[t].outage, duals.limits
        prices = {
            (line, way, outage[way, line]): 0.0 for way, line in np.argwhere(outage != INTACT)
        }
        for *key, price in zip(held.line, held.way, held.outage, duals.line, strict=True):
            if price > 0 and key[2] != INTACT:
                prices[tuple(key)] = price
        injection_mw = market.injection_mw(self._awards.dispatch, t)
        response = response_mw(market, self._awards.surrogates_mw[t], self._awards.range_mw[t])
        for (line, way, failed), price in sorted(prices.items()):
            limit = LineLimits.of(grid, *np.array([[line], [way], [failed]]))
            limit_mw, sign = grid.emergency_limit_mw[line], DIRECTIONS[way, 0]
            flow_mw = (limit.factors @ injection_mw + limit_mw - limit.room_mw)[0]
            swing_mw = worst_rise_mw(limit.factors @ response, exact=True)[0]
            yield OutageFlow(
                contingency_id=grid.outage_ids[failed],
                line_id=grid.line_ids[line],
                flow_mw=sign * flow_mw,
                worst_flow_mw=sign * (flow_mw + swing_mw),
                limit_mw=limit_mw,
                shadow_price=price,
            )

    def _policy(self, policy: Policy) -> None:
        market, t = self._market, self._t
        policy.period, policy.periods = t, market.periods
        policy.generator_ids.extend(market.units.ids)
        policy.ver_ids.extend(market.vers.ids)
        policy.generator_mw.extend(self._awards.dispatch.output_mw[t].tolist())
        ranges = (policy.scheduled_mw, policy.floor_mw, policy.ceiling_mw)
        for field, mw in zip(ranges, self._range_mw(), strict=True):
            field.extend(mw.tolist())
        entries = self._awards.surrogates_mw[t].tocoo()
        gain = entries.data / self._awards.range_mw[t, entries.col]
        for matrix, values in ((policy.surrogate, entries.data), (policy.gain, gain)):
            matrix.row_index.extend(entries.row.tolist())
            matrix.column_index.extend(entries.col.tolist())
            matrix.values.extend(values.tolist())

    def _range_mw(self) -> tuple[Floats, Floats, Floats]:
        """Each VER's schedule, floor and ceiling."""
        schedule_mw = self._awards.dispatch.schedule_mw[self._t]
        down_mw, up_mw = self._awards.range_mw[self._t].reshape(2, -1)
        return schedule_mw, np.maximum(schedule_mw - down_mw, 0), schedule_mw + up_mw


def _rows(ids: Sequence[str], *columns: Floats) -> Iterator[tuple[Any, ...]]:
    # Adding zero turns −0.0, which would show in every table, into 0.0.
    return zip(ids, *((column + 0.0).tolist() for column in columns), strict=True)
