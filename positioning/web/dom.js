// Builds elements. Text only ever becomes a text node, so no name can turn into markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

/** Leaves equal text alone, so that a selection survives and a screen reader keeps quiet. */
export function setText(target, text = "") {
  if (target.textContent !== text) target.textContent = text;
}

/** One child for each item. A child lasts as long as its item's `key`, and so keeps the focus. */
export function syncChildren(parent, items, make, update) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  const children = new Map([...parent.children].map((child) => [child.key, child]));
  const keys = new Set(items.map((item) => item.key));
  for (const [key, child] of children) if (!keys.has(key)) child.remove();
  items.forEach((item, index) => {
    const child = children.get(item.key) ?? Object.assign(make(item), { key: item.key });
    update(child, item);
    if (parent.children[index] !== child) parent.insertBefore(child, parent.children[index]);
  });
  if (focused?.isConnected && focused !== document.activeElement) focused.focus();
}

/** `actions` are {label, run, style, waits}. One that `waits` is disabled while it runs. */
export function syncButtons(parent, actions) {
  syncChildren(
    parent,
    actions.filter(Boolean).map((action) => ({ key: action.label, ...action })),
    ({ label }) => element("button", {}, label),
    (button, { run, style = "", waits = false }) => {
      button.className = style;
      button.onclick = async () => {
        button.disabled = waits;
        await run();
        button.disabled = false;
      };
    },
  );
}

/** Radio buttons. `choices` are {key, label, badge}. */
export function syncChoices(parent, choices, chosen, choose) {
  const make = ({ key }) => {
    const input = element("input", { type: "radio", name: parent.id, onchange: () => choose(key) });
    return element("label", {}, input, element("span"), element("small"));
  };
  syncChildren(parent, choices, make, ({ children: [input, text, small] }, choice) => {
    input.checked = choice.key === chosen;
    setText(text, choice.label);
    setText(small, choice.badge);
  });
}

/** `options` are [value, text]. An open list is left alone unless they have changed. */
export function syncOptions(select, options, value = select.value) {
  const listed = JSON.stringify(options);
  if (select.listed !== listed)
    select.replaceChildren(...options.map(([value, text]) => element("option", { value }, text)));
  select.listed = listed;
  const wanted = options.some((option) => option[0] === value) ? value : options[0][0];
  if (select.value !== wanted) select.value = wanted;
}
