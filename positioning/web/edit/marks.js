// Anchors and survey spots: each is a point on a floor, at some height above it.

import { ask, complain, numberField } from "../dialog.js";
import { joined, metres, toCentimetre } from "../format.js";
import { reveal } from "../map/selection.js";
import { anchorRow, anchors, matching, selects } from "../panel/lists.js";
import { elevationOf, find, floorLabel, floorOf, isTracked, label } from "../site.js";
import { state } from "../state.js";
import { focusHandle } from "./handles.js";
import { inviteAgain, inviteNewAnchor } from "./invite.js";
import { pickPoints } from "./picker.js";
import { chooseRooms, roomless } from "./rooms.js";
import { adding, changing, confirmRemoval, floorField, nameField, save } from "./saving.js";

// The next anchor most likely hangs as high as the last.
let anchorHeight = 2;

function placeFields([x, y], height) {
  return [
    numberField("x", "x (m)", x),
    numberField("y", "y (m)", y),
    numberField("height", "Above floor (m)", height, { autofocus: true }),
  ];
}

const positionFrom = ({ x, y, height, floor = state.floor }) => [
  x,
  y,
  toCentimetre(elevationOf(floor) + height),
];

/** With no id, asks for one. */
async function placeAnchor(id) {
  const [point] = (await pickPoints(`Click where ${id ?? "the anchor"} hangs.`, 1)) ?? [];
  if (!point) return;
  ask({
    title: id ? `Place ${id}` : "Add an anchor",
    fields: [
      !id && { name: "id", label: "Id, as its agent reports it", maxLength: 128, autofocus: true },
      ...placeFields(point, anchorHeight),
    ],
    run(values) {
      anchorHeight = values.height;
      const fields = { position: positionFrom(values) };
      const listed = find("anchor", id);
      return save(listed ? changing(listed, fields) : adding("anchors", id ?? values.id, fields));
    },
  });
}

/** Goes on until the user cancels, since a survey takes many. */
async function markSpots() {
  const prompt = "Click each spot at which you will stand.";
  for (let number = 1, points; (points = await pickPoints(prompt, 1, "Stop")); number++) {
    while (find("spot", `spot-${number}`)) number++;
    const position = positionFrom({
      x: points[0][0],
      y: points[0][1],
      height: state.site.device_height,
    });
    save(adding("survey_spots", `spot-${number}`, { position })).catch(complain);
  }
}

function editMark(item) {
  const floor = floorOf(item);
  const named = item.kind === "anchor";
  ask({
    title: label(item),
    fields: [
      ...placeFields(item.position, toCentimetre(item.position[2] - elevationOf(floor))),
      floorField(floor),
      named && nameField(item.name, { required: false, placeholder: item.id }),
    ],
    async run(values) {
      await save(
        changing(item, {
          position: positionFrom(values),
          ...(named && { name: values.name || null }),
        }),
      );
      reveal(item.kind, item.id);
    },
  });
}

export function markActions(kind, id) {
  const item = find(kind, id);
  return [
    !item?.position && { label: "Place it", run: () => placeAnchor(id), style: "primary" },
    kind === "anchor" &&
      !item?.position && { label: "Choose its room", run: () => chooseRooms([id]) },
    item?.position && { label: "Change", run: () => editMark(item) },
    item?.position && { label: "Move", run: () => focusHandle(item), style: "keys" },
    item && kind === "anchor" && { label: "Invite", run: () => inviteAgain(id) },
    item && { label: "Delete", run: () => confirmRemoval(item), style: "danger" },
  ];
}

export const anchorTab = {
  label: "Anchors",
  hint: () =>
    "An anchor is listed as soon as it reports. Give it a room, or choose it to place it on the map.",
  actions: () => [
    roomless().length && {
      label: "Give them rooms",
      run: () => chooseRooms(roomless()),
      style: "primary",
    },
    { label: "Invite an anchor", run: inviteNewAnchor },
    { label: "Add an anchor by its id", run: placeAnchor },
  ],
  items: anchors,
  row: (anchor) => ({
    ...anchorRow(anchor),
    ...(!isTracked(anchor) && { aside: "Place", run: () => placeAnchor(anchor.id) }),
  }),
  note: () => state.site.warnings.map((warning) => `Note: ${warning}.`).join("\n"),
  empty:
    "No anchor has reported yet. Invite one, or on each, run:\npositioning agent --anchor ID --server HOST:50051",
};

export const spotTab = {
  label: "Spots",
  hint: () =>
    "Mark spots that you can find again, if you like. Survey shows them, and “positioning survey” leads you from one to the next.",
  actions: () => [{ label: "Mark spots", run: markSpots, style: "primary" }],
  items: () => matching(state.site.survey_spots),
  row: (spot) => ({
    ...selects("spot", spot.id),
    shape: "ring",
    title: spot.id,
    detail: joined(metres(...spot.position), floorLabel(spot)),
  }),
};
