// Draws a page from its packed content.

const FEW_NOTES = 8;

async function unpack(packed) {
  const bytes = Uint8Array.from(atob(packed), (char) => char.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function definitions(pairs, className) {
  return element("dl", { className }, pairs.flatMap(([name, value]) =>
    [element("dt", {}, name), element("dd", {}, value)]));
}

function assumptions(notes) {
  const list = element("ul", { className: "notes" }, notes.map((note) => element("li", {}, note)));
  const summary = element("summary", {}, `${notes.length} notes from the import`);
  return ["notes", notes.length > FEW_NOTES ? element("details", {}, summary, list) : list];
}

function opening({ title, verdict, secure, warnings = [], findings = [], notes = [], facts = [] }) {
  return element("header", { id: "finding" },
    element("h1", {}, title),
    verdict && element("p", { className: secure ? "verdict secure" : "verdict" }, verdict),
    warnings.map((warning) => element("p", { className: "warning" }, warning)),
    definitions(findings, "findings"),
    definitions(notes.length > 0 ? [assumptions(notes), ...facts] : facts, "facts"));
}

function linksToSections() {
  const sections = [...document.querySelectorAll("section")].map((section) => {
    const title = section.querySelector("h2").textContent;
    section.id = title.toLowerCase().replaceAll(" ", "-");
    return element("a", { href: `#${section.id}` }, title);
  });
  return [element("a", { href: "#finding" }, "Finding"), ...sections];
}

function periodView({ periods, firstPeriod }) {
  const view = element("div", { id: "period" });
  const show = async (index) => {
    document.body.ariaBusy = "true";
    const period = await unpack(periods[index].packed);
    if (chooser.selectedIndex !== index) return;
    view.style.minHeight = `${view.offsetHeight}px`;
    view.querySelectorAll(".plot").forEach(Plotly.purge);
    const sections = [sliderSection(period.sliders), sectionOf(period.plots), sectionOf(period.tables)];
    view.replaceChildren(...sections.filter(Boolean));
    view.style.minHeight = "";
    links.replaceChildren(...linksToSections());
    await drawPlots(view);
    document.body.ariaBusy = "false";
  };
  const chooser = menu("Period", periods.map((period) => period.name), show);
  chooser.selectedIndex = periods.findIndex((period) => period.index === firstPeriod);
  return {
    view,
    chooser: periods.length > 1 && element("label", {}, "Period ", chooser),
    open: () => show(chooser.selectedIndex),
  };
}

const page = await unpack(document.getElementById("content").textContent);
const overview = element("div", {}, page.sections.map(sectionOf));
const detail = page.periods?.length ? periodView(page) : null;
const links = element("span");
document.body.append(element("main", {},
  opening(page),
  element("nav", {}, links, detail?.chooser),
  // What keeps a clearing from being secure is listed in the overview, which then comes first.
  page.secure ? [detail.view, overview] : [overview, detail?.view]));
links.replaceChildren(...linksToSections());
await drawPlots(overview);
await detail?.open();
document.body.ariaBusy = "false";
