// The rules that raise alerts.

import { ask, complain, numberField } from "../dialog.js";
import { adding, changing, idFor, removing } from "../edit/saving.js";
import { byText, exactDuration, joined, sentence } from "../format.js";
import { label, labelOf } from "../site.js";
import { state } from "../state.js";
import { card } from "./cards.js";
import { saveWithUndo } from "./saving.js";

const KINDS = {
  enters: "A tag enters a zone",
  leaves: "A tag leaves a zone",
  stays: "A tag stays too long",
  missing: "A tag goes missing",
  anchor_down: "An anchor goes down",
};

const anyTag = () => (state.site.devices.length ? "any named tag" : "any tag");
const hasZone = ({ when }) => ["enters", "leaves", "stays"].includes(when);
const hasTime = ({ when }) => !["enters", "leaves"].includes(when);
const isOfAnchors = ({ when }) => when === "anchor_down";

function inWords(rule) {
  const group = rule.group && `any of “${rule.group}”`;
  const who = rule.device ? labelOf("device", rule.device) : sentence(group || anyTag());
  const zone = labelOf("zone", rule.zone) ?? "any zone";
  const lasted = rule.for_s ? ` for over ${exactDuration(rule.for_s)}` : "";
  return {
    enters: `${who} enters ${zone}`,
    leaves: `${who} leaves ${zone}`,
    stays: `${who} stays in ${zone}${lasted}`,
    missing: `${who} is missing${lasted}`,
    anchor_down: `${rule.anchor ? `Anchor ${labelOf("anchor", rule.anchor)}` : "Any anchor"} is down${lasted}`,
  }[rule.when];
}

function fieldsOf(rule, webhooks) {
  const { devices, zones, anchors } = state.site;
  const listed = (items) => items.map((item) => [item.id, label(item)]);
  const groups = new Set(
    [...devices.flatMap((device) => device.groups), rule.group].filter(Boolean),
  );
  const subjects = [
    ["", sentence(anyTag())],
    ...[...groups].sort(byText).map((group) => [`group ${group}`, `Group: ${group}`]),
    ...listed(devices).map(([id, text]) => [`device ${id}`, text]),
  ];
  const subject = rule.device ? `device ${rule.device}` : rule.group ? `group ${rule.group}` : "";
  const names = new Set([...webhooks.map(({ name }) => name), rule.webhook].filter(Boolean));
  const choice = (name, label, any, options, shownIf) => ({
    name,
    label,
    options: [["", any], ...options],
    value: rule[name] ?? "",
    shownIf,
  });
  return [
    { name: "when", label: "When", options: Object.entries(KINDS), value: rule.when },
    {
      name: "subject",
      label: "Which tag",
      options: subjects,
      value: subject,
      shownIf: (values) => !isOfAnchors(values),
    },
    choice("zone", "Which zone", "Any zone", listed(zones), hasZone),
    choice("anchor", "Which anchor", "Any anchor", listed(anchors), isOfAnchors),
    numberField("minutes", "For longer than (minutes)", rule.for_s / 60, {
      min: 0,
      className: "wide",
      shownIf: hasTime,
    }),
    choice(
      "webhook",
      "Also call",
      "No webhook",
      [...names].map((name) => [name, name]),
    ),
  ];
}

/** With no rule, makes one. */
function editRule(rule, webhooks) {
  ask({
    title: rule ? "Change the rule" : "Add a rule",
    fields: fieldsOf(rule ?? { when: "enters", for_s: 300 }, webhooks),
    run(values) {
      const subject = (kind) =>
        !isOfAnchors(values) &&
        values.subject.startsWith(`${kind} `) &&
        values.subject.slice(kind.length + 1);
      const given = {
        when: values.when,
        device: subject("device"),
        group: subject("group"),
        zone: hasZone(values) && values.zone,
        anchor: isOfAnchors(values) && values.anchor,
        for_s: hasTime(values) && Math.round(values.minutes * 60),
        webhook: values.webhook,
      };
      if (values.when === "stays" && !given.for_s)
        throw new Error("say how many minutes are too long");
      const fields = Object.fromEntries(
        Object.entries(given).map(([key, value]) => [key, value || null]),
      );
      const id = idFor("rule", `${values.when} ${fields.zone ?? ""}`);
      return saveWithUndo(
        "The rule is in effect.",
        rule ? changing(rule, fields) : adding("rules", id, fields),
      );
    },
  });
}

/** A reader is given no `webhooks`, and cannot edit. */
export function rulesCard(webhooks) {
  const rows = state.site.rules.map((rule) => {
    const isLost = rule.webhook && webhooks?.every(({ name }) => name !== rule.webhook);
    const remove = () => saveWithUndo("The rule is deleted.", removing(rule)).catch(complain);
    return {
      key: rule.id,
      title: inWords(rule),
      detail: joined(
        rule.id,
        rule.webhook && `calls ${rule.webhook}${isLost ? ", which is no webhook" : ""}`,
      ),
      warns: isLost,
      actions: webhooks
        ? [
            { label: "Change", run: () => editRule(rule, webhooks) },
            { label: "Delete", run: remove, style: "danger" },
          ]
        : [],
    };
  });
  const add = webhooks && {
    label: "Add a rule",
    run: () => editRule(null, webhooks),
    style: "primary",
  };
  return card(
    "Rules",
    "A rule raises an alert, which shows under Alerts and may call a webhook.",
    [add],
    { rows },
  );
}
