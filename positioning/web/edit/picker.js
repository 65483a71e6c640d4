// Asks the user for points on the map, by pointer or by keyboard.

import { $, setText } from "../dom.js";
import { metres, roundStep, toCentimetre } from "../format.js";
import { distance } from "../geometry.js";
import { circle, paint, surface, trace } from "../map/surface.js";
import { bringIntoView, map, pixelsPerMetre, toLatLng, toPoint } from "../map/view.js";
import { onFloor } from "../site.js";
import { state, update } from "../state.js";
import { theme } from "../theme.js";

const SNAP_PX = 8;
const KEY_STEP_PX = 5;
const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

let job = null;
let lastCursor = null; // the next point is likely near the last
let redraw;

/** Resolves to `count` points, or with no count to a polygon's corners; or to null if cancelled. */
export function pickPoints(prompt, count = null, wayOut = "Cancel") {
  cancelPicking();
  const cameFrom = document.activeElement;
  const middle = toPoint(map.getCenter()).map((value) =>
    toCentimetre(Math.round(value / keyStep()) * keyStep()),
  );
  const cursor = lastCursor && map.getBounds().contains(toLatLng(lastCursor)) ? lastCursor : middle;
  setText($("picker-prompt"), prompt);
  setText($("picker-cancel"), wayOut);
  return new Promise((resolve) => {
    job = { count, points: [], cursor, cameFrom, resolve };
    setPicking(true);
    $("map").focus();
  });
}

export const cancelPicking = () => job && finish(null);

const keyStep = () => Math.max(roundStep(KEY_STEP_PX / pixelsPerMetre()), 0.01);

/** Where an arrow key takes a point, or nothing for any other key. */
export function nudged(point, { key, shiftKey }) {
  const step = keyStep() * (shiftKey ? 10 : 1);
  return DIRECTIONS[key]?.map((sign, axis) => toCentimetre(point[axis] + sign * step));
}

/** Lines a corner up with others, so that rooms come out square and meet their neighbours. */
export function snapped(point, own, except = null) {
  const others = onFloor("zones")
    .filter((zone) => zone.id !== except)
    .flatMap((zone) => zone.polygon);
  const reach = SNAP_PX / pixelsPerMetre();
  return point.map((value, axis) => {
    const near = [...own, ...others]
      .map((corner) => corner[axis])
      .filter((at) => Math.abs(at - value) < reach);
    return near.sort((a, b) => Math.abs(a - value) - Math.abs(b - value))[0] ?? toCentimetre(value);
  });
}

function setPicking(picking) {
  $("picker").hidden = !picking;
  document.body.classList.toggle("picking", picking);
  map.doubleClickZoom[picking || state.mode === "survey" ? "disable" : "enable"]();
  update({ picking });
  render();
}

function finish(points) {
  const { resolve, cameFrom } = job;
  lastCursor = job.cursor;
  job = null;
  setPicking(false);
  cameFrom.focus();
  resolve(points);
}

function render() {
  redraw();
  if (!job) return;
  setText($("picker-at"), metres(...job.cursor));
  $("picker-back").hidden = $("picker-finish").hidden = job.count !== null;
  $("picker-back").disabled = !job.points.length;
  $("picker-finish").disabled = job.points.length < 3;
}

/** Setting the first or the last point again closes a polygon. */
function setPoint(reachPx) {
  const { points, cursor, count } = job;
  const again = [points[0], points.at(-1)].some(
    (point) => point && distance(point, cursor) * pixelsPerMetre() <= reachPx,
  );
  if (!again) points.push(cursor);
  if (points.length === count || (again && count === null && points.length >= 3)) finish(points);
  else render();
}

function takeBack() {
  job.points.pop();
  $("map").focus();
  render();
}

function point({ latlng }) {
  job.cursor =
    job.count === null ? snapped(toPoint(latlng), job.points) : toPoint(latlng).map(toCentimetre);
  render();
}

function onKey(event) {
  if (!job || event.target !== $("map")) return;
  const moved = nudged(job.cursor, event);
  if (moved) {
    bringIntoView((job.cursor = moved));
    render();
  } else if (event.key === "Enter" || event.key === " ") setPoint(0);
  else if (event.key === "Backspace") takeBack();
  else return;
  event.preventDefault();
  event.stopPropagation(); // or Leaflet would pan as well
}

function draw(context, view) {
  if (!job) return;
  const pixels = job.points.map(view.pixel);
  const [x, y] = view.pixel(job.cursor);
  trace(context, [...pixels, [x, y]], false);
  paint(context, { fill: theme.accent, fillAlpha: 0.12, stroke: theme.accent, width: 2 });
  for (const pixel of pixels) {
    circle(context, pixel, 5);
    paint(context, { fill: theme.surface, stroke: theme.accent, width: 2 });
  }
  trace(
    context,
    [
      [x - 14, y],
      [x + 14, y],
      [x, y],
      [x, y - 14],
      [x, y + 14],
    ],
    false,
  );
  paint(context, { stroke: theme.surface, width: 4 });
  paint(context, { stroke: theme.accent, width: 1.5 });
}

export function startPicker() {
  redraw = surface("picker", [], draw);
  map.on("mousemove", (event) => job && point(event));
  map.on("click", (event) => {
    if (!job) return;
    point(event);
    setPoint(SNAP_PX * 1.5);
  });
  $("map").addEventListener("keydown", onKey, { capture: true });
  $("picker-back").onclick = takeBack;
  $("picker-finish").onclick = () => finish(job.points);
  $("picker-cancel").onclick = cancelPicking;
}
