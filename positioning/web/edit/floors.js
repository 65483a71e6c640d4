// Floors, their plans, and the bounds.

import { withQuery } from "../api.js";
import { ask, complain, numberField } from "../dialog.js";
import { element } from "../dom.js";
import { joined, metres, toCentimetre } from "../format.js";
import { boxOf, distance } from "../geometry.js";
import { matching } from "../panel/lists.js";
import { currentFloor, label, onFloor, outline } from "../site.js";
import { state, update } from "../state.js";
import { pickPoints } from "./picker.js";
import {
  adding,
  changing,
  confirmRemoval,
  idFor,
  nameField,
  removing,
  save,
  submit,
} from "./saving.js";

const STOREY_M = 3;
const UNSCALED_WIDTH_M = 15;

const marks = () => [...onFloor("anchors"), ...onFloor("survey_spots")];
const elevationField = (value) =>
  numberField("elevation", "Height of its ground (m)", value, { className: "wide" });

/** The edit that makes the bounds take in a floor at this elevation, if one is needed. */
function boundsReaching(elevation) {
  const { min, max } = state.site.bounds ?? {};
  if (!min || state.site.bounds_follow_rooms || (elevation >= min[2] && elevation < max[2]))
    return [];
  const fields = {
    min: min.with(2, Math.min(min[2], elevation)),
    max: max.with(2, Math.max(max[2], elevation + STOREY_M)),
  };
  return [{ section: "bounds", fields }];
}

const alongField = () =>
  marks().length + onFloor("zones").length > 0 && {
    name: "along",
    label: "Anchors, zones and spots keep their places on the plan",
    type: "checkbox",
    checked: true,
  };

/** The edits that keep all that is on a floor in its place, as it rises or its `plan` changes. */
function carriedAlong(floor, plan, rise = 0) {
  const old = floor.plan;
  const moves = plan && (plan.width_m !== old.width_m || distance(plan.origin, old.origin) > 0);
  const flat = (at, axis) =>
    moves
      ? toCentimetre(plan.origin[axis] + ((at - old.origin[axis]) * plan.width_m) / old.width_m)
      : at;
  const moved = (point) =>
    point.map((at, axis) => (axis < 2 ? flat(at, axis) : rise ? toCentimetre(at + rise) : at));
  const lifted = marks().map((item) => changing(item, { position: moved(item.position) }));
  if (!moves) return rise ? lifted : [];
  const { bounds, floors, bounds_follow_rooms: follow } = state.site;
  const walkable = floor.walkable.map((polygon) => polygon.map(moved));
  return [
    ...lifted,
    ...onFloor("zones").map((zone) => changing(zone, { polygon: zone.polygon.map(moved) })),
    walkable.length && changing(floor, { walkable }),
    !follow &&
      floors.length === 1 && {
        section: "bounds",
        fields: { min: moved(bounds.min), max: moved(bounds.max) },
      },
  ].filter(Boolean);
}

function addFloor() {
  const { floors, zones } = state.site;
  ask({
    title: "Add a floor",
    fields: [
      nameField(floors.length ? "" : "Ground floor"),
      elevationField(floors.length ? floors.at(-1).elevation + STOREY_M : 0),
    ],
    async run({ name, elevation }) {
      const id = idFor("floor", name);
      // With two floors, each zone must say which is its own.
      const homeless = floors.length ? zones.filter((zone) => !zone.floor) : [];
      const homes = homeless.map((zone) => changing(zone, { floor: floors[0].id }));
      await save(
        adding("floors", id, { name, elevation }),
        ...homes,
        ...(floors.length ? boundsReaching(elevation) : []),
      );
      update({ floor: id });
    },
  });
}

function editFloor() {
  const floor = currentFloor();
  const { plan } = floor;
  ask({
    title: label(floor),
    fields: [
      nameField(label(floor)),
      elevationField(floor.elevation),
      plan && numberField("width_m", "Plan's width (m)", plan.width_m),
      plan && numberField("x", "Plan's left edge (m)", plan.origin[0]),
      plan && numberField("y", "Plan's lower edge (m)", plan.origin[1]),
      plan && alongField(),
      plan && { name: "bare", label: "Remove the plan", type: "checkbox" },
    ],
    run({ name, elevation, width_m, x, y, along, bare }) {
      const rise = elevation - floor.elevation;
      const fields = { name, elevation, plan: plan && !bare ? { width_m, origin: [x, y] } : null };
      return save(
        changing(floor, fields),
        ...(rise ? boundsReaching(elevation) : []),
        ...carriedAlong(floor, along && fields.plan, rise),
      );
    },
  });
}

function removeFloor() {
  if (state.site.floors.length === 1) {
    const kept = state.site.zones.map((zone) => changing(zone, { floor: null }));
    return confirmRemoval(
      currentFloor(),
      "Its plan goes with it. Anchors and zones stay.",
      ...kept,
    );
  }
  confirmRemoval(
    currentFloor(),
    "Its plan, zones and survey spots go with it. Its anchors will have to be placed again.",
    ...[...onFloor("zones"), ...onFloor("survey_spots")].map(removing),
    ...onFloor("anchors").map((anchor) => changing(anchor, { position: "unknown" })),
  );
}

function choosePlan() {
  const input = element("input", { type: "file", accept: "image/png,image/jpeg,image/webp" });
  input.onchange = () => uploadPlan(input.files[0]).catch(complain);
  input.click();
}

async function uploadPlan(file) {
  const width_m = currentFloor()?.plan?.width_m ?? UNSCALED_WIDTH_M;
  await submit(
    "PUT",
    withQuery("page/plan", { floor: state.floor ?? "ground", name: file.name, width_m }),
    file,
  );
  await scalePlan();
}

async function scalePlan() {
  const ends = await pickPoints(
    "Set the scale: click both ends of a wall whose length you know.",
    2,
  );
  if (!ends) return;
  const floor = currentFloor();
  ask({
    title: "How long is that?",
    fields: [
      numberField("length", "Length (m)", toCentimetre(distance(...ends)), { min: 0.01 }),
      alongField(),
    ],
    run({ length, along }) {
      const factor = length / distance(...ends);
      const { origin, width_m } = floor.plan;
      const plan = { origin, width_m: toCentimetre(width_m * factor) };
      return save(changing(floor, { plan }), ...carriedAlong(floor, along && plan));
    },
  });
}

function suggestedBounds() {
  const { floors, anchors } = state.site;
  const points = (floors.length ? floors.map(({ id }) => id) : [null]).flatMap(outline);
  const [low, high] = boxOf(
    points.length
      ? points
      : [
          [0, 0],
          [10, 10],
        ],
  );
  const top = Math.max(
    (floors.at(-1)?.elevation ?? 0) + STOREY_M,
    ...anchors.map(({ position }) => position?.[2] ?? -Infinity),
  );
  return {
    min: [...low, floors[0]?.elevation ?? 0].map(toCentimetre),
    max: [...high, top].map(toCentimetre),
  };
}

function editBounds() {
  const bounds = state.site.bounds ?? suggestedBounds();
  const corner = (end, word) =>
    [..."xyz"].map((axis, i) => numberField(end + axis, `${word} ${axis} (m)`, bounds[end][i]));
  ask({
    title: "Bounds",
    text: `Positions stay within this box, which makes them more exact near the outer walls.${state.site.bounds_follow_rooms ? " It follows the rooms as you draw them, unless you change it here." : ""}`,
    fields: [
      ...corner("min", "From"),
      ...corner("max", "To"),
      !state.site.bounds_follow_rooms && {
        name: "none",
        label: "Let it follow the rooms again",
        type: "checkbox",
      },
    ],
    run(values) {
      const [min, max] = ["min", "max"].map((end) => [..."xyz"].map((axis) => values[end + axis]));
      return save({ section: "bounds", fields: values.none ? null : { min, max } });
    },
  });
}

export const planTab = {
  label: "Plan",
  hint: () =>
    currentFloor()?.plan
      ? "Check that the scale is right, then go on to Anchors."
      : "Upload a plan as PNG, JPEG or WebP, and set its scale. With no plan, go on to Anchors and use the grid.",
  actions() {
    const floor = currentFloor();
    return [
      {
        label: floor?.plan ? "Replace the plan" : "Upload a plan",
        run: choosePlan,
        style: floor?.plan ? "" : "primary",
      },
      floor?.plan && { label: "Set the scale", run: scalePlan },
      { label: "Add a floor", run: addFloor },
      { label: "Bounds", run: editBounds },
      floor && { label: "Edit this floor", run: editFloor },
      floor && { label: "Delete this floor", run: removeFloor, style: "danger" },
    ];
  },
  items: () => matching(state.site.floors).reverse(),
  row: (floor) => ({
    key: `floor ${floor.id}`,
    shape: "zone",
    title: label(floor),
    detail: joined(
      `at ${metres(floor.elevation)}`,
      floor.plan ? `plan ${metres(floor.plan.width_m)} wide` : "no plan",
    ),
    current: floor.id === state.floor,
    run: () => update({ floor: floor.id }),
  }),
};
