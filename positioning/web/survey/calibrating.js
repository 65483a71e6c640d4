// Calibrating by the survey, and the choice of what to do with the result.

import { request } from "../api.js";
import { complain, toast } from "../dialog.js";
import { $, element } from "../dom.js";
import { submit } from "../edit/saving.js";
import { percent, sentence } from "../format.js";
import { state, update } from "../state.js";
import { sync } from "./parts.js";
import { endWalk, stopStay } from "./recording.js";

const PATH = "v1/survey/calibration";

let asked = 0;

/** An answer that a later request has overtaken is dropped. */
async function follow(answer) {
  const own = ++asked;
  const calibration = await answer;
  if (own === asked) update({ calibration });
}

export const loadCalibration = () => follow(request("GET", PATH)).catch(() => {});

export async function calibrate() {
  stopStay();
  endWalk();
  if (await sync()) await follow(request("POST", PATH)).catch(complain);
  else complain(new Error("the server cannot be reached"));
}

export const discard = () => request("DELETE", PATH).then(loadCalibration, complain);

function apply() {
  submit("POST", `${PATH}/apply`).then(() => {
    toast("The calibration is in effect.");
    return loadCalibration();
  }, complain);
}

function figure(name, before, after, format, isBetter) {
  if (after === null) return null;
  const now = element("b", { className: isBetter ? "better" : "worse" }, format(after));
  return element(
    "p",
    { className: "figure" },
    element("small", {}, name),
    `${format(before)} → `,
    now,
  );
}

const warning = (text) => element("p", { className: "warning" }, sentence(text));

function result(found) {
  const { error_before_m: was, error_after_m: is } = found;
  const { rooms_right_before: roomsWere, rooms_right_after: roomsAre } = found;
  const before = found.before_is_unmapped
    ? "Without a radio map and with the new one"
    : "Before and after";
  return [
    element(
      "div",
      { className: "figures" },
      figure("Mean error", was, is, (m) => `${m.toFixed(2)} m`, is < was),
      figure("Right room", roomsWere, roomsAre, percent, roomsAre >= roomsWere),
    ),
    (is ?? roomsAre) !== null &&
      element("p", {}, `${before}, on parts of the survey that the fit did not see.`),
    ...found.warnings.map(warning),
    element(
      "div",
      { className: "buttons" },
      element("button", { className: "primary", onclick: apply }, "Apply"),
      element("button", { onclick: discard }, "Discard"),
    ),
    found.report &&
      element(
        "details",
        {},
        element("summary", {}, "What would change"),
        element("pre", {}, found.report),
      ),
  ];
}

const failure = ({ report, warnings }) => [
  element("p", { className: "warning", role: "alert" }, `It cannot calibrate: ${report}.`),
  ...warnings.map(warning),
  element("div", { className: "buttons" }, element("button", { onclick: discard }, "Close")),
];

let shown;

export function showResult() {
  const parts = { ready: result, failed: failure }[state.calibration?.state];
  $("survey-result").hidden = !parts;
  if (JSON.stringify(state.calibration) === shown) return;
  shown = JSON.stringify(state.calibration);
  $("survey-result").replaceChildren(...(parts?.(state.calibration) ?? []).filter(Boolean));
  if (parts) $("survey-result").scrollIntoView({ block: "nearest" });
}
