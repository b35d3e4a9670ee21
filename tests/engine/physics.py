"""A dense power flow and a brute-force audit, which share no code with the engine."""

import itertools

import numpy as np

TOLERANCE_MW = 1e-4


def flows_mw(case, injections, out=()):
    """Each line's flow, from pairs of a bus and MW. The MW may be arrays of scenarios."""
    position = {bus.id: index for index, bus in enumerate(case.buses)}
    incidence = np.zeros((len(case.lines), len(position)))
    susceptance, shift = np.zeros((2, len(case.lines)))
    for index, line in enumerate(case.lines):
        incidence[index, [position[line.from_bus], position[line.to_bus]]] = 1, -1
        if line.id not in out:
            susceptance[index] = 100 / (line.reactance_pu * (line.tap_ratio or 1))
        shift[index] = np.radians(line.phase_shift_degrees)
    unit = np.eye(len(position))
    net_mw = sum(np.multiply.outer(mw, unit[position[bus]]) for bus, mw in injections)
    laplacian = incidence.T * susceptance @ incidence
    angle = (net_mw + (susceptance * shift) @ incidence) @ np.linalg.pinv(laplacian, 1e-12)
    flow_mw = susceptance * (angle @ incidence.T - shift)
    assert abs(flow_mw @ incidence - net_mw).max() < TOLERANCE_MW, "an island is out of balance"
    return flow_mw


def corners(policy):
    """VER outputs at floor, schedule or ceiling, and where the gain sends the units for each."""
    levels = zip(policy.floor_mw, policy.scheduled_mw, policy.ceiling_mw, strict=True)
    ver_mw = np.array(list(itertools.product(*levels)))
    return ver_mw, unit_mw_at(policy, ver_mw)


def unit_mw_at(policy, ver_mw):
    gain = np.zeros((len(policy.generator_ids), 2 * len(policy.ver_ids)))
    gain[list(policy.gain.row_index), list(policy.gain.column_index)] = policy.gain.values
    error_mw = np.atleast_2d(ver_mw) - np.array(policy.scheduled_mw)
    return np.array(policy.generator_mw) + np.maximum(np.c_[-error_mw, error_mw], 0) @ gain.T


def flows_at_mw(case, period, ver_mw, out=()):
    ver_mw = np.atleast_2d(ver_mw)
    unit_mw = unit_mw_at(period.policy, ver_mw)
    sources = [*case.generators, *case.storage, *case.vers]
    injections = [(s.bus, mw) for s, mw in zip(sources, np.c_[unit_mw, ver_mw].T, strict=True)]
    injections += [(d.bus, -award.mw) for d, award in zip(case.loads, period.loads, strict=True)]
    injections += [(r.id, -r.mw) for r in period.relaxations if r.kind == r.KIND_OVER_GENERATION]
    return flows_mw(case, injections, out)


def at(series, t, default=None):
    return series[min(t, len(series) - 1)] if series else default


def breaches(request, clearing):
    """Every limit that some corner, outage or sequence of corners passes."""
    case, found = request.case, []
    assert len(clearing.periods) == (case.periods or 1), clearing.message
    outputs_mw = [corners(period.policy)[1] for period in clearing.periods]
    checks = (_lines(request, clearing), _units(request, clearing, outputs_mw))
    for name, excess_mw in itertools.chain(*checks, _storage(case, outputs_mw)):
        if not np.max(excess_mw) <= TOLERANCE_MW:
            found.append(f"{name} by {np.max(excess_mw):.5f}")
    return found


def _lines(request, clearing):
    case = request.case
    outages = [tuple(each.line_ids) for each in case.contingencies]
    if request.options.all_single_outages:
        outages += [(n.id,) for n in case.lines if n.id not in clearing.skipped_outage_line_ids]
    for period, out in itertools.product(clearing.periods, [(), *outages]):
        flow_mw = flows_at_mw(case, period, corners(period.policy)[0], out)
        for line, peak_mw in zip(case.lines, abs(flow_mw).max(axis=0), strict=True):
            field = "emergency_limit_mw" if out and line.HasField("emergency_limit_mw") else None
            if field or line.HasField("limit_mw"):
                yield f"line {line.id} without {out}", peak_mw - getattr(line, field or "limit_mw")


def _units(request, clearing, outputs_mw):
    case = request.case
    minutes = case.interval_minutes or 60
    for g, unit in enumerate(case.generators):
        up, down = (
            getattr(unit, field) if unit.HasField(field) else np.inf
            for field in ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute")
        )
        before_mw = np.array([unit.initial_mw]) if unit.HasField("initial_mw") else None
        for t, period in enumerate(clearing.periods):
            award, mw = period.generators[g], outputs_mw[t][:, g]
            if award.offline:
                yield f"output of {unit.id} while off", abs(mw)
                before_mw = None
                continue
            yield f"running of {unit.id}", not at(unit.online, t, True)
            yield f"maximum of {unit.id}", mw - at(unit.max_mw_by_period, t, unit.max_mw)
            yield f"minimum of {unit.id}", at(unit.min_mw_by_period, t, unit.min_mw) - mw
            response = case.response_minutes or minutes
            yield f"response of {unit.id}", np.maximum(mw - award.mw - up * response, 0)
            yield f"response of {unit.id}", np.maximum(award.mw - mw - down * response, 0)
            now_mw = mw if request.options.ramp_between_redispatches else np.array([award.mw])
            if before_mw is not None:
                yield f"ramp up of {unit.id}", now_mw.max() - before_mw.min() - up * minutes
                yield f"ramp down of {unit.id}", before_mw.max() - now_mw.min() - down * minutes
            before_mw = now_mw


def stored_levels_mwh(case, outputs_mw, s):
    """For each period, the energy left after every sequence of corners so far."""
    store, levels_mwh = case.storage[s], np.array([case.storage[s].initial_mwh])
    for unit_mw in outputs_mw:
        mw = np.unique(unit_mw[:, len(case.generators) + s].round(9))
        drain_mw = np.where(mw > 0, mw / store.discharge_efficiency, mw * store.charge_efficiency)
        levels_mwh = np.subtract.outer(levels_mwh, drain_mw * case.interval_minutes / 60).ravel()
        yield levels_mwh


def _storage(case, outputs_mw):
    for s, store in enumerate(case.storage):
        mw = np.array(outputs_mw)[:, :, len(case.generators) + s]
        yield (
            f"power of {store.id}",
            np.maximum(mw - store.max_discharge_mw, -store.max_charge_mw - mw),
        )
        for levels_mwh in stored_levels_mwh(case, outputs_mw, s):
            yield f"energy of {store.id}", store.min_mwh - levels_mwh
            yield f"room of {store.id}", levels_mwh - store.max_mwh
        yield f"final energy of {store.id}", store.final_min_mwh - levels_mwh
