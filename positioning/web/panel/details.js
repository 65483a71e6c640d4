// The facts about what is selected, and in edit mode what can be done to it.

import { $, element, setText, syncButtons, syncChildren } from "../dom.js";
import { actionsFor } from "../edit/mode.js";
import { ago, joined, metres } from "../format.js";
import { ellipseOf } from "../geometry.js";
import { find, floorLabel, label, labelOf } from "../site.js";
import { serverTime, shownTime, state, update, watch } from "../state.js";
import { correctRoom } from "../survey/correcting.js";
import { occupants, presence, tagLabel } from "../tags.js";

const MOST_NAMED = 12;

// Each gives a title and facts, or nothing if the thing is gone. Empty facts are left out.
const DESCRIBE = {
  tag(id) {
    const tag = state.tags.get(id);
    if (!tag) return null;
    const { major, minor } = ellipseOf(tag);
    const heard = presence(tag);
    return [
      tagLabel(tag),
      {
        Id: tagLabel(tag) !== id && id,
        Zone:
          tag.zone &&
          `${labelOf("zone", tag.zone)}, ${Math.round(100 * tag.zone_probability)} % likely`,
        Floor: floorLabel(tag),
        Position: tag.x !== null && metres(tag.x, tag.y),
        "95 % within": tag.x !== null && `${Math.sqrt(major * minor).toFixed(1)} m`,
        [state.moment === null ? "Heard" : "Recorded"]: joined(
          ago(shownTime() - tag.time),
          heard !== "fresh" && heard,
        ),
      },
    ];
  },
  zone(id) {
    const zone = find("zone", id);
    if (!zone) return null;
    const tags = occupants().get(id);
    const more =
      tags.length > MOST_NAMED ? ` and ${(tags.length - MOST_NAMED).toLocaleString()} more` : "";
    return [
      label(zone),
      {
        Id: id,
        Floor: floorLabel(zone),
        Area: zone.polygon && `${zone.area.toFixed(1)} m²`,
        Tags: tags.slice(0, MOST_NAMED).map(tagLabel).join(", ") + more || "none",
      },
    ];
  },
  anchor(id) {
    const [anchor, health] = [find("anchor", id), state.health.get(id)];
    if (!anchor && health?.in_site !== false) return null;
    return [
      anchor ? label(anchor) : id,
      {
        Id: anchor?.name && id,
        State:
          health &&
          joined(
            health.state,
            health.state === "online" && `${health.readings_per_s.toFixed(1)} readings/s`,
          ),
        Problem: anchor
          ? health?.problem
          : "It reports, but is not in the site. Place it under Edit, or correct its agent's id.",
        Zone: labelOf("zone", anchor?.zone),
        Position: anchor?.position ? metres(...anchor.position) : "not placed",
        "Last reading": health?.last_heard && ago(serverTime() - health.last_heard),
        Lateness:
          health?.state === "online" && `up to ${Math.max(health.lateness_s, 0.1).toFixed(1)} s`,
        Calibration: anchor && health && calibrationOf(health),
        Dropped: health?.dropped_readings && health.dropped_readings.toLocaleString(),
      },
    ];
  },
  spot(id) {
    const spot = find("spot", id);
    return spot && [id, { Floor: floorLabel(spot), Position: metres(...spot.position) }];
  },
};

function calibrationOf({ offset_db: offset, surveyed }) {
  const reads =
    offset &&
    `reads ${Math.abs(offset).toFixed(1)} dB too ${offset > 0 ? "high" : "low"}, corrected`;
  return joined(reads, surveyed && "surveyed") || "none yet";
}

function viewActions({ kind, id }) {
  const mayTeach = kind === "tag" && state.moment === null && state.site.zones.length > 0;
  return [mayTeach && { label: "Wrong room? I am in…", run: () => correctRoom(id) }];
}

function render() {
  const described = state.selected && DESCRIBE[state.selected.kind](state.selected.id);
  if (!described && $("details").contains(document.activeElement)) $("map").focus();
  $("details").hidden = !described;
  if (!described) return;
  const [title, facts] = described;
  setText($("details-title"), title);
  const cells = Object.entries(facts)
    .filter(([, value]) => value)
    .flatMap(([name, value]) => [
      { key: name, tag: "dt", text: name },
      { key: `${name}:`, tag: "dd", text: value },
    ]);
  syncChildren(
    $("facts"),
    cells,
    ({ tag }) => element(tag),
    (cell, { text }) => setText(cell, text),
  );
  syncButtons(
    $("details-actions"),
    state.editing ? actionsFor(state.selected) : viewActions(state.selected),
  );
}

export function startDetails() {
  watch(["site", "span", "selected", "editing", "path"], render);
  $("deselect").onclick = () => update({ selected: null });
}
