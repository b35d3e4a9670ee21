// The parts of a page: figures, tables and sections. Text goes in as text nodes, never as HTML.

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

function draw(plot, data, layout) {
  return Plotly.react(plot, data, { template: page.template, ...layout }, PLOT_CONFIG);
}

// Redraws these traces alone. Plotly's other calls redraw all, which is slow beside 2,000 buses.
function redraw(plot, traces) {
  if (!plot.data) return;
  const now = { mode: "immediate", transition: { duration: 0 }, frame: { duration: 0, redraw: false } };
  const frame = { data: traces, traces: traces.map((trace) => plot.data.indexOf(trace)) };
  // A later frame interrupts an earlier one, whose promise is then rejected.
  Plotly.animate(plot, frame, now).catch(() => {});
}

// A plot takes its size from the page, so it is drawn by `drawPlots` once it is there.
function figureCard(figure) {
  const plot = element("div", { className: "plot" });
  if (figure.height) plot.style.minHeight = `${figure.height}px`;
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

// Every row, also those that a search hides. Numbers lose their thousands separators, and text that
// a spreadsheet would take for a formula gets an apostrophe.
function asCsv(table) {
  const quoted = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  const cell = (text, column) =>
    table.numeric[column] && /^-?[\d,.]*$/.test(text) ? text.replaceAll(",", "") : quoted(text);
  const header = table.header.map((name) => quoted(name.replaceAll("\n", " ")));
  return [header, ...table.rows.map((row) => row.map(cell))].map((row) => `${row.join(",")}\r\n`);
}

function download(table) {
  // The byte order mark tells Excel that the file is UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...asCsv(table)], { type: "text/csv" }));
  const name = table.title.toLowerCase().match(/[\p{L}\d]+/gu).join("-");
  element("a", { href, download: `${name}.csv` }).click();
  URL.revokeObjectURL(href);
}

function tableCard(table, open = true) {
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
  const card = element("details", { className: "card", open },
    element("summary", {}, table.title),
    element("button", { className: "download", onclick: () => download(table) }, "Download CSV"),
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
    element("h2", {}, title),
    grid(figures.map(figureCard)),
    grid(tables.map((table) => tableCard(table))));
}
