"""Seeded random markets that are small, congested and nearly always feasible."""

import os

import numpy as np
import pytest
from google.protobuf import json_format

from flexclear.v1.request_pb2 import ClearRequest
from tests.engine.physics import flows_mw


def seeds(count):
    """For a longer search: FLEXCLEAR_TEST_SEEDS=50 pytest tests/engine"""
    return pytest.mark.parametrize(
        "seed", range(int(os.environ.get("FLEXCLEAR_TEST_SEEDS", count)))
    )


def copper_plate(demand_mw, *units, minutes=60):
    """One bus, one load, and generators as dictionaries of their fields and their `price`."""
    request = ClearRequest()
    case = request.case
    case.periods, case.interval_minutes = len(demand_mw), minutes
    case.buses.add(id="bus")
    case.loads.add(id="load", bus="bus", demand_mw=demand_mw)
    for index, fields in enumerate(map(dict, units)):
        request.bids.energy_offers.add(resource_id=f"G{index}").cost.linear = fields.pop("price")
        case.generators.add(id=f"G{index}", bus="bus", **fields)
    return request


def with_options(request, **options):
    changed = ClearRequest()
    changed.CopyFrom(request)
    json_format.ParseDict(options, changed.options)
    return changed


def random_market(
    seed,
    *,
    periods=1,
    minutes=15,
    quadratic=False,
    islands=1,
    storage=0,
    outages=0,
    vers=3,
    features=(),
):
    """Each island is a ring of six buses with chords, taps and one phase shifter.

    `features` are functions of `tests.engine.features`.
    """
    rng, request = np.random.default_rng(seed), ClearRequest()
    case = request.case
    case.periods, case.interval_minutes = periods, minutes
    for island in "ab"[:islands]:
        buses = [case.buses.add(id=f"{island}{index}").id for index in range(6)]
        _add_lines(case, rng, buses)
        _add_loads(request, rng, buses, quadratic)
        _add_generators(request, rng, buses, quadratic)
        _add_vers(request, rng, buses, quadratic, vers)
    for index in range(storage):
        _add_storage(request, rng, f"S{index}")
    for index in range(outages):
        # Chords: losing any of them leaves the ring.
        lines = rng.choice([6, 7, 8], 1 + index % 2, replace=False)
        case.contingencies.add(id=f"C{index}", line_ids=[case.lines[i].id for i in lines])
    _set_limits(case, rng)
    for add_feature in features:
        add_feature(request, rng)
    return request


def _add_lines(case, rng, buses):
    ends = [(i, (i + 1) % 6) for i in range(6)] + [rng.choice(6, 2, False) for _ in range(3)]
    for index, (start, end) in enumerate(ends):
        case.lines.add(
            id=f"{buses[start]}-{buses[end]}#{index}",
            from_bus=buses[start],
            to_bus=buses[end],
            reactance_pu=rng.uniform(0.05, 0.3),
            tap_ratio=rng.choice([0, 0.95, 1.05]),
            phase_shift_degrees=rng.uniform(-2, 2) if index == 6 else 0,
        )


def _add_loads(request, rng, buses, quadratic):
    case = request.case
    for index, bus in enumerate(rng.choice(buses, 4, replace=False)):
        demand_mw = rng.uniform(50, 80) * rng.uniform(0.92, 1.08, case.periods)
        load = case.loads.add(id=f"L{bus}", bus=bus, demand_mw=demand_mw)
        if index == 0:
            benefit = request.bids.demand_bids.add(load_id=load.id).benefit
            benefit.linear, benefit.quadratic = rng.uniform(20, 45), -0.1 * quadratic


def _add_generators(request, rng, buses, quadratic):
    case = request.case
    for index in range(5):
        rise_mw, fall_mw = rng.uniform(8, 20, 2)
        unit = case.generators.add(
            id=f"G{buses[0][0]}{index}",
            bus=rng.choice(buses),
            min_mw=rng.uniform(0, 10),
            max_mw=rng.uniform(70, 110),
            ramp_up_mw_per_minute=rise_mw / case.interval_minutes,
            ramp_down_mw_per_minute=fall_mw / case.interval_minutes,
        )
        cost = request.bids.energy_offers.add(resource_id=unit.id).cost
        cost.constant = rng.uniform(0, 100)
        if index == 0:
            for up_to_mw, price in zip((30, 60, 90), np.sort(rng.uniform(10, 40, 3)), strict=True):
                cost.blocks.add(up_to_mw=up_to_mw, price=price)
        else:
            cost.linear, cost.quadratic = rng.uniform(10, 40), rng.uniform(0.01, 0.1) * quadratic


def _add_vers(request, rng, buses, quadratic, count):
    case = request.case
    for index in range(count):
        forecast_mw = rng.uniform(15, 35) * rng.uniform(0.9, 1.1, case.periods) * 3 / count
        ver = case.vers.add(
            id=f"W{buses[0][0]}{index}",
            bus=rng.choice(buses),
            forecast_mw=forecast_mw,
            lower_mw=forecast_mw * rng.uniform(0.2, 0.6),
            upper_mw=forecast_mw * rng.uniform(1.4, 2),
        )
        request.bids.energy_offers.add(resource_id=ver.id).cost.linear = rng.uniform(-3, 3)
        bid = request.bids.flexibility_bids.add(ver_id=ver.id)
        bid.up.linear, bid.up.quadratic = rng.uniform(2, 15), -0.2 * quadratic
        bid.down.linear = rng.uniform(0, 2)


def _add_storage(request, rng, name):
    case = request.case
    full_mwh = rng.uniform(15, 30) * case.interval_minutes / 60
    case.storage.add(
        id=name,
        bus=case.buses[rng.integers(6)].id,
        max_charge_mw=15,
        max_discharge_mw=20,
        min_mwh=0.1 * full_mwh,
        max_mwh=full_mwh,
        initial_mwh=rng.uniform(0.3, 0.8) * full_mwh,
        final_min_mwh=0.2 * full_mwh,
        charge_efficiency=rng.uniform(0.8, 1),
        discharge_efficiency=rng.uniform(0.8, 1),
    )


def _set_limits(case, rng):
    """A little above the flows of one workable dispatch: VERs low, and units in proportion."""
    peaks_mw = {(): 0, **{tuple(each.line_ids): 0 for each in case.contingencies}}
    for t in range(case.periods):
        injections = [(load.bus, -load.demand_mw[t]) for load in case.loads]
        injections += [(ver.bus, ver.lower_mw[t]) for ver in case.vers]
        for island in {bus.id[0] for bus in case.buses}:
            units = [unit for unit in case.generators if unit.bus[0] == island]
            short_mw = -sum(mw for bus, mw in injections if bus[0] == island)
            share = short_mw / sum(unit.max_mw for unit in units)
            injections += [(unit.bus, share * unit.max_mw) for unit in units]
        for out, peak_mw in peaks_mw.items():
            peaks_mw[out] = np.maximum(peak_mw, abs(flows_mw(case, injections, out)))
    after_mw = np.max(list(peaks_mw.values()), axis=0)
    for line, intact_mw, worst_mw in zip(case.lines, peaks_mw[()], after_mw, strict=True):
        line.limit_mw = intact_mw + rng.uniform(3, 30)
        line.emergency_limit_mw = worst_mw + rng.uniform(3, 15)
