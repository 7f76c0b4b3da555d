// Gives each table of class `sortable` a search box, and headings that sort it. Without scripts it is a plain table.
for (const paper of document.querySelectorAll(".sortable")) {
  const body = paper.querySelector("tbody"), rows = [...body.rows];
  const free = rows.filter(row => !row.classList.contains("heading"));
  const headings = [...paper.querySelector("thead tr:last-child").cells];
  const names = new Intl.Collator(undefined, {numeric: true});
  headings.forEach((heading, place) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const keyed = free.map(row => [place ? parseFloat(row.cells[place].dataset.value) : row.cells[0].textContent, row]);
      // A cell without a number comes last in both directions.
      keyed.sort(([a], [b]) => place ? isNaN(a) - isNaN(b) || sign * (a - b) || 0 : sign * names.compare(a, b));
      for (const [, row] of keyed) body.append(row);
    });
  });
  const plain = text => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().trim();
  const tools = paper.querySelector(".search"), box = tools.querySelector("input");
  tools.hidden = false;
  box.addEventListener("input", () => {
    for (const row of rows) row.hidden = !plain(row.cells[0].textContent).includes(plain(box.value));
    tools.querySelector("output").value = rows.filter(row => !row.hidden).length.toLocaleString("en");
  });
}
