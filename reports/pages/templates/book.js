// What the reader has picked, and the table, picture and files that follow from it.
const byId = (id) => document.getElementById(id);
const book = JSON.parse(byId("layout").textContent);
const [ALL, LINES_AT_ONCE, MOST_DOTS] = [-1, 300, 60];
const NUMBERS = ["mean", "se", "lower", "upper", "n", "population"];
const CHANGES = book.period < 0 ? [] : ["change", "change_se", "change_p"];
const areas = book.by.map((_, k) => k).filter((k) => k !== book.period);
const parsed = new Map();
let linesShown = LINES_AT_ONCE;

function picker(id, title, names, start, all) {
  const select = html("select", { id }, all ? html("option", { value: ALL }, all) : []);
  for (const [value, name] of names.entries()) select.append(html("option", { value }, name));
  select.value = start;
  byId("pickers").append(html("label", {}, title, select));
  return select;
}
const indicatorPicker = picker("indicator", "Indicator", book.indicators.map((one) => one.name), 0);
const widest = book.mapped >= 0 ? book.mapped : [...areas].sort((a, b) => book.by[b].names.length - book.by[a].names.length)[0];
const byPickers = new Map(
  areas.map((k) => [k, picker(`by-${k}`, book.by[k].title, book.by[k].names, k === widest ? ALL : 0, "All, compared")]),
);
const breakdownPicker = picker("breakdown", "Breakdown", book.breakdowns.map((one) => one.title), 0);
const levelPicker = picker("level", "Level", [], 0);
const periods = book.by[book.period]?.names ?? [];
const periodPicker = picker("period", book.by[book.period]?.title ?? "", periods, periods.length - 1);
const onlyReal = byId("only").control;
breakdownPicker.parentNode.hidden = book.breakdowns.length < 2;
byId("only").hidden = book.period < 0;

// Every cell of an indicator. A group is its place in each of `by`, and then its breakdown and level.
function rowsOf(number) {
  if (!parsed.has(number)) {
    const cells = JSON.parse(byId(`cells-${number}`).textContent);
    const text = (name, k) => cells[name].texts[cells[name].places[k]] ?? "";
    const rows = book.groups.map((group, k) => {
      const row = { group, breakdown: group.at(-2), level: group.at(-1), time: group[book.period] };
      for (const name of [...NUMBERS, ...CHANGES]) row[name] = cells[name][k];
      [row.reason, row.changeReason] = [text("unreliable", k), text("change_unreliable", k)];
      row.tested = book.period >= 0 && row.change_p !== null && !row.changeReason;
      row.real = row.tested && row.change_p < 1 - book.level;
      return row;
    });
    parsed.set(number, rows);
  }
  return parsed.get(number);
}

// With one area, its levels are shown through time. With all areas, they are compared in one period.
function view() {
  const indicator = book.indicators[indicatorPicker.value];
  const breakdown = +breakdownPicker.value;
  const compared = areas.filter((k) => +byPickers.get(k).value === ALL);
  const fixed = areas.filter((k) => !compared.includes(k)).map((k) => [k, +byPickers.get(k).value]);
  const level = compared.length && breakdown ? +levelPicker.value : ALL;
  if (compared.length && book.period >= 0) fixed.push([book.period, +periodPicker.value]);
  const rows = rowsOf(+indicatorPicker.value).filter(
    (row) => row.breakdown === breakdown && [ALL, row.level].includes(level) && fixed.every(([k, at]) => row.group[k] === at),
  );
  const ofBy = (k) => [book.by[k].title, (row) => book.by[k].names[row.group[k]]];
  const { title, names } = book.breakdowns[breakdown];
  const stubs = compared.map(ofBy);
  if (!compared.length && (breakdown || book.period < 0)) stubs.push([title, (row) => names[row.level]]);
  if (!compared.length && book.period >= 0) stubs.push(ofBy(book.period));
  const where = fixed.map(([k, at]) => `${book.by[k].title}: ${book.by[k].names[at]}`);
  if (level !== ALL) where.push(`${title}: ${names[level]}`);
  return { indicator, breakdown, compared, rows, stubs, where };
}

function number(value, places) {
  const digits = { minimumFractionDigits: Math.min(places, 20), maximumFractionDigits: Math.min(places, 20) };
  return value.toLocaleString("en-US", digits).replace("-", "−");
}
const shown = (value, indicator) => number(value * (indicator.percent ? 100 : 1), indicator.places);
const estimate = (value, indicator) => shown(value, indicator) + (indicator.percent ? "%" : "");
const interval = (row, one) => (row.lower === null ? "" : `${shown(row.lower, one)} to ${shown(row.upper, one)}`);
const counted = (count, noun) => `${number(count, 0)} ${noun}${count === 1 ? "" : "s"}`;
const listed = ({ rows }) => (onlyReal.checked ? rows.filter((row) => row.real) : rows);

function drawTable(now) {
  const { indicator, stubs } = now;
  const [rows, notes] = [listed(now), new Map()];
  function mark(reason, value) {
    if (!reason) return [];
    const opening = value !== null ? "Unreliable" : book.suppress ? "Not shown" : "Not estimated";
    const text = `${opening}: ${reason}.`;
    if (!notes.has(text)) notes.set(text, String(notes.size + 1));
    return html("sup", { title: text }, `[${notes.get(text)}]`);
  }
  function changes(row) {
    const sign = row.real ? (row.change > 0 ? "▲ +" : "▼ ") : row.change > 0 ? "+" : "";
    const size = row.change === null ? (row.changeReason ? "–" : "") : sign + shown(row.change, indicator);
    const p = row.change_p === null ? "" : row.change_p < 0.001 ? "<0.001" : number(row.change_p, 3);
    return [html("td", row.real ? { class: "real" } : {}, size, mark(row.changeReason, row.change)), html("td", {}, p)];
  }
  const headings = ["Estimate", ...(CHANGES.length ? [indicator.percent ? "Change, points" : "Change", "p-value"] : [])];
  const lines = rows.slice(0, linesShown).map((row, k) =>
    html(
      "tr",
      stubs.length > 1 && stubs[0][1](row) !== (rows[k - 1] && stubs[0][1](rows[k - 1])) ? { class: "first" } : {},
      stubs.map(([, name]) => html("th", { scope: "row", class: "text" }, name(row))),
      html("td", {}, row.mean === null ? "–" : estimate(row.mean, indicator), mark(row.reason, row.mean), html("small", {}, interval(row, indicator))),
      CHANGES.length ? changes(row) : [],
      [row.n, row.population].map((count) => html("td", {}, count === null ? "–" : number(count, 0))),
    ),
  );
  const head = [
    ...stubs.map(([title]) => html("th", { scope: "col", class: "text" }, title)),
    ...[...headings, "n", "Population"].map((title) => html("th", { scope: "col" }, title)),
  ];
  head[stubs.length].append(html("br"), `${+(book.level * 100).toFixed(4)}% interval`);
  byId("cells").replaceChildren(html("thead", {}, html("tr", {}, head)), html("tbody", {}, lines));
  byId("reasons").replaceChildren(...[...notes].map(([text, at]) => html("p", {}, `[${at}] ${text}`)));
  byId("more").hidden = rows.length <= linesShown;
  byId("more").textContent = `Show more: ${number(lines.length, 0)} of ${number(rows.length, 0)} lines are shown`;
}

// The elements of the picture, and what a reader must know of it.
function picture({ indicator, breakdown, compared, rows: all, stubs }) {
  const width = Math.min(byId("picture").clientWidth, 720);
  const rows = all.filter((row) => row.mean !== null).map((row) => {
    const name = stubs.map(([, of]) => of(row)).join(", ");
    return { ...row, name, said: `${name}: ${estimate(row.mean, indicator)} (${interval(row, indicator) || "no interval"})` };
  });
  if (!rows.length) return [[], ""];
  const hollow = rows.some((row) => row.reason) ? " A hollow point is unreliable." : "";
  if (compared.length === 1 && compared[0] === book.mapped) {
    const { codes } = book.by[book.mapped];
    const reliable = new Map(rows.filter((row) => !row.reason).map((row) => [codes[row.group[book.mapped]], row]));
    const choose = (code) => ((byPickers.get(book.mapped).value = codes.indexOf(code)), update());
    const note = "A map does not show how uncertain the estimates are: the table does. Unreliable ones are left grey.";
    return [map(book.shapes, reliable, width, (value) => estimate(value, indicator), choose), note];
  }
  if (!compared.length && periods.length > 1) {
    const series = new Map();
    for (const row of rows) {
      const name = book.breakdowns[breakdown].names[row.level];
      series.set(name, [...(series.get(name) ?? []), row]);
    }
    const note = `Upright lines are intervals. A solid line is a real change, and a dashed one is not.${hollow}`;
    if (series.size <= COLOURS.length) return [timeChart(series, periods, width, indicator.percent), note];
  }
  if (compared.length) rows.sort((a, b) => b.mean - a.mean);
  const drawn = rows.length > MOST_DOTS ? [...rows.slice(0, MOST_DOTS / 2), ...rows.slice(-MOST_DOTS / 2)] : rows;
  const part = drawn.length < rows.length ? ` Only the first and last ${MOST_DOTS / 2} are drawn.` : "";
  return [dotChart(drawn, width, indicator.percent), `Lines are intervals.${hollow}${part}`];
}

function summary({ rows }) {
  const count = (test) => rows.filter(test).length;
  const [lacking, tested] = [count((row) => row.mean === null), count((row) => row.tested)];
  const said = [counted(rows.length, "cell") + (lacking ? `, of which ${number(lacking, 0)} withheld or not estimated.` : ".")];
  const [up, down] = [1, -1].map((sign) => count((row) => row.real && sign * row.change > 0));
  if (tested) said.push(`Of ${counted(tested, "change")} tested: ${counted(up, "real rise")} (▲) and ${counted(down, "real fall")} (▼).`);
  return said.join(" ");
}

function update() {
  const now = view();
  levelPicker.parentNode.hidden = !(now.compared.length && now.breakdown);
  periodPicker.parentNode.hidden = !now.compared.length || book.period < 0;
  byId("heading").textContent = now.indicator.name;
  byId("summary").textContent = [...now.where, summary(now)].join(". ");
  const [parts, note] = picture(now);
  if (parts.length) filled(parts[0], { role: "img", "aria-label": `${now.indicator.name}. The table has the numbers.` }, []);
  byId("picture").replaceChildren(...parts, html("small", {}, note));
  drawTable(now);
}

// A spreadsheet would run text that starts as a formula does.
function field(value) {
  if (typeof value !== "string") return value ?? "";
  const isFormula = /^\s*[=+\-@]|^[\t\r]/.test(value) && !/^-?[\d.]+$/.test(value);
  return `"${isFormula ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

function download(tables, name) {
  const lines = [["indicator", ...book.by.map((one) => one.column), "breakdown", "level", ...NUMBERS, "unreliable"]];
  if (CHANGES.length) lines[0].push(...CHANGES, "change_unreliable");
  for (const [indicator, rows] of tables) {
    for (const row of rows) {
      const { title, names } = book.breakdowns[row.breakdown];
      const stub = [indicator.name, ...book.by.map((one, k) => one.names[row.group[k]]), title, names[row.level]];
      const changes = CHANGES.length ? [...CHANGES.map((key) => row[key]), row.changeReason] : [];
      lines.push([...stub, ...NUMBERS.map((key) => row[key]), row.reason, ...changes]);
    }
  }
  const text = `\ufeff${lines.map((line) => line.map(field).join(",")).join("\r\n")}\r\n`;
  const link = html("a", { href: URL.createObjectURL(new Blob([text], { type: "text/csv" })), download: `${name}.csv` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function listLevels() {
  const { names } = book.breakdowns[breakdownPicker.value];
  levelPicker.replaceChildren(...names.map((name, value) => html("option", { value }, name)));
}

breakdownPicker.onchange = listLevels;
byId("pickers").onchange = onlyReal.onchange = () => ((linesShown = LINES_AT_ONCE), update());
byId("more").onclick = () => ((linesShown += 2 * LINES_AT_ONCE), drawTable(view()));
byId("this").onclick = () => download([[view().indicator, listed(view())]], `${book.name}-table`);
byId("all").onclick = () => download(book.indicators.map((one, k) => [one, rowsOf(k)]), book.name);
window.onresize = update;
listLevels();
update();
