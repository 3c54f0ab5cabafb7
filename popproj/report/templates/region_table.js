// Sorts, searches and saves the table of regions. Its first row, the country, stays first.
"use strict";
const table = document.querySelector("#regions table");
const [country, ...regions] = table.tBodies[0].rows;
const alphabet = new Intl.Collator(undefined, { numeric: true });

function sortBy(heading) {
  const isText = heading.classList.contains("text");
  const isAscending = heading.ariaSort ? heading.ariaSort === "descending" : isText;
  for (const other of table.tHead.rows[0].cells) other.ariaSort = null;
  heading.ariaSort = isAscending ? "ascending" : "descending";
  const valueOf = (row) => row.cells[heading.cellIndex].dataset.value ?? row.cells[heading.cellIndex].textContent;
  regions.sort((first, second) => {
    const [a, b] = [valueOf(first), valueOf(second)];
    if (a === "" || b === "") return (a === "") - (b === "");
    return (isAscending ? 1 : -1) * (isText ? alphabet.compare(a, b) : a - b);
  });
  table.tBodies[0].append(...regions);
}

function withoutAccents(text) {
  return text.normalize("NFD").replace(/\p{Diacritic}/gu, "").toLowerCase();
}

function search(text) {
  const wanted = withoutAccents(text.trim());
  for (const row of [country, ...regions]) {
    row.hidden = ![...row.querySelectorAll(".text")].some((cell) => withoutAccents(cell.textContent).includes(wanted));
  }
  const found = regions.filter((row) => !row.hidden).length;
  document.getElementById("found").textContent = wanted ? `${found} of ${regions.length} regions` : "";
}

function save() {
  const lines = [table, country, ...regions].filter((row) => !row.hidden).map((row) => row.dataset.csv);
  // Without the byte order mark, Excel misreads accents.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "regions.csv" }).click();
}

table.tHead.addEventListener("click", (event) => sortBy(event.target.closest("th")));
table.tBodies[0].addEventListener("click", (event) => chooseArea(event.target.closest("tr").dataset.area));
document.getElementById("search").addEventListener("input", (event) => search(event.target.value));
document.getElementById("save").addEventListener("click", save);
