// The list of alerts, and the word that a new one has come.

import { toast } from "../dialog.js";
import { $ } from "../dom.js";
import { clock, joined } from "../format.js";
import { reveal } from "../map/selection.js";
import { setMode } from "../modes.js";
import { matchesSearch, state, update, watch } from "../state.js";

const TITLE = document.title;

const lasts = (alert) => alert.ended_at === null || alert.ended_at > (state.moment ?? Infinity);
const raised = () => state.alerts.filter((alert) => alert.time <= (state.moment ?? Infinity));

function delivery({ webhook, delivery, delivery_fault: fault }) {
  if (!fault) return delivery === "delivered" && `sent to ${webhook}`;
  return `${delivery === "failed" ? "not sent" : "still trying to send it"} to ${webhook}: ${fault}`;
}

export const alertTab = {
  label: "Alerts",
  badge: () => raised().filter(lasts).length.toLocaleString().replace(/^0$/, ""),
  actions: () => [
    !state.site.rules.length && { label: "Add a rule", run: () => setMode("settings") },
  ],
  items: () => raised().filter((alert) => matchesSearch(alert.text, alert.rule)),
  row: (alert) => ({
    key: `alert ${alert.id}`,
    shape: lasts(alert) ? "dot" : "ring",
    colour: lasts(alert) ? "var(--offline)" : "",
    title: alert.text,
    detail: joined(
      clock(alert.time),
      lasts(alert) ? "still so" : alert.ended_at > alert.time && `until ${clock(alert.ended_at)}`,
      delivery(alert),
    ),
    wraps: true,
    run: () => (alert.anchor ? reveal("anchor", alert.anchor) : reveal("tag", alert.device)),
  }),
  empty:
    "No alerts. A rule raises one when a tag enters or leaves a zone, stays too long or goes missing, or when an anchor goes down.",
};

async function show() {
  await setMode("map");
  update({ tab: "alerts" });
}

export function startAlerts() {
  let lastSeen;
  watch(["alerts"], () => {
    const newest = state.alerts.toSorted((a, b) => b.id - a.id)[0];
    const isNews = newest?.id > lastSeen && state.mode !== "survey"; // it would cover the map
    if (isNews) toast(newest.text, { error: true, label: "Show", run: show });
    lastSeen = Math.max(lastSeen ?? 0, newest?.id ?? 0);
    const lasting = state.alerts.filter((alert) => alert.ended_at === null).length;
    document.title = lasting ? `(${lasting}) ${TITLE}` : TITLE;
    $("tabs").classList.toggle("alerting", lasting > 0);
  });
}
