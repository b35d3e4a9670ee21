// The re-dispatch law, on the data of sliders.py. The tests hold it to flexclear.Policy.
//
// Every vector has an entry for each input, and holds its injection less its schedule, in MW.

const sum = (values) => values.reduce((total, value) => total + value, 0);
const dot = (a, b) => a.reduce((total, value, at) => total + value * b[at], 0);
const totalMw = (source, deviationMw) => sum(source.members.map((at) => deviationMw[at]));

// Brings each source's total within its bounds. What passes a bound is taken from the members that
// deviate that way, in proportion to how far they do.
function withinTotals(policy, deviationMw, { floors }) {
  const result = [...deviationMw];
  for (const source of policy.sources) {
    const total = totalMw(source, deviationMw);
    const excess = total - Math.min(Math.max(total, floors ? -source.downMw : -Infinity), source.upMw);
    const movers = source.members.filter((at) => deviationMw[at] * excess > 0);
    const whole = sum(movers.map((at) => deviationMw[at]));
    for (const at of movers) result[at] *= 1 - Math.min(excess / whole, 1);
  }
  return result;
}

function redispatch(policy, availableMw) {
  const { inputs, sources } = policy;
  const isVer = (at) => inputs[at].sign > 0;
  const underCeilingMw = availableMw.map((mw, at) =>
    Math.min(mw, inputs[at].ceilingMw - inputs[at].scheduledMw));
  // A VER is curtailed at a ceiling, but a zone's demand is what it is.
  const acceptedMw = withinTotals(policy, underCeilingMw, { floors: false })
    .map((mw, at) => (isVer(at) ? mw : availableMw[at]));
  const followedMw = withinTotals(policy, acceptedMw, { floors: true });
  const sourceMw = sources.map((source) => totalMw(source, followedMw));
  const fallAndRiseMw = [-1, 1].flatMap((sign) => sourceMw.map((mw) => Math.max(sign * mw, 0)));
  const unansweredMw = sources.map((source, at) => totalMw(source, acceptedMw) - sourceMw[at]);
  const unitMw = [...policy.unitMw];
  for (const [unit, column, gain] of policy.gain) unitMw[unit] += gain * fallAndRiseMw[column];
  return {
    unitMw,
    injectionMw: acceptedMw.map((mw, at) => inputs[at].scheduledMw + mw),
    flowMw: policy.flows.map((flow) =>
      flow.mw + dot(flow.byInput, followedMw) + dot(flow.byColumn, fallAndRiseMw)),
    curtailedMw: sum(availableMw) - sum(acceptedMw),
    // Demand that is left unserved, and surplus that is left over. Both may occur at once.
    shortMw: sum(unansweredMw.map((mw) => Math.max(-mw, 0))),
    surplusMw: sum(unansweredMw.map((mw) => Math.max(mw, 0))),
    belowFloorMw: sum(inputs.map((input, at) =>
      Math.max(input.floorMw - input.scheduledMw - acceptedMw[at], 0))),
  };
}

// As `loading_percent` in Python. A flow without limits is given in MW instead.
function loading(policy, flow, mw) {
  const percents = [mw, -mw].flatMap((directedMw, way) => {
    const limitMw = flow.limitsMw[way];
    if (limitMw === null) return [];
    return [100 + (100 * (directedMw - limitMw)) / Math.max(Math.abs(limitMw), policy.leastLimitMw)];
  });
  return percents.length > 0 ? Math.max(0, ...percents) : Math.abs(mw);
}

// The deviations within all ranges that drive a flow furthest in the direction `sign`.
//
// For a given total of a source, the flow is greatest if the members that load it most rise first.
// Along that path it is linear between the points where a member reaches its ceiling and where the
// total is zero, so the greatest flow is at one of those points or at an end of the source's range.
function furthestMw(policy, flow, sign) {
  const { inputs, sources } = policy;
  const deviationMw = inputs.map(() => 0);
  sources.forEach((source, column) => {
    const members = source.members.toSorted((a, b) => sign * (flow.byInput[b] - flow.byInput[a]));
    const lowMw = members.map((at) => inputs[at].floorMw - inputs[at].scheduledMw);
    const widthMw = members.map((at) => inputs[at].ceilingMw - inputs[at].floorMw);
    const cornersMw = [sum(lowMw)];
    for (const mw of widthMw) cornersMw.push(cornersMw.at(-1) + mw);
    const atTotal = (total) => members.map((_, rank) =>
      lowMw[rank] + Math.min(Math.max(total - cornersMw[rank], 0), widthMw[rank]));
    const shares = members.map((at) => flow.byInput[at]);
    const effectMw = (total) => sign * (dot(shares, atTotal(total))
      + Math.abs(total) * flow.byColumn[total < 0 ? column : sources.length + column]);
    const totals = [0, ...cornersMw].map((mw) => Math.min(Math.max(mw, -source.downMw), source.upMw));
    const effects = totals.map(effectMw);
    atTotal(totals[effects.indexOf(Math.max(...effects))])
      .forEach((mw, rank) => { deviationMw[members[rank]] = mw; });
  });
  return deviationMw;
}

function worstCaseMw(policy, index) {
  const flow = policy.flows[index];
  const [forward, reverse] = [1, -1].map((sign) => furthestMw(policy, flow, sign));
  const load = (deviationMw) => loading(policy, flow, redispatch(policy, deviationMw).flowMw[index]);
  return load(forward) >= load(reverse) ? forward : reverse;
}
