// The network map of network_map.py, redrawn for each answer of the sliders.

// A view of one line is at least this wide, where the whole map is 1,000.
const LEAST_VIEW = 160;

const isLimited = (flow) => flow.limitsMw.some((mw) => mw !== null);

function followAnswer(policy, traces, answer) {
  const lines = traces.find((trace) => trace.meta.ends);
  const percents = (lines?.meta.ends ?? []).map((_, at) =>
    (isLimited(policy.flows[at]) ? loading(policy, policy.flows[at], answer.flowMw[at]) : NaN));
  for (const trace of traces) {
    const { fromPercent, plants, shown, names } = trace.meta;
    if (plants) {
      const mw = shown.map((at) => (plants === "VER" ? answer.injectionMw : answer.unitMw)[at]);
      trace.marker.size = mw.map(Math.abs);
      trace.hovertext = names.map((name, at) => `${name}: ${fixed(mw[at])} MW`);
    } else if (trace === lines) {
      trace.hovertext = names.map((name, at) => `${name}: ${fixed(answer.flowMw[at])} MW`
        + (Number.isNaN(percents[at]) ? "" : `, ${percents[at].toFixed(1)}% of its limit`));
    } else {
      const path = percents.flatMap((percent, at) =>
        (percent >= fromPercent ? [...lines.meta.ends[at], [null, null]] : []));
      // A gap alone keeps an empty class in the legend, which would otherwise jump about.
      [trace.x, trace.y] = [0, 1].map((axis) => [...path.map((place) => place[axis]), null]);
    }
  }
}

function viewOf(ends) {
  const [[x0, y0], [x1, y1]] = ends;
  const half = Math.max(LEAST_VIEW / 2, Math.hypot(x1 - x0, y1 - y0));
  const around = (middle) => [middle - half, middle + half];
  return { "xaxis.range": around((x0 + x1) / 2), "yaxis.range": around((y0 + y1) / 2) };
}

function mapCard(policy) {
  const { map } = policy;
  const card = figureCard(map);
  const plot = card.querySelector(".plot");
  if (map.zooms.length > 0) {
    const whole = { "xaxis.autorange": true, "yaxis.autorange": true };
    const names = ["Whole network", ...map.zooms.map(([name]) => name)];
    card.querySelector(".head").append(menu("Zoom to a line", names, (choice) =>
      Plotly.relayout(plot, choice ? viewOf(map.zooms[choice - 1][1]) : whole)));
  }
  return {
    card,
    update(answer) {
      const traces = map.data.filter((trace) => trace.meta);
      followAnswer(policy, traces, answer);
      redraw(plot, traces);
    },
  };
}
