// Draws the survey: where it has been, and in amber where it is still thin.

import { circle, paint, surface, trace } from "../map/surface.js";
import { floorOf, onFloor, shapeOf } from "../site.js";
import { state } from "../state.js";
import { theme } from "../theme.js";
import { corners, runningStay } from "./recording.js";

const THIN_ALPHA = 0.2;

const floorOfPart = ({ floor, points: [{ x, y, z = null }] }) =>
  floorOf(floor || z === null ? { floor } : { position: [x, y, z] });

function drawGaps(context, view) {
  context.beginPath();
  for (const gap of state.survey.gaps) {
    if (floorOf(gap) !== state.floor) continue;
    const half = gap.size_m / 2;
    context.rect(
      ...view.rectangle([
        [gap.x - half, gap.y - half],
        [gap.x + half, gap.y + half],
      ]),
    );
  }
  paint(context, { fill: theme.thin, fillAlpha: THIN_ALPHA });
}

function drawThinRooms(context, view) {
  const thin = new Set(state.survey.zones.filter((zone) => zone.thin).map(({ zone }) => zone));
  for (const zone of onFloor("zones")) {
    const isRunning = runningStay()?.zone === zone.id;
    trace(context, shapeOf(zone).map(view.pixel));
    if (isRunning)
      paint(context, { fill: theme.accent, fillAlpha: 0.2, stroke: theme.accent, width: 2.5 });
    else if (thin.has(zone.id)) paint(context, { fill: theme.thin, fillAlpha: THIN_ALPHA });
  }
}

function drawPoints(context, view, points, colour, isRunning) {
  const pixels = points.map(({ x, y }) => view.pixel([x, y]));
  trace(context, pixels, false);
  paint(context, { stroke: colour, width: isRunning ? 3 : 2, strokeAlpha: 0.8 });
  if (isRunning) {
    circle(context, pixels.at(-1), 15);
    paint(context, { fill: colour, fillAlpha: 0.25 });
  }
  for (const pixel of pixels) {
    circle(context, pixel, pixels.length > 1 ? 3.5 : 6);
    paint(context, { fill: colour, stroke: theme.surface, width: 1.5 });
  }
}

/** `isByRoom` says whether rooms are being taught, rather than points. */
export function startSurveyDrawing(isByRoom) {
  return surface("survey", ["survey", "status"], (context, view) => {
    if (!state.survey) return;
    (isByRoom() ? drawThinRooms : drawGaps)(context, view);
    for (const part of state.survey.parts) {
      if (!part.points.length || floorOfPart(part) !== state.floor) continue;
      const isRunning = part.id === runningStay()?.id;
      const colour = isRunning ? theme.accent : part.readings === 0 ? theme.offline : theme.online;
      drawPoints(context, view, part.points, colour, isRunning);
    }
    if (corners().length) drawPoints(context, view, corners(), theme.accent, true);
  });
}
