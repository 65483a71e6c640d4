// Undo and redo. Each screen has a history of its own, which lasts until the page is closed.

import { complain, toast } from "./dialog.js";
import { $ } from "./dom.js";
import { state, watch } from "./state.js";

const histories = {};
let turn = Promise.resolve();

const own = (mode = state.mode) => (histories[mode] ??= { undo: [], redo: [] });

/** `revert` takes the change back, and resolves to a function that takes that back in turn. */
export function remember(revert, mode) {
  own(mode).undo.push(revert);
  own(mode).redo = [];
  render();
}

/** A change that cannot be taken back is dropped, unless the server was merely out of reach. */
function step(from, to, word) {
  const history = own();
  turn = turn.then(async () => {
    const revert = history[from].pop();
    if (!revert) return;
    try {
      history[to].push(await revert());
      toast(word);
    } catch (error) {
      if (error.isPassing) history[from].push(revert);
      complain(error);
    }
    render();
  });
}

export const undo = () => step("undo", "redo", "Undone");
const redo = () => step("redo", "undo", "Redone");

function render() {
  for (const id of ["undo", "redo"]) $(id).disabled = !own()[id].length;
}

function onKey(event) {
  const key = event.key?.toLowerCase();
  if (!(event.ctrlKey || event.metaKey) || !["z", "y"].includes(key)) return;
  if (event.target.closest("dialog, #search") || (state.mode === "map" && !state.editing)) return;
  event.preventDefault();
  if (key === "y" || event.shiftKey) redo();
  else if (state.picking) $("picker-back").click();
  else undo();
}

export function startUndo() {
  $("undo").onclick = undo;
  $("redo").onclick = redo;
  document.addEventListener("keydown", onKey);
  watch(["mode"], render);
}
