// The addresses that rules may call.

import { request } from "../api.js";
import { ask, complain, showSecret, toast } from "../dialog.js";
import { nameField } from "../edit/saving.js";
import { card } from "./cards.js";

const pathOf = (name) => `v1/webhooks/${encodeURIComponent(name)}`;

function showItsSecret({ name, secret }) {
  const text =
    "The receiver can check each call's signature with it, by any Standard Webhooks library.";
  showSecret({ title: `The secret of ${name}`, text, label: "Secret", secret });
}

/** With no webhook, makes one. */
async function editWebhook(webhook, all, reload) {
  await ask({
    title: webhook ? webhook.name : "Add a webhook",
    fields: [
      !webhook && nameField(""),
      {
        name: "url",
        label: "Address",
        type: "url",
        value: webhook?.url ?? "",
      },
    ],
    async run({ name = webhook.name, url }) {
      if (!webhook && all.some((each) => each.name === name)) throw new Error("that name is taken");
      await request("PUT", pathOf(name), { body: { url } });
      await reload();
    },
  });
}

function test({ name }) {
  return request("POST", `${pathOf(name)}/test`).then(
    ({ fault }) =>
      toast(fault ? `The call failed: ${fault}.` : "It answered.", { error: Boolean(fault) }),
    complain,
  );
}

function remove({ name }, reload) {
  ask({
    title: `Delete ${name}?`,
    text: "Its secret goes with it, and alerts that wait for it are not sent.",
    submit: "Delete",
    run: () => request("DELETE", pathOf(name)).then(reload),
  });
}

export function webhooksCard(webhooks, reload) {
  const rows = webhooks.map((webhook) => ({
    key: webhook.name,
    title: webhook.name,
    detail: webhook.url,
    actions: [
      { label: "Test", run: () => test(webhook), waits: true },
      { label: "Secret", run: () => showItsSecret(webhook) },
      { label: "Change", run: () => editWebhook(webhook, webhooks, reload) },
      { label: "Delete", run: () => remove(webhook, reload), style: "danger" },
    ],
  }));
  const add = { label: "Add a webhook", run: () => editWebhook(null, webhooks, reload) };
  const text =
    "Each alert is posted as JSON, and tried again for a day. Only admins see the addresses.";
  return card("Webhooks", text, [add], { rows });
}
