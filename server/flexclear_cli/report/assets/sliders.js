// Sliders that move VERs and load zones, with the map, units and lines that follow them.

const TOLERANCE_MW = 1e-6;
const fixed = new Intl.NumberFormat("en-US", {
  minimumFractionDigits: 2, maximumFractionDigits: 2, signDisplay: "negative",
}).format;

function inWords(policy, { curtailedMw, shortMw, surplusMw, belowFloorMw }) {
  const troubles = [
    !policy.secure && "This policy is not secure.",
    shortMw > TOLERANCE_MW && `${fixed(shortMw)} MW short.`,
    surplusMw > TOLERANCE_MW && `${fixed(surplusMw)} MW of surplus.`,
    shortMw + surplusMw > TOLERANCE_MW
      ? "Units and lines show the response at the edge of the range."
      : belowFloorMw > TOLERANCE_MW && "A VER is below its floor: balanced, but lines are unproven.",
  ].filter(Boolean);
  const parts = [...troubles, curtailedMw > TOLERANCE_MW ? `${fixed(curtailedMw)} MW curtailed.` : ""];
  const text = parts.join(" ").trim() || "Everything is inside its range.";
  return { text, secure: troubles.length === 0 };
}

// One slider. It shows `sign` times an injection, and reports and takes deviations from schedule.
function sliderRow(scale, className, onInput) {
  const { name, sign, scheduledMw } = scale;
  const shown = (...injectionsMw) => injectionsMw.map((mw) => sign * mw).sort((a, b) => a - b);
  const [min, max] = shown(scale.leastMw, scale.mostMw);
  const input = element("input", { type: "range", step: "any", min, max });
  input.oninput = () => onInput(sign * input.valueAsNumber - scheduledMw);
  const [floor, ceiling] = shown(scale.floorMw, scale.ceilingMw)
    .map((mw) => `${(100 * (mw - min)) / (max - min || 1)}%`);
  input.style.setProperty("--floor", floor);
  input.style.setProperty("--ceiling", ceiling);
  const output = element("output");
  return {
    node: element("label", { className }, element("span", {}, name), input, output),
    show(deviationMw) {
      input.value = sign * (scheduledMw + deviationMw);
      output.textContent = `${fixed(sign * (scheduledMw + deviationMw))} MW`;
    },
  };
}

// The sliders of one source. That of a portfolio moves all members by the same share of their way.
function sourceRows(policy, source, deviationMw, onChange) {
  const members = source.members.map((at) => policy.inputs[at]);
  const className = source.name ? "slider member" : "slider";
  const rows = source.members.map((at) => ({
    ...sliderRow(policy.inputs[at], className, (mw) => onChange([[at, mw]])),
    deviationMw: () => deviationMw[at],
  }));
  if (!source.name) return rows;
  const [leastMw, scheduledMw, mostMw] = ["leastMw", "scheduledMw", "mostMw"]
    .map((key) => sum(members.map((input) => input[key])));
  const range = { floorMw: scheduledMw - source.downMw, ceilingMw: scheduledMw + source.upMw };
  const scale = { name: source.name, sign: 1, leastMw, scheduledMw, mostMw, ...range };
  const total = sliderRow(scale, "slider total", (mw) => {
    const waysMw = members.map((input) => (mw < 0 ? input.leastMw : input.mostMw) - input.scheduledMw);
    onChange(source.members.map((at, rank) => [at, (mw * waysMw[rank]) / (sum(waysMw) || 1)]));
  });
  return [{ ...total, deviationMw: () => totalMw(source, deviationMw) }, ...rows];
}

// A figure whose second trace follows the sliders, and a table of the same numbers.
function liveCards(figure, noun) {
  if (!figure) return { cards: [], update() {} };
  const header = [noun, "schedule\nMW", "now\nMW"];
  const title = `${figure.title}, in numbers`;
  const table = { title, header, numeric: [false, true, true], rows: [] };
  const cards = [figureCard(figure), tableCard(table, false)];
  const plot = cards[0].querySelector(".plot");
  const axis = figure.data[1].orientation === "h" ? "x" : "y";
  return {
    cards,
    // Each item is a name, MW on schedule, MW now, and the length of its bar.
    update(items) {
      figure.data[1][axis] = items.map((item) => item[3]);
      // Plotly drops the bars of any trace that is left out here.
      redraw(plot, figure.data);
      table.rows = items.map(([name, scheduledMw, nowMw]) => [name, fixed(scheduledMw), fixed(nowMw)]);
      cards[1].fill();
    },
  };
}

function controlsCard(policy, onAnswer) {
  const deviationMw = policy.inputs.map(() => 0);
  const status = element("p", { role: "status" });
  const apply = (changes, choice = 0) => {
    worst.selectedIndex = choice;
    for (const [at, mw] of changes) deviationMw[at] = mw;
    for (const row of rows) row.show(row.deviationMw());
    const answer = redispatch(policy, deviationMw);
    const { text, secure } = inWords(policy, answer);
    Object.assign(status, { textContent: text, className: secure ? "verdict secure" : "verdict" });
    onAnswer(answer);
  };
  // Zones and portfolios move most, and there are few of them, so they come first.
  const rank = ({ name, members }) => (policy.inputs[members[0]].sign < 0 ? 0 : name ? 1 : 2);
  const rows = policy.sources.toSorted((a, b) => rank(a) - rank(b))
    .flatMap((source) => sourceRows(policy, source, deviationMw, apply));
  const names = ["Worst case for line…", ...policy.shownFlows.map((at) => policy.flows[at].name)];
  const worst = menu("Worst case for a line", names, (choice) => {
    const chosenMw = choice ? worstCaseMw(policy, policy.shownFlows[choice - 1]) : deviationMw;
    apply(chosenMw.entries(), choice);
  });
  const button = (name, injectionMw) => element("button", {
    onclick() {
      const wantedMw = policy.inputs.map((input) => injectionMw(input) - input.scheduledMw);
      apply(withinTotals(policy, wantedMw, { floors: true }).entries());
    },
  }, name);
  apply([]);
  const hasZones = policy.inputs.some((input) => input.sign < 0);
  return element("div", { className: "card controls" },
    element("h3", {}, hasZones ? "Move the VERs and the demand" : "Move the VERs"),
    element("div", { className: "buttons" },
      button("Schedules", (input) => input.scheduledMw),
      button("Floors", (input) => input.floorMw),
      button("Ceilings", (input) => input.ceilingMw),
      button("Random", (input) => input.floorMw + Math.random() * (input.ceilingMw - input.floorMw)),
      names.length > 1 && worst),
    status,
    element("div", { className: "scroll" }, rows.map(({ node }) => node)),
    element("p", { className: "note" }, "The blue part of a slider is its range.",
      hasZones && " Floors and Ceilings move demand against the VERs."));
}

function sliderSection(policy) {
  const map = mapCard(policy);
  const units = liveCards(policy.unitFigure, "unit");
  const lines = liveCards(policy.lineFigure, "line");
  const controls = controlsCard(policy, (answer) => {
    map.update(answer);
    units.update(policy.shownUnits.map((at) => {
      const [scheduledMw, nowMw] = [policy.unitMw[at], answer.unitMw[at]];
      return [policy.unitIds[at], scheduledMw, nowMw, nowMw - scheduledMw];
    }));
    lines.update(policy.shownFlows.map((at) => {
      const [flow, nowMw] = [policy.flows[at], answer.flowMw[at]];
      return [flow.name, flow.mw, nowMw, loading(policy, flow, nowMw)];
    }));
  });
  if (policy.inputs.length === 0) return element("section", {}, element("h2", {}, "Network"), map.card);
  return element("section", {},
    element("h2", {}, "Network"),
    element("div", { className: "grid beside" }, controls, map.card),
    element("div", { className: "grid" }, units.cards[0], lines.cards[0]),
    element("div", { className: "grid" }, units.cards[1], lines.cards[1]));
}
