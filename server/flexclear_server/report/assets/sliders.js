// Sliders that move VER outputs, and the re-dispatch that follows. The tests hold `redispatch`
// to the answers of flexclear.Policy.

const TOLERANCE_MW = 1e-6;
const FEW_VERS = 6;
const fixed = new Intl.NumberFormat("en-US", {
  minimumFractionDigits: 2, maximumFractionDigits: 2, signDisplay: "negative",
}).format;
const sum = (values) => values.reduce((total, value) => total + value, 0);

function redispatch(policy, availableMw) {
  const { floorMw, scheduledMw, ceilingMw } = policy;
  const deviationMw = availableMw.map((mw, ver) =>
    Math.max(Math.min(mw, ceilingMw[ver]), floorMw[ver]) - scheduledMw[ver]);
  const fallAndRiseMw = [-1, 1].flatMap((sign) => deviationMw.map((mw) => Math.max(sign * mw, 0)));
  const unitMw = [...policy.unitMw];
  for (const [unit, column, gain] of policy.gain) unitMw[unit] += gain * fallAndRiseMw[column];
  return {
    unitMw,
    flowMw: policy.flowMw.map((mw, line) =>
      mw + sum(policy.flowResponse[line].map((share, column) => share * fallAndRiseMw[column]))),
    curtailedMw: sum(availableMw.map((mw, ver) => Math.max(mw - ceilingMw[ver], 0))),
    shortfallMw: sum(availableMw.map((mw, ver) => Math.max(floorMw[ver] - mw, 0))),
  };
}

// Each VER goes to whichever of its floor, schedule and ceiling loads the line most.
function worstOutputsMw(policy, line) {
  const { floorMw, scheduledMw, ceilingMw } = policy;
  const response = policy.flowResponse[line];
  const [forward, backward] = [1, -1].map((sign) => scheduledMw.map((mw, ver) => {
    const atFloor = sign * response[ver] * (mw - floorMw[ver]);
    const atCeiling = sign * response[scheduledMw.length + ver] * (ceilingMw[ver] - mw);
    if (Math.max(atFloor, atCeiling) <= 0) return mw;
    return atFloor > atCeiling ? floorMw[ver] : ceilingMw[ver];
  }));
  const loadMw = (outputsMw) => Math.abs(redispatch(policy, outputsMw).flowMw[line]);
  return loadMw(forward) >= loadMw(backward) ? forward : backward;
}

function inWords(policy, { curtailedMw, shortfallMw }) {
  const parts = [];
  if (!policy.secure) parts.push("The clearing relaxes limits.");
  if (shortfallMw > TOLERANCE_MW) {
    parts.push(`${fixed(shortfallMw)} MW short: units and lines show the response at the floor.`);
  }
  if (curtailedMw > TOLERANCE_MW) parts.push(`${fixed(curtailedMw)} MW curtailed.`);
  return parts.join(" ") || "Every VER is inside its range.";
}

function sliderRow(policy, ver, onInput) {
  const min = Math.min(policy.lowerMw[ver], policy.floorMw[ver]);
  const max = Math.max(policy.upperMw[ver], policy.ceilingMw[ver]);
  const input = element("input", { type: "range", step: "any", min, max, oninput: onInput });
  const place = (mw) => `${(100 * (mw - min)) / (max - min || 1)}%`;
  input.style.setProperty("--floor", place(policy.floorMw[ver]));
  input.style.setProperty("--ceiling", place(policy.ceilingMw[ver]));
  const output = element("output");
  const node = element("label", { className: "slider" },
    element("span", {}, policy.verIds[ver]), input, output);
  return { node, input, output };
}

// A figure whose second trace follows the sliders, and a table of the same numbers.
function liveCards(figure, header) {
  if (!figure) return { cards: [], update() {} };
  const table = { title: `${figure.title}, in numbers`, header, numeric: [false, true, true], rows: [] };
  const cards = [figureCard(figure), tableCard(table)];
  const plot = cards[0].querySelector(".plot");
  return {
    cards,
    update(heights, names, scheduledMw, nowMw) {
      figure.data[1].y = heights;
      if (plot.data) Plotly.restyle(plot, { y: [heights] }, [1]);
      table.rows = names.map((name, at) => [name, fixed(scheduledMw[at]), fixed(nowMw[at])]);
      cards[1].fill();
    },
  };
}

function sliderSection(policy) {
  const columns = ["schedule\nMW", "now\nMW"];
  const units = liveCards(policy.unitFigure, ["unit", ...columns]);
  const lines = liveCards(policy.lineFigure, ["line", ...columns]);
  const status = element("p", { role: "status" });
  const update = () => {
    const availableMw = rows.map(({ input }) => input.valueAsNumber);
    const answer = redispatch(policy, availableMw);
    rows.forEach(({ output }, ver) => { output.textContent = `${fixed(availableMw[ver])} MW`; });
    status.textContent = inWords(policy, answer);
    status.className = policy.secure && answer.shortfallMw <= TOLERANCE_MW ? "verdict secure" : "verdict";
    const shown = (values) => policy.shownUnits.map((unit) => values[unit]);
    const movesMw = answer.unitMw.map((mw, unit) => mw - policy.unitMw[unit]);
    units.update(shown(movesMw), shown(policy.unitIds), shown(policy.unitMw), shown(answer.unitMw));
    const loading = answer.flowMw.map((mw, line) => Math.abs(mw) * policy.flowScale[line]);
    lines.update(loading, policy.lineNames, policy.flowMw, answer.flowMw);
  };
  const rows = policy.verIds.map((_, ver) => sliderRow(policy, ver, () => {
    worst.selectedIndex = 0;
    update();
  }));
  const set = (outputsMw) => {
    rows.forEach(({ input }, ver) => { input.value = outputsMw[ver]; });
    update();
  };
  const worst = menu("Worst case for a line", ["Worst case for line…", ...policy.lineNames],
    (choice) => set(choice ? worstOutputsMw(policy, choice - 1) : policy.scheduledMw));
  const button = (name, outputsMw) => element("button", {
    onclick() {
      worst.selectedIndex = 0;
      set(outputsMw());
    },
  }, name);
  const anywhereMw = () =>
    policy.floorMw.map((mw, ver) => mw + Math.random() * (policy.ceilingMw[ver] - mw));
  set(policy.scheduledMw);
  return element("section", { id: "sliders" },
    element("h2", {}, "Move the VERs"),
    element("div", { className: "grid" },
      element("div", { className: rows.length > FEW_VERS ? "card controls" : "card controls wide" },
        element("h3", {}, "Available output"),
        element("div", { className: "buttons" },
          button("Schedules", () => policy.scheduledMw),
          button("Floors", () => policy.floorMw),
          button("Ceilings", () => policy.ceilingMw),
          button("Random", anywhereMw),
          policy.lineNames.length > 0 && worst),
        status,
        element("div", { className: "scroll" }, rows.map(({ node }) => node)),
        element("p", { className: "note" }, "The blue part of a slider is that VER's range.")),
      units.cards[0], lines.cards[0]),
    element("div", { className: "grid" }, units.cards[1], lines.cards[1]));
}
