// The list of events. It follows the slider, and may be narrowed to a zone.

import { request, withQuery } from "../api.js";
import { complain } from "../dialog.js";
import { $, syncOptions } from "../dom.js";
import { clock } from "../format.js";
import { reveal } from "../map/selection.js";
import { label, labelOf } from "../site.js";
import { matchesSearch, state, update, watch } from "../state.js";
import { colourFor, shortLabel } from "../tags.js";
import { tagColour } from "../theme.js";

const VERBS = { enter: "entered", leave: "left", away: "went away", back: "came back" };
const END_OF_TIME = 1e12;

const what = (event) => [VERBS[event.kind], labelOf("zone", event.zone)].join(" ").trim();
const matches = (event) =>
  matchesSearch(event.device, `${labelOf("device", event.device)} ${what(event)}`);

export const eventTab = {
  label: "Events",
  items: () => (state.shownEvents ?? state.events).filter(matches),
  row: (event) => ({
    key: event.id,
    shape: ["enter", "back"].includes(event.kind) ? "dot" : "ring",
    colour: tagColour({ colour: colourFor(event.device) }),
    title: `${shortLabel(event.device)} ${what(event)}`,
    detail: clock(event.time),
    wraps: true,
    run: () => reveal("tag", event.device),
  }),
  empty: "No tag has entered or left a zone yet.",
};

let loading = false;
let loaded = null;

/** What to ask the server for, or null if the latest events will do. */
function wish() {
  const zone = $("event-zone").value || null;
  if (state.tab !== "events" || (state.moment === null && !zone)) return null;
  const path = withQuery("page/events", { time: state.moment ?? END_OF_TIME, zone });
  return state.moment === null ? `${path}#${state.events[0]?.id}` : path;
}

/** One request at a time, always for the latest wish. */
async function load() {
  if (loading) return;
  loading = true;
  while (loaded !== wish()) {
    loaded = wish();
    update({ shownEvents: loaded && (await request("GET", loaded).catch(complain)) });
  }
  loading = false;
}

function showFilter() {
  if (!state.site) return;
  $("filters").hidden = state.tab !== "events" || !state.site.zones.length;
  const zones = state.site.zones.map((zone) => [zone.id, label(zone)]);
  syncOptions($("event-zone"), [["", "All zones"], ...zones]);
}

export function startEvents() {
  watch(["site", "tab"], showFilter);
  watch(["moment", "events", "tab"], load);
  $("event-zone").onchange = load;
}
