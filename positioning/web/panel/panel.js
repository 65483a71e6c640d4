// The list beside the map. A tab is {label, rows}, and may have badge, hint, actions and note.

import { $, element, setText, syncButtons, syncChildren, syncChoices } from "../dom.js";
import { EDIT_TABS } from "../edit/mode.js";
import { state, update, watch } from "../state.js";
import { VIEW_TABS } from "./lists.js";

const MOST_ROWS = 100;

const tabs = () => (state.editing ? EDIT_TABS : VIEW_TABS);

function render() {
  if (!state.site) return;
  const tab = tabs()[state.tab];
  const choices = Object.entries(tabs()).map(([key, { label, badge }]) => ({
    key,
    label,
    badge: badge?.(),
  }));
  syncChoices($("tabs"), choices, state.tab, (key) => update({ tab: key, selected: null }));
  setText($("hint"), tab.hint?.());
  syncButtons($("actions"), tab.actions?.() ?? []);
  const items = tab.items();
  syncChildren($("list"), items.slice(0, MOST_ROWS).map(tab.row), makeRow, fillRow);
  const more = items.length - MOST_ROWS;
  const none = state.search ? "Nothing here matches the search." : tab.empty;
  setText(
    $("list-note"),
    more > 0
      ? `And ${more.toLocaleString()} more. Search to find one.`
      : items.length
        ? tab.note?.()
        : none,
  );
}

const makeRow = () =>
  element(
    "li",
    {},
    element("button", {}, ...["i", "b", "small", "span"].map((tag) => element(tag))),
  );

function fillRow(
  { firstChild: button },
  { shape, colour = "", title, detail, aside, current, wraps, run },
) {
  const [mark, ...texts] = button.children;
  mark.dataset.shape = shape;
  mark.style.color = colour;
  [title, detail, aside].forEach((text, i) => setText(texts[i], text));
  button.classList.toggle("wraps", Boolean(wraps));
  button.ariaCurrent = String(Boolean(current));
  button.onclick = () => run();
}

/** Goes to a tab that has a match, if the open one has none. */
function search() {
  update({ search: $("search").value.trim().toLowerCase() });
  if (!state.site || !state.search || tabs()[state.tab].items().length) return;
  const tab = Object.keys(tabs()).find((key) => tabs()[key].items().length);
  if (tab) update({ tab });
}

function moveThroughList(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  const stops = [$("search"), ...$("list").querySelectorAll("button")];
  stops[stops.indexOf(event.target) + step]?.focus();
  event.preventDefault();
}

export function startPanel() {
  // Not on "tags": the status and the span come each second, which is often enough for text.
  watch(
    [
      "site",
      "floor",
      "span",
      "tab",
      "selected",
      "search",
      "editing",
      "passersby",
      "path",
      "shownEvents",
    ],
    render,
  );
  $("search").oninput = search;
  $("list").onkeydown = moveThroughList;
  $("search").onkeydown = (event) => {
    if (event.key !== "Enter") return moveThroughList(event);
    event.preventDefault();
    $("list").querySelector("button")?.click();
  };
}
