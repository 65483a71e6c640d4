// The tags: where each is, where it has been, and what it is called.

import { shortened } from "./format.js";
import { distance } from "./geometry.js";
import { find, labelOf } from "./site.js";
import { matchesSearch, shownTime, state, watch } from "./state.js";
import { TAG_COLOURS } from "./theme.js";

export const TRAIL_S = 20;
const TRAIL_STEP_M = 0.25;

export const liveTags = new Map();

/** Takes the server's columns. If they are the `whole` list, other tags go. */
export function mergeTags(tags, columns, whole) {
  const { device, time, x, y, var_x, cov_xy, var_y, floor, zone, zone_probability } = columns;
  if (whole) {
    const present = new Set(device);
    for (const id of tags.keys()) if (!present.has(id)) tags.delete(id);
  }
  for (const i of device.keys()) {
    const id = device[i];
    if (!tags.has(id)) tags.set(id, { id, colour: colourFor(id), trail: [] });
    const tag = tags.get(id);
    if (tags === liveTags && time[i] < tag.time) continue; // the store lags behind the stream
    if (floor[i] !== tag.floor || !(time[i] >= tag.time && time[i] - tag.time < TRAIL_S)) {
      tag.trail = [];
      tag.shown = null; // it appears there, rather than gliding over
    }
    tag.time = time[i];
    tag.x = x[i];
    tag.y = y[i];
    tag.var_x = var_x[i];
    tag.cov_xy = cov_xy[i];
    tag.var_y = var_y[i];
    tag.floor = floor[i];
    tag.zone = zone[i];
    tag.zone_probability = zone_probability[i];
    extendTrail(tag);
  }
}

/** By the site and the id alone, so that every browser agrees. A few listed ones keep theirs. */
export function colourFor(id) {
  const hash = (sum, letter) => Math.imul(sum ^ letter.codePointAt(0), 16777619) >>> 0; // FNV-1a
  const kept = Math.min(state.site.devices.length, TAG_COLOURS.length / 2);
  const spare = ([...id].reduce(hash, 2166136261) % 65521) % (TAG_COLOURS.length - kept);
  return find("device", id)?.index ?? kept + spare;
}

watch(["site"], () => liveTags.forEach((tag) => (tag.colour = colourFor(tag.id))));

function extendTrail({ trail, x, y, time }) {
  if (x === null) trail.length = 0;
  else if (!trail.length || distance(trail.at(-1), [x, y]) > TRAIL_STEP_M) trail.push([x, y, time]);
  while (trail[0]?.[2] < time - TRAIL_S) trail.shift();
}

/** "fresh", "stale" or "away". */
export function presence(tag, now = shownTime()) {
  const { stale_after_s, away_after_s, max_interval_s } = state.site;
  // In the history a resting tag has a row only now and then.
  const age = now - tag.time - (state.moment === null ? 0 : max_interval_s);
  if (age > (find("device", tag.id)?.away_after_s ?? away_after_s)) return "away";
  return age > stale_after_s ? "stale" : "fresh";
}

export const tagLabel = (tag) => labelOf("device", tag.id);
export const shortLabel = (id) => shortened(labelOf("device", id), 24);
/** Its name, or enough of its id to tell it from its neighbours. */
export const mapLabel = ({ id }) =>
  find("device", id)?.name ?? ([...id].length > 8 ? `…${[...id].slice(-5).join("")}` : id);
export const tagMatches = (tag) =>
  !state.search || matchesSearch(tag.id, tagLabel(tag), labelOf("zone", tag.zone));

export function presentTags() {
  const now = shownTime();
  return [...state.tags.values()].filter((tag) => presence(tag, now) !== "away");
}

/** The tags in each zone, by its id. */
export function occupants() {
  const byZone = new Map(state.site.zones.map((zone) => [zone.id, []]));
  for (const tag of presentTags()) byZone.get(tag.zone)?.push(tag);
  return byZone;
}
