"""Generators and storage: what makes them sound, and their arrays."""

import math

import numpy as np

from flexclear.v1 import case_pb2
from flexclear_server.arrays import Floats
from flexclear_server.intake.bids import BidsById
from flexclear_server.intake.checks import Place
from flexclear_server.intake.fields import by_period, indices, optional_values
from flexclear_server.market.units import Storage, Switching, Units


def check_generator(unit: Place, periods: int) -> None:
    message = unit.message
    limits = {}
    for field in ("min_mw", "max_mw"):
        sound = unit.number(field)
        if getattr(message, f"{field}_by_period"):
            limits[f"{field}_by_period"] = unit.series(f"{field}_by_period", periods)
        else:
            limits[field] = [getattr(message, field)] if sound else []
    unit.ordered(**limits)
    unit.number("initial_mw")
    for field in ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute", "participation"):
        unit.number(field, 0)
    unit.number("startup_limit_mw", 0)
    unit.number("shutdown_limit_mw", 0)
    if message.online:
        unit.series("online", periods)
    if message.HasField("commitment"):
        commitment = unit.child("commitment")
        for field in (
            "startup_cost",
            "min_up_minutes",
            "min_down_minutes",
            "initial_state_minutes",
        ):
            commitment.number(field, 0)
        if message.commitment.initially_off and message.initial_mw:
            unit.fault("initial_mw", f"is {message.initial_mw:g}, but the unit is initially off")


def check_storage(store: Place, periods: int) -> None:
    store.series_or([0], "inflow_mw", periods, 0)
    for field in ("max_charge_mw", "max_discharge_mw", "ramp_mw_per_minute", "participation"):
        store.number(field, 0)
    for field in ("charge_efficiency", "discharge_efficiency"):
        store.number_or_default(field, 0.01, 1)
    level = {
        field: [getattr(store.message, field)] if store.number(field, 0) else []
        for field in ("min_mwh", "initial_mwh", "final_min_mwh", "max_mwh")
    }
    if store.message.cyclic:
        level["initial_mwh"] = []
    for low, high in (
        ("min_mwh", "max_mwh"),
        ("min_mwh", "initial_mwh"),
        ("initial_mwh", "max_mwh"),
        ("final_min_mwh", "max_mwh"),
    ):
        store.ordered(**{low: level[low], high: level[high]})


def check_live_storage(store: Place) -> None:
    if store.message.cyclic:
        store.fault(
            "cyclic",
            "is for studies, as a live market must begin at the level that the store really "
            "holds; set `initial_mwh` and `final_min_mwh` instead",
        )


def read_units(
    case: case_pb2.Case,
    periods: int,
    interval_minutes: float,
    buses: dict[str, int],
    bids: BidsById,
) -> Units:
    generators, stores = case.generators, case.storage
    units: list[case_pb2.Generator | case_pb2.Storage] = [*generators, *stores]
    lows = [g.min_mw_by_period or [g.min_mw] for g in generators]
    highs = [g.max_mw_by_period or [g.max_mw] for g in generators]
    online = [g.online or [True] for g in generators]
    initially_on = np.array(
        [not g.commitment.initially_off for g in generators] + [True] * len(stores), bool
    )

    def of_generators(field: str, unset: float) -> Floats:
        return np.append(optional_values(generators, field, unset), np.full(len(stores), unset))

    store_ramp = optional_values(stores, "ramp_mw_per_minute", math.inf)
    participation = optional_values(units, "participation", math.nan)
    return Units(
        ids=[unit.id for unit in units],
        bus=indices(buses, (unit.bus for unit in units)),
        min_mw=by_period([*lows, *([-s.max_charge_mw] for s in stores)], periods),
        max_mw=by_period([*highs, *([s.max_discharge_mw] for s in stores)], periods),
        online=by_period([*online, *([True] for _ in stores)], periods) > 0,
        initially_on=initially_on,
        initial_mw=np.where(initially_on, of_generators("initial_mw", math.nan), 0),
        ramp_mw_per_minute=np.array(
            [
                np.r_[
                    optional_values(generators, f"ramp_{way}_mw_per_minute", math.inf), store_ramp
                ]
                for way in ("up", "down")
            ]
        ),
        startup_limit_mw=of_generators("startup_limit_mw", math.inf),
        shutdown_limit_mw=of_generators("shutdown_limit_mw", math.inf),
        participation=None if np.isnan(participation).all() else np.nan_to_num(participation),
        costs=[bids.energy[unit.id] for unit in units],
        reserve_costs=(
            [bids.reserve_up[unit.id] for unit in units],
            [bids.reserve_down[unit.id] for unit in units],
        ),
        switching={
            index: _switching(generator.commitment, interval_minutes)
            for index, generator in enumerate(generators)
            if generator.HasField("commitment")
        },
    )


def _switching(commitment: case_pb2.Commitment, interval_minutes: float) -> Switching:
    def periods(minutes: float) -> int:
        return max(0, math.ceil(round(minutes / interval_minutes, 9)))

    due = commitment.min_down_minutes if commitment.initially_off else commitment.min_up_minutes
    known = commitment.HasField("initial_state_minutes")
    return Switching(
        startup_cost=commitment.startup_cost,
        min_up_periods=max(1, periods(commitment.min_up_minutes)),
        min_down_periods=max(1, periods(commitment.min_down_minutes)),
        held_periods=periods(due - commitment.initial_state_minutes) if known else 0,
    )


def read_storage(case: case_pb2.Case, periods: int) -> Storage:
    stores = case.storage
    min_mwh = by_period([[store.min_mwh] for store in stores], periods)
    min_mwh[-1] = np.maximum(min_mwh[-1], [store.final_min_mwh for store in stores])
    return Storage(
        units=len(case.generators) + np.arange(len(stores)),
        initial_mwh=np.array([store.initial_mwh for store in stores]),
        is_cyclic=np.array([store.cyclic for store in stores], bool),
        min_mwh=min_mwh,
        max_mwh=np.array([store.max_mwh for store in stores]),
        inflow_mw=by_period([store.inflow_mw or [0.0] for store in stores], periods),
        charge_efficiency=np.array([store.charge_efficiency or 1.0 for store in stores]),
        discharge_efficiency=np.array([store.discharge_efficiency or 1.0 for store in stores]),
        can_run_both_ways=np.array(
            [store.max_charge_mw > 0 and store.max_discharge_mw > 0 for store in stores], bool
        ),
    )
