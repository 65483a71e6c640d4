// The survey's parts. Each change waits in the browser until the server has it, since Wi-Fi may not
// reach every corner. A part carries its own times, so sending it late or twice does no harm.

import { request, stored } from "../api.js";
import { complain } from "../dialog.js";
import { state, update } from "../state.js";

const OUTBOX = "positioning-survey-outbox";

// By id: the part, or null to remove it.
const outbox = new Map(stored(() => JSON.parse(localStorage.getItem(OUTBOX))) ?? []);
let onServer = { parts: [], zones: [], gaps: [] };
let turn = Promise.resolve();

export const newId = () => crypto.getRandomValues(new Uint32Array(1))[0].toString(16);
export const partById = (id) => state.survey?.parts.find((part) => part.id === id) ?? null;

function publish() {
  stored(() => localStorage.setItem(OUTBOX, JSON.stringify([...outbox])));
  const kept = onServer.parts.filter(({ id }) => !outbox.has(id));
  const waiting = [...outbox.values()].filter(Boolean).map((part) => ({ ...part, readings: null }));
  const parts = [...kept, ...waiting].sort((a, b) => a.since - b.since);
  update({ survey: { ...onServer, parts, unsent: outbox.size } });
}

/** Replaces a part, or removes it for null. Returns the function that takes that back. */
export function setPart(id, part) {
  const before = partById(id);
  outbox.set(id, part && { ...part, id });
  publish();
  sync();
  return async () => setPart(id, before);
}

async function send(id, part) {
  const path = `v1/survey/parts/${encodeURIComponent(id)}`;
  try {
    if (!part) return await request("DELETE", path);
    const body = { ...part, id: undefined, readings: undefined };
    await request("PUT", path, { body });
  } catch (error) {
    if (error.isPassing) throw error;
    if (error.status !== 404) complain(error);
  }
}

/** Sends what waits, and fetches the survey. Resolves to whether the server was reached. */
export function sync() {
  return (turn = turn.then(async () => {
    try {
      const sending = [...outbox];
      for (const [id, part] of sending) await send(id, part);
      onServer = await request("GET", "v1/survey");
      for (const [id, part] of sending) if (outbox.get(id) === part) outbox.delete(id);
      return true;
    } catch {
      return false;
    } finally {
      publish();
    }
  }));
}

export const hasUnsent = () => outbox.size > 0;
