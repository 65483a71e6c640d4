// Draws the tags, which glide to each new position. The more are in view, the less each shows.

import { ellipseOf } from "../geometry.js";
import { floorOf } from "../site.js";
import { isSelected, shownTime, state } from "../state.js";
import { mapLabel, presence, tagMatches, TRAIL_S } from "../tags.js";
import { TAG_COLOURS, tagColour, theme } from "../theme.js";
import { zoneNames } from "./draw-site.js";
import { dot, glow } from "./sprites.js";
import { circle, clipToBounds, Labels, paint, surface } from "./surface.js";

const MOST_WITH_GLOW = 1;
const MOST_WITH_ELLIPSES = 4;
const MOST_WITH_NAMES = 80;
const MOST_WITH_TRAILS = 80;
const NARROW_PX = 500;
const GLIDE_MS = 280;
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

/** What the last frame showed: {tag, x, y} in pixels. */
export let drawn = [];
let drawnAt = 0;

export function startTagDrawing() {
  surface(
    "tags",
    ["tags", "status", "selected", "search", "layers", "editing", "path"],
    (context, view) => {
      const moving = place(view);
      const matching = drawn.filter((mark) => mark.matches);
      const chosen = drawn.filter((mark) => mark.selected);
      const upTo = (most) =>
        matching.length <= most ? [...chosen, ...matching.filter((m) => !m.selected)] : chosen;
      const isPlain = !state.editing && state.mode === "map";
      if (state.path) drawPath(context, view, state.path);
      if (state.layers.ellipses && isPlain) {
        context.save();
        clipToBounds(context, view);
        for (const mark of upTo(MOST_WITH_ELLIPSES))
          drawEllipse(context, view, mark, matching.length);
        context.restore();
      }
      if (state.layers.trails && isPlain) {
        for (const mark of upTo(MOST_WITH_TRAILS)) drawTrail(context, view, mark);
      }
      const radius = drawn.length > 600 ? 3 : drawn.length > MOST_WITH_NAMES ? 4.5 : 7;
      drawDots(context, drawn, radius);
      for (const mark of chosen) drawChosen(context, mark);
      drawNames(context, view, upTo(MOST_WITH_NAMES));
      return moving;
    },
  );
}

/** Moves each tag a step nearer its position, and says whether any has further to go. */
function place(view) {
  const elapsed = Math.min(performance.now() - drawnAt, 100);
  drawnAt = performance.now();
  const share = stillness.matches ? 1 : 1 - Math.exp(-elapsed / GLIDE_MS);
  const now = shownTime();
  let moving = false;
  drawn = [];
  for (const tag of state.tags.values()) {
    if (state.mode === "survey" && tag.id !== state.carried) continue;
    const selected = isSelected("tag", tag.id);
    const heard = presence(tag, now);
    if (tag.x === null || (heard === "away" && !selected) || floorOf(tag) !== state.floor) {
      tag.shown = null;
      continue;
    }
    const shown = (tag.shown ??= {
      x: tag.x,
      y: tag.y,
      var_x: tag.var_x,
      cov_xy: tag.cov_xy,
      var_y: tag.var_y,
    });
    glide(shown, tag, share);
    const x = view.x(shown.x);
    const y = view.y(shown.y);
    moving ||= (Math.abs(tag.x - shown.x) + Math.abs(tag.y - shown.y)) * view.scale > 0.3;
    if (view.holds(x, y, 30))
      drawn.push({ tag, x, y, selected, fresh: heard === "fresh", matches: tagMatches(tag) });
  }
  return moving;
}

function glide(shown, tag, share) {
  shown.x += (tag.x - shown.x) * share;
  shown.y += (tag.y - shown.y) * share;
  shown.var_x += (tag.var_x - shown.var_x) * share;
  shown.cov_xy += (tag.cov_xy - shown.cov_xy) * share;
  shown.var_y += (tag.var_y - shown.var_y) * share;
}

/** The line is the 95 % ellipse, and the glow within it the likelier part. */
function drawEllipse(context, view, { tag, x, y, selected, fresh }, among) {
  if (!fresh && !selected) return;
  const { major, minor, angle } = ellipseOf(tag.shown);
  const [a, b] = [major * view.scale, minor * view.scale];
  const strength = selected
    ? 1.3
    : Math.min(1, 1.5 / Math.sqrt(among)) * (state.selected?.kind === "tag" ? 0.4 : 1);
  context.save();
  context.translate(x, y);
  context.rotate(-angle);
  // A glow would tint the heat map, and several would wash over the plan.
  if (!state.layers.heat && (selected || among <= MOST_WITH_GLOW)) {
    Object.assign(context, { globalAlpha: 0.24 * strength }).drawImage(
      glow(tagColour(tag)),
      -a,
      -b,
      2 * a,
      2 * b,
    );
  }
  context.beginPath();
  context.ellipse(0, 0, a, b, 0, 0, 2 * Math.PI);
  paint(context, {
    stroke: tagColour(tag),
    strokeAlpha: 0.45 * strength,
    width: selected ? 1.5 : 1,
  });
  context.restore();
}

/** Curves from the middle of one step to the middle of the next, and fades with age. */
function drawTrail(context, view, { tag, x, y }) {
  const now = shownTime();
  const points = [
    ...tag.trail.slice(0, -1).map((point) => [...view.pixel(point), point[2]]),
    [x, y, now],
  ];
  Object.assign(context, { strokeStyle: tagColour(tag), lineCap: "butt" });
  let from = points[0];
  points.forEach(([px, py, time], i) => {
    const next = points[i + 1] ?? points[i];
    const to = [(px + next[0]) / 2, (py + next[1]) / 2];
    const youth = 1 - (now - time) / TRAIL_S;
    if (youth > 0) {
      Object.assign(context, { globalAlpha: 0.75 * youth, lineWidth: 1 + 2.5 * youth }).beginPath();
      context.moveTo(from[0], from[1]);
      context.quadraticCurveTo(px, py, ...to);
      context.stroke();
    }
    from = to;
  });
  Object.assign(context, { globalAlpha: 1, lineCap: "round" });
}

/** Where the selected tag has been, by the history. */
function drawPath(context, view, { tag, positions }) {
  context.beginPath();
  positions.forEach((position, i) => {
    if (position.x === null) return;
    const here = floorOf(position) === state.floor;
    const before = positions[i - 1];
    const joined = here && before?.floor === position.floor && before.x !== null;
    context[joined ? "lineTo" : "moveTo"](view.x(position.x), view.y(position.y));
  });
  paint(context, { stroke: tagColour(tag), strokeAlpha: 0.55, width: 1.5, dash: [1, 4] });
}

function drawDots(context, marks, radius) {
  const [stale, fresh] = [false, true].map((solid) =>
    TAG_COLOURS.map((colour) => dot(colour, radius, solid)),
  );
  // On whole pixels a picture is copied without filtering. In a crowd, nobody sees the steps.
  const snap = marks.length > MOST_WITH_NAMES ? Math.round : (at) => at;
  let faint = false;
  for (const mark of marks) {
    if (faint === mark.matches) {
      faint = !faint;
      context.globalAlpha = faint ? 0.18 : 1;
    }
    const { canvas, side } = (mark.fresh ? fresh : stale)[mark.tag.colour % TAG_COLOURS.length];
    context.drawImage(canvas, snap(mark.x - side / 2), snap(mark.y - side / 2), side, side);
  }
  context.globalAlpha = 1;
}

function drawChosen(context, mark) {
  circle(context, [mark.x, mark.y], 14);
  paint(context, {
    fill: tagColour(mark.tag),
    fillAlpha: 0.25,
    stroke: tagColour(mark.tag),
    width: 1.5,
  });
  drawDots(context, [{ ...mark, matches: true }], 7);
}

function drawNames(context, view, marks) {
  const labels = new Labels(context).inFont(12, 600);
  for (const { x, y } of marks) labels.reserve([x, y], 16, 16);
  for (const [at, width] of zoneNames) labels.reserve(at, width, 14);
  for (const { tag, x, y, fresh } of marks) {
    const [text, textWidth] = labels.measure(mapLabel(tag), view.width < NARROW_PX ? 12 : 22);
    const width = textWidth + 14;
    const places = [
      [x, y - 24],
      [x, y + 24],
      [x + width / 2 + 14, y],
      [x - width / 2 - 14, y],
    ];
    const at = places.find(
      (place) =>
        view.holds(place[0], view.height / 2, -width / 2) && labels.claim(place, width, 21),
    );
    if (!at) continue;
    context.beginPath();
    context.roundRect(at[0] - width / 2, at[1] - 10, width, 20, 10);
    paint(context, {
      fill: theme.surface,
      fillAlpha: 0.95,
      stroke: tagColour(tag),
      strokeAlpha: 0.7,
    });
    context.fillStyle = fresh ? theme.text : theme.muted;
    context.fillText(text, at[0], at[1] + 0.5);
  }
}
