// "Wrong room? I am in…": teaches the survey where a tag really is.

import { mayEdit } from "../connection.js";
import { ask, toast } from "../dialog.js";
import { joined } from "../format.js";
import { setMode } from "../modes.js";
import { floorLabel, label, labelOf } from "../site.js";
import { serverTime, state, update } from "../state.js";
import { shortLabel } from "../tags.js";
import { newId, setPart } from "./parts.js";

// It has been there for as long as it took to notice, and to ask.
const BEFORE_S = 10;
const AFTER_S = 20;

export async function correctRoom(device) {
  if (!(await mayEdit())) return;
  const shown = state.tags.get(device)?.zone;
  const runnerUp = state.explanation?.zones.find(({ zone }) => zone && zone !== shown)?.zone;
  const options = state.site.zones.map((zone) => [zone.id, joined(label(zone), floorLabel(zone))]);
  await ask({
    title: `Where is ${shortLabel(device)}?`,
    text: `Keep it there for ${AFTER_S} s more. This adds to the survey, and takes effect when you calibrate.`,
    fields: [{ name: "zone", label: "It is in", options, value: runnerUp ?? options[0][0] }],
    submit: "Add to the survey",
    run({ zone }) {
      const since = serverTime() - BEFORE_S;
      setPart(newId(), { device, zone, points: [], since, seconds: BEFORE_S + AFTER_S });
      const run = () => (update({ carried: device }), setMode("survey"));
      toast(`Recording in ${labelOf("zone", zone)}.`, { label: "Go to the survey", run });
    },
  });
}
