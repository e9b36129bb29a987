// Shows the answers that explorer.py worked out. Text reaches the page only as text nodes.
"use strict";
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const questions = data.questions.filter((q) => q.places.length).map((q) => ({ durations: [""], duration: 0, ...q }));
const ROWS = 12; // of the ranking, beside the picked place
const CLOSE = 3; // points between two chances, which no decision would turn on

// How each kind of question is worded: in the menu, at a stop of the slider, in full, and explained.
const level = (side) => ({
  menu: (q) => `${side === "above" ? "High" : "Low"} ${q.title}`,
  stop: (x) => `${side} ${x}`,
  event: (q, x, lasting) => `${lasting} with ${q.title} ${side} ${x}`,
  meaning: () => "",
});
const harm = (x) => (x >= 8 ? "severe coral bleaching" : x >= 4 ? "coral bleaching" : "stress to corals");
const WORDS = {
  upper: level("above"),
  lower: level("below"),
  days: {
    menu: () => "Days in a heatwave",
    stop: (x) => `over ${x} days`,
    event: (q, x) => `more than ${x} days in a heatwave`,
    meaning: (q) =>
      `A heatwave is five or more days in a row that are unusually warm for ` +
      `that place and time of year. What is usual comes from ${q.source}.`,
  },
  stress: {
    menu: () => "Coral bleaching (heat stress)",
    stop: (x) => `over ${x} degree heating weeks`,
    event: (q, x) => `enough heat for ${harm(x)} (over ${x} degree heating weeks)`,
    meaning: (q) =>
      "Degree heating weeks add up twelve weeks of heat above a place's usual warmest month. From 4, " +
      "bleaching is likely. From 8 it is likely to be severe, and corals may die. Reefs differ in " +
      `how much they can stand. The usual warmest month comes from ${q.source}.`,
  },
};

const percent = (x) => (x === 0 ? "under 1%" : x === 100 ? "over 99%" : `${x}%`);
const range = (p) => [...new Set([p.low, p.high].map(percent))].join(" to ");
const chance = (p) => percent(p.chance) + (p.low === p.high ? "" : ` (it could be from ${range(p)})`);
const degrees = (x, sides) => `${+Math.abs(x).toFixed(3)}° ${sides[+(x < 0)]}`;
const position = ([x, y]) =>
  data.degrees ? `${degrees(y, "NS")}, ${degrees(((x + 540) % 360) - 180, "EW")}` : `x ${x}, y ${y}`;
const names = data.names ?? data.xy?.map(position) ?? ["This place"];

function element(tag, attributes, ...children) {
  const svg = ["rect", "circle", "text"].includes(tag);
  const node = svg ? document.createElementNS($("map").namespaceURI, tag) : document.createElement(tag);
  for (const name in attributes) node.setAttribute(name, attributes[name]);
  node.append(...children);
  return node;
}

// Every place's figures for the controls as they stand, with the most at risk first.
function ranked(q) {
  q.table ??= Uint8Array.from(atob(q.bytes), (x) => x.charCodeAt(0));
  q.figures = q.table.length / (q.durations.length * q.places.length * q.stops.length);
  const places = q.places.map((k, place) => {
    const row = (q.duration * q.places.length + place) * q.figures;
    const [chance, low, high, first] = Array.from(
      { length: q.figures },
      (_, figure) => q.table[(row + figure) * q.stops.length + q.stop],
    );
    return { k, name: names[k], chance, low, high, first };
  });
  places.sort((a, b) => b.chance - a.chance || b.first - a.first);
  for (const p of places) p.rank = 1 + places.findIndex((other) => other.chance === p.chance);
  return places;
}

function leader(places) {
  const [best, next] = places;
  const tied = places.filter((p) => p.rank === 1);
  if (!next) return "";
  if (best.chance === 0) return "The chance is under 1% everywhere. Move the threshold to tell places apart.";
  if (tied.length > 1) {
    const who = tied.length > 4 ? `${tied.length.toLocaleString("en")} places` : tied.map((p) => p.name).join(" and ");
    return `${who} are equally most at risk, at ${percent(best.chance)}. Move the threshold to tell them apart.`;
  }
  let text = `Most at risk is ${best.name}, at ${chance(best)}. Next is ${next.name}, at ${percent(next.chance)}.`;
  if (best.first !== undefined) {
    const word = best.first >= 95 ? "firm" : best.first >= 70 ? "likely" : "unsure";
    text += ` That ranking is ${word}: we are ${percent(best.first)} sure that no place is more at risk than ${best.name}.`;
  }
  return text + (best.chance - next.chance < CLOSE ? " The gap is small, so prepare both alike." : "");
}

function showTable(places, picked, ranges) {
  const headings = ["Place", "Chance", ranges && "Range of that chance", data.last && `Observed, ${data.until}`];
  const bar = (p) =>
    element("div", { class: "bar" },
      element("span", { style: `left: ${p.low}%; width: ${p.high - p.low}%` }),
      element("span", { class: "at", style: `left: ${p.chance}%` }));
  const row = (p) =>
    element("tr", { class: p === picked ? "asked" : "" },
      element("th", { scope: "row" }, element("button", { value: p.k }, `${p.rank}) ${p.name}`)),
      element("td", {}, percent(p.chance)),
      ...(ranges ? [element("td", {}, range(p), bar(p))] : []),
      ...(data.last ? [element("td", {}, data.last[p.k].replace(/^nan.*/, "none"))] : []));
  const cells = headings.filter(Boolean).map((x) => element("th", { scope: "col" }, x));
  $("ranking").tHead.replaceChildren(element("tr", {}, ...cells));
  $("ranking").tBodies[0].replaceChildren(...places.filter((p, k) => k < ROWS || p === picked).map(row));
}

// The map is 100 units across its longer side. A grid's cells are as large as their usual spacing.
function layOut() {
  const [xs, ys] = [0, 1].map((axis) => [...new Set(data.xy.map((p) => p[axis]))].sort((a, b) => a - b));
  const squeeze = data.degrees ? Math.max(0.3, Math.cos(((ys[0] + ys.at(-1)) * Math.PI) / 360)) : 1;
  const [width, height] = [squeeze * (xs.at(-1) - xs[0]), ys.at(-1) - ys[0]];
  const unit = 100 / (Math.max(width, height) || 1);
  const gap = (v) => v.slice(1).map((x, k) => x - v[k]).sort((a, b) => a - b)[(v.length - 1) >> 1];
  const cell = data.mesh && [gap(xs) * squeeze * unit, gap(ys) * unit];
  const pad = Math.max(5, ...(cell?.[0] && cell[1] ? cell.map((x) => x / 2) : []));
  $("map").setAttribute("viewBox", [-pad, -pad, width * unit + 2 * pad, height * unit + 2 * pad].join(" "));
  const points = data.xy.map(([x, y]) => [(x - xs[0]) * squeeze * unit, (ys.at(-1) - y) * unit]);
  return { points, cell: cell?.[0] && cell[1] ? cell : null };
}

function showMap(places, picked) {
  const r = Math.min(3, 40 / Math.sqrt(places.length));
  const top = Math.max(10, 10 * Math.ceil(places[0].chance / 10));
  $("scale").lastChild.textContent = `${top}%`;
  const marks = [...places.filter((p) => p !== picked).reverse(), picked].flatMap((p) => {
    const [x, y] = map.points[p.k];
    const [width, height] = map.cell ?? [];
    const shade = (100 * p.chance) / top;
    const fill = `color-mix(in srgb, #fd8d3c, ${shade < 50 ? "#ffffcc" : "#800026"} ${Math.abs(2 * shade - 100)}%)`;
    const style = { fill, stroke: p === picked ? "#0072b2" : map.cell ? fill : "#555", "stroke-width": p === picked ? 0.8 : 0.15 };
    if (map.cell) return element("rect", { x: x - width / 2, y: y - height / 2, width, height, ...style });
    const number = element("text", { x, y, fill: shade > 65 ? "#fff" : "#000" }, r === 3 ? p.rank : "");
    return [element("circle", { cx: x, cy: y, r, ...style }), number];
  });
  $("map").replaceChildren(...marks);
}

function show() {
  const q = questions[$("question").value];
  const words = WORDS[q.kind];
  const stop = q.stops[q.stop];
  for (const [id, count, value, text] of [
    ["threshold", q.stops.length, q.stop, words.stop(stop)],
    ["duration", q.durations.length, q.duration, q.durations[q.duration]],
  ]) {
    Object.assign($(id), { max: count - 1, value, ariaValueText: text });
    $(id).parentElement.hidden = count < 2;
    $(`${id}-words`).textContent = text;
  }
  const places = ranked(q);
  const picked = places.find((p) => p.k === +$("place").value) ?? places[0];
  $("asked").textContent = `The chance of ${words.event(q, stop, q.durations[q.duration])}, ${data.during}.`;
  $("leader").textContent = leader(places);
  const chosen = +$("place").value;
  $("picked").textContent = chosen < 0 && places[1] ? ""
    : chosen < 0 || chosen === picked.k ? `${picked.name}: ${chance(picked)}.` : `${names[chosen]} has no answer.`;
  $("meaning").textContent = words.meaning(q);
  $("doubt").textContent =
    (places.length > ROWS ? `These are the first ${ROWS} of ${places.length} places. ` : "") +
    (q.figures > 1
      ? "Past data are too few to pin a chance down. We are 95% sure that the true one lies in its range. " +
        "The doubt is mostly shared between places, so a ranking can be surer than the ranges suggest."
      : `Each chance is a count of ${q.members} possible futures, so it can be off by ` +
        `${Math.ceil(100 / Math.sqrt(q.members))} points, and places closer than that are not really ranked. ` +
        "For ranges that hold the doubt about the climate too, name your places with --sites.");
  showTable(places, picked, q.figures > 1);
  if (map) showMap(places, picked);
}

function pick(k) {
  $("place").value = k;
  show();
}

const map = data.xy && names.length > 1 && layOut();
$("chart").hidden = !map;
$("place").parentElement.hidden = names.length < 2;
$("place").append(new Option("Whichever is most at risk", -1), ...names.map((x, k) => new Option(x, k)));
$("question").append(...questions.map((q, k) => new Option(WORDS[q.kind].menu(q), k)));
// With no threshold on the command line, water that is warm enough for reefs opens on heat stress.
const [opening] = questions;
const warm = parseFloat(opening.stops[opening.stop]) > (opening.stops[0].endsWith("°F") ? 79 : 26);
if (opening.asked === null && warm && questions.at(-1).kind === "stress") $("question").value = questions.length - 1;
$("question").oninput = $("place").oninput = show;
for (const [id, key] of [["threshold", "stop"], ["duration", "duration"]]) {
  $(id).oninput = () => {
    questions[$("question").value][key] = +$(id).value;
    show();
  };
}
$("ranking").onclick = ({ target }) => {
  if (!target.matches("button")) return;
  pick(target.value);
  $("ranking").querySelector(".asked button").focus();
};
$("map").onclick = ({ clientX, clientY }) => {
  const at = new DOMPoint(clientX, clientY).matrixTransform($("map").getScreenCTM().inverse());
  const distances = map.points.map(([x, y]) => Math.hypot(x - at.x, y - at.y));
  pick(distances.indexOf(Math.min(...distances)));
};
$("explorer").hidden = false;
show();
