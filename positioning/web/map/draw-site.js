// Draws what stands still: the grid, the bounds, zones, the heat map, anchors and survey spots.

import { roundStep } from "../format.js";
import { boxOf, crossings } from "../geometry.js";
import { currentFloor, label, onFloor, planCorners, shapeOf, zonesBySize } from "../site.js";
import { isSelected, state } from "../state.js";
import { theme, zoneColour } from "../theme.js";
import { circle, clipToBounds, Labels, paint, surface, trace } from "./surface.js";
import { map } from "./view.js";

const GRID_PX = 36;
// Further out than this, anchors are drawn small and without their names.
const DETAIL_PX_PER_M = 14;

/** Where the last frame has the zones' names: each a middle and a width, in pixels. */
export let zoneNames = [];

export function startSiteDrawing() {
  surface("site", ["health", "selected", "editing", "drafts", "heat"], (context, view) => {
    const plan = currentFloor()?.plan;
    drawGrid(context, view, plan);
    drawBounds(context, view, plan);
    const zones = zonesBySize().reverse(); // a small one may lie within a large one
    for (const zone of zones) drawZone(context, view, zone, plan);
    if (showsHeat()) drawHeat(context, view, state.heat);
    const labels = new Labels(context).inFont(view.scale > 40 ? 14 : 12, 600);
    zoneNames = [];
    for (const zone of zones.reverse()) nameZone(labels, view, zone);
    labels.inFont(11, 500);
    for (const anchor of onFloor("anchors")) drawAnchor(context, view, anchor, labels);
    for (const spot of onFloor("survey_spots")) drawSpot(context, view, spot, labels);
  });
}

const showsHeat = () => state.heat && !state.editing && state.mode === "map";

function drawGrid(context, view, plan) {
  const step = roundStep(GRID_PX / view.scale);
  const seen = map.getBounds();
  context.fillStyle = theme.grid;
  for (let x = Math.ceil(seen.getWest() / step) * step; x < seen.getEast(); x += step) {
    context.fillRect(Math.round(view.x(x)), 0, 1, view.height);
  }
  for (let y = Math.ceil(seen.getSouth() / step) * step; y < seen.getNorth(); y += step) {
    context.fillRect(0, Math.round(view.y(y)), view.width, 1);
  }
  if (plan) context.clearRect(...view.rectangle(planCorners(plan)));
}

function drawBounds(context, view, plan) {
  const { bounds } = state.site;
  if (!bounds || (plan && !state.editing)) return;
  context.beginPath();
  context.rect(...view.rectangle([bounds.min, bounds.max]));
  if (plan) paint(context, { stroke: theme.wall, dash: [5, 5] });
  else paint(context, { fill: theme.surface, fillAlpha: 0.75, stroke: theme.wall, width: 4 });
}

function drawZone(context, view, zone, plan) {
  const selected = isSelected("zone", zone.id);
  trace(context, shapeOf(zone).map(view.pixel));
  paint(context, {
    fill: !showsHeat() && state.mode === "map" && zoneColour(zone),
    fillAlpha: selected ? 0.22 : plan ? 0.07 : 0.1,
    // With no plan, the zones' edges stand in for walls.
    stroke: selected ? theme.accent : plan ? zoneColour(zone) : theme.wall,
    strokeAlpha: selected || state.editing || !plan ? 1 : 0.25,
    width: selected ? 2.5 : 1.5,
  });
}

/** In the middle of the zone's widest stretch at half its height, which is inside even an L. */
function nameZone(labels, view, zone) {
  const polygon = shapeOf(zone);
  const [[, low], [, high]] = boxOf(polygon);
  const across = crossings(polygon, (low + high) / 2);
  const stretches = across.flatMap((x, i) => (i % 2 ? [] : [[x, across[i + 1]]]));
  const [left, right] = stretches.sort((a, b) => b[1] - b[0] - (a[1] - a[0]))[0] ?? [0, 0];
  const at = view.pixel([(left + right) / 2, (low + high) / 2]);
  if (!view.holds(...at, 100) || (right - left) * view.scale < 24) return;
  const [text, width] = labels.measure(label(zone));
  if (width < (right - left) * view.scale && labels.claim(at, width + 8, 16)) {
    labels.write(text, at, theme.muted);
    zoneNames.push([at, width]);
  }
}

function drawHeat(context, view, { image, corners }) {
  context.save();
  clipToBounds(context, view);
  context.imageSmoothingQuality = "high";
  context.drawImage(image, ...view.rectangle(corners));
  context.restore();
}

/** Shape tells health as well as colour does: solid online, hollow deaf, barred offline. */
function drawAnchor(context, view, anchor, labels) {
  const [x, y] = view.pixel(shapeOf(anchor));
  if (!view.holds(x, y, 60)) return;
  const { state: health = "offline", problem } = state.health.get(anchor.id) ?? {};
  const colour = theme[health === "online" && problem ? "deaf" : health];
  const size = view.scale > DETAIL_PX_PER_M ? 9 : 6;
  const diamond = (r) =>
    trace(context, [
      [x, y - r],
      [x + r, y],
      [x, y + r],
      [x - r, y],
    ]);
  if (isSelected("anchor", anchor.id)) highlight(context, [x, y]);
  diamond(size);
  paint(context, { fill: colour, stroke: theme.surface, width: 2 });
  if (health === "deaf") {
    diamond(size / 2);
    paint(context, { fill: theme.surface });
  } else if (health === "offline") {
    trace(
      context,
      [
        [x - size / 3, y],
        [x + size / 3, y],
      ],
      false,
    );
    paint(context, { stroke: theme.surface, width: 2 });
  }
  nameMark(labels, view, anchor, [x, y]);
}

function drawSpot(context, view, spot, labels) {
  const at = view.pixel(shapeOf(spot));
  if (!view.holds(...at, 60) || !(state.editing || state.mode === "survey")) return;
  if (isSelected("spot", spot.id)) highlight(context, at);
  circle(context, at, 6);
  paint(context, { fill: theme.surface, stroke: theme.text, width: 1.5 });
  circle(context, at, 2);
  paint(context, { fill: theme.text });
  nameMark(labels, view, spot, at);
}

function highlight(context, at) {
  circle(context, at, 17);
  paint(context, { fill: theme.accent, fillAlpha: 0.22 });
}

function nameMark(labels, view, item, [x, y]) {
  if (view.scale < DETAIL_PX_PER_M && !isSelected(item.kind, item.id)) return;
  const [text, width] = labels.measure(label(item));
  // Anchors hang on walls, so the name goes on the side that faces the middle.
  const side = x < view.width * 0.52 ? 1 : -1;
  const at = [x + side * (width / 2 + (state.editing ? 19 : 13)), y];
  if (labels.claim(at, width, 12)) labels.write(text, at, theme.muted);
}
