// Edit mode. Its tabs stand in the order in which a site is set up.

import { mayEdit } from "../connection.js";
import { $, setText } from "../dom.js";
import { setMode } from "../modes.js";
import { state, update, watch } from "../state.js";
import { goLive } from "../timeline.js";
import { deviceTab, nameDevice, startPassersby } from "./devices.js";
import { eraseDevice } from "./erasing.js";
import { planTab } from "./floors.js";
import { startHandles } from "./handles.js";
import { anchorTab, markActions, spotTab } from "./marks.js";
import { cancelPicking, startPicker } from "./picker.js";
import { zoneActions, zoneTab } from "./zones.js";

export const EDIT_TABS = {
  plan: planTab,
  anchors: anchorTab,
  zones: zoneTab,
  devices: deviceTab,
  spots: spotTab,
};

export async function setEditing(editing, tab = editing ? "plan" : "tags") {
  if (editing && !(await mayEdit())) return;
  if (editing && state.mode !== "map") setMode("map");
  cancelPicking();
  goLive();
  document.body.classList.toggle("editing", editing);
  $("edit").className = editing ? "primary" : "";
  setText($("edit"), editing ? "Done" : "Edit");
  update({ editing, tab, selected: null });
  if (editing) $("tabs").querySelector(":checked").focus();
}

export function actionsFor({ kind, id }) {
  if (kind === "tag")
    return [
      { label: "Name it", run: () => nameDevice(id) },
      { label: "Erase", run: () => eraseDevice(id), style: "danger" },
    ];
  return kind === "zone" ? zoneActions(id) : markActions(kind, id);
}

export function startEditing() {
  startPicker();
  startHandles();
  startPassersby();
  watch(["status"], () => ($("edit").disabled = false));
  $("edit").onclick = () => setEditing(!state.editing);
}
