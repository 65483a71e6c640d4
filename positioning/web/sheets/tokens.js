// Access tokens.

import { request } from "../api.js";
import { changingToken } from "../connection.js";
import { ask, showSecret } from "../dialog.js";
import { nameField } from "../edit/saving.js";
import { clock, joined, wordsOf } from "../format.js";
import { card } from "./cards.js";

const ROLES = [
  ["reader", "Reader: sees everything"],
  ["admin", "Admin: changes everything"],
  ["agent", "Agent: sends readings"],
];

async function createToken(isFirst, reload) {
  let made;
  await ask({
    title: isFirst ? "Make the first token" : "Make a token",
    text:
      isFirst &&
      "It is an admin's, and this page signs in with it. From then on every agent and program needs a token of its own.",
    fields: [
      nameField(""),
      !isFirst && { name: "role", label: "Role", options: ROLES },
      {
        name: "anchors",
        label: "The anchors that it may report as (with commas between)",
        shownIf: ({ role }) => role === "agent",
      },
    ],
    submit: "Make it",
    async run({ name, role = "admin", anchors }) {
      const body = { name, role, anchors: role === "agent" ? wordsOf(anchors) : [] };
      const create = async () => (await request("POST", "v1/tokens", { body })).secret;
      made = { name, secret: await (isFirst ? changingToken(create) : create()) };
    },
  });
  if (!made) return;
  reload();
  const text = "Keep it somewhere safe. It cannot be shown again.";
  showSecret({ title: `The token ${made.name}`, text, label: "Token", secret: made.secret });
}

function revoke({ name }, reload) {
  ask({
    title: `Revoke ${name}?`,
    text: "Whoever uses it is cut off within a second.",
    submit: "Revoke",
    run: () => request("DELETE", `v1/tokens/${encodeURIComponent(name)}`).then(reload),
  });
}

export function tokensCard(tokens, reload) {
  const rows = tokens
    .filter((token) => token.revoked_at === null)
    .map((token) => ({
      key: token.name,
      title: token.name,
      detail: joined(
        token.role,
        [...token.anchors, ...token.devices].join(", "),
        `made ${clock(token.created_at)}`,
      ),
      actions: [{ label: "Revoke", run: () => revoke(token, reload), style: "danger" }],
    }));
  const text =
    !tokens.length && "There are none, so whoever can reach this server may do anything.";
  const add = { label: "Make a token", run: () => createToken(!tokens.length, reload) };
  return card("Tokens", text, [add], { rows });
}
