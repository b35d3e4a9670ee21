"""PyPSA's generators, storage units and stores."""

import math

import numpy as np

from flexclear.formats._pypsa_components import Item
from flexclear.formats._wind import Floats
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Case, Generator, Storage
from flexclear.v1.request_pb2 import ClearRequest


def add_generator(item: Item, request: ClearRequest) -> None:
    case, sign = request.case, item.value("sign")
    committable = item.value("committable")
    if sign == 0 or (sign < 0 and committable):
        item.fault("sign", "must be above 0; state consumption by a negative p_min_pu")
        return
    capacity = item.capacity("p_nom")
    low, high = item.power_range_mw(capacity)
    min_mw, max_mw = (sign * limit + 0.0 for limit in ((low, high) if sign > 0 else (high, low)))
    item.log.places[f"case.generators[{len(case.generators)}]"] = item.place
    unit = case.generators.add(id=item.id, bus=item.value("bus"))
    if committable:
        _set_commitment(item, unit, min_mw <= max_mw, case)
        _set_switching_limits(item, unit, sign * capacity, min_mw)
        min_mw = np.minimum(min_mw, max_mw)
    unit.min_mw, unit.max_mw = min_mw.min(), max_mw.max()
    if len(min_mw) > 1:
        unit.min_mw_by_period[:] = min_mw
    if len(max_mw) > 1:
        unit.max_mw, unit.max_mw_by_period[:] = max(unit.max_mw, sign * capacity), max_mw
    for ours, theirs in zip(("up", "down"), ("up", "down")[:: 1 if sign > 0 else -1], strict=True):
        if math.isfinite(mw := item.value(f"ramp_limit_{theirs}") * abs(sign) * capacity):
            setattr(unit, f"ramp_{ours}_mw_per_minute", mw / case.interval_minutes)
    if not math.isnan(item.value("p_init")) and item.row["up_time_before"]:
        unit.initial_mw = sign * item.value("p_init")
    if item.value("carrier"):
        item.log.fuels[unit.id] = item.value("carrier")
    constant = item.series("stand_by_cost") if committable else np.zeros(1)
    curves = _polynomials(item, constant, sign)
    _offer(item, unit.id, curves, request)


def _set_commitment(item: Item, unit: Generator, can_run: Floats, case: Case) -> None:
    """`can_run` is false where the maximum is below the minimum, which is PyPSA's outage."""
    online = np.broadcast_to(can_run, case.periods).copy()
    set_mw = item.series("p_set")
    if not np.isnan(set_mw).any():
        unit.online[:] = (set_mw != 0).tolist()
        item.log.mention("p_set decides when they run, so nothing is committed, for", item.id)
        return
    if np.nansum(np.abs(set_mw)):
        item.log.mention("p_set holds only while they are committed, for generators", item.id)
    minutes, commitment = case.interval_minutes, unit.commitment
    up_before, down_before = item.value("up_time_before"), item.value("down_time_before")
    commitment.startup_cost = item.value("start_up_cost")
    commitment.min_up_minutes = minutes * item.value("min_up_time")
    commitment.min_down_minutes = minutes * item.value("min_down_time")
    commitment.initially_off = not up_before
    if up_before or down_before:
        commitment.initial_state_minutes = minutes * (up_before or down_before)
    if up_before and down_before:
        # PyPSA takes such a unit as on, and yet keeps it off for the rest of its down time.
        online[: max(int(item.value("min_down_time") - down_before), 0)] = False
    if not online.all():
        unit.online[:] = online.tolist()


def _set_switching_limits(item: Item, unit: Generator, capacity_mw: float, min_mw: Floats) -> None:
    for side, switch, field in (
        ("up", "start_up", "startup_limit_mw"),
        ("down", "shut_down", "shutdown_limit_mw"),
    ):
        ramp, limit = item.value(f"ramp_limit_{side}"), item.value(f"ramp_limit_{switch}")
        if (math.isnan(ramp) and math.isnan(limit)) or math.isinf(capacity_mw):
            continue
        limit = 1 if math.isnan(limit) else limit
        setattr(unit, field, limit * capacity_mw)
        # PyPSA writes each limit as one inequality, which also acts at the opposite switch.
        if (limit - ramp) * capacity_mw > min_mw.min() + 1e-9:
            event = "before a stop" if side == "up" else "after a start"
            item.log.mention(
                f"PyPSA also needs an output of ramp_limit_{switch} less ramp_limit_{side} just "
                f"{event}, so its cost may be higher. That is left out for generators",
                item.id,
            )


def add_storage_unit(item: Item, request: ClearRequest) -> None:
    capacity_mw = item.capacity("p_nom")
    min_mw, max_mw = item.power_range_mw(capacity_mw)
    store = _add_storage(item, "storage", request.case)
    store.max_charge_mw, store.max_discharge_mw = max(0, -min_mw.min()), max(0, max_mw.max())
    # A request would read an efficiency of 0 as its default of 1.
    store.discharge_efficiency = item.value("efficiency_dispatch")
    if not store.discharge_efficiency:
        item.fault("efficiency_dispatch", "must be above 0")
    store.charge_efficiency = item.value("efficiency_store")
    if store.max_charge_mw and not store.charge_efficiency:
        store.max_charge_mw = 0
        item.log.mention("An efficiency_store of 0 bars charging, for storage units", item.id)
    if (inflow_mw := item.series("inflow")).any():
        store.inflow_mw[:] = np.maximum(inflow_mw, 0)
    store.cyclic = bool(item.value("cyclic_state_of_charge"))
    store.initial_mwh = item.value("state_of_charge_initial") * (not store.cyclic)
    store.max_mwh = item.per_unit("max_hours", capacity_mw)[0]
    if math.isinf(store.max_mwh):
        hours = request.case.periods * request.case.interval_minutes / 60
        store.max_mwh = store.initial_mwh + hours * (store.max_charge_mw + inflow_mw.max(initial=0))
    if math.isinf(store.max_mwh):
        item.fault("p_nom", "must be finite for a storage unit")
    if inflow_mw.min() < 0:
        _add_outflow(store, np.minimum(inflow_mw, 0), (min_mw, max_mw), request.case, item)
        return
    _limit_by_period(store, min_mw, max_mw, request.case, item)

    if not store.max_charge_mw:
        curves = _polynomials(item, np.zeros(1), 1)
    else:
        # PyPSA charges for discharge alone.
        curves = [Curve() for _ in item.series("marginal_cost")]
        for curve, price in zip(curves, item.series("marginal_cost"), strict=True):
            if price:
                curve.blocks.add(up_to_mw=0, price=0)
                curve.blocks.add(up_to_mw=store.max_discharge_mw or 1, price=price)
    _offer(item, store.id, curves, request)


def _add_outflow(
    store: Storage, inflow_mw: Floats, range_mw: tuple[Floats, Floats], case: Case, item: Item
) -> None:
    """A request's inflow cannot be negative, so a unit of fixed output draws it from the store.

    That draw suffers no losses. So the two share a bus of their own, and a DC link from there has
    the store's limits, efficiencies and cost.
    """
    bus, efficiency = f"{store.id} reservoir", store.discharge_efficiency or 1
    case.buses.add(id=bus)
    outflow = case.generators.add(id=f"{store.id} outflow", bus=bus)
    outflow.min_mw, outflow.max_mw = inflow_mw.min(), inflow_mw.max()
    outflow.min_mw_by_period[:] = outflow.max_mw_by_period[:] = inflow_mw
    # A link's flow is measured where it enters: in the store, or else at the grid.
    low_mw, high_mw = (
        np.where(mw > 0, mw / efficiency, np.maximum(mw, -store.max_charge_mw)) for mw in range_mw
    )
    item.log.places[f"case.dc_links[{len(case.dc_links)}]"] = item.place
    case.dc_links.add(
        id=bus,
        from_bus=bus,
        to_bus=store.bus,
        min_mw=low_mw,
        max_mw=high_mw,
        loss_share=1 - efficiency,
        reverse_loss_share=1 - (store.charge_efficiency or 1),
        price=item.series("marginal_cost") * efficiency,
        reverse_price=[0],
    )
    store.bus, store.charge_efficiency, store.discharge_efficiency = bus, 1, 1
    store.max_discharge_mw = store.max_discharge_mw / efficiency - inflow_mw.min()
    item.log.mention(
        "A negative inflow is a fixed draw at a bus of its own, behind a DC link, and so the unit "
        "follows no deviation, for storage units",
        item.id,
    )


def add_store(item: Item, request: ClearRequest) -> None:
    """A store has no limit on its power but that of emptying in one period."""
    capacity_mwh = item.capacity("e_nom")
    if math.isinf(capacity_mwh):
        item.fault("e_nom", "must be finite")
        return
    low_mwh, high_mwh = (item.value(f"e_{end}_pu") * capacity_mwh for end in ("min", "max"))
    store = _add_storage(item, "store", request.case)
    # A request counts energy from 0, and a store's level may be negative.
    empty_mwh = min(low_mwh, 0)
    store.min_mwh, store.max_mwh = low_mwh - empty_mwh, high_mwh - empty_mwh
    store.cyclic = bool(item.value("e_cyclic"))
    initial_mwh = item.value("e_initial") - empty_mwh
    store.initial_mwh = store.min_mwh if store.cyclic else initial_mwh
    most_mw = (high_mwh - low_mwh) * 60 / request.case.interval_minutes
    store.max_charge_mw = store.max_discharge_mw = most_mw
    set_mw = item.series("p_set")
    min_mw, max_mw = (np.where(np.isnan(set_mw), mw, set_mw) for mw in (-most_mw, most_mw))
    _limit_by_period(store, min_mw, max_mw, request.case, item)
    curves = _polynomials(item, np.zeros(1), 1)
    _offer(item, store.id, curves, request)


def _add_storage(item: Item, noun: str, case: Case) -> Storage:
    if item.value("sign") != 1:
        item.fault("sign", "must be 1")
    is_taken = any(
        unit.id == item.id for units in (case.generators, case.storage) for unit in units
    )
    item.log.places[f"case.storage[{len(case.storage)}]"] = item.place
    return case.storage.add(id=f"{noun} {item.id}" if is_taken else item.id, bus=item.value("bus"))


def _limit_by_period(
    store: Storage, min_mw: Floats, max_mw: Floats, case: Case, item: Item
) -> None:
    """Storage has fixed limits either side of 0. Any others become those of a line to it."""
    if len(min_mw) == len(max_mw) == 1 and min_mw[0] <= 0 <= max_mw[0]:
        return
    bus = case.buses.add(id=f"{store.id} terminal").id
    case.lines.add(
        id=bus,
        from_bus=bus,
        to_bus=store.bus,
        # The line is the only way to its bus, so its reactance changes no flow.
        reactance_pu=0.01,
        forward_limit_mw=max_mw,
        reverse_limit_mw=0 - min_mw,
    )
    store.bus = bus
    text = "p_set and limits by snapshot are held by a line to a bus of its own, for storage"
    item.log.mention(text, item.id)


def _polynomials(item: Item, constant: Floats, sign: float) -> list[Curve]:
    """Costs against a power that is `sign` times PyPSA's: one curve, or one for each snapshot."""
    linear = item.series("marginal_cost") / sign + 0.0
    quadratic = item.series("marginal_cost_quadratic") / sign**2
    terms = zip(*np.broadcast_arrays(constant, linear, quadratic), strict=True)
    return [Curve(constant=c, linear=b, quadratic=a) for c, b, a in terms]


def _offer(item: Item, resource_id: str, curves: list[Curve], request: ClearRequest) -> None:
    if not any(curve.ByteSize() for curve in curves):
        return
    offers = request.bids.energy_offers
    item.log.places[f"bids.energy_offers[{len(offers)}]"] = item.place
    if len(curves) == 1:
        offers.add(resource_id=resource_id, cost=curves[0])
    else:
        offers.add(resource_id=resource_id, cost_by_period=curves)
