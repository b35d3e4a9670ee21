"""A PyPSA network as a request: its dispatch over all snapshots, at today's capacities."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from flexclear.formats._adjust import adjust
from flexclear.formats._cells import in_utc
from flexclear.formats._imported import Imported, Log, some
from flexclear.formats._options import MAX_PERIODS, ImportOptions
from flexclear.v1.case_pb2 import Case
from flexclear.v1.request_pb2 import ClearRequest

# PyPSA's impedances are per unit on 1 MVA.
_BASE_MVA = 100
# Leaving these out would make it another network.
_REFUSED = ("links", "stores", "processes")
# Attributes that have no bearing on a DC dispatch, or that PyPSA folds into others.
_NO_MATTER = {"name", "type", "carrier", "control", "length", "num_parallel", "terrain_factor"}
_NO_MATTER |= {"x", "r", "g", "b", "q_set", "tap_ratio", "tap_side", "tap_position", "active"}


def from_pypsa(network: Any, options: ImportOptions | None = None) -> Imported:
    """Convert a `pypsa.Network`, which is not changed. Needs the extra `pypsa`.

    Names become ids and snapshots periods. `mark_vers` takes carriers, such as `wind`.
    """
    log, request = Log(options or ImportOptions()), ClearRequest()
    if network.has_scenarios or network.has_investment_periods:
        log.refuse("network", "has scenarios or investment periods; select one")
    for name in _REFUSED:
        table = getattr(network, name)
        if ids := list(table.index[table.active.astype(bool)]):
            log.fault(f"network.{name}", f"cannot be cleared; set active to False for {some(ids)}")
    case = request.case
    case.name, case.base_mva = network.name, _BASE_MVA
    _set_horizon(network, case, log)
    for name in ("loads", "generators", "storage_units", "lines", "transformers"):
        for _, buses in getattr(network, name).filter(["bus", "bus0", "bus1"]).items():
            for item_id, bus in buses[~buses.isin(network.buses.index)].items():
                log.fault(f"network.{name}, {item_id}", f"is at the unknown bus {bus!r}")
    # A solved network keeps its solver, which cannot be copied and is not needed.
    network = network.slice_network(snapshots=slice(None))
    network.calculate_dependent_values()
    for bus in network.buses.index:
        case.buses.add(id=bus)
    for item in _active(network, "loads", log):
        demand_mw = -item.value("sign") * item.series("p_set")
        case.loads.add(id=item.id, bus=item.value("bus"), demand_mw=demand_mw)
    _add_lines(network, case, log)
    for item in _active(network, "generators", log):
        _add_generator(item, request, log)
    for item in _active(network, "storage_units", log):
        _add_storage(item, request, log)
    for name in ("shunt_impedances", "global_constraints"):
        log.note_each(f"Left out {name}", getattr(network, name).index)
    if any(unit.HasField("commitment") for unit in case.generators):
        request.options.commit_units = True
        log.note("Some generators are committable, so commit_units is set.")
    return adjust(request, log, report_gaps=True)


def _set_horizon(network: Any, case: Case, log: Log) -> None:
    snapshots, hours = network.snapshots, np.unique(network.snapshot_weightings.to_numpy())
    if len(snapshots) > MAX_PERIODS:
        log.refuse("network.snapshots", f"are more than {MAX_PERIODS:,}; select fewer")
    if len(hours) != 1 or not hours[0] > 0:
        log.refuse("network.snapshot_weightings", "must all be the same number of hours")
    case.periods, case.interval_minutes = len(snapshots), 60 * hours[0]
    log.note(f"A period is a snapshot's weighting: {case.interval_minutes:g} minutes.")
    if not hasattr(snapshots, "tz"):
        return
    minutes = (snapshots[1:] - snapshots[:-1]).total_seconds() / 60
    if np.allclose(minutes, case.interval_minutes):
        case.start_time.FromDatetime(in_utc(snapshots[0].to_pydatetime()))
        log.note("The snapshots' times are taken as UTC.")
    else:
        log.note("Left out the snapshots' times, which are not that far apart.")


class _Item:
    """One component. What is read is recorded, so that the rest can be reported."""

    def __init__(self, component: Any, item_id: str, row: Any, read: set[str], log: Log) -> None:
        self.id, self._row, self._read, self._log = item_id, row, read, log
        self._component = component

    def series(self, name: str) -> Any:
        """One value, or one for each snapshot."""
        self._read.add(name)
        varying = self._component.dynamic.get(name, {})
        values = varying[self.id].to_numpy() if self.id in varying else np.array([self._row[name]])
        return values[:1] if np.all(values == values[0]) or np.all(values != values) else values

    def value(self, name: str) -> Any:
        values = self.series(name).tolist()
        if len(values) > 1:
            self.fault(name, "varies with time, which a request cannot state")
        return values[0]

    def fault(self, name: str, cause: str) -> None:
        self._log.fault(f"network.{self._component.list_name}, {self.id}, {name}", cause)


def _active(network: Any, name: str, log: Log) -> Iterator[_Item]:
    component, read = network.components[name], set(_NO_MATTER)
    active = component.static.active.astype(bool)
    log.note_each(f"Left out inactive {name}", active.index[~active])
    table = component.static[active]
    for item_id, row in table.to_dict("index").items():
        yield _Item(component, item_id, row, read, log)
    defaults = component.defaults
    given = []
    for column, default in defaults.default[defaults.status.str.startswith("Input")].items():
        if column not in read and column in table and len(table):
            differs = table[column].notna() & (table[column] != default)
            if differs.any() or len(component.dynamic.get(column, table[[]]).columns):
                given.append(column)
    if given:
        log.note(f"Left out these attributes of {name}: {', '.join(given)}.")


def _add_lines(network: Any, case: Case, log: Log) -> None:
    direct = set(network.buses.index[network.buses.carrier == "DC"])
    for name in ("lines", "transformers"):
        for item in _active(network, name, log):
            impedance = "r_pu_eff" if item.value("bus0") in direct else "x_pu_eff"
            is_taken = name == "transformers" and item.id in network.lines.index
            line = case.lines.add(
                id=f"transformer {item.id}" if is_taken else item.id,
                from_bus=item.value("bus0"),
                to_bus=item.value("bus1"),
                reactance_pu=item.value(impedance) * _BASE_MVA,
            )
            share = item.series("s_max_pu")
            if len(share) > 1:
                log.note("Where s_max_pu varies with time, its lowest value holds throughout.")
            if (limit_mw := item.value("s_nom") * share.min()) != math.inf:
                line.limit_mw = limit_mw
            if name == "transformers" and item.value("phase_shift"):
                line.phase_shift_degrees = item.value("phase_shift")
                log.note("Phase shifts count, as in PyPSA's linear power flow.")


def _add_generator(item: _Item, request: ClearRequest, log: Log) -> None:
    minutes, scale = request.case.interval_minutes, item.value("sign")
    if not scale > 0:
        item.fault("sign", "must be above 0; state consumption by a negative p_min_pu")
        return
    nominal_mw, set_mw = scale * item.value("p_nom"), scale * item.series("p_set")
    min_mw, max_mw = (
        np.where(np.isnan(set_mw), nominal_mw * item.series(share), set_mw)
        for share in ("p_min_pu", "p_max_pu")
    )
    unit = request.case.generators.add(
        id=item.id, bus=item.value("bus"), min_mw=min_mw.min(), max_mw=max_mw.max()
    )
    if len(min_mw) > 1:
        unit.min_mw_by_period[:] = min_mw
    if len(max_mw) > 1:
        unit.max_mw, unit.max_mw_by_period[:] = max(unit.max_mw, nominal_mw), max_mw
    for side in ("up", "down"):
        if not math.isnan(share := item.value(f"ramp_limit_{side}")):
            setattr(unit, f"ramp_{side}_mw_per_minute", share * nominal_mw / minutes)
    if not math.isnan(item.value("p_init")):
        unit.initial_mw = scale * item.value("p_init")
    if item.value("carrier"):
        log.fuels[unit.id] = item.value("carrier")
    cost = request.bids.energy_offers.add(resource_id=unit.id).cost
    cost.linear = item.value("marginal_cost") / scale
    cost.quadratic = item.value("marginal_cost_quadratic") / scale**2
    if item.value("committable"):
        cost.constant = item.value("stand_by_cost")
        up_before, down_before = item.value("up_time_before"), item.value("down_time_before")
        unit.commitment.startup_cost = item.value("start_up_cost")
        unit.commitment.min_up_minutes = minutes * item.value("min_up_time")
        unit.commitment.min_down_minutes = minutes * item.value("min_down_time")
        unit.commitment.initially_off = not up_before
        if up_before or down_before:
            unit.commitment.initial_state_minutes = minutes * (up_before or down_before)


def _add_storage(item: _Item, request: ClearRequest, log: Log) -> None:
    nominal_mw = item.value("p_nom")
    if item.value("sign") != 1:
        item.fault("sign", "must be 1")
    for name in ("efficiency_store", "efficiency_dispatch"):
        # A request would read an efficiency of 0 as its default of 1.
        if item.value(name) == 0:
            item.fault(name, "must be above 0; to bar charging, set p_min_pu to 0")
    is_taken = any(unit.id == item.id for unit in request.case.generators)
    store = request.case.storage.add(
        id=f"storage {item.id}" if is_taken else item.id,
        bus=item.value("bus"),
        max_charge_mw=0 - nominal_mw * item.value("p_min_pu"),
        max_discharge_mw=nominal_mw * item.value("p_max_pu"),
        max_mwh=nominal_mw * item.value("max_hours"),
        initial_mwh=item.value("state_of_charge_initial"),
        charge_efficiency=item.value("efficiency_store"),
        discharge_efficiency=item.value("efficiency_dispatch"),
    )
    if item.value("cyclic_state_of_charge"):
        store.final_min_mwh = store.initial_mwh
        log.note("Cyclic storage starts at state_of_charge_initial, and ends with at least that.")
    if price := item.value("marginal_cost"):
        # PyPSA charges for discharge alone.
        blocks = request.bids.energy_offers.add(resource_id=store.id).cost.blocks
        blocks.add(up_to_mw=0, price=0)
        blocks.add(up_to_mw=store.max_discharge_mw or 1, price=price)
