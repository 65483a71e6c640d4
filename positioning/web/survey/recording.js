// Turns taps into parts of the survey: a spot, a walk or a room.

import { currentFloor } from "../site.js";
import { serverTime, state } from "../state.js";
import { remember } from "../undo.js";
import { newId, partById, setPart } from "./parts.js";

export const SPOT_S = 20;
export const ROOM_S = 60;
// After a longer silence, nobody has walked straight from the last corner at an even pace.
const LONGEST_LEG_S = 60;
const DOUBLE_TAP_S = 0.4;
const LONGEST_WALK_S = 1800;

let walk = null; // {id, floor, device, start}: a walk is a part from its second corner on

const place = () => ({
  device: state.carried,
  floor: state.floor,
  on_plan: Boolean(currentFloor()?.plan),
});
const record = (id, part) => remember(setPart(id, part));

export function standAt([x, y]) {
  record(newId(), { ...place(), points: [{ x, y }], since: serverTime(), seconds: SPOT_S });
}

export function stayIn(zone) {
  record(newId(), {
    device: state.carried,
    zone,
    points: [],
    since: serverTime(),
    seconds: ROOM_S,
  });
}

/** The spot or room that is being recorded now. */
export function runningStay() {
  const last = state.survey?.parts.findLast((part) => part.device === state.carried);
  return last?.points.length < 2 && serverTime() < last.since + last.seconds ? last : null;
}

export function stopStay() {
  const stay = runningStay();
  if (stay) setPart(stay.id, { ...stay, seconds: Math.max(serverTime() - stay.since, 0.1) });
}

/** The corners of the walk that goes on. */
export function corners() {
  if (walk?.floor !== state.floor || walk.device !== state.carried) return [];
  const points = partById(walk.id)?.points ?? [walk.start];
  return serverTime() - points.at(-1).time < LONGEST_LEG_S ? points : [];
}

export function passCorner([x, y]) {
  const corner = { x, y, time: serverTime() };
  let before = corners();
  if (corner.time - before.at(-1)?.time < DOUBLE_TAP_S) return;
  if (!before.length || corner.time - before[0].time > LONGEST_WALK_S) {
    stopStay();
    before = before.slice(-1);
    walk = { ...place(), id: newId(), start: before[0] ?? corner };
  }
  if (!before.length) return;
  const since = before[0].time;
  record(walk.id, { ...place(), points: [...before, corner], since, seconds: corner.time - since });
}

export function endWalk() {
  walk = null;
}
