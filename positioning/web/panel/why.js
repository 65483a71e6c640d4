// Why a tag is where it is shown: what each anchor hears of it, and the likeliest rooms.

import { request } from "../api.js";
import { $, element, setText, syncChildren } from "../dom.js";
import { ago, count, percent } from "../format.js";
import { isTracked, labelOf } from "../site.js";
import { state, update, watch } from "../state.js";

const FAINTEST_DBM = -100;
const LOUDEST_DBM = -45;

function wanted() {
  if (state.mode === "survey") return state.carried;
  return state.selected?.kind === "tag" && state.moment === null ? state.selected.id : null;
}

/** `rows` are {key, name, share, cells, faint}. One with no `share` is a note. */
function showBars(table, rows) {
  const make = ({ cells }) =>
    cells
      ? element(
          "tr",
          {},
          element("th"),
          element("td", { className: "bar" }, element("i")),
          ...cells.map(() => element("td")),
        )
      : element("tr", {}, element("td", { colSpan: 5, className: "note" }));
  syncChildren(table, rows, make, (row, { name, share, cells, faint }) => {
    const [head, bar, ...rest] = row.children;
    setText(head, name);
    if (!cells) return;
    row.className = faint ? "faint" : "";
    bar.firstChild.style.width = `${100 * Math.min(Math.max(share, 0.03), 1)}%`;
    rest.forEach((cell, i) => setText(cell, cells[i]));
  });
}

export function showSignals(table) {
  const signals = state.explanation?.signals ?? [];
  const rows = signals.map((signal) => ({
    key: `anchor ${signal.anchor}`,
    name: labelOf("anchor", signal.anchor),
    share: (signal.rssi_dbm - FAINTEST_DBM) / (LOUDEST_DBM - FAINTEST_DBM),
    cells: [
      `${Math.round(signal.rssi_dbm)} dBm`.replace("-", "−"),
      `${signal.readings_per_s.toFixed(1)}/s`,
      ago(signal.age_s),
    ],
    faint: signal.age_s > state.site.stale_after_s,
  }));
  const others = state.site.anchors.filter(isTracked).length - signals.length;
  const name = signals.length ? `Not by ${count(others, "other anchor")}.` : "No anchor.";
  showBars(table, others > 0 && state.explanation ? [...rows, { key: "others", name }] : rows);
}

function render() {
  $("why").hidden = !state.explanation || state.mode === "survey";
  if ($("why").hidden) return;
  const rows = state.explanation.zones.map(({ zone, probability }) => ({
    key: `zone ${zone}`,
    name: zone === null ? "No zone" : labelOf("zone", zone),
    share: probability,
    cells: [percent(probability)],
  }));
  $("likely-zones").previousElementSibling.hidden = !rows.length;
  showBars($("likely-zones"), rows);
  showSignals($("signals"));
}

let asking = false;
let shown = null;

async function load() {
  const id = wanted();
  if (id !== shown && state.explanation) update({ explanation: null });
  if (asking || !id) return;
  asking = true;
  const explanation = await request("GET", `v1/explanations/${encodeURIComponent(id)}`).catch(
    () => null,
  );
  asking = false;
  shown = id;
  if (id === wanted()) update({ explanation });
  else load();
}

export function startWhy() {
  watch(["status", "selected", "carried", "mode", "moment"], load);
  watch(["explanation"], render);
}
