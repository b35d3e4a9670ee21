"""A dense power flow and a brute-force audit, which share no code with the engine."""

import itertools

import numpy as np
from scipy.linalg import null_space

TOLERANCE_MW = 1e-4


def flows_mw(case, injections, out=()):
    """Each line's flow, from pairs of a bus and MW. The MW may be arrays of scenarios."""
    position = {bus.id: index for index, bus in enumerate(case.buses)}
    incidence = np.zeros((len(case.lines), len(position)))
    reactance, shift = np.zeros((2, len(case.lines)))
    for index, line in enumerate(case.lines):
        if line.id not in out:
            incidence[index, [position[line.from_bus], position[line.to_bus]]] = 1, -1
            shift[index] = np.radians(line.phase_shift_degrees)
        # A trace of reactance makes ties in a loop share their flow.
        reactance[index] = (line.reactance_pu * (line.tap_ratio or 1) or 1e-8) / 100
        reactance[index] += line.id in out
    unit = np.eye(len(position))
    net_mw = sum(np.multiply.outer(mw, unit[position[bus]]) for bus, mw in injections)
    # Unknown flows and angles: Ohm's law on each line, and each bus's balance. Each island's
    # angles add up to zero.
    islands = null_space(incidence)
    system = np.block([[np.diag(reactance), -incidence], [incidence.T, islands @ islands.T]])
    known = np.concatenate([np.broadcast_to(-shift, (*net_mw.shape[:-1], len(shift))), net_mw], -1)
    flow_mw = np.linalg.solve(system, known.T).T[..., : len(shift)]
    assert abs(flow_mw @ incidence - net_mw).max() < TOLERANCE_MW, "an island is out of balance"
    return flow_mw


def flowgates_mw(case, injections, out=()):
    """`flows_mw`, followed by each interface's sum."""
    weights = np.zeros((len(case.lines), len(case.interfaces)))
    lines = [line.id for line in case.lines]
    for column, interface in zip(weights.T, case.interfaces, strict=True):
        for term in interface.terms:
            column[lines.index(term.line_id)] = term.weight if term.HasField("weight") else 1
    flow_mw = flows_mw(case, injections, out)
    return np.concatenate([flow_mw, flow_mw @ weights], axis=-1)


def corners(policy):
    """Every vertex of each piece of the guaranteed set on which the law is linear.

    Returns the VERs' outputs followed by the zones' demands, and where the gain sends the units.
    """
    levels = np.c_[policy.floor_mw, policy.scheduled_mw, policy.ceiling_mw]
    portfolios = policy.aggregate.portfolios
    order = [n for n in range(len(levels)) if not any(n in each.ver_indices for each in portfolios)]
    choices = [levels[n, :, None] for n in order]
    for portfolio in portfolios:
        order += portfolio.ver_indices
        choices.append(_portfolio_vertices(portfolio, levels[list(portfolio.ver_indices)]))
    for zone in policy.aggregate.load_zones:
        order.append(len(order))
        choices.append(zone.demand_mw + np.array([[-zone.down_mw], [0], [zone.up_mw]]))
    mw = np.array([np.concatenate([[], *each]) for each in itertools.product(*choices)])
    mw = mw[:, np.argsort(order).astype(int)]
    return mw, unit_mw_at(policy, mw)


def _portfolio_vertices(portfolio, levels):
    """All members at an end of their ranges, or all but one with the total at a break point."""
    totals_mw = portfolio.floor_mw, portfolio.scheduled_mw, portfolio.ceiling_mw
    points = [np.array(ends) for ends in itertools.product(*levels[:, [0, 2]])]
    for ends, free, total_mw in itertools.product(points[:], np.eye(len(levels)), totals_mw):
        points.append(ends + free * (total_mw - ends.sum()))
    mw = np.unique(np.round(points, 10), axis=0)
    inside = ((mw >= levels[:, 0] - 1e-8) & (mw <= levels[:, 2] + 1e-8)).all(axis=1)
    return mw[inside & (mw.sum(1) >= totals_mw[0] - 1e-8) & (mw.sum(1) <= totals_mw[2] + 1e-8)]


def unit_mw_at(policy, mw):
    """`mw` holds the VERs' outputs, followed by the zones' demands."""
    law = policy.aggregate if policy.HasField("aggregate") else policy
    portfolios, zones = policy.aggregate.portfolios, policy.aggregate.load_zones
    ver_mw, zone_mw = np.hsplit(np.atleast_2d(mw), [len(policy.ver_ids)])
    by_ver_mw = ver_mw - np.array(policy.scheduled_mw)
    error_mw = np.column_stack(
        [
            np.delete(by_ver_mw, [n for each in portfolios for n in each.ver_indices], axis=1),
            *(by_ver_mw[:, list(each.ver_indices)].sum(axis=1) for each in portfolios),
            [zone.demand_mw for zone in zones] - zone_mw,
        ]
    )
    gain = np.zeros((len(policy.generator_ids), 2 * error_mw.shape[1]))
    gain[list(law.gain.row_index), list(law.gain.column_index)] = law.gain.values
    return np.array(policy.generator_mw) + np.maximum(np.c_[-error_mw, error_mw], 0) @ gain.T


def flows_at_mw(case, period, mw, out=()):
    """The flows of lines, then interfaces, at the VERs' outputs followed by the zones' demands."""
    ver_mw, zone_mw = np.hsplit(np.atleast_2d(mw), [len(case.vers)])
    unit_mw = unit_mw_at(period.policy, mw)
    sources = [*case.generators, *case.storage, *case.vers]
    injections = [(s.bus, mw) for s, mw in zip(sources, np.c_[unit_mw, ver_mw].T, strict=True)]
    injections += [(d.bus, -award.mw) for d, award in zip(case.loads, period.loads, strict=True)]
    injections += [(r.id, -r.mw) for r in period.relaxations if r.kind == r.KIND_OVER_GENERATION]
    for zone, measured_mw in zip(case.load_zones, zone_mw.T, strict=True):
        loads = [
            (d.bus, at(d.demand_mw, period.index)) for d in case.loads if d.id in zone.load_ids
        ]
        growth = measured_mw / sum(mw for _, mw in loads) - 1
        injections += [(bus, -growth * mw) for bus, mw in loads]
    for link, flow in zip(case.dc_links, period.dc_links, strict=True):
        ends, loss = (link.from_bus, link.to_bus), link.loss_share
        if flow.flow_mw < 0:
            ends = ends[::-1]
            loss = link.reverse_loss_share if link.HasField("reverse_loss_share") else loss
        injections += [(ends[0], -abs(flow.flow_mw)), (ends[1], abs(flow.flow_mw) * (1 - loss))]
        injections.append((link.to_bus, -link.no_load_loss_mw))
    return flowgates_mw(case, injections, out)


def at(series, t, default=None):
    return series[min(t, len(series) - 1)] if series else default


def breaches(request, clearing):
    """Every limit that some corner, outage or sequence of corners passes."""
    case, found = request.case, []
    assert len(clearing.periods) == (case.periods or 1), clearing.message
    outputs_mw = [corners(period.policy)[1] for period in clearing.periods]
    checks = (
        _lines(request, clearing),
        _units(request, clearing, outputs_mw),
        _links(case, clearing),
        _products(case, clearing, outputs_mw),
    )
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
        for gate, mw in zip([*case.lines, *case.interfaces], flow_mw.T, strict=True):
            for sign, series in ((1, gate.forward_limit_mw), (-1, gate.reverse_limit_mw)):
                limit_mw = _limit_mw(gate, at(series, period.index), out)
                yield f"flow on {gate.id} without {out}", sign * mw - limit_mw


def _limit_mw(gate, directed_mw, out):
    if set(out) >= ({term.line_id for term in getattr(gate, "terms", ())} or {gate.id}):
        return np.inf
    if gate.DESCRIPTOR.name == "Interface":
        return np.inf if directed_mw is None or (out and not gate.after_outages) else directed_mw
    if out and gate.HasField("emergency_limit_mw"):
        return gate.emergency_limit_mw
    if directed_mw is not None:
        return directed_mw
    return gate.limit_mw if gate.HasField("limit_mw") else np.inf


def _links(case, clearing):
    for t, period in enumerate(clearing.periods):
        for link, flow in zip(case.dc_links, period.dc_links, strict=True):
            excess_mw = flow.flow_mw - at(link.max_mw, t), at(link.min_mw, t, 0) - flow.flow_mw
            yield f"limit of {link.id}", excess_mw


def _products(case, clearing, outputs_mw):
    """Each generator delivers all its products on top of any re-dispatch, each in its time."""
    policy_minutes = case.response_minutes or case.interval_minutes or 60
    for t, period in enumerate(clearing.periods):
        held = []
        for product, result in zip(case.reserve_products, period.reserve_products, strict=True):
            total_mw = sum(award.mw for award in result.awards) + result.shortage_mw
            yield f"requirement {product.id}", at(product.required_mw, t) - total_mw
            sign = -1 if product.direction == product.DIRECTION_DOWN else 1
            for award in result.awards:
                yield (
                    "eligibility",
                    award.resource_id not in (product.resource_ids or [award.resource_id]),
                )
                held.append(
                    (award.resource_id, sign, product.response_minutes or policy_minutes, award.mw)
                )
        for (g, unit), sign in itertools.product(enumerate(case.generators), (1, -1)):
            own = [
                (minutes, mw) for name, way, minutes, mw in held if (name, way) == (unit.id, sign)
            ]
            if not own:
                continue
            mw = period.generators[g].mw
            own.append((policy_minutes, (sign * (outputs_mw[t][:, g] - mw)).max()))
            room_mw = unit.max_mw - mw if sign > 0 else mw - unit.min_mw
            yield f"headroom of {unit.id}", sum(mw for _, mw in own) - room_mw
            field = "ramp_up_mw_per_minute" if sign > 0 else "ramp_down_mw_per_minute"
            for due, _ in own if unit.HasField(field) else ():
                due_mw = sum(mw for minutes, mw in own if minutes <= due)
                yield f"ramp of {unit.id}", due_mw - getattr(unit, field) * due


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
        mw = np.concatenate(outputs_mw)[:, len(case.generators) + s]
        yield (
            f"power of {store.id}",
            np.maximum(mw - store.max_discharge_mw, -store.max_charge_mw - mw),
        )
        for levels_mwh in stored_levels_mwh(case, outputs_mw, s):
            yield f"energy of {store.id}", store.min_mwh - levels_mwh
            yield f"room of {store.id}", levels_mwh - store.max_mwh
        yield f"final energy of {store.id}", store.final_min_mwh - levels_mwh
