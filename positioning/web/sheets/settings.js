// The settings' screen.

import { hasToken, request } from "../api.js";
import { mayEdit, signOut } from "../connection.js";
import { ask, complain, numberField } from "../dialog.js";
import { $, element } from "../dom.js";
import { eraseDevice } from "../edit/erasing.js";
import { forgetStrangers, storesStrangers } from "../edit/strangers.js";
import { exactDuration } from "../format.js";
import { state, watch } from "../state.js";
import { card } from "./cards.js";
import { rulesCard } from "./rules.js";
import { saveWithUndo } from "./saving.js";
import { tokensCard } from "./tokens.js";
import { webhooksCard } from "./webhooks.js";

const yesOrNo = (flag) => (flag ? "yes" : "no");
// `from` is the value's name in the page's copy of the site, if that is not `name`.
const SETTINGS = [
  {
    name: "away_after_s",
    label: "A silent tag is away after",
    unit: "s",
    text: exactDuration,
    min: 1,
  },
  { name: "min_rssi_dbm", label: "A tag is in no zone if it is fainter than", unit: "dBm" },
  { name: "device_height", label: "Tags are carried at a height of", unit: "m" },
  {
    name: "track_unlisted",
    from: "tracks_unlisted",
    label: "Track devices that have no name",
    text: yesOrNo,
  },
  {
    name: "auto",
    from: "calibrates_itself",
    section: "calibration",
    label: "Correct an anchor that reads too high or low",
    text: yesOrNo,
  },
];

const valueOf = ({ name, from = name }) => state.site[from];

let secrets = null; // the webhooks and tokens, which only an admin gets

function editSettings() {
  const field = (setting) => {
    const { name, label, unit, min = "" } = setting;
    return unit
      ? numberField(name, `${label} (${unit})`, valueOf(setting), { className: "wide", min })
      : { name, label, type: "checkbox", checked: valueOf(setting) };
  };
  ask({
    title: "Tracking",
    fields: SETTINGS.map(field),
    run(values) {
      const changed = SETTINGS.filter((setting) => values[setting.name] !== valueOf(setting));
      const edits = changed.map(({ name, section = "tracking" }) => ({
        section,
        fields: { [name]: values[name] },
      }));
      return saveWithUndo("The settings are in effect.", ...edits);
    },
  });
}

function trackingCard() {
  const facts = SETTINGS.flatMap((setting) => {
    const { label, unit, text = (value) => `${value} ${unit}`.replace("-", "−") } = setting;
    return [element("dt", {}, label), element("dd", {}, text(valueOf(setting)))];
  });
  return card(
    "Tracking",
    null,
    [secrets && { label: "Change", run: editSettings }],
    element("dl", {}, ...facts),
  );
}

const privacyCard = () =>
  card("Privacy", "Erasing a device removes all that is stored of it.", [
    { label: "Erase a device", run: () => eraseDevice(), style: "danger" },
    storesStrangers() && { label: "Track only named devices", run: forgetStrangers },
  ]);

const accountCard = () =>
  card(
    secrets ? "Signed in as an admin" : "Signed in as a reader",
    !secrets && "Changing anything needs an admin's token.",
    [
      !secrets && { label: "Sign in as an admin", run: mayEdit, style: "primary" },
      { label: "Sign out", run: signOut },
    ],
  );

function render() {
  if (state.mode !== "settings") return;
  const cards = [
    rulesCard(secrets?.webhooks),
    secrets && webhooksCard(secrets.webhooks, load),
    trackingCard(),
    secrets && tokensCard(secrets.tokens, load),
    secrets && privacyCard(),
    hasToken() && accountCard(),
  ];
  $("settings").replaceChildren(element("div", { className: "cards" }, ...cards));
}

async function load() {
  if (state.mode !== "settings") return;
  try {
    const found =
      state.status.may_edit &&
      (await Promise.all(["v1/webhooks", "v1/tokens"].map((path) => request("GET", path))));
    secrets = found ? Object.assign(...found) : null;
  } catch (error) {
    complain(error);
  }
  render();
}

export function startSettings() {
  let wasAdmin;
  watch(["mode"], load);
  watch(["site"], render);
  watch(["status"], () => {
    if (wasAdmin !== state.status.may_edit) load();
    wasAdmin = state.status.may_edit;
  });
}
