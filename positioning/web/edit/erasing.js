// Erasing a device.

import { request } from "../api.js";
import { ask } from "../dialog.js";
import { labelOf } from "../site.js";
import { state } from "../state.js";

const MOST_SUGGESTED = 500;

/** With no id, asks for one. */
export function eraseDevice(id) {
  const known = new Set([...state.site.devices.map((device) => device.id), ...state.tags.keys()]);
  const suggestions = [...known].slice(0, MOST_SUGGESTED).map((each) => labelOf("device", each));
  return ask({
    title: id ? `Erase ${labelOf("device", id)}?` : "Erase a device",
    text: "Its positions, events, readings, alerts and rules go for good, with its name, its key and what it has recorded of the survey. This cannot be undone.",
    fields: [!id && { name: "device", label: "Its name or id", maxLength: 128, suggestions }],
    submit: "Erase",
    async run({ device = id }) {
      await request("DELETE", `v1/devices/${encodeURIComponent(device)}`);
      location.reload(); // the lists, the trails and the events all hold it
    },
  });
}
