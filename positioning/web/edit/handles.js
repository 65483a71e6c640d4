// What is moved by dragging or by arrow keys: anchors, spots and the selected zone's corners.

import { complain, toast } from "../dialog.js";
import { toCentimetre } from "../format.js";
import { edges, midpoint } from "../geometry.js";
import { bringIntoView, map, toLatLng, toPoint } from "../map/view.js";
import { keyOf, label, onFloor, shapeOf } from "../site.js";
import { isSelected, state, update, watch } from "../state.js";
import { nudged, snapped } from "./picker.js";
import { changing, save } from "./saving.js";

const SIZE_PX = 36;
// A run of key presses is saved as one edit.
const SETTLE_MS = 400;

const markers = new Map();
const timers = new Map();
let dragged = null;

function setDraft(item, shape) {
  if (shape) state.drafts.set(keyOf(item), shape);
  else state.drafts.delete(keyOf(item));
  update({ drafts: state.drafts });
}

async function commit(item) {
  const field = item.polygon ? "polygon" : "position";
  const shape = state.drafts.get(keyOf(item));
  if (!shape) return;
  try {
    await save(changing(item, { [field]: shape }));
    toast(`${item.polygon ? "Reshaped" : "Moved"} ${label(item)}`);
  } catch (error) {
    complain(error);
  }
  if (state.drafts.get(keyOf(item)) === shape) setDraft(item, null);
}

function commitSoon(item) {
  clearTimeout(timers.get(keyOf(item)));
  timers.set(
    keyOf(item),
    setTimeout(() => commit(item), SETTLE_MS),
  );
}

/** A handle's `moved(point)` gives its item's new shape. */
function pointHandle(item) {
  const at = shapeOf(item);
  const title = `${item.kind === "anchor" ? "Anchor" : "Spot"} ${label(item)}`;
  return { key: keyOf(item), item, at, title, moved: (point) => [...point, at[2]] };
}

function zoneHandles(item) {
  const polygon = shapeOf(item);
  return edges(polygon).flatMap((edge, i) => [
    {
      key: `${keyOf(item)} corner ${i}`,
      item,
      at: polygon[i],
      style: "corner",
      title: `Corner ${i + 1} of ${label(item)}`,
      others: polygon.toSpliced(i, 1),
      moved: (point) => polygon.with(i, point),
    },
    {
      key: `${keyOf(item)} middle ${i}`,
      item,
      at: midpoint(...edge),
      style: "middle",
      title: `Add a corner after ${i + 1}`,
      moved: (point) => polygon.toSpliced(i + 1, 0, point),
      corner: `${keyOf(item)} corner ${i + 1}`,
    },
  ]);
}

function press({ item, at, moved, corner }) {
  if (!corner) return update({ selected: { kind: item.kind, id: item.id } });
  setDraft(item, moved(at.map(toCentimetre)));
  commitSoon(item);
  markers.get(corner).getElement().focus();
}

function removeCorner({ item, others }) {
  if (!others) return;
  if (others.length < 3) return toast("A zone needs three corners", { error: true });
  setDraft(item, others);
  commitSoon(item);
}

function onKey(handle, event) {
  const to = nudged(handle.at, event);
  if (to && !handle.corner) {
    setDraft(handle.item, handle.moved(to));
    commitSoon(handle.item);
    bringIntoView(to);
  } else if (event.key === "Enter" || event.key === " ") press(handle);
  else if (event.key === "Delete" || event.key === "Backspace") removeCorner(handle);
  else return;
  L.DomEvent.stop(event);
}

function makeMarker({ at, style = "" }) {
  const icon = L.divIcon({ className: `handle ${style}`, iconSize: [SIZE_PX, SIZE_PX] });
  const marker = L.marker(toLatLng(at), {
    icon,
    draggable: true,
    zIndexOffset: style === "corner" ? 1000 : 0,
  }).addTo(map);
  marker.on("dragstart", () => (dragged = marker));
  marker.on("drag", () => {
    const { item, moved, others } = marker.handle;
    const point = toPoint(marker.getLatLng());
    setDraft(
      item,
      moved(
        item.polygon ? snapped(point, others ?? item.polygon, item.id) : point.map(toCentimetre),
      ),
    );
  });
  marker.on("dragend", () => {
    dragged = null;
    commit(marker.handle.item);
    render();
  });
  marker.on("click", () => press(marker.handle));
  marker.on("dblclick", () => removeCorner(marker.handle));
  marker.getElement().addEventListener("keydown", (event) => onKey(marker.handle, event));
  return marker;
}

function render() {
  if (dragged || !state.site) return; // a drag works on the shape that it began with
  const zones = onFloor("zones").filter((zone) => isSelected("zone", zone.id));
  const points = [...onFloor("anchors"), ...onFloor("survey_spots")];
  const handles = state.editing ? [...zones.flatMap(zoneHandles), ...points.map(pointHandle)] : [];
  const keys = new Set(handles.map((handle) => handle.key));
  for (const [key, marker] of markers) {
    if (keys.has(key)) continue;
    markers.delete(key);
    marker.remove();
  }
  for (const handle of handles) {
    if (!markers.has(handle.key)) markers.set(handle.key, makeMarker(handle));
    const marker = Object.assign(markers.get(handle.key), { handle }).setLatLng(
      toLatLng(handle.at),
    );
    marker.getElement().ariaLabel = marker.getElement().title = handle.title;
  }
}

/** Gives the keyboard to an item's first handle. */
export function focusHandle(item) {
  (markers.get(keyOf(item)) ?? markers.get(`${keyOf(item)} corner 0`))?.getElement().focus();
  toast(
    `Drag, or use the arrow keys (Shift: further).${item.polygon ? " Tab goes to the next corner, and Delete removes one." : ""}`,
  );
}

export function startHandles() {
  watch(["site", "floor", "editing", "selected", "drafts"], render);
}
