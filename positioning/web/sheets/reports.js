// The reports' screen: occupancy, dwell times and downloads, for a period, a zone and a tag.

import { request, send, withQuery } from "../api.js";
import { ask, complain } from "../dialog.js";
import { $, element, syncOptions } from "../dom.js";
import { byText, exactDuration, sentence } from "../format.js";
import { label, labelOf } from "../site.js";
import { serverTime, state, watch } from "../state.js";
import { colourFor, shortLabel } from "../tags.js";
import { tagColour } from "../theme.js";
import { card, showCards } from "./cards.js";
import { occupancyChart } from "./occupancy-chart.js";

const MOST_ROWS = 200;
const MOST_TAGS = 500;
// Without it, Excel takes a CSV file for one in the machine's own code page.
const BYTE_ORDER_MARK = "\ufeff";

const midnight = (daysAgo) => {
  const day = new Date(serverTime() * 1000);
  return new Date(day.getFullYear(), day.getMonth(), day.getDate() - daysAgo).getTime() / 1000;
};
// Each gives since and until. With no until it reaches to now, and with neither over all that is stored.
const PERIODS = {
  all: ["All that is stored", () => [null, null]],
  hour: ["The last hour", () => [Math.floor(serverTime() / 60) * 60 - 3600, null]],
  today: ["Today", () => [midnight(0), null]],
  yesterday: ["Yesterday", () => [midnight(1), midnight(0)]],
  week: ["The last 7 days", () => [midnight(6), null]],
  month: ["The last 30 days", () => [midnight(29), null]],
  days: ["Other days…", () => days],
};

let days = [null, null];
let asked = 0;
const choices = {
  period: element("select", { ariaLabel: "Period" }),
  zone: element("select", { ariaLabel: "Zone" }),
  device: element("select", { ariaLabel: "Tag" }),
};
const results = element("div", { className: "cards" });

function query() {
  const [since, until] = PERIODS[choices.period.value][1]();
  return {
    since,
    until: until ?? (since && serverTime()),
    zone: choices.zone.value || null,
    device: choices.device.value || null,
  };
}

function askForDays() {
  const day = (time) => new Date(time * 1000).toLocaleDateString("sv");
  const field = (name, label, time) => ({
    name,
    label,
    type: "date",
    min: "1970-01-02",
    value: day(time),
  });
  return ask({
    title: "Which days?",
    fields: [
      field("first", "From", days[0] ?? midnight(6)),
      field("last", "To", (days[1] ?? serverTime()) - 1),
    ],
    submit: "Show",
    run({ first, last }) {
      if (last < first) throw new Error("the last day is before the first");
      days = [`${first}T00:00`, `${last}T24:00`].map((text) => new Date(text).getTime() / 1000);
      PERIODS.chosen = [`${first} to ${last}`, () => days];
    },
  });
}

/** A link cannot send the token. */
const download = (label, path, without = {}) => ({
  label,
  waits: true,
  async run() {
    try {
      const response = await send("GET", withQuery(`v1/${path}.csv`, { ...query(), ...without }));
      const href = URL.createObjectURL(new Blob([BYTE_ORDER_MARK, await response.blob()]));
      element("a", { href, download: `${path.split("/").at(-1)}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60000);
    } catch (error) {
      complain(error);
    }
  },
});

function dwellTable(all) {
  const rows = all.toSorted((a, b) => b.seconds - a.seconds).slice(0, MOST_ROWS);
  const cells = (tag, texts) => texts.map((text) => element(tag, {}, text));
  const line = ({ device, zone, visits, seconds }) => {
    const bar = element("i");
    bar.style.width = `${(100 * seconds) / (rows[0].seconds || 1)}%`;
    bar.style.background = tagColour({ colour: colourFor(device) });
    const texts = [
      shortLabel(device),
      labelOf("zone", zone),
      visits.toLocaleString(),
      exactDuration(seconds),
    ];
    return element("tr", {}, ...cells("td", texts), element("td", { className: "bar" }, bar));
  };
  const head = element(
    "tr",
    {},
    ...cells("th", ["Tag", "Zone", "Visits", "Time"]),
    element("td", { className: "bar" }),
  );
  return element("table", { className: "dwell" }, head, ...rows.map(line));
}

function cards(dwell, occupancy) {
  const none = state.site.zones.length
    ? "No tag was in a zone in that time."
    : "The site has no zones yet. Add them under Edit.";
  const cut =
    dwell.length > MOST_ROWS &&
    `The ${MOST_ROWS} longest of ${dwell.length.toLocaleString()}. The CSV has all.`;
  const isEmpty = !dwell.length || !occupancy.length;
  return [
    card("Occupancy", isEmpty && none, [download("CSV", "reports/occupancy")], {
      body: !isEmpty && occupancyChart(occupancy),
    }),
    card("Time in each zone", dwell.length ? cut : none, [download("CSV", "reports/dwell")], {
      body: dwell.length && dwellTable(dwell),
    }),
    card(
      "More downloads",
      "Every event, and every position that the history keeps, of that period and tag.",
      [download("Events as CSV", "events"), download("History as CSV", "history", { zone: null })],
    ),
  ];
}

async function load() {
  const own = ++asked;
  results.ariaBusy = "true";
  const rows = async (name) =>
    (await request("GET", withQuery(`v1/reports/${name}`, query()))).rows;
  const shown = await Promise.all([rows("dwell"), rows("occupancy")]).then(
    (found) => cards(...found),
    (error) => [card("No report", sentence(error.message), [{ label: "Try again", run: load }])],
  );
  if (own !== asked) return;
  showCards(results, shown);
  results.ariaBusy = "false";
}

function showChoices(period) {
  syncOptions(
    choices.period,
    Object.entries(PERIODS).map(([key, [text]]) => [key, text]),
    period,
  );
  syncOptions(choices.zone, [
    ["", "All zones"],
    ...state.site.zones.map((zone) => [zone.id, label(zone)]),
  ]);
  const ids = [...new Set([...state.site.devices.map(({ id }) => id), ...state.tags.keys()])];
  const tags = ids
    .slice(0, MOST_TAGS)
    .map((id) => [id, shortLabel(id)])
    .sort((a, b) => byText(a[1], b[1]));
  syncOptions(choices.device, [["", "All tags"], ...tags]);
}

export function startReports() {
  let period = "all";
  const toolbar = element("div", { className: "toolbar" }, ...Object.values(choices));
  $("reports").append(toolbar, results);
  toolbar.onchange = async () => {
    if (choices.period.value !== "days") period = choices.period.value;
    else if (await askForDays()) period = "chosen";
    showChoices(period);
    load();
  };
  watch(["mode"], () => {
    if (state.mode !== "reports") return;
    showChoices(period);
    load();
  });
}
