// Draws the charts and texts of the chosen region and group.
"use strict";
const content = JSON.parse(document.getElementById("content").textContent);
const areaChoice = document.getElementById("area");
const groupChoice = document.getElementById("group");
const yearChoice = document.getElementById("year");
const charts = unpack(content.charts);
const drawn = [];

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

// A version is 0 for everyone, or a group's number from 1.
const views = new Map();
function viewOf(version, area) {
  const text = content.views[version][area];
  if (!views.has(text)) views.set(text, text ? unpack(text) : { texts: {}, charts: [] });
  return views.get(text);
}

function rowsOf(columns) {
  const names = Object.keys(columns);
  return columns[names[0]].map((_, row) => Object.fromEntries(names.map((name) => [name, columns[name][row]])));
}

// A chart's specification and data for an area and group, or no data if it is not to be shown.
async function select(number, section, area, group) {
  const versions = (await charts)[number];
  const version = versions.length > 1 ? group + 1 : 0;
  const chart = versions[version];
  const caption = group >= 0 && !version ? "For everyone" : "";
  if (!chart || (section === "flows" && area > 0)) return {};
  const columns = chart.columns ?? (await viewOf(version, area)).charts[number];
  // Models are fitted by region, so the whole country has no rates of its own.
  if (!columns && section === "rates" && area === 0) {
    const largest = (await viewOf(version, content.largest)).charts[number];
    return { spec: chart.spec, columns: largest, caption: `For ${areaChoice[content.largest].text}, the largest region` };
  }
  return { spec: chart.spec, columns, caption };
}

async function draw(element, number, area, group) {
  const figure = element.parentElement;
  const { spec, columns, caption } = await select(number, figure.dataset.section, area, group);
  const section = figure.closest("section");
  figure.hidden = !columns;
  section.hidden = section.id !== "agreement" && !section.querySelector("figure:not([hidden])");
  if (!columns) return;
  element.nextElementSibling.textContent = caption;
  if (drawn[number]?.columns !== columns) {
    drawn[number]?.view.finalize();
    // Keeps the page from jumping while a chart is drawn again.
    element.style.minHeight = `${element.offsetHeight}px`;
    // The data go in after Vega-Lite has compiled the chart, or it would copy them several times.
    const patch = (compiled) => {
      compiled.data.find((data) => data.name === "figures").values = rowsOf(columns);
      return compiled;
    };
    const { view } = await vegaEmbed(element, spec, { patch, renderer: "svg", actions: false });
    element.style.minHeight = "";
    drawn[number] = { view, columns };
    if (figure.dataset.section === "maps") view.addEventListener("click", (_, item) => chooseOutline(item?.datum?.region));
  }
  const { view } = drawn[number];
  if (figure.dataset.section === "maps") await view.signal("chosen_region", content.areas[area]).runAsync();
  if (figure.dataset.key === "pyramid") {
    yearChoice.oninput = () => view.signal("shown_year", Number(yearChoice.dataset.years.split(" ")[yearChoice.value])).runAsync();
    await yearChoice.oninput();
  }
}

async function show() {
  const area = Number(areaChoice?.value ?? 0);
  const group = Number(groupChoice?.value ?? -1);
  const { texts } = await viewOf(group + 1, area);
  for (const place of document.querySelectorAll(".place")) {
    place.textContent = areaChoice[area].text + (group < 0 ? "" : `, ${groupChoice[group + 1].text}`);
  }
  // These were escaped when the page was written.
  for (const element of document.querySelectorAll("#findings, #assumptions")) {
    element.innerHTML = texts[element.id] ?? "<p>The groups of so many regions are shown only for the whole country.</p>";
  }
  for (const row of document.querySelectorAll("#regions tbody tr")) {
    row.classList.toggle("chosen", Number(row.dataset.area) === area);
  }
  for (const element of document.querySelectorAll(".chart")) {
    await draw(element, Number(element.id.slice("chart-".length)), area, group);
    // Lets the browser paint, and take a click, between two charts.
    await (globalThis.scheduler?.postTask(() => {}, { priority: "background" }) ?? new Promise((resume) => setTimeout(resume)));
  }
  Object.assign(document.body.dataset, { shown: area, group });
}

// One after another, so that a quick second choice is not overtaken by the first.
let queue = show();
for (const select of [areaChoice, groupChoice]) select?.addEventListener("change", () => { queue = queue.then(show); });

function chooseArea(area) {
  areaChoice.value = area;
  areaChoice.dispatchEvent(new Event("change"));
}

function chooseOutline(region) {
  const area = content.areas.indexOf(region);
  if (area > 0) chooseArea(area === Number(areaChoice.value) ? 0 : area);
}
