"""By how much set points pass a limit, judged from the request and with no help from the engine."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from flexclear import Redispatch
from flexclear.studies._costs import in_period
from flexclear.studies._replay.power_flow import Floats, FlowLimits, PowerFlow, optional, totals
from flexclear.studies._replay.unit_audit import storage_excess_mw, unit_excess_mw
from flexclear.studies._study import ver_shortfall_mw
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing, Period
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation

# One kilowatt: above a solver's rounding, and below anything that a meter would show.
TOLERANCE_MW = 1e-3
_NETWORKS_KEPT = 512
_NO_ZONES = np.zeros((1, 0))


class Audit:
    """Judges single-period clearings of the network in `case`."""

    def __init__(self, case: Case) -> None:
        self._without = functools.lru_cache(_NETWORKS_KEPT)(functools.partial(PowerFlow, case))

    def excess_mw(
        self,
        request: ClearRequest,
        clearing: Clearing,
        answer: Redispatch,
        zone_mw: Floats = _NO_ZONES,
    ) -> Floats:
        """The worst excess over any limit, for each row of `answer` and of the zones' demand."""
        case, period, intact = request.case, clearing.periods[0], self._without(())
        unit_mw = np.atleast_2d(answer.generator_mw)
        injection_mw, balanced_mw = self._injections_mw(case, period, answer, zone_mw)
        # What lies outside the ranges is counted on its own, so only more than that is a violation.
        outside_mw = ver_shortfall_mw(answer) + abs(answer.beyond_band_mw).sum(axis=-1)
        excesses_mw = [
            abs(intact.imbalance_mw(injection_mw)).sum(axis=1) - outside_mw,
            *self._overloads_mw(request, clearing, balanced_mw),
            unit_excess_mw(case, period, unit_mw),
            storage_excess_mw(case, unit_mw),
            np.full(len(unit_mw), max(_schedule_excesses_mw(case, period), default=0)),
        ]
        return np.asarray(np.max(excesses_mw, axis=0))

    def loading_percent(
        self,
        request: ClearRequest,
        clearing: Clearing,
        answer: Redispatch,
        zone_mw: Floats = _NO_ZONES,
    ) -> Floats:
        """Of the `limit_mw` of the most loaded line in the intact network, for each row."""
        _, balanced_mw = self._injections_mw(request.case, clearing.periods[0], answer, zone_mw)
        limit_mw = [optional(line, "limit_mw") for line in request.case.lines]
        return np.asarray(
            100 * (abs(self._without(()).flow_mw(balanced_mw)) / limit_mw).max(axis=1)
        )

    def _injections_mw(
        self, case: Case, period: Period, answer: Redispatch, zone_mw: Floats
    ) -> tuple[Floats, Floats]:
        """What each bus injects, before and after the loads have taken up any imbalance."""
        load_mw = self._at_buses((load.bus for load in case.loads), _load_mw(case, period, zone_mw))
        injection_mw = self._supply_mw(case, period, answer) - load_mw
        return injection_mw, self._without(()).balanced_mw(injection_mw, load_mw)

    def _overloads_mw(
        self, request: ClearRequest, clearing: Clearing, balanced_mw: Floats
    ) -> Iterator[Floats]:
        """In the intact network, then after each outage that the clearing had to allow for."""
        case, options = request.case, request.options
        if options.ignore_line_limits:
            return
        yield FlowLimits(case, after_outage=False).overload_mw(self._without(()), balanced_mw)
        outages = [tuple(outage.line_ids) for outage in case.contingencies]
        if options.all_single_outages:
            skipped = set(clearing.skipped_outage_line_ids)
            outages += [(line.id,) for line in case.lines if line.id not in skipped]
        if outages:
            limits = FlowLimits(case, after_outage=True)
            yield from (limits.overload_mw(self._without(each), balanced_mw) for each in outages)

    def _supply_mw(self, case: Case, period: Period, answer: Redispatch) -> Floats:
        """What each bus gets from units, VERs and DC links, less the over-generation shed there."""
        groups = (case.generators, case.storage, case.vers)
        output_mw = np.atleast_2d(np.hstack([answer.generator_mw, answer.accepted_mw]))
        fixed = [*_link_injections_mw(case, period)] + [
            (each.id, -each.mw)
            for each in period.relaxations
            if each.kind == Violation.KIND_OVER_GENERATION
        ]
        fixed_mw = self._at_buses((bus for bus, _ in fixed), np.array([[mw for _, mw in fixed]]))
        return self._at_buses((each.bus for kind in groups for each in kind), output_mw) + fixed_mw

    def _at_buses(self, buses: Iterable[str], mw: Floats) -> Floats:
        bus_index = self._without(()).bus_index
        return totals(mw, np.array([bus_index[bus] for bus in buses], np.intp), len(bus_index))


def _load_mw(case: Case, period: Period, zone_mw: Floats) -> Floats:
    """What each load takes. A zone's loads share its deviation in proportion to their demand."""
    load_mw = np.tile([load.mw for load in period.loads], (len(zone_mw), 1))
    places = {load.id: index for index, load in enumerate(case.loads)}
    for zone, actual_mw in zip(case.load_zones, zone_mw.T, strict=True):
        members = [places[load_id] for load_id in zone.load_ids]
        demand_mw = np.array([case.loads[member].demand_mw[0] for member in members])
        load_mw[:, members] += np.outer(actual_mw / demand_mw.sum() - 1, demand_mw)
    return load_mw


def _link_injections_mw(case: Case, period: Period) -> Iterator[tuple[str, float]]:
    for link, flow in zip(case.dc_links, period.dc_links, strict=True):
        sending, receiving, loss_share = link.from_bus, link.to_bus, link.loss_share
        if flow.flow_mw < 0:
            sending, receiving = receiving, sending
            loss_share = optional(link, "reverse_loss_share", loss_share)
        yield sending, -abs(flow.flow_mw)
        yield receiving, abs(flow.flow_mw) * (1 - loss_share)
        yield link.to_bus, -link.no_load_loss_mw


def _schedule_excesses_mw(case: Case, period: Period) -> Iterator[float]:
    """Of the limits that no re-dispatch affects: DC links' flows, and reserve requirements."""
    for link, flow in zip(case.dc_links, period.dc_links, strict=True):
        yield flow.flow_mw - link.max_mw[0]
        yield in_period(link.min_mw, 0, 0.0) - flow.flow_mw
    for product, result in zip(case.reserve_products, period.reserve_products, strict=True):
        yield product.required_mw[0] - sum(award.mw for award in result.awards)
