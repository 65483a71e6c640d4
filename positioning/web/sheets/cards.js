// What the sheets are built from.

import { element } from "../dom.js";

/** `actions` are {label, run, style}. */
export function buttons(actions) {
  const made = actions
    .filter(Boolean)
    .map(({ label, run, style = "" }) =>
      element("button", { className: style, onclick: (event) => run(event.target) }, label),
    );
  return element("div", { className: "buttons" }, ...made);
}

export function card(title, text, actions, ...children) {
  const head = element("div", { className: "head" }, element("h2", {}, title), buttons(actions));
  return element(
    "section",
    { className: "card", ariaLabel: title },
    head,
    text && element("p", {}, text),
    ...children,
  );
}

/** `rows` are {title, detail, actions, warns}. */
export function entries(rows) {
  const entry = ({ title, detail, actions = [], warns }) =>
    element(
      "li",
      {},
      element("b", {}, title),
      element("small", { className: warns ? "warning" : "" }, detail),
      buttons(actions),
    );
  return rows.length > 0 && element("ul", { className: "entries" }, ...rows.map(entry));
}
