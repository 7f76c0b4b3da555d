"use strict";
// The pictures of book.html. Each takes rows that have `mean`, `lower`, `upper` and `said`, and gives elements.
const COLOURS = ["#1561a8", "#c96f12", "#2c8a5b", "#8a4fa8", "#b3261e", "#008b99", "#6b5b1e", "#1c2430"];
const SHADES = ["#d9e8f5", "#9ec5e6", "#5b9bd0", "#2369ab", "#0a3a6b"];
const NO_VALUE = "#c9c9c9";

// Text from the data only ever becomes a text node or an attribute's value.
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const least = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const most = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);
const cut = (text, pixels) => (text.length * 6.6 > pixels ? `${text.slice(0, pixels / 6.6 - 1)}…` : text);

function key(entries) {
  const swatch = (fill) => svg("svg", { width: 14, height: 14 }, svg("rect", { width: 14, height: 14, fill }));
  return html("ul", {}, entries.map(([colour, text]) => html("li", {}, swatch(colour), text)));
}

// Round ticks that span the rows' intervals, and the function that places a value between `from` and `to`.
function axis(rows, from, to, percent, count) {
  const ends = rows.flatMap((row) => [row.mean, row.lower, row.upper]).filter((value) => value !== null);
  const [low, high] = [least(ends), most(ends)];
  const rough = (high - low || Math.abs(high) || 1) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((times) => times * power >= rough);
  const first = Math.floor(low / step);
  const steps = Math.max(Math.ceil(high / step) - first, 1);
  const ticks = Array.from({ length: steps + 1 }, (_, k) => (first + k) * step);
  const style = { style: percent ? "percent" : "decimal", notation: "compact", maximumSignificantDigits: 6 };
  const name = (value) => value.toLocaleString("en-US", style).replace("-", "−");
  return { ticks, name, at: (value) => from + ((to - from) * (value - ticks[0])) / (steps * step) };
}

function point(row, cx, cy, colour) {
  const look = { r: 4, fill: row.reason ? "#fff" : colour, stroke: colour, "stroke-width": 1.5 };
  return svg("circle", { cx, cy, ...look }, svg("title", {}, row.said));
}

// `series` maps each line's name to its rows, and a row's `time` is its place among `periods`.
function timeChart(series, periods, width, percent) {
  const [height, left] = [260, 52];
  const y = axis([...series.values()].flat(), height - 26, 10, percent, 5);
  const band = (width - left) / periods.length;
  const x = (time, line = (series.size - 1) / 2) =>
    left + band * (time + 0.5) + (line - (series.size - 1) / 2) * Math.min(7, band / 2 / series.size);
  const every = Math.ceil((most(periods.map((name) => name.length)) * 7 + 8) / band);
  const parts = y.ticks.flatMap((tick) => [
    svg("line", { x1: left, x2: width, y1: y.at(tick), y2: y.at(tick), stroke: "#dde2e8" }),
    svg("text", { x: left - 6, y: y.at(tick) + 4, "text-anchor": "end" }, y.name(tick)),
  ]);
  periods.forEach((name, time) => {
    if (time % every === 0) parts.push(svg("text", { x: x(time), y: height - 6, "text-anchor": "middle" }, name));
  });
  [...series.values()].forEach((rows, line) => {
    const stroke = COLOURS[line];
    rows.forEach((row, k) => {
      const [x1, before] = [x(row.time, line), rows[k - 1]];
      if (before?.time === row.time - 1) {
        const look = row.real ? { "stroke-width": 3 } : { "stroke-width": 1.3, "stroke-dasharray": "4 3" };
        const ends = { x1, y1: y.at(row.mean), x2: x(before.time, line), y2: y.at(before.mean) };
        parts.push(svg("line", { ...ends, stroke, ...look }));
      }
      if (row.lower !== null) parts.push(svg("line", { x1, x2: x1, y1: y.at(row.lower), y2: y.at(row.upper), stroke }));
    });
    parts.push(...rows.map((row) => point(row, x(row.time, line), y.at(row.mean), stroke)));
  });
  const chart = svg("svg", { width, height, class: "time" }, parts);
  return series.size > 1 ? [chart, key([...series.keys()].map((name, line) => [COLOURS[line], name]))] : [chart];
}

// A line for each row, under its `name`.
function dotChart(rows, width, percent) {
  const left = Math.min(most(rows.map((row) => row.name.length)) * 6.6 + 14, width * 0.42);
  const [x, height] = [axis(rows, left + 12, width - 22, percent, width < 500 ? 3 : 6), rows.length * 19 + 26];
  const parts = x.ticks.flatMap((tick) => [
    svg("line", { x1: x.at(tick), x2: x.at(tick), y1: 20, y2: height, stroke: "#dde2e8" }),
    svg("text", { x: x.at(tick), y: 13, "text-anchor": "middle" }, x.name(tick)),
  ]);
  rows.forEach((row, k) => {
    const [y, stroke] = [k * 19 + 32, COLOURS[0]];
    parts.push(svg("text", { x: left, y: y + 4, "text-anchor": "end" }, cut(row.name, left)));
    if (row.lower !== null) parts.push(svg("line", { x1: x.at(row.lower), x2: x.at(row.upper), y1: y, y2: y, stroke }));
    parts.push(point(row, x.at(row.mean), y, stroke));
  });
  return [svg("svg", { width, height, class: "dots" }, parts)];
}

// `rows` maps an area's code to its row. Each shade has about a fifth of the areas.
function map(shapes, rows, width, format, choose) {
  const corners = Object.values(shapes).flat(2);
  const [west, east, south, north] = [0, 1].flatMap((k) => [least, most].map((end) => end(corners.map((c) => c[k]))));
  const inDegrees = Math.max(-west, east) <= 360 && Math.max(-south, north) < 90;
  const squeeze = inDegrees ? Math.cos(((south + north) / 360) * Math.PI) : 1;
  const scale = Math.min(width / ((east - west) * squeeze), 420 / (north - south));
  const place = ([x, y]) => `${((x - west) * squeeze * scale).toFixed(1)},${((north - y) * scale).toFixed(1)}`;
  const values = [...rows.values()].map((row) => row.mean).sort((a, b) => a - b);
  const shade = (value) => Math.floor((values.indexOf(value) * SHADES.length) / values.length);
  const paths = Object.entries(shapes).map(([code, rings]) => {
    const row = rows.get(code);
    const d = rings.map((ring) => `M${ring.map(place).join("L")}Z`).join("");
    const look = { fill: row ? SHADES[shade(row.mean)] : NO_VALUE, stroke: "#fff", "fill-rule": "evenodd" };
    const path = svg("path", { d, ...look }, svg("title", {}, row ? row.said : `${code}: no estimate`));
    if (row) path.onclick = () => choose(code);
    return path;
  });
  const entries = SHADES.flatMap((colour, k) => {
    const own = values.filter((value) => shade(value) === k);
    return own.length ? [[colour, [...new Set([own[0], own.at(-1)].map(format))].join(" to ")]] : [];
  });
  if (Object.keys(shapes).some((code) => !rows.has(code))) entries.push([NO_VALUE, "No estimate to show"]);
  return [svg("svg", { width, height: (north - south) * scale + 1, class: "map" }, paths), key(entries)];
}
