// Selecting things, on the map or from a list.

import { $ } from "../dom.js";
import { boxOf, contains, distance, midpoint } from "../geometry.js";
import { setMode } from "../modes.js";
import { find, floorOf, onFloor, shapeOf, zonesBySize } from "../site.js";
import { state, update, watch } from "../state.js";
import { drawn } from "./draw-tags.js";
import { currentView } from "./surface.js";
import { bringIntoView, map, toPoint } from "./view.js";

const REACH_PX = 18;

/** Selects it, and goes to its floor and its place. */
export function reveal(kind, id) {
  if (state.mode !== "map") setMode("map");
  const item = kind === "tag" ? state.tags.get(id) : find(kind, id);
  const shape = item && (kind === "tag" ? item.x !== null && [item.x, item.y] : shapeOf(item));
  const somewhere = shape || item?.floor || item?.zone;
  update({ selected: { kind, id }, ...(somewhere && { floor: floorOf(item) }) });
  if (shape) bringIntoView(kind === "zone" ? midpoint(...boxOf(shape)) : shape);
}

function markAt({ x, y }) {
  const view = currentView();
  const marks = [
    ...drawn.map((mark) => ({
      kind: "tag",
      id: mark.tag.id,
      away: distance([mark.x, mark.y], [x, y]),
    })),
    ...onFloor("anchors").map((item) => ({
      kind: "anchor",
      id: item.id,
      away: distance(view.pixel(item.position), [x, y]),
    })),
  ];
  return marks.filter((mark) => mark.away < REACH_PX).sort((a, b) => a.away - b.away)[0];
}

export const zoneAt = (point) => zonesBySize().find((zone) => contains(zone.polygon, point));

export function startSelection() {
  map.on("click", ({ containerPoint, latlng }) => {
    if (!state.site || state.picking || state.mode === "survey") return;
    const hit = markAt(containerPoint) ?? zoneAt(toPoint(latlng));
    update({ selected: hit ? { kind: hit.kind, id: hit.id } : null });
  });
  map.on("mousemove", ({ containerPoint }) => {
    $("map").classList.toggle(
      "pointing",
      Boolean(state.site && !state.picking && state.mode === "map" && markAt(containerPoint)),
    );
  });
  // A selected tag takes the map with it up the stairs.
  watch(["tags"], () => {
    const tag =
      state.selected?.kind === "tag" && !state.editing && state.tags.get(state.selected.id);
    if (tag && floorOf(tag) !== state.floor) update({ floor: floorOf(tag) });
  });
}
