// Draws the controller's state. Names only ever become text nodes, never markup.
"use strict";

const WIDTH = 900, HEIGHT = 480, FEW_SWITCHES = 8;
const COLOURS = ["#d9542f", "#2a9d8f", "#3d5a99", "#b8860b", "#8e5ea2", "#6b7280"];
let places;

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function html(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

const show = (id, children) => document.getElementById(id).replaceChildren(...children);
const sum = (items, key) => items.reduce((total, item) => total + item[key], 0);
const rate = (bits) =>
  bits < 1e6 ? `${Math.round(bits / 1e3)} kbit/s` : `${(bits / 1e6).toFixed(1)} Mbit/s`;

function hopsBetween(names, links) {
  const hops = names.map((a) => names.map((b) => (a === b ? 0 : Infinity)));
  for (const [a, b] of links.map((ends) => ends.map((end) => names.indexOf(end))))
    hops[a][b] = hops[b][a] = 1;
  for (const via of names.keys())
    for (const row of hops)
      for (const to of names.keys()) row[to] = Math.min(row[to], row[via] + hops[via][to]);
  return hops;
}

// Stress layout: each pair is nudged towards a distance that equals its hops, in ever smaller steps.
function layOut(names, links, scale) {
  const hops = hopsBetween(names, links);
  const points = names.map((_, n) => [Math.cos(n * 2.4), Math.sin(n * 2.4)]);
  for (let step = 30; step > 0.01; step *= 0.95)
    for (const [i, a] of points.entries())
      for (const [j, b] of points.slice(0, i).entries()) {
        const wanted = Number.isFinite(hops[i][j]) ? hops[i][j] : 3;
        const gap = [a[0] - b[0], a[1] - b[1]], actual = Math.hypot(...gap) || 1e-6;
        const pull = (Math.min(1, step / wanted ** 2) * (actual - wanted)) / actual / 2;
        gap.forEach((part, axis) => ((a[axis] -= pull * part), (b[axis] += pull * part)));
      }
  const fitted = (axis, size, margin) => {
    const values = points.map((point) => point[axis]), low = Math.min(...values);
    const span = Math.max(...values) - low;
    return values.map((v) => margin + (span > 0.2 ? (v - low) / span : 0.5) * (size - 2 * margin));
  };
  const [xs, ys] = [fitted(0, WIDTH, 90), fitted(1, HEIGHT, 55)];
  const centres = names.map((_, n) => [xs[n], ys[n]]);
  for (let round = 0; round < 200; round++) pushApart(centres, [185 * scale, 125 * scale]);
  return new Map(names.map((name, n) => [name, centres[n]]));
}

function pushApart(centres, room) {
  for (const [i, a] of centres.entries()) {
    for (const b of centres.slice(0, i)) {
      const overlap = room.map((size, axis) => size - Math.abs(a[axis] - b[axis]));
      if (Math.min(...overlap) <= 0) continue;
      const axis = overlap[0] < overlap[1] ? 0 : 1;
      const push = (overlap[axis] / 2) * (a[axis] < b[axis] ? -1 : 1);
      a[axis] += push;
      b[axis] -= push;
    }
    for (const [axis, size] of [WIDTH, HEIGHT].entries())
      a[axis] = Math.min(Math.max(a[axis], room[axis] / 2), size - room[axis] / 2);
  }
}

const fullness = (table) => table.used / (table.capacity || 1);

// The bar is that of the switch's fullest table.
function drawSwitch(name, whole, scale) {
  const table = Object.values(whole.tables).sort((a, b) => fullness(b) - fullness(a))[0] ?? whole;
  const parts = [];
  const slots = { ...table, aggregation: table.used - table.own - table.hosted };
  let x = -62;
  for (const kind of ["own", "aggregation", "hosted"]) {
    const width = (124 * slots[kind]) / (table.capacity || 1);
    parts.push(svg("rect", { class: kind, x, y: -9, width, height: 18 }));
    x += width;
  }
  const box = { x: -72, y: -38, width: 144, height: 76, rx: 9 };
  return svg(
    "g",
    { transform: `translate(${places.get(name)}) scale(${scale})` },
    svg("title", {}, `${name}: ${table.own} own, ${table.aggregation} aggregation, ${table.hosted} hosted`),
    svg("rect", { class: `box ${whole.degraded ? "degraded" : whole.state}`, ...box }),
    svg("text", { class: "name", y: -17 }, `${name} · ${whole.rules} rules`),
    svg("rect", { class: "free", x: -62, y: -9, width: 124, height: 18 }),
    ...parts,
    svg("text", { y: 28 }, `${table.used} / ${table.capacity}`),
  );
}

function drawLabel(text, x, y, scale) {
  const width = 7.6 * text.length + 14;
  return svg(
    "g",
    { transform: `translate(${x},${y}) scale(${scale})` },
    svg("rect", { class: "label", x: -width / 2, y: -11, width, height: 22, rx: 11 }),
    svg("text", { class: "detour", y: 5 }, text),
  );
}

function drawArrow(delegations, scale, isLabelled) {
  const { owner, remote } = delegations[0];
  const [from, to] = [places.get(owner), places.get(remote)];
  const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
  const bend = [(from[0] + to[0]) / 2 - dy / 5, (from[1] + to[1]) / 2 + dx / 5];
  const atBorder = ([x, y]) => {
    const part = scale * Math.min(78 / Math.abs(bend[0] - x), 44 / Math.abs(bend[1] - y));
    return [x + (bend[0] - x) * part, y + (bend[1] - y) * part];
  };
  const [start, end] = [atBorder(from), atBorder(to)], bits = sum(delegations, "bits_per_s");
  const angle = (Math.atan2(end[1] - bend[1], end[0] - bend[0]) * 180) / Math.PI;
  const [x, y] = [0, 1].map((axis) => (start[axis] + 2 * bend[axis] + end[axis]) / 4);
  const count = sum(delegations, "rules"), isShared = delegations.some((each) => each.bits_per_s === null);
  const label = isShared ? `${count} entries` : `${count} rules, ${rate(bits)}`;
  const clearance = Math.hypot(end[0] - start[0], end[1] - start[1]) < 90 ? 34 * scale : 0;
  const width = 2 + Math.log10(1 + bits / 1e4);
  return svg(
    "g",
    {},
    svg("title", {}, `${owner} → ${remote}: ${label}`),
    svg("path", { class: "arrow", d: `M${start} Q${bend} ${end}`, "stroke-width": width }),
    svg("path", { class: "detour", d: "M4,0 -11,-7 -11,7z", transform: `translate(${end}) rotate(${angle})` }),
    isLabelled ? drawLabel(label, x, y + clearance, Math.min(1, scale)) : "",
  );
}

function drawNetwork(state) {
  const names = Object.keys(state.switches);
  const scale = Math.min(1.15, 3.2 / Math.sqrt(names.length));
  if (!places || names.some((name) => !places.has(name))) places = layOut(names, state.links, scale);
  const cut = new Set(state.cut_links.map(String)), pairs = new Map();
  for (const each of state.delegations) {
    const key = String([each.owner, each.remote]);
    pairs.set(key, [...(pairs.get(key) ?? []), each]);
  }
  const links = state.links.map((ends) => {
    const [[x1, y1], [x2, y2]] = ends.map((end) => places.get(end));
    return svg("line", { class: cut.has(String(ends)) ? "link cut" : "link", x1, y1, x2, y2 });
  });
  show("network", [
    ...links,
    ...names.map((name) => drawSwitch(name, state.switches[name], scale)),
    ...[...pairs.values()].map((each) => drawArrow(each, scale, pairs.size <= FEW_SWITCHES)),
  ]);
}

function drawFill({ switches, fill }) {
  if (!fill.length) return;
  const now = fill.at(-1)[0], span = Math.max(30, now - fill[0][0]);
  const x = (time) => 510 - (465 * (now - time)) / span, y = (share) => 175 - 145 * share;
  const axes = [0, 0.5, 1].flatMap((share) => [
    svg("line", { class: "link", x1: 45, x2: 510, y1: y(share), y2: y(share), opacity: 0.4 }),
    svg("text", { class: "axis", x: 20, y: y(share) + 4 }, `${100 * share} %`),
  ]);
  axes.push(svg("text", { class: "axis", x: 70, y: 195 }, `${Math.round(span)} s ago`));
  axes.push(svg("text", { class: "axis", x: 498, y: 195 }, "now"));
  const fullest = Object.entries(switches)
    .map(([name, { capacity }], n) => ({ name, n, shares: fill.map(([, used]) => used[n] / (capacity || 1)) }))
    .filter(({ shares }) => shares.some(Boolean))
    .sort((a, b) => Math.max(...b.shares) - Math.max(...a.shares))
    .slice(0, COLOURS.length)
    .sort((a, b) => a.n - b.n);
  const curves = fullest.flatMap(({ name, shares }, n) => [
    svg("polyline", { stroke: COLOURS[n], points: shares.map((s, t) => [x(fill[t][0]), y(s)]).join(" ") }),
    svg("text", { class: "name", fill: COLOURS[n], x: 80 + 78 * n, y: 14 }, name.slice(0, 9)),
  ]);
  show("fill", [...axes, ...curves]);
}

function drawTables({ switches }) {
  const counts = ["rules", "own", "aggregation", "hosted", "shortcuts"];
  const row = (tag, cells) => html("tr", ...cells.map((cell) => html(tag, String(cell))));
  const detours = (use) => (use.recent_lookups ? use.detours_per_packet.toFixed(2) : "-");
  const rows = Object.entries(switches).flatMap(([name, { tables }]) =>
    Object.entries(tables)
      .filter(([, use]) => use.rules || use.used)
      .map(([table, use]) =>
        row("td", [name, use.is_shared ? `${table} (shared)` : table, ...counts.map((n) => use[n]), `${use.used}/${use.capacity}`, detours(use)])));
  show("tables", [row("th", ["switch", "table", ...counts, "slots", "detours/packet"]), ...rows]);
}

function drawSharedTable([name, shared]) {
  const pages = shared.pages.map(({ entries, holders: [first, ...copies] }) =>
    `${entries} on ${first}` + (copies.length ? ` (copies on ${copies.join(", ")})` : ""));
  return html(
    "p",
    html("b", name),
    ` is shared by ${shared.members.length} switches: ${shared.entries} entries, ` +
      `in ${shared.classes} classes of ${shared.class_slots}.`,
    pages.length ? html("small", ` Pages: ${pages.join("; ")}.`) : "",
  );
}

function draw(state) {
  const tables = Object.values(state.switches);
  const sharedUses = tables.flatMap((each) => Object.values(each.tables)).filter((use) => use.is_shared);
  const away = sum(state.delegations.filter((each) => each.bits_per_s !== null), "rules") +
    sum(sharedUses, "rules") - sum(sharedUses, "own") - sum(sharedUses, "degraded");
  show("summary", [
    `${sum(tables, "rules")} rules on ${tables.length} switches; ${away} delegated, ` +
      `${sum(tables, "refused")} refused. Planner: ${state.planner}.`,
  ]);
  show("troubles", state.troubles.map((trouble) => `${trouble} `));
  drawNetwork(state);
  drawFill(state);
  drawTables(state);
  show("shared", Object.entries(state.shared_tables).map(drawSharedTable));
  show("decisions", state.decisions.reverse().map(({ time, switch: name, what, why }) =>
    html("li", html("b", name), ` ${what}`, html("small", `${new Date(time * 1e3).toLocaleTimeString()} · ${why}`))));
}

async function refresh() {
  const state = await fetch("state.json").then((answer) => answer.json()).catch(() => null);
  setTimeout(refresh, 1000);
  if (state) draw(state);
  else show("troubles", ["The controller does not answer. This is the last that it said."]);
}

refresh();
