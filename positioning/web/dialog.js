// Forms in a modal dialog, and short messages above the map.

import { $, element } from "./dom.js";
import { sentence } from "./format.js";

const TOAST_MS = 8000;

/**
 * Shows a form until `run(values)` succeeds or the user cancels, and resolves to which it was.
 * A field has a `label` and its input's properties: `options` make a choice, and `rows` long text.
 * It may offer `suggestions`, and be there only if `shownIf(values)`.
 */
export function ask({
  title,
  text,
  code,
  fields = [],
  submit = "Save",
  wayOut = "Cancel",
  insist = false,
  run,
}) {
  const inputs = fields.filter(Boolean).map((field) => [field, inputFor(field)]);
  const values = () =>
    Object.fromEntries(inputs.map(([field, input]) => [field.name, valueOf(input)]));
  const fault = element("p", { role: "alert" });
  const accept = element("button", { className: "primary" }, submit);
  const cancel = element("button", { type: "button", onclick: () => dialog.close() }, wayOut);
  const form = element(
    "form",
    {},
    element("h2", {}, title),
    text && element("p", {}, text),
    code && element("code", {}, code),
    ...inputs.map(([field, input]) => element("label", {}, field.label, input)),
    ...inputs.map(([field, input]) => suggest(input, field)),
    fault,
    element("div", { className: "buttons" }, accept, !insist && cancel),
  );
  const dialog = element("dialog", { ariaLabel: title }, form);
  let busy = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    try {
      await run(values());
      dialog.close("done");
    } catch (error) {
      fault.textContent = sentence(error.message);
    }
    busy = false;
  };
  form.onchange = () => {
    for (const [{ shownIf }, input] of inputs)
      if (shownIf) input.disabled = input.parentElement.hidden = !shownIf(values());
  };
  form.onchange();
  document.body.append(dialog);
  dialog.showModal();
  document.activeElement.select?.();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      if (insist && !dialog.returnValue) return dialog.showModal();
      dialog.remove();
      resolve(Boolean(dialog.returnValue));
    };
  });
}

/** Something to copy. The clipboard is open only to pages on HTTPS or on loopback. */
export function showSecret({ title, text, label, secret }) {
  const rows = Math.ceil(secret.length / 22);
  return ask({
    title,
    text,
    fields: [{ name: "secret", label, value: secret, rows: Math.min(rows, 5), readOnly: true }],
    submit: navigator.clipboard ? "Copy" : "Done",
    wayOut: "Close",
    run: () => navigator.clipboard?.writeText(secret),
  });
}

function suggest(input, { name, suggestions }) {
  if (!suggestions) return null;
  input.setAttribute("list", `suggestions-${name}`);
  const options = suggestions.map((value) => element("option", { value }));
  return element("datalist", { id: `suggestions-${name}` }, ...options);
}

export const numberField = (name, label, value, more) => ({
  name,
  label,
  value,
  type: "number",
  step: "any",
  ...more,
});

function inputFor({ options, ...properties }) {
  if (options) {
    const choices = options.map(([value, text]) => element("option", { value }, text));
    return Object.assign(element("select", {}, ...choices), properties);
  }
  const usual = {
    required: properties.type !== "checkbox",
    autocomplete: "off",
    spellcheck: false,
  };
  return element(properties.rows ? "textarea" : "input", { ...usual, ...properties });
}

function valueOf(input) {
  if (input.type === "checkbox") return input.checked;
  return input.type === "number" ? input.valueAsNumber : input.value.trim().normalize();
}

let toastTimer;

export function toast(text, { run, label = "Undo", error = false } = {}) {
  const onclick = () => ($("toast").replaceChildren(), run());
  const button = run && element("button", { onclick }, label);
  $("toast").className = error ? "error" : "";
  $("toast").replaceChildren(...[sentence(text), button].filter(Boolean));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => $("toast").replaceChildren(), TOAST_MS);
}

export const complain = (error) => toast(error.message, { error: true });
