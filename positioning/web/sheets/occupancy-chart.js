// Occupancy over time: a small chart for each zone, all to one scale.

import { element, setText } from "../dom.js";
import { clock, count, exactDuration } from "../format.js";
import { find, labelOf } from "../site.js";
import { theme, zoneColour } from "../theme.js";

const MOST_ZONES = 40;

function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const steps = (values, top) =>
  `M0 ${top}${values.map((v, i) => `V${top - v}H${i + 1}`).join("")}V${top}z`;

function chart(id, rows, top, readout) {
  const [name, zone] = [labelOf("zone", id), find("zone", id)];
  const peak = Math.max(...rows.map((row) => row.peak));
  const picture = svg(
    "svg",
    {
      viewBox: `0 0 ${rows.length} ${top}`,
      preserveAspectRatio: "none",
      fill: zone ? zoneColour(zone) : theme.wall,
      role: "img",
      "aria-label": `${name}: at most ${count(peak, "tag")}`,
    },
    svg("path", {
      d: steps(
        rows.map((row) => row.peak),
        top,
      ),
      opacity: 0.25,
    }),
    svg("path", {
      d: steps(
        rows.map((row) => row.mean),
        top,
      ),
    }),
  );
  picture.onpointermove = picture.onpointerdown = ({ clientX }) => {
    const { left, width } = picture.getBoundingClientRect();
    const row = rows[Math.floor(((clientX - left) / width) * rows.length)];
    if (row)
      setText(
        readout,
        `${name} from ${clock(row.time)}: ${row.mean.toFixed(1)} on average, ${row.peak} at most.`,
      );
  };
  return [element("p", {}, element("b", {}, name), element("small", {}, `up to ${peak}`)), picture];
}

export function occupancyChart(rows) {
  const byZone = new Map();
  for (const row of rows)
    (byZone.get(row.zone) ?? byZone.set(row.zone, []).get(row.zone)).push(row);
  const used = (own) => own.reduce((sum, row) => sum + row.mean, 0);
  const zones = [...byZone].sort((a, b) => used(b[1]) - used(a[1])).slice(0, MOST_ZONES);
  const top = rows.reduce((most, row) => Math.max(most, row.peak), 1);
  const times = zones[0][1].map((row) => row.time);
  const step = times.length > 1 ? times[1] - times[0] : 0;
  const each = step ? ` in steps of ${exactDuration(step)}` : "";
  const only = byZone.size > MOST_ZONES ? ` These are the ${MOST_ZONES} busiest zones.` : "";
  const readout = element(
    "output",
    {},
    `Dark is the average number of tags${each}, and light the most.${only}`,
  );
  // A row's time is the start of its step, so the chart ends a step after the last.
  const ticks = [...new Set([0, 0.5, 1].map((share) => times[0] + share * times.length * step))];
  const axis = element(
    "div",
    { className: "axis" },
    ...ticks.map((time) => element("span", {}, clock(time).replace(/(\d\d\D\d\d)\D00\b/, "$1"))),
  );
  return element(
    "div",
    { className: "occupancy" },
    ...zones.flatMap(([id, own]) => chart(id, own, top, readout)),
    axis,
    readout,
  );
}
