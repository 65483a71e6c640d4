// Follows the server, finds it again when it is lost, and asks for a token when it wants one.

import { hasToken, messages, request, setToken } from "./api.js";
import { ask } from "./dialog.js";
import { loadSite } from "./site.js";
import { state, update } from "./state.js";
import { liveTags, mergeTags } from "./tags.js";

// The server speaks every second. A pulled cable gives no error, only silence.
const SILENCE_MS = 8000;
const RETRY_MS = 1000;
const MOST_EVENTS = 100;

let attempt = new AbortController();
let tokenReady;

export async function stayConnected() {
  // A browser has six connections for a server, so tabs in the background give theirs up.
  document.addEventListener("visibilitychange", () => document.hidden && attempt.abort("asked"));
  for (;;) {
    while (document.hidden)
      await new Promise((shown) =>
        document.addEventListener("visibilitychange", shown, { once: true }),
      );
    await tokenReady;
    attempt = new AbortController();
    const error = await follow(attempt).catch((error) => error);
    if (attempt.signal.reason === "asked") continue;
    if (error?.status === 401 && state.site) {
      signOut(); // what the old token could see must not stay on the screen
      return;
    }
    if (error?.status === 401 || (error?.status === 403 && hasToken())) {
      setToken(null);
      update({ connection: "locked" });
      await askForToken("reader");
    } else {
      update({ connection: "lost" });
      await new Promise((later) => setTimeout(later, RETRY_MS * (1 + Math.random())));
    }
    attempt.abort();
  }
}

export function signOut() {
  setToken(null);
  location.reload();
}

export const mayEdit = async () => state.status.may_edit || askForToken("admin");

/** Goes on with the token that `create` resolves to. Making a server's first cuts this page off. */
export function changingToken(create) {
  const made = create().then((token) => (setToken(token), token));
  tokenReady = made.catch(() => {});
  attempt.abort("asked");
  return made;
}

/** Resolves to whether a token of that role was given. A reader's cannot be declined. */
async function askForToken(role) {
  const admin = role === "admin";
  const given = await ask({
    title: admin ? "This needs an admin's token" : "This server needs a token",
    text: "Whoever runs the server can make one, in the server's folder or with its --db:",
    code: `positioning token create NAME --role ${role}`,
    fields: [
      {
        name: "token",
        label: "Token",
        type: "password",
        pattern: String.raw`\s*[!-~]+\s*`,
        autocomplete: "current-password",
      },
      { name: "remember", label: "Remember it in this browser", type: "checkbox" },
    ],
    submit: "Sign in",
    insist: !admin,
    async run({ token, remember }) {
      await request(admin ? "POST" : "GET", admin ? "page/passersby" : "page/site", {
        secret: token,
      });
      setToken(token, remember);
    },
  });
  if (given) attempt.abort("asked");
  return given;
}

async function follow(controller) {
  let silence;
  const listen = () => {
    clearTimeout(silence);
    silence = setTimeout(() => controller.abort(), SILENCE_MS);
  };
  let first = true;
  try {
    listen();
    for await (const { status, everyone, moved, news } of messages(
      "page/live",
      controller.signal,
    )) {
      listen();
      if (status) await takeStatus(status, first);
      if (everyone ?? moved) takeTags(everyone ?? moved, Boolean(everyone));
      if (news) takeNews(news);
      first = false;
    }
  } finally {
    clearTimeout(silence);
  }
}

async function takeStatus(status, first) {
  const clockOffset = status.time - Date.now() / 1000;
  // After a break, the same revision may be that of another database.
  if (first || status.revision !== state.site.revision) await loadSite();
  const health = new Map(status.anchors.map((anchor) => [anchor.id, anchor]));
  update({ connection: "live", status, health, clockOffset });
}

function takeTags(columns, whole) {
  mergeTags(liveTags, columns, whole);
  if (state.moment === null) update({ tags: liveTags });
}

function takeNews({ events, afresh, span, alerts }) {
  if (alerts) update({ alerts });
  update({
    span,
    events: [...events.reverse(), ...(afresh ? [] : state.events)].slice(0, MOST_EVENTS),
  });
}
