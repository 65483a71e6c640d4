// Zones with no outline, as tiles. They fill a floor that has nothing to draw, and else form a strip.

import { $, element, setText, syncChildren } from "../dom.js";
import { byText } from "../format.js";
import { floorOf, label, outline } from "../site.js";
import { isSelected, state, update, watch } from "../state.js";
import { occupants, mapLabel, presence, tagLabel, tagMatches } from "../tags.js";
import { tagColour, zoneColour } from "../theme.js";

const MOST_NAMED = 12;

const selecting = (kind, id) => () => update({ selected: { kind, id } });

function makeTile({ key }) {
  const heading = element("button", { className: "room", onclick: selecting("zone", key) });
  return element("li", {}, heading, element("small"), element("div"));
}

function makeChip({ key }) {
  return element("button", { className: "chip", onclick: selecting("tag", key) });
}

function showChip(chip, { tag }) {
  setText(chip, mapLabel(tag));
  chip.style.setProperty("--colour", tagColour(tag));
  chip.ariaCurrent = String(isSelected("tag", tag.id));
  chip.classList.toggle("stale", presence(tag) !== "fresh");
}

/** Says so where a room only seems empty. */
function noteFor(zone, tags) {
  const anchors = state.site.anchors.filter((anchor) => anchor.zone === zone.id);
  const isOnline = ({ id }) => state.health.get(id)?.state === "online";
  if (state.moment === null && anchors.length && !anchors.some(isOnline)) return "No anchor online";
  if (tags.length > MOST_NAMED) return `${tags.length.toLocaleString()} tags`;
  return tags.length ? "" : "Empty";
}

function showTile(tile, { zone, tags }) {
  const [heading, note, chips] = tile.children;
  setText(heading, label(zone));
  setText(note, noteFor(zone, tags));
  tile.style.setProperty("--colour", zoneColour(zone));
  tile.classList.toggle("occupied", tags.length > 0);
  tile.ariaCurrent = String(isSelected("zone", zone.id));
  const named = tags.filter(tagMatches).sort((a, b) => byText(tagLabel(a), tagLabel(b)));
  const items = named.slice(0, MOST_NAMED).map((tag) => ({ key: tag.id, tag }));
  syncChildren(chips, items, makeChip, showChip);
}

function render() {
  if (!state.site) return;
  const zones = state.site.zones.filter((zone) => !zone.polygon && floorOf(zone) === state.floor);
  $("rooms").hidden =
    !zones.length || state.picking || (state.mode === "survey" && outline(state.floor).length > 0);
  $("stage").classList.toggle("tiled", !$("rooms").hidden && !outline(state.floor).length);
  if ($("rooms").hidden) return;
  const inside = occupants();
  const items = zones.map((zone) => ({ key: zone.id, zone, tags: inside.get(zone.id) }));
  syncChildren($("rooms"), items, makeTile, showTile);
}

export function startRoomTiles() {
  watch(["site", "floor", "tags", "status", "selected", "search", "picking", "mode"], render);
}
