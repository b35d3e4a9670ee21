"""By how much set points pass a limit, judged from the request and with no help from the engine."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flexclear import Redispatch
from flexclear.v1.case_pb2 import Case, Storage
from flexclear.v1.clearing_pb2 import Clearing, Period
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.replay.power_flow import Floats, PowerFlow

# One kilowatt: above a solver's rounding, and below anything that a meter would show.
TOLERANCE_MW = 1e-3
_NETWORKS_KEPT = 512


class Audit:
    """Judges single-period clearings of the network in `case`."""

    def __init__(self, case: Case) -> None:
        self._without = functools.lru_cache(_NETWORKS_KEPT)(functools.partial(PowerFlow, case))

    def excess_mw(self, request: ClearRequest, clearing: Clearing, answer: Redispatch) -> Floats:
        """The worst excess for each row of `answer`: of the balance, lines, units or stores."""
        case, unit_mw = request.case, np.atleast_2d(answer.generator_mw)
        balanced_mw, imbalance_mw = self._injections_mw(case, clearing.periods[0], answer)
        overload_mw = np.zeros(len(unit_mw))
        for network in map(self._without, _outages(request, clearing)):
            overload_mw = np.maximum(overload_mw, [network.overload_mw(mw) for mw in balanced_mw])
        excesses_mw = [
            # A shortfall is counted on its own, so only an imbalance beyond it is a violation.
            imbalance_mw - answer.shortfall_mw.sum(axis=-1),
            overload_mw,
            _unit_excess_mw(case, clearing.periods[0], unit_mw),
            _storage_excess_mw(case, unit_mw),
        ]
        return np.asarray(np.max(excesses_mw, axis=0))

    def loading_percent(
        self, request: ClearRequest, clearing: Clearing, answer: Redispatch
    ) -> Floats:
        """Of the most loaded line in the intact network, for each row of `answer`."""
        intact = self._without(())
        balanced_mw, _ = self._injections_mw(request.case, clearing.periods[0], answer)
        return np.array(
            [100 * max(abs(intact.flow_mw(mw)) / intact.limit_mw) for mw in balanced_mw]
        )

    def _injections_mw(
        self, case: Case, period: Period, answer: Redispatch
    ) -> tuple[list[Floats], Floats]:
        """For each row, what the buses inject once loads have taken up its imbalance, and that."""
        intact = self._without(())

        def at_buses(buses: Sequence[str], mw: Any) -> Floats:
            places = np.array([intact.bus_index[bus] for bus in buses], int)
            return np.bincount(places, mw, len(case.buses)).astype(float)

        load_mw = at_buses([load.bus for load in case.loads], [load.mw for load in period.loads])
        spilled = [
            each for each in period.relaxations if each.kind == Violation.KIND_OVER_GENERATION
        ]
        drawn_mw = load_mw + at_buses([each.id for each in spilled], [each.mw for each in spilled])
        sources = [
            each.bus for group in (case.generators, case.storage, case.vers) for each in group
        ]
        outputs_mw = np.atleast_2d(np.hstack([answer.generator_mw, answer.accepted_mw]))
        injections_mw = [at_buses(sources, mw) - drawn_mw for mw in outputs_mw]
        return (
            [intact.balanced_mw(mw, load_mw) for mw in injections_mw],
            np.array([abs(intact.imbalance_mw(mw)).sum() for mw in injections_mw]),
        )


def stored_mwh(case: Case, unit_mw: Floats) -> Floats:
    """What each store holds after each row of set points."""
    hours = (case.interval_minutes or 60) / 60 / len(unit_mw)
    net_mw = unit_mw[:, len(case.generators) :]
    charging = np.array([store.charge_efficiency or 1 for store in case.storage])
    discharging = np.array([store.discharge_efficiency or 1 for store in case.storage])
    drained_mwh = hours * np.where(net_mw > 0, net_mw / discharging, net_mw * charging)
    initial_mwh = np.array([store.initial_mwh for store in case.storage])
    return np.asarray(initial_mwh - drained_mwh.cumsum(axis=0))


def _outages(request: ClearRequest, clearing: Clearing) -> Iterator[tuple[str, ...]]:
    """The intact network, then each outage that the clearing had to allow for."""
    if request.options.ignore_line_limits:
        return
    yield ()
    yield from (tuple(outage.line_ids) for outage in request.case.contingencies)
    if request.options.all_single_outages:
        skipped = set(clearing.skipped_outage_line_ids)
        yield from ((line.id,) for line in request.case.lines if line.id not in skipped)


def _unit_excess_mw(case: Case, period: Period, unit_mw: Floats) -> Floats:
    minutes = case.interval_minutes or 60
    response_minutes = case.response_minutes or minutes
    low_mw, high_mw, rise, fall, last_mw = np.array(list(_unit_limits(case))).reshape(-1, 5).T
    scheduled_mw = np.array(period.policy.generator_mw)
    moved_mw, step_mw = unit_mw - scheduled_mw, np.nan_to_num(scheduled_mw - last_mw)
    excess_mw: Floats = np.max(
        np.broadcast_arrays(
            low_mw - unit_mw,
            unit_mw - high_mw,
            moved_mw - rise * response_minutes,
            -moved_mw - fall * response_minutes,
            step_mw - rise * minutes,
            -step_mw - fall * minutes,
        ),
        axis=(0, 2),
        initial=0,
    )
    return excess_mw


def _unit_limits(case: Case) -> Iterator[tuple[float, float, float, float, float]]:
    """Each unit's least and most MW, its ramp rates, and the output that it ramps from."""
    for unit in case.generators:
        if not all(unit.online):
            yield 0, 0, math.inf, math.inf, math.nan
            continue
        low_mw = (unit.min_mw_by_period or [unit.min_mw])[0]
        high_mw = (unit.max_mw_by_period or [unit.max_mw])[0]
        rise, fall = (_optional(unit, f"ramp_{way}_mw_per_minute") for way in ("up", "down"))
        last_mw = _optional(unit, "initial_mw", math.nan)
        if unit.commitment.initially_off:
            last_mw = min(max(0, low_mw), high_mw)
        yield low_mw, high_mw, rise, fall, last_mw
    for store in case.storage:
        ramp = _optional(store, "ramp_mw_per_minute")
        yield -store.max_charge_mw, store.max_discharge_mw, ramp, ramp, math.nan


def _storage_excess_mw(case: Case, unit_mw: Floats) -> Floats:
    """Energy beyond a store's bounds, spread over one interval."""
    stores: Sequence[Storage] = case.storage
    held_mwh = stored_mwh(case, unit_mw)
    under_mwh = np.array([store.min_mwh for store in stores]) - held_mwh
    over_mwh = held_mwh - np.array([store.max_mwh for store in stores])
    excess_mwh: Floats = np.maximum(under_mwh, over_mwh).max(axis=1, initial=0)
    return excess_mwh * 60 / (case.interval_minutes or 60)


def _optional(message: Any, field: str, unset: float = math.inf) -> float:
    return float(getattr(message, field)) if message.HasField(field) else unset
