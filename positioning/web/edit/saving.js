// Sends edits to the server. Each is checked there, and takes effect at once or not at all.

import { request, withQuery } from "../api.js";
import { ask } from "../dialog.js";
import { count } from "../format.js";
import { find, label, loadSite } from "../site.js";
import { state, update } from "../state.js";
import { remember } from "../undo.js";

let queue = Promise.resolve();

/** One after another, so that a later edit is never overtaken by an earlier one. */
export function submit(method, path, body) {
  const { mode } = state;
  const done = queue.then(async () => {
    const before = state.site.revision;
    const answer = await request(method, path, { body });
    await loadSite();
    const revision = answer?.revision ?? state.site.revision;
    if (revision > before) remember(undoing(revision), mode);
    return answer;
  });
  queue = done.catch(() => {});
  return done;
}

/** What others have changed since stays. */
const undoing = (revision) => async () => {
  await queue;
  const undone = await request("POST", withQuery("page/undo", { revision }));
  await loadSite();
  return undoing(undone.revision);
};

export const save = (...edits) => submit("POST", "page/edits", { edits });
export const adding = (section, id, fields) => ({ section, id, fields, new: true });
export const changing = ({ section, id }, fields) => ({ section, id, fields });
export const removing = ({ section, id }) => ({ section, id });

/** An id made from a name, which no other item of that kind has. */
export function idFor(kind, name, taken = []) {
  const stem =
    name
      .toLowerCase()
      .match(/[\p{L}\p{M}\p{N}]+/gu)
      ?.join("-")
      .slice(0, 100) ?? kind;
  let id = stem;
  for (let n = 2; find(kind, id) || taken.includes(id); n++) id = `${stem}-${n}`;
  return id;
}

export const nameField = (value, more) => ({
  name: "name",
  label: "Name",
  maxLength: 128,
  value: value ?? "",
  ...more,
});

export function floorField(value) {
  const options = state.site.floors.map((floor) => [floor.id, label(floor)]);
  return options.length > 1 && { name: "floor", label: "Floor", options, value };
}

export async function confirmRemoval(item, text, ...others) {
  const run = () => save(removing(item), ...others);
  const rules = state.site.rules.filter((rule) => rule[item.kind] === item.id).length;
  if (rules) text = `${text ?? ""} ${count(rules, "rule")} about it will go too.`;
  if (await ask({ title: `Delete ${label(item)}?`, text, submit: "Delete", run }))
    update({ selected: null });
}
