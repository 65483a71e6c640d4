// The settings' screen.

import { hasToken, request } from "../api.js";
import { mayEdit, signOut } from "../connection.js";
import { ask, complain, numberField } from "../dialog.js";
import { $, element } from "../dom.js";
import { eraseDevice } from "../edit/erasing.js";
import { forgetStrangers, storesStrangers } from "../edit/strangers.js";
import { exactDuration } from "../format.js";
import { state, watch } from "../state.js";
import { card, showCards } from "./cards.js";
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

const cards = element("div", { className: "cards" });
let secrets = null; // the webhooks and tokens, which only an admin gets
let asked = 0;
let askedAsAdmin; // undefined when they are to be asked for again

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
  return card("Tracking", null, [secrets && { label: "Change", run: editSettings }], {
    body: element("dl", {}, ...facts),
  });
}

const privacyCard = () =>
  card("Privacy", "Erasing a device removes all that is stored of it.", [
    { label: "Erase a device", run: () => eraseDevice(), style: "danger" },
    storesStrangers() && { label: "Track only named devices", run: forgetStrangers },
  ]);

const accountCard = (isAdmin) =>
  card(
    isAdmin ? "Signed in as an admin" : "Signed in as a reader",
    !isAdmin && "Changing anything needs an admin's token.",
    [
      !isAdmin && { label: "Sign in as an admin", run: mayEdit, style: "primary" },
      { label: "Sign out", run: signOut },
    ],
  );

function render() {
  if (state.mode !== "settings") return;
  showCards(cards, [
    rulesCard(secrets?.webhooks),
    secrets && webhooksCard(secrets.webhooks, load),
    trackingCard(),
    secrets && tokensCard(secrets.tokens, load),
    secrets && privacyCard(),
    hasToken() && accountCard(state.status.may_edit),
  ]);
}

/** An answer that a later request has overtaken is dropped. */
async function load() {
  if (state.mode !== "settings") return;
  const own = ++asked;
  askedAsAdmin = state.status.may_edit;
  try {
    const found =
      askedAsAdmin &&
      (await Promise.all(["v1/webhooks", "v1/tokens"].map((path) => request("GET", path))));
    if (own === asked) secrets = found ? Object.assign(...found) : null;
  } catch (error) {
    if (error.isPassing) askedAsAdmin = undefined;
    complain(error);
  }
  render();
}

export function startSettings() {
  $("settings").append(cards);
  watch(["mode"], load);
  watch(["site"], render);
  watch(["status"], () => askedAsAdmin !== state.status.may_edit && load());
}
