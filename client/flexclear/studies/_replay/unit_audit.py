"""The audit of generators and stores: capacity, ramps and stored energy.

Set points have a row for each sample of an interval, and a column for each generator and store.
"""

import math
from collections.abc import Iterator

import numpy as np

from flexclear._shared.defaults import interval_minutes_of
from flexclear.studies._costs import in_period
from flexclear.studies._replay.power_flow import Floats, optional
from flexclear.v1.case_pb2 import Case, ReserveProduct
from flexclear.v1.clearing_pb2 import Period


def unit_excess_mw(case: Case, period: Period, unit_mw: Floats) -> Floats:
    """A unit must keep the headroom and the ramp that it has sold to reserve products."""
    minutes = interval_minutes_of(case)
    response_minutes = case.response_minutes or minutes
    low_mw, high_mw, rise, fall, last_mw = np.array(list(_unit_limits(case))).reshape(-1, 5).T
    scheduled_mw = np.array(period.policy.generator_mw)
    step_mw = np.nan_to_num(scheduled_mw - last_mw)
    excesses_mw = []
    for sign, limit_mw, ramp in ((1, high_mw, rise), (-1, low_mw, fall)):
        products = list(_products_mw(case, period, sign, response_minutes))
        excesses_mw += [
            sign * (unit_mw - limit_mw) + sum(mw for _, mw in products),
            sign * step_mw - ramp * minutes,
        ]
        duties = [(response_minutes, np.maximum(sign * (unit_mw - scheduled_mw), 0)), *products]
        excesses_mw += [
            sum(mw for due, mw in duties if due <= within) - ramp * within for within, _ in duties
        ]
    return np.asarray(np.max(np.broadcast_arrays(*excesses_mw), axis=(0, 2), initial=0))


def storage_excess_mw(case: Case, unit_mw: Floats) -> Floats:
    """Energy beyond a store's bounds, spread over one interval."""
    stores = case.storage
    under_mwh = np.array([store.min_mwh for store in stores]) - stored_mwh(case, unit_mw)
    # Inflow can be spilled, so only what a store draws from the grid can overfill it.
    room_mwh = np.array([store.max_mwh - store.initial_mwh for store in stores])
    over_mwh = -_drained_mwh(case, unit_mw).cumsum(axis=0) - room_mwh
    excess_mwh: Floats = np.maximum(under_mwh, over_mwh).max(axis=1, initial=0)
    return excess_mwh * 60 / interval_minutes_of(case)


def stored_mwh(case: Case, unit_mw: Floats) -> Floats:
    """What each store holds after each sample. A full store spills."""
    inflow_mw = np.array([in_period(store.inflow_mw, 0, 0.0) for store in case.storage])
    max_mwh = np.array([store.max_mwh for store in case.storage])
    levels_mwh = [np.array([store.initial_mwh for store in case.storage])]
    for gain_mwh in inflow_mw * _sample_hours(case, unit_mw) - _drained_mwh(case, unit_mw):
        levels_mwh.append(np.minimum(levels_mwh[-1] + gain_mwh, max_mwh))
    return np.array(levels_mwh[1:])


def _drained_mwh(case: Case, unit_mw: Floats) -> Floats:
    net_mw = unit_mw[:, len(case.generators) :]
    charging = np.array([store.charge_efficiency or 1 for store in case.storage])
    discharging = np.array([store.discharge_efficiency or 1 for store in case.storage])
    drain_mw = np.where(net_mw > 0, net_mw / discharging, net_mw * charging)
    return np.asarray(drain_mw * _sample_hours(case, unit_mw))


def _sample_hours(case: Case, unit_mw: Floats) -> float:
    return interval_minutes_of(case) / 60 / len(unit_mw)


def _products_mw(
    case: Case, period: Period, sign: int, default_minutes: float
) -> Iterator[tuple[float, Floats]]:
    """For each reserve product in one direction: its response time, and each unit's award."""
    for product, result in zip(case.reserve_products, period.reserve_products, strict=True):
        if (product.direction == ReserveProduct.DIRECTION_DOWN) == (sign < 0):
            awards = {award.resource_id: award.mw for award in result.awards}
            held_mw = np.array([awards.get(unit, 0.0) for unit in period.policy.generator_ids])
            yield product.response_minutes or default_minutes, held_mw


def _unit_limits(case: Case) -> Iterator[tuple[float, float, float, float, float]]:
    """Each unit's least and most MW, its ramp rates, and the output that it ramps from."""
    for unit in case.generators:
        if not all(unit.online):
            yield 0, 0, math.inf, math.inf, math.nan
            continue
        low_mw = in_period(unit.min_mw_by_period, 0, unit.min_mw)
        high_mw = in_period(unit.max_mw_by_period, 0, unit.max_mw)
        rise, fall = (optional(unit, f"ramp_{way}_mw_per_minute") for way in ("up", "down"))
        last_mw = optional(unit, "initial_mw", math.nan)
        if unit.commitment.initially_off and unit.HasField("startup_limit_mw"):
            high_mw, last_mw = min(high_mw, unit.startup_limit_mw), math.nan
        elif unit.commitment.initially_off:
            last_mw = min(max(0, low_mw), high_mw)
        yield low_mw, high_mw, rise, fall, last_mw
    for store in case.storage:
        ramp = optional(store, "ramp_mw_per_minute")
        yield -store.max_charge_mw, store.max_discharge_mw, ramp, ramp, math.nan
