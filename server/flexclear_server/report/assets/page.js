// Draws a page from its packed content. Text goes in as text nodes, never as HTML.

const SHOWN_ROWS = 100;
const FEW_ROWS = 25;
const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}

function menu(label, names, onChoice) {
  const select = element("select", { ariaLabel: label }, names.map((name) => new Option(name)));
  select.onchange = () => onChoice(select.selectedIndex);
  return select;
}

async function unpack(packed) {
  const bytes = Uint8Array.from(atob(packed), (char) => char.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function draw(plot, data, { xaxis, yaxis, ...layout }) {
  const axis = {
    automargin: true, ticklabeloverflow: "allow", gridcolor: "#eef1f5", zerolinecolor: "#cbd2d9",
  };
  return Plotly.react(plot, data, {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1f2933" },
    margin: { l: 55, r: 10, t: 28, b: 30 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    colorway: ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7"],
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...layout,
  }, PLOT_CONFIG);
}

// A plot takes its size from the page, so it is drawn by `drawPlots` once it is there.
function figureCard(figure) {
  const plot = element("div", { className: "plot" });
  const { choices } = figure;
  const show = (index) => draw(plot, choices ? choices[index].data : figure.data, figure.layout);
  plot.show = () => show(0);
  const chooser = choices && menu(figure.title, choices.map((choice) => choice.name), show);
  return element("figure", { className: figure.wide ? "card wide" : "card" },
    element("div", { className: "head" }, element("h3", {}, figure.title), chooser),
    plot,
    element("p", { className: "note" }, figure.note));
}

async function drawPlots(root) {
  for (const plot of root.querySelectorAll(".plot")) await plot.show();
}

function tableCard(table) {
  const cells = (tag, row) => element("tr", {}, row.map((text, column) =>
    element(tag, { className: table.numeric[column] ? "number" : "" }, text)));
  const body = element("tbody");
  const count = element("p", { className: "note" });
  const isLong = table.rows.length > FEW_ROWS;
  const search = element("input", { type: "search", placeholder: "Find an id", ariaLabel: "Find" });
  const fill = () => {
    const wanted = search.value.toLowerCase();
    // The first column names its row, even where that name is a number.
    const found = table.rows.filter((row) => row.some((text, column) =>
      (column === 0 || !table.numeric[column]) && text.toLowerCase().includes(wanted)));
    const shown = found.slice(0, SHOWN_ROWS);
    body.replaceChildren(...shown.map((row) => cells("td", row)));
    const order = table.order ? `, ${table.order}` : "";
    count.textContent = isLong ? `${shown.length} of ${found.length} rows${order}.` : "";
  };
  search.oninput = fill;
  fill();
  const card = element("details", { className: "card", open: true },
    element("summary", {}, table.title),
    isLong && search,
    element("div", { className: "scroll" },
      element("table", {}, element("thead", {}, cells("th", table.header)), body)),
    count,
    element("p", { className: "note" }, table.note));
  return Object.assign(card, { fill });
}

function sectionOf({ title, figures, tables }) {
  const grid = (cards) => cards.length > 0 && element("div", { className: "grid" }, cards);
  return figures.length + tables.length > 0 && element("section", {},
    element("h2", {}, title), grid(figures.map(figureCard)), grid(tables.map(tableCard)));
}

function periodView({ periods, firstPeriod }) {
  const view = element("div", { id: "period" });
  const show = async (index) => {
    document.body.ariaBusy = "true";
    const period = await unpack(periods[index].packed);
    if (chooser.selectedIndex !== index) return;
    view.style.minHeight = `${view.offsetHeight}px`;
    view.querySelectorAll(".plot").forEach(Plotly.purge);
    const sections = [
      sectionOf(period.plots),
      period.sliders && sliderSection(period.sliders),
      sectionOf(period.tables),
    ];
    view.replaceChildren(...sections.filter(Boolean));
    view.style.minHeight = "";
    await drawPlots(view);
    document.body.ariaBusy = "false";
  };
  const chooser = menu("Period", periods.map((period) => period.name), show);
  chooser.selectedIndex = periods.findIndex((period) => period.index === firstPeriod);
  const bar = periods.length > 1 && element("nav", {}, element("label", {}, "Period ", chooser));
  return { node: element("div", {}, bar, view), open: () => show(chooser.selectedIndex) };
}

const page = await unpack(document.getElementById("content").textContent);
const overview = element("div", {}, page.sections.map(sectionOf));
const detail = page.periods?.length ? periodView(page) : null;
// One secure period is best told by its pictures; otherwise the whole comes first.
const detailFirst = page.secure && page.periods.length === 1;
document.body.append(element("main", {},
  element("h1", {}, page.title),
  page.verdict && element("p", { className: page.secure ? "verdict secure" : "verdict" }, page.verdict),
  element("dl", {}, (page.facts ?? []).flatMap(([name, value]) =>
    [element("dt", {}, name), element("dd", {}, value)])),
  detailFirst ? [detail.node, overview] : [overview, detail?.node]));
await drawPlots(overview);
await detail?.open();
document.body.ariaBusy = "false";
