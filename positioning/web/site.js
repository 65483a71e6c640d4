// The site, and questions about it. A site with no floors has the one floor `null`.

import { request } from "./api.js";
import { area } from "./geometry.js";
import { state, update } from "./state.js";

const SECTIONS = {
  anchor: "anchors",
  zone: "zones",
  spot: "survey_spots",
  device: "devices",
  floor: "floors",
  rule: "rules",
};

export async function loadSite() {
  const site = await request("GET", "page/site");
  site.byId = {};
  for (const [kind, section] of Object.entries(SECTIONS)) {
    site[section].forEach((item, index) => Object.assign(item, { kind, section, index }));
    site.byId[kind] = new Map(site[section].map((item) => [item.id, item]));
  }
  for (const zone of site.zones) zone.area = zone.polygon && area(zone.polygon);
  const floor = site.byId.floor.has(state.floor) ? state.floor : (site.floors[0]?.id ?? null);
  update({ site, floor });
}

export const find = (kind, id) => state.site?.byId[kind]?.get(id);
export const label = (item) => item.name ?? item.id;
export const labelOf = (kind, id) => find(kind, id)?.name ?? id;
export const currentFloor = () => find("floor", state.floor);
export const elevationOf = (floor) => find("floor", floor)?.elevation ?? 0;
export const isTracked = (anchor) => Boolean(anchor.position ?? anchor.zone);
export const keyOf = (item) => `${item.kind} ${item.id}`;

/** A zone's corners, or the position of an anchor or spot. */
export const shapeOf = (item) => state.drafts.get(keyOf(item)) ?? item.polygon ?? item.position;

/** Of a tag, zone, anchor or spot. What names no floor, or lies below all, is on the lowest. */
export function floorOf(item) {
  const { floors } = state.site;
  const floor = item.position
    ? floors.findLast(({ elevation }) => elevation <= item.position[2])
    : find("floor", item.floor ?? find("zone", item.zone)?.floor);
  return (floor ?? floors[0])?.id ?? null;
}

/** Its floor's name, where there is more than one. */
export function floorLabel(item) {
  return state.site.floors.length > 1 ? labelOf("floor", floorOf(item)) : "";
}

export function onFloor(section, floor = state.floor) {
  return state.site[section].filter((item) => shapeOf(item) && floorOf(item) === floor);
}

/** Those on the floor shown, the smallest first. */
export const zonesBySize = () => onFloor("zones").sort((a, b) => a.area - b.area);

export function planCorners({ origin: [x, y], width_m, height_m }) {
  return [
    [x, y],
    [x + width_m, y + height_m],
  ];
}

/** The points that mark out a floor: its plan's corners and all that is placed on it. */
export function outline(floor) {
  const plan = find("floor", floor)?.plan;
  return [
    ...(plan ? planCorners(plan) : []),
    ...onFloor("zones", floor).flatMap(shapeOf),
    ...onFloor("anchors", floor).map(shapeOf),
    ...onFloor("survey_spots", floor).map(shapeOf),
  ];
}
