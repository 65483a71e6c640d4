// What the sheets are built from. A button stays the same element when its card is redrawn: one
// that was replaced would lose the focus, and a press that had begun on it.

import { element, setText, syncButtons, syncChildren } from "../dom.js";

/**
 * `actions` are as `syncButtons` takes them, and `rows` are {key, title, detail, actions, warns}.
 * `body` is an element that holds no control.
 */
export const card = (title, text, actions, { rows = [], body } = {}) => ({
  key: title,
  text,
  actions,
  rows,
  body,
});

export function showCards(parent, cards) {
  syncChildren(parent, cards.filter(Boolean), makeCard, fillCard);
}

const makeButtons = () => element("div", { className: "buttons" });

const makeCard = ({ key }) =>
  element(
    "section",
    { className: "card", ariaLabel: key },
    element("div", { className: "head" }, element("h2", {}, key), makeButtons()),
    element("p"),
    element("ul", { className: "entries" }),
    element("div"),
  );

function fillCard({ children: [head, paragraph, list, rest] }, { text, actions, rows, body }) {
  syncButtons(head.lastChild, actions);
  setText(paragraph, text || "");
  syncChildren(list, rows, makeRow, fillRow);
  rest.replaceChildren(body || "");
  paragraph.hidden = !text;
  list.hidden = !rows.length;
  rest.hidden = !body;
}

const makeRow = () => element("li", {}, element("b"), element("small"), makeButtons());

function fillRow({ children: [bold, small, buttons] }, { title, detail, actions, warns }) {
  setText(bold, title);
  setText(small, detail);
  small.classList.toggle("warning", Boolean(warns));
  syncButtons(buttons, actions);
}
