// The lists of tags, zones, anchors and events.

import { ago, byText, joined } from "../format.js";
import { reveal } from "../map/selection.js";
import { find, floorLabel, isTracked, label, labelOf } from "../site.js";
import { isSelected, matchesSearch, shownTime, state } from "../state.js";
import { occupants, presence, presentTags, shortLabel, tagLabel, tagMatches } from "../tags.js";
import { tagColour, zoneColour } from "../theme.js";
import { alertTab } from "./alerts.js";
import { eventTab } from "./events.js";

const URGENCY = { offline: 0, deaf: 1, online: 2 };

export const selects = (kind, id) => ({
  key: `${kind} ${id}`,
  current: isSelected(kind, id),
  run: () => reveal(kind, id),
});
export const matching = (items) => items.filter((item) => matchesSearch(item.id, item.name));

/** Those that are here before those that are away, and named ones first. */
export function sortedTags() {
  const now = shownTime();
  const rank = (tag) => 2 * (presence(tag, now) === "away") + !find("device", tag.id)?.name;
  const ranked = [...state.tags.values()]
    .filter(tagMatches)
    .map((tag) => [rank(tag), tagLabel(tag), tag]);
  return ranked.sort((a, b) => a[0] - b[0] || byText(a[1], b[1])).map((entry) => entry[2]);
}

export function tagRow(tag) {
  const heard = presence(tag);
  const place =
    joined(labelOf("zone", tag.zone), floorLabel(tag)) ||
    (tag.x === null ? "in no zone" : `${tag.x.toFixed(1)}, ${tag.y.toFixed(1)} m`);
  return {
    ...selects("tag", tag.id),
    shape: heard === "fresh" ? "dot" : "ring",
    colour: heard === "away" ? "" : tagColour(tag),
    title: shortLabel(tag.id),
    detail: heard === "away" ? `Away; last seen: ${place}` : place,
    aside: heard === "fresh" && state.moment !== null ? "" : ago(shownTime() - tag.time),
  };
}

export function zoneRow(zone) {
  return {
    ...selects("zone", zone.id),
    shape: "zone",
    colour: zoneColour(zone),
    title: label(zone),
  };
}

/** The site's anchors and those that only report, with their health. Trouble comes first. */
export function anchors() {
  const own = state.site.anchors.map((anchor) => ({
    state: "offline",
    ...state.health.get(anchor.id),
    ...anchor,
    in_site: true,
  }));
  const strangers = [...state.health.values()].filter(
    ({ id, in_site }) => !in_site && !find("anchor", id),
  );
  const rank = (anchor) =>
    isTracked(anchor) ? URGENCY[anchor.state] - Boolean(anchor.problem) / 2 : -1;
  return matching([...strangers, ...own]).sort((a, b) => rank(a) - rank(b));
}

export function anchorRow(anchor) {
  const place = !anchor.in_site
    ? "not in the site"
    : isTracked(anchor)
      ? joined(labelOf("zone", anchor.zone), floorLabel(anchor))
      : "not placed";
  const doubtful = anchor.state === "online" && (anchor.problem || !isTracked(anchor));
  return {
    ...selects("anchor", anchor.id),
    shape: "anchor",
    colour: `var(--${doubtful ? "deaf" : anchor.state})`,
    title: label(anchor),
    detail: joined(anchor.state, place, anchor.problem),
    aside: anchor.state === "online" ? `${anchor.readings_per_s.toFixed(1)}/s` : "",
  };
}

export const VIEW_TABS = {
  tags: {
    label: "Tags",
    badge: () => presentTags().length.toLocaleString(),
    items: sortedTags,
    row: tagRow,
    empty: "No tags to show.",
  },
  zones: {
    label: "Zones",
    items() {
      const inside = occupants();
      return matching(state.site.zones).map((zone) => [zone, inside.get(zone.id)]);
    },
    row: ([zone, tags]) => ({
      ...zoneRow(zone),
      detail: joined(floorLabel(zone), tags.slice(0, 6).map(tagLabel).join(", ") || "empty"),
      aside: tags.length ? tags.length.toLocaleString() : "",
    }),
    empty: "No zones yet. Draw them under Edit.",
  },
  anchors: {
    label: "Anchors",
    badge() {
      const all = state.site.anchors;
      return `${all.filter(({ id }) => state.health.get(id)?.state === "online").length}/${all.length}`;
    },
    items: anchors,
    row: anchorRow,
    empty: "No anchors yet. Place them under Edit.",
  },
  events: eventTab,
  alerts: alertTab,
};
