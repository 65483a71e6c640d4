// The survey's screen: choose the tag, say where it is, and calibrate.

import { request, stored } from "../api.js";
import { ask, toast } from "../dialog.js";
import {
  $,
  element,
  setText,
  syncButtons,
  syncChildren,
  syncChoices,
  syncOptions,
} from "../dom.js";
import { pickPoints } from "../edit/picker.js";
import { addRoom } from "../edit/rooms.js";
import { byText, clock, count, exactDuration, joined, toCentimetre } from "../format.js";
import { zoneAt } from "../map/selection.js";
import { map, toPoint } from "../map/view.js";
import { showSignals } from "../panel/why.js";
import { floorOf, label, labelOf, outline } from "../site.js";
import { serverTime, state, update, watch } from "../state.js";
import { presentTags, shortLabel } from "../tags.js";
import { remember } from "../undo.js";
import { calibrate, discard, loadCalibration, showResult } from "./calibrating.js";
import { startSurveyDrawing } from "./draw.js";
import { hasUnsent, setPart, sync } from "./parts.js";
import {
  corners,
  endWalk,
  passCorner,
  ROOM_S,
  runningStay,
  SPOT_S,
  standAt,
  stayIn,
  stopStay,
} from "./recording.js";

const CHOICES = "positioning-survey";
const WAYS = { walk: "Walk", spot: "Spot", room: "Room" };
const MOST_LISTED = 200;
// With nothing under way, the survey is fetched only to show what others add.
const IDLE_MS = 15000;

const remembered = stored(() => JSON.parse(localStorage.getItem(CHOICES))) ?? {};
let chosenWay = remembered.way ?? "walk";
let redraw;

const hasMap = () => outline(state.floor).length > 0;
const way = () => (hasMap() ? chosenWay : "room");
const isOpen = () => state.mode === "survey";

function choose(carried, newWay) {
  stopStay();
  endWalk();
  chosenWay = newWay;
  stored(() => localStorage.setItem(CHOICES, JSON.stringify({ carried, way: newWay })));
  update({ carried });
  redraw();
}

function mark(point) {
  if (!state.carried) return toast("First choose the tag that you carry.", { error: true });
  if (way() === "room") return zoneAt(point) && stayIn(zoneAt(point).id);
  (way() === "walk" ? passCorner : standAt)(point.map(toCentimetre));
  render();
  redraw();
}

async function markByKeyboard() {
  const points = await pickPoints("Move the cross to where you are.", 1);
  if (points) mark(points[0]);
}

/** What to do now: a sentence, its buttons, and how far along it is. */
function step() {
  const stay = runningStay();
  if (state.calibration?.state === "running")
    return ["Calibrating…", [{ label: "Cancel", run: discard }], state.calibration.progress];
  if (!state.carried) return ["Choose the tag that you carry. Hold it as it is usually carried."];
  if (stay) {
    const elapsed = serverTime() - stay.since;
    const what = stay.zone ? `Move about in ${labelOf("zone", stay.zone)}` : "Stand still";
    const stop = { label: "Stop", run: stopStay };
    return [
      `${what} for ${Math.ceil(stay.seconds - elapsed)} s more.`,
      [stop],
      elapsed / stay.seconds,
    ];
  }
  if (way() === "room")
    return [`Choose the room that you are in, and move about in it for ${ROOM_S} s.`];
  const keyboard = { label: "By keyboard", run: markByKeyboard, style: "keys" };
  if (way() === "spot")
    return [`Tap the map where you stand, and stay for ${SPOT_S} s.`, [keyboard]];
  if (!corners().length) return ["Tap the map where you stand, and start walking.", [keyboard]];
  const finish = { label: "Finish", run: () => choose(state.carried, chosenWay) };
  return ["Walk straight at an even pace. Tap each corner as you reach it.", [finish, keyboard]];
}

function showChoices() {
  const listed = state.site.devices.map(({ id }) => id);
  const heard = presentTags()
    .map(({ id }) => id)
    .sort(byText);
  const ids = [...new Set([...listed, ...heard])].slice(0, MOST_LISTED);
  if (state.carried && !ids.includes(state.carried)) ids.unshift(state.carried);
  const options = [["", "Your tag…"], ...ids.map((id) => [id, shortLabel(id)])];
  if (document.activeElement !== $("carried"))
    syncOptions($("carried"), options, state.carried ?? "");
  const ways = Object.entries(WAYS).map(([key, label]) => ({ key, label }));
  $("survey-ways").hidden = !hasMap();
  syncChoices($("survey-ways"), ways, way(), (key) => choose(state.carried, key));
}

function showRooms() {
  const covered = new Map(state.survey.zones.map((zone) => [zone.zone, zone]));
  const zones = state.site.zones.filter((zone) => !hasMap() || floorOf(zone) === state.floor);
  const rooms = zones.map((zone) => ({
    key: zone.id,
    label: label(zone),
    run: () => stayIn(zone.id),
    style:
      runningStay()?.zone === zone.id
        ? "primary"
        : covered.get(zone.id)?.thin === false
          ? "done"
          : "thin",
  }));
  const more = { key: "", label: "Another room…", run: addRoom, style: "quiet" };
  syncButtons($("survey-rooms"), way() === "room" && state.carried ? [...rooms, more] : []);
}

function showParts() {
  const { parts } = state.survey;
  $("survey-recorded").hidden = !parts.length;
  const make = () =>
    element(
      "li",
      {},
      element("b"),
      element("small"),
      element("button", { className: "danger" }, "Delete"),
    );
  const items = parts.slice(-MOST_LISTED).map((part) => ({ key: part.id, part }));
  syncChildren(
    $("survey-parts"),
    items.reverse(),
    make,
    ({ children: [title, detail, button] }, { part }) => {
      const what = part.points.length > 1 ? `A walk past ${part.points.length} corners` : "A spot";
      const heard =
        part.readings === 0
          ? "no anchor heard the tag"
          : part.readings && count(part.readings, "reading");
      setText(title, part.zone ? labelOf("zone", part.zone) : what);
      setText(detail, joined(clock(part.since), exactDuration(part.seconds), heard));
      button.onclick = () => remember(setPart(part.id, null));
    },
  );
}

function summary() {
  const { parts, zones, gaps, unsent } = state.survey;
  if (unsent && state.connection === "lost") return "Kept on this device until the server is back.";
  if (!parts.length)
    return hasMap()
      ? "Amber shows where the survey has yet to go."
      : "Amber rooms are yet to be taught.";
  if (parts.at(-1).readings === 0) return "No anchor heard the tag in the last part. Is it on?";
  const thin = zones.filter((zone) => zone.thin).map(({ zone }) => labelOf("zone", zone));
  const seconds = parts.reduce(
    (sum, part) => sum + Math.min(part.seconds, serverTime() - part.since),
    0,
  );
  const more = thin.length > 3 ? ` and ${thin.length - 3} more` : "";
  const where = thin.length
    ? `Still thin: ${thin.slice(0, 3).join(", ")}${more}.`
    : zones.length || !gaps.length
      ? "No room is thin."
      : "";
  return `${exactDuration(Math.max(seconds, 0))} recorded. ${where}`;
}

let wasRunning = false;

function render() {
  if (!isOpen() || !state.survey) return;
  const [prompt, actions = [], progress] = step();
  showChoices();
  showResult();
  $("survey-step").hidden = !$("survey-result").hidden && !runningStay() && !corners().length;
  setText($("survey-prompt"), prompt);
  syncButtons($("survey-actions"), actions);
  Object.assign($("survey-progress"), { hidden: progress === undefined, value: progress ?? 0 });
  showRooms();
  setText($("survey-summary"), summary());
  $("calibrate").hidden = ["running", "ready"].includes(state.calibration?.state);
  $("calibrate").disabled = !state.survey.parts.length;
  $("survey-heard").hidden = !state.carried;
  showSignals($("survey-signals"));
  showParts();
  if (wasRunning && !runningStay()) navigator.vibrate?.(200);
  wasRunning = Boolean(runningStay());
}

let fetchedAt = 0;
let isFetching = false;

async function keepUp() {
  const isAwaited = isOpen() && state.survey?.parts.some((part) => part.readings === null);
  const isOld = isOpen() && Date.now() - fetchedAt > IDLE_MS;
  if (isFetching || !(isOpen() || (hasUnsent() && state.status.may_edit))) return;
  isFetching = true;
  if (hasUnsent() || isAwaited || isOld) {
    fetchedAt = Date.now();
    await sync();
  }
  if (isOld || state.calibration?.state === "running") await loadCalibration();
  isFetching = false;
}

function clear() {
  ask({
    title: "Delete the whole survey?",
    text: "Its readings go for good. The site keeps the calibration that it has.",
    submit: "Delete",
    async run() {
      await sync();
      await request("DELETE", "v1/survey");
      await sync();
    },
  });
}

function onMode() {
  map.doubleClickZoom[isOpen() ? "disable" : "enable"]();
  endWalk();
  if (!isOpen()) return;
  const only = state.site.devices.length === 1 ? state.site.devices[0].id : null;
  update({ carried: state.carried ?? remembered.carried ?? only });
}

export function startSurvey() {
  redraw = startSurveyDrawing(() => way() === "room");
  watch(["mode"], onMode);
  watch(["mode", "site"], () => (fetchedAt = 0));
  watch(["mode", "status"], keepUp);
  watch(
    ["survey", "calibration", "explanation", "carried", "floor", "site", "connection", "status"],
    render,
  );
  // Before the picker's own handler, which would have ended the picking by then.
  map.on("preclick", ({ latlng }) => isOpen() && !state.picking && mark(toPoint(latlng)));
  // The tile of a room with no outline selects it.
  watch(["selected"], () => {
    if (!isOpen() || !state.selected) return;
    if (state.selected.kind === "tag") choose(state.selected.id, chosenWay);
    else if (state.carried) stayIn(state.selected.id);
    update({ selected: null });
  });
  $("carried").onchange = () => choose($("carried").value || null, chosenWay);
  $("calibrate").onclick = calibrate;
  $("survey-clear").onclick = clear;
}
