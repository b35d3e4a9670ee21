"""The peer: Egret's lazy PTDF models on HiGHS, for a request's dispatch without ranges.

It needs the `peer` extra. As a script it takes a file with a serialized request, and writes its
seconds and cost beside it. It translates what the built markets hold, and only linear costs.
"""

import json
import logging
import sys
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from egret.data.model_data import ModelData
from egret.models import dcopf, scopf, unit_commitment
from pyomo.opt import OptSolver, SolverResults

from benchmarks._cases import has_outages
from benchmarks._worst_flows import meshed_line_ids
from flexclear.samples import six_bus
from flexclear.studies._costs import in_period
from flexclear.studies._replay.power_flow import optional
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Generator, Line, Load
from flexclear.v1.request_pb2 import ClearRequest

# Egret's default is five, which takes many rounds on a congested network.
_PTDF_OPTIONS = {"max_violations_per_iteration": 50}
_UNLIMITED_MW = 1e6


class _Highs(OptSolver):
    """Pyomo's HiGHS, which keeps its model and basis between rounds, as the class Egret needs."""

    def __init__(self) -> None:
        super().__init__(type="highs")
        self._highs = pyo.SolverFactory("appsi_highs")
        self._highs.highs_options["output_flag"] = False
        # A round only adds rows and penalties, so Pyomo need not look for other changes.
        updates = self._highs.update_config
        updates.update_params = updates.update_vars = updates.update_constraints = False

    def solve(self, model: pyo.ConcreteModel, **_: object) -> SolverResults:
        return self._highs.solve(model, load_solutions=False)


def plain_dispatch(request: ClearRequest) -> tuple[float, float]:
    """Seconds from Egret's own data to its result, and the cost in $."""
    logging.disable(logging.WARNING)
    case = request.case
    # Only the unit commitment model has periods and overloads, but the others are faster.
    is_static = case.periods <= 1 and not request.options.penalties.line_overload_price
    data = ModelData(_model_data(request, is_static))
    solver = {"solver": _Highs(), "solver_tee": False}
    started = time.perf_counter()
    if not is_static:
        result = unit_commitment.solve_unit_commitment(
            data, **solver, relaxed=True, uc_model_generator=_free_at_first
        )
    elif has_outages(request):
        result = scopf.solve_scopf(data, **solver, ptdf_options=_PTDF_OPTIONS)
    else:
        model = dcopf.create_ptdf_dcopf_model
        result = dcopf.solve_dcopf(
            data, **solver, dcopf_model_generator=model, ptdf_options=_PTDF_OPTIONS
        )
    seconds, hours = time.perf_counter() - started, (case.interval_minutes or 60) / 60
    benefit = hours * sum(
        price * in_period(load.demand_mw, t, 0.0)
        for load, price in _bidding_loads(request)
        for t in range(case.periods or 1)
    )
    return seconds, (hours if is_static else 1) * result.data["system"]["total_cost"] - benefit


def _bidding_loads(request: ClearRequest) -> list[tuple[Load, float]]:
    prices = {bid.load_id: bid.benefit.linear for bid in request.bids.demand_bids}
    return [(load, prices[load.id]) for load in request.case.loads if load.id in prices]


def _free_at_first(data: ModelData, relaxed: bool) -> pyo.ConcreteModel:
    """Egret ramps every unit from an initial output, which a request need not give."""
    model = unit_commitment.create_tight_unit_commitment_model(
        data, relaxed=relaxed, ptdf_options=_PTDF_OPTIONS
    )
    units = data.data["elements"]["generator"]
    for ramps in (model.EnforceMaxAvailableRampUpRates, model.EnforceScaledNominalRampDownLimits):
        for (name, t), row in ramps.items():
            if t == model.TimePeriods.first() and units[name]["starts_freely"]:
                row.deactivate()
    return model


def _model_data(request: ClearRequest, is_static: bool) -> dict[str, Any]:
    case, price = request.case, request.options.penalties.line_overload_price
    periods = range(case.periods or 1)

    def series(mw: Any) -> Any:
        values = [in_period(mw, t, 0.0) for t in periods]
        return values[0] if is_static else {"data_type": "time_series", "values": values}

    def load(bus: str, mw: Any) -> dict[str, Any]:
        return {"bus": bus, "p_load": series(mw), "q_load": 0.0, "in_service": True}

    def curtailable(bus: str, mw: Any, energy_price: float) -> dict[str, Any]:
        cost = _polynomial(Curve(linear=energy_price), 0) if is_static else energy_price
        unit = {"bus": bus, "generator_type": "renewable", "in_service": True, "pg": 0.0}
        return unit | {"p_min": 0.0, "p_max": series(mw), "p_cost": cost}

    costs = {offer.resource_id: offer.cost for offer in request.bids.energy_offers}
    units = {unit.id: _unit(unit, costs.get(unit.id, Curve())) for unit in case.generators}
    for ver in case.vers:
        units[ver.id] = curtailable(ver.bus, ver.forecast_mw, costs.get(ver.id, Curve()).linear)
    # A load that bids is served in full, beside a unit that sells its demand back at the bid.
    for each, bid_price in _bidding_loads(request):
        units[f"load {each.id}"] = curtailable(each.bus, each.demand_mw, bid_price)
    loads = {f"load {each.id}": load(each.bus, each.demand_mw) for each in case.loads}
    loads |= {f"unit {u.id}": load(u.bus, [-u.min_mw]) for u in case.generators if u.min_mw < 0}
    outages = {each.id: list(each.line_ids) for each in case.contingencies}
    if request.options.all_single_outages:
        outages |= {f"out:{name}": [name] for name in meshed_line_ids(case)}
    system = {
        "baseMVA": case.base_mva or 100,
        "reference_bus": case.buses[0].id,
        "reference_bus_angle": 0.0,
    }
    if not is_static:
        system["time_keys"] = [str(t) for t in periods]
        system["time_period_length_minutes"] = int(case.interval_minutes or 60)
    if price:
        system["contingency_flow_violation_cost"] = price
    elements = {
        "bus": {bus.id: {"vm": 1.0, "va": 0.0, "base_kv": 1.0} for bus in case.buses},
        "branch": {line.id: _branch(line, price) for line in case.lines},
        "generator": units,
        "load": loads,
        "contingency": {
            name: {"branch_contingency": lines[0] if len(lines) == 1 else lines}
            for name, lines in outages.items()
        },
    }
    return {"system": system, "elements": elements}


def _unit(unit: Generator, cost: Curve) -> dict[str, Any]:
    # Egret allows no negative output, so such a minimum becomes a load beside the unit.
    origin_mw = min(unit.min_mw, 0)
    return {
        "bus": unit.bus,
        "generator_type": "thermal",
        "in_service": True,
        "p_min": unit.min_mw - origin_mw,
        "p_max": unit.max_mw - origin_mw,
        "pg": 0.0,
        "p_cost": _polynomial(cost, origin_mw),
        "ramp_up_60min": 60 * optional(unit, "ramp_up_mw_per_minute", _UNLIMITED_MW),
        "ramp_down_60min": 60 * optional(unit, "ramp_down_mw_per_minute", _UNLIMITED_MW),
        "fixed_commitment": 1,
        "min_up_time": 0,
        "min_down_time": 0,
        "initial_status": 1,
        "initial_p_output": optional(unit, "initial_mw", unit.min_mw) - origin_mw,
        "starts_freely": not unit.HasField("initial_mw"),
    }


def _polynomial(cost: Curve, origin_mw: float) -> dict[str, Any]:
    values = {0: cost.constant + cost.linear * origin_mw, 1: cost.linear}
    return {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": values}


def _branch(line: Line, overload_price: float) -> dict[str, Any]:
    limit_mw = optional(line, "limit_mw", _UNLIMITED_MW)
    return {
        "from_bus": line.from_bus,
        "to_bus": line.to_bus,
        "in_service": True,
        "branch_type": "transformer" if line.tap_ratio or line.phase_shift_degrees else "line",
        "resistance": 0.0,
        "reactance": line.reactance_pu,
        "charging_susceptance": 0.0,
        "transformer_tap_ratio": line.tap_ratio or 1.0,
        "transformer_phase_shift": line.phase_shift_degrees,
        "rating_long_term": limit_mw,
        "rating_emergency": optional(line, "emergency_limit_mw", limit_mw),
        "violation_penalty": overload_price or None,
    }


if __name__ == "__main__":
    # A first solve pays for the lazy imports, as the engine's warm-up does.
    plain_dispatch(six_bus())
    path = Path(sys.argv[1])
    figures = plain_dispatch(ClearRequest.FromString(path.read_bytes()))
    path.with_suffix(".json").write_text(json.dumps(figures))
