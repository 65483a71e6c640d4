// The page's screens. The address keeps the one shown, so a phone that reloads the page returns to it.

import { mayEdit } from "./connection.js";
import { $ } from "./dom.js";
import { setEditing } from "./edit/mode.js";
import { state, update, watch } from "./state.js";
import { goLive } from "./timeline.js";

const buttons = [...$("modes").children];

export async function setMode(mode) {
  if (mode === "survey" && !(await mayEdit())) return;
  if (state.editing) setEditing(false);
  if (mode !== "map") goLive();
  history.replaceState(null, "", mode === "map" ? location.pathname + location.search : `#${mode}`);
  document.body.dataset.mode = mode;
  for (const button of buttons) button.ariaCurrent = String(button.dataset.mode === mode);
  for (const sheet of document.querySelectorAll(".sheet")) sheet.hidden = sheet.id !== mode;
  update({ mode, selected: null });
}

export function startModes() {
  let begun = false;
  for (const button of buttons) button.onclick = () => setMode(button.dataset.mode);
  watch(["status"], () => {
    if (begun) return;
    begun = true;
    for (const button of buttons) button.disabled = false;
    const asked = buttons.find((button) => location.hash === `#${button.dataset.mode}`);
    asked?.click();
  });
}
