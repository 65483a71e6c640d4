// The quick way to set a site up: each anchor is given a room, and nothing is measured.

import { mayEdit } from "../connection.js";
import { ask, toast } from "../dialog.js";
import { sentence } from "../format.js";
import { find, isTracked, label, labelOf } from "../site.js";
import { state } from "../state.js";
import { setEditing } from "./mode.js";
import { adding, changing, floorField, idFor, nameField, save } from "./saving.js";

const MOST_AT_ONCE = 50;

/** The ids of the anchors that report or are listed, and have neither a room nor a place. */
export function roomless() {
  const ids = new Set([...state.site.anchors.map(({ id }) => id), ...state.health.keys()]);
  return [...ids].filter((id) => !isTracked(find("anchor", id) ?? {}));
}

export async function startWithRooms() {
  if (!(await mayEdit())) return;
  if (!roomless().length) return setEditing(true, "anchors");
  if (await chooseRooms(roomless())) {
    toast("Tags now show in their rooms.", {
      label: "Name them",
      run: () => setEditing(true, "devices"),
    });
  }
}

/** Anchors are often named for their rooms, but an address makes no name. */
const guess = (id) => (/\d.*\d.*\d|:/.test(id) ? "" : sentence(id.replaceAll(/[-_]+/g, " ")));

export function chooseRooms(all) {
  const ids = all.slice(0, MOST_AT_ONCE);
  const fields = ids.map((id, i) => ({
    ...nameField(labelOf("zone", find("anchor", id)?.zone) ?? guess(id)),
    name: `room${i}`,
    label: labelOf("anchor", id),
    required: false,
    suggestions: state.site.zones.map(label),
  }));
  return ask({
    title: ids.length > 1 ? "Which room is each anchor in?" : "Which room is it in?",
    text: ids.length > 1 && "Anchors may share a room. One that you leave empty stays as it is.",
    fields,
    run(values) {
      const zones = new Map(state.site.zones.map((zone) => [label(zone).toLowerCase(), zone.id]));
      const edits = [];
      ids.forEach((id, i) => {
        const name = values[`room${i}`];
        if (!name) return;
        if (!zones.has(name.toLowerCase())) {
          const zone = idFor("zone", name, [...zones.values()]);
          zones.set(name.toLowerCase(), zone);
          edits.push(adding("zones", zone, { name, floor: state.floor }));
        }
        const [listed, zone] = [find("anchor", id), zones.get(name.toLowerCase())];
        edits.push(listed ? changing(listed, { zone }) : adding("anchors", id, { zone }));
      });
      return save(...edits);
    },
  });
}

export function addRoom() {
  return ask({
    title: "Add a room",
    text: "It has no outline. Put an anchor in it, or teach it with a survey.",
    fields: [nameField(""), floorField(state.floor)],
    run: ({ name, floor = state.floor }) =>
      save(adding("zones", idFor("zone", name), { name, floor })),
  });
}
