// Names for devices: those that are tracked, and passers-by that are only heard.

import { request } from "../api.js";
import { ask } from "../dialog.js";
import { joined, wordsOf } from "../format.js";
import { matching, sortedTags, tagRow } from "../panel/lists.js";
import { find, label, labelOf } from "../site.js";
import { matchesSearch, state, update, watch } from "../state.js";
import { nameField, removing, save, submit } from "./saving.js";
import { forgetStrangers, storesStrangers, warnOfStrangers } from "./strangers.js";

/** With no id, asks for one. */
export function nameDevice(id) {
  const listed = find("device", id);
  ask({
    title: id ? `Name ${id}` : "Add a device",
    fields: [
      !id && {
        name: "device",
        label: "Its address, beacon id, or irk: and its key",
        maxLength: 128,
      },
      nameField(listed?.name, { required: !listed }),
      {
        name: "groups",
        label: "Groups, by which rules name it (with commas between)",
        value: listed?.groups.join(", ") ?? "",
        required: false,
      },
      listed && {
        name: "unlist",
        label: "Take it off the site's list, with its key and settings",
        type: "checkbox",
      },
    ],
    run({ device = id, name, groups, unlist }) {
      groups = wordsOf(groups);
      return unlist
        ? save(removing(listed))
        : submit("POST", "page/name", { device, name: name || null, groups }).then(warnOfStrangers);
    },
  });
}

function rows() {
  const tracked = sortedTags().map((tag) => () => ({ ...tagRow(tag), id: tag.id }));
  const silent = matching(state.site.devices)
    .filter(({ id }) => !state.tags.has(id))
    .map((device) => () => ({
      id: device.id,
      shape: "ring",
      title: label(device),
      detail: "not heard yet",
    }));
  const passing = state.passersby
    .filter(
      ({ device }) => matchesSearch(device) && !find("device", device) && !state.tags.has(device),
    )
    .map(({ device, anchor, rssi_dbm }) => () => ({
      id: device,
      shape: "ring",
      title: device,
      detail: joined(`${Math.round(rssi_dbm)} dBm at ${labelOf("anchor", anchor)}`, "not tracked"),
    }));
  return [...tracked, ...silent, ...passing];
}

export const deviceTab = {
  label: "Devices",
  hint: () =>
    state.site.tracks_unlisted
      ? "Every device that is heard is tracked and stored, passers-by too. Choose one to name it; carry it about to see which is yours."
      : "Only listed devices are tracked. Hold a new one against an anchor: the strongest stranger comes first.",
  actions: () => [
    { label: "Add a device by its id", run: nameDevice },
    storesStrangers() && { label: "Track only named devices", run: forgetStrangers },
  ],
  items: rows,
  row(describe) {
    const { id, ...row } = describe();
    return {
      ...row,
      key: `device ${id}`,
      aside: find("device", id)?.name ? "Rename" : "Name",
      run: () => nameDevice(id),
    };
  },
  empty: "No device has been heard yet. Place an anchor first.",
};

/** The server notes passers-by only while somebody keeps asking. */
export function startPassersby() {
  let asking = false;
  watch(["status", "tab"], async () => {
    if (asking || !state.editing || state.tab !== "devices") return;
    asking = true;
    update({ passersby: await request("POST", "page/passersby").catch(() => []) });
    asking = false;
  });
}
