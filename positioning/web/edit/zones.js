// Zones.

import { ask, complain } from "../dialog.js";
import { joined } from "../format.js";
import { reveal } from "../map/selection.js";
import { matching, zoneRow } from "../panel/lists.js";
import { find, floorLabel, floorOf, label } from "../site.js";
import { state } from "../state.js";
import { focusHandle } from "./handles.js";
import { pickPoints } from "./picker.js";
import { addRoom } from "./rooms.js";
import { adding, changing, confirmRemoval, floorField, idFor, nameField, save } from "./saving.js";

const cornersField = (polygon) => ({
  name: "corners",
  label: "Corners: x, y in metres, one to a line",
  rows: 5,
  value: polygon.map((corner) => corner.join(", ")).join("\n"),
});

function parseCorners(text) {
  return text
    .split("\n")
    .filter((line) => line.trim())
    .map((line) => {
      const corner = line
        .trim()
        .split(/\s*[,;\s]\s*/)
        .map(parseFloat);
      if (corner.length !== 2 || !corner.every(Number.isFinite))
        throw new Error(`“${line}” is no corner; write it like 4.5, 2`);
      return corner;
    });
}

async function drawZone() {
  const polygon = await pickPoints("Click each corner, then the first one again.");
  if (!polygon) return;
  const { floor } = state;
  ask({
    title: "Name the zone",
    fields: [nameField(""), cornersField(polygon)],
    run: ({ name, corners }) =>
      save(adding("zones", idFor("zone", name), { name, floor, polygon: parseCorners(corners) })),
  });
}

function editZone(zone) {
  ask({
    title: label(zone),
    fields: [
      nameField(label(zone)),
      floorField(floorOf(zone)),
      zone.polygon && cornersField(zone.polygon),
    ],
    async run({ name, floor, corners }) {
      await save(changing(zone, { name, floor, polygon: corners && parseCorners(corners) }));
      reveal("zone", zone.id);
    },
  });
}

async function outlineZone(zone) {
  const polygon = await pickPoints(`Click each corner of ${label(zone)}, then the first again.`);
  if (polygon) save(changing(zone, { polygon })).catch(complain);
}

function removeZone(zone) {
  const inside = state.site.anchors.filter((anchor) => anchor.zone === zone.id);
  const freed = inside.map((anchor) =>
    changing(anchor, { zone: null, position: anchor.position ?? "unknown" }),
  );
  const text = inside.some((anchor) => !anchor.position)
    ? "Its anchors will need another room."
    : "";
  confirmRemoval(zone, text, ...freed);
}

export function zoneActions(id) {
  const zone = find("zone", id);
  return [
    { label: "Change", run: () => editZone(zone) },
    zone.polygon
      ? { label: "Reshape", run: () => focusHandle(zone), style: "keys" }
      : { label: "Draw it", run: () => outlineZone(zone) },
    { label: "Delete", run: () => removeZone(zone), style: "danger" },
  ];
}

export const zoneTab = {
  label: "Zones",
  hint: () =>
    "Draw a zone for each room. Choose one to drag its corners: the dots between them add a corner, and a double click removes one.",
  actions: () => [
    { label: "Draw a zone", run: drawZone, style: "primary" },
    { label: "Add a room with no outline", run: addRoom },
  ],
  items: () => matching(state.site.zones),
  row: (zone) => ({
    ...zoneRow(zone),
    detail: joined(zone.polygon && `${zone.area.toFixed(1)} m²`, floorLabel(zone)),
  }),
};
