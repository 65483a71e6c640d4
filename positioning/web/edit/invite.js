// Invites an anchor, and shows what to paste on it.

import { ask, complain, showSecret } from "../dialog.js";
import { clock } from "../format.js";
import { submit } from "./saving.js";

async function invite(anchor) {
  return { anchor, ...(await submit("POST", "page/invitations", { anchor })) };
}

function show({ anchor, invitation, expires_at: expiresAt }) {
  showSecret({
    title: `Invitation for ${anchor}`,
    text: `On the anchor, paste it when the installer or “sudo positioning join” asks. It works once, until ${clock(expiresAt)}.`,
    label: "Invitation",
    secret: invitation,
  });
}

export const inviteAgain = (anchor) => invite(anchor).then(show, complain);

export async function inviteNewAnchor() {
  let invited;
  await ask({
    title: "Invite an anchor",
    fields: [{ name: "anchor", label: "Id, such as the name of its room", maxLength: 128 }],
    submit: "Invite",
    run: async ({ anchor }) => (invited = await invite(anchor)),
  });
  if (invited) show(invited);
}
