// Says whether the server is there, and what to do next while the map has nothing to show.

import { $, element, setText } from "./dom.js";
import { setEditing } from "./edit/mode.js";
import { startWithRooms } from "./edit/rooms.js";
import { clock, count } from "./format.js";
import { isTracked } from "./site.js";
import { state, watch } from "./state.js";

const CONNECTIONS = {
  connecting: "Connecting",
  live: "Connected",
  lost: "Offline",
  locked: "Locked",
};

function showConnection() {
  const { connection, status } = state;
  $("connection").dataset.state = connection;
  setText($("connection"), CONNECTIONS[connection]);
  document.body.classList.toggle("lost", connection === "lost");
  const lost = `Lost the server. Trying again…${status ? ` The map is as of ${clock(status.time)}.` : ""}`;
  const alarm =
    connection === "lost"
      ? lost
      : status?.fault && `The server cannot store readings: ${status.fault}`;
  $("alarm").hidden = !alarm;
  setText($("alarm"), alarm || "");
}

function nextStep() {
  const { site, status } = state;
  if (state.connection !== "live" || state.editing || state.moment !== null) return null;
  if (state.mode !== "map") return null;
  const placed = site.anchors.filter(isTracked);
  if (!placed.length) {
    const waiting = status.anchors.filter((anchor) => anchor.state !== "offline").length;
    return {
      title: "Set up your site",
      text: waiting
        ? `Already reporting: ${count(waiting, "anchor")}.`
        : "No anchor is reporting yet. Home Assistant's proxies, ESPresense nodes and Raspberry Pis all show up here.",
      ways: true,
    };
  }
  if (placed.every((anchor) => (state.health.get(anchor.id)?.state ?? "offline") === "offline")) {
    return {
      title: "No anchor is reporting",
      text: "Invite each Raspberry Pi under Edit, or start its agent with its id and this server's gRPC address:",
      code: `positioning agent --anchor ${shellWord(placed[0].id)} --server ${location.hostname}:50051`,
    };
  }
  if (state.tags.size || state.span === undefined) return null; // the span comes after the tags
  if (site.tracks_unlisted)
    return {
      title: "No tag has been heard yet",
      text: "Switch on a beacon or a tag near an anchor.",
    };
  return {
    title: "No listed device has been heard yet",
    text: "This site tracks only the devices that it lists.",
    button: ["Name a device", "devices"],
  };
}

/** The command is there to be pasted into a shell, and an id can hold anything. */
const shellWord = (id) => (/^\w[\w.:-]*$/.test(id) ? id : "ID");

function way(title, text, label, onclick, className = "") {
  const button = element("button", { className, onclick }, label);
  return element("div", {}, element("h3", {}, title), element("p", {}, text), button);
}

let shown;

function showNextStep() {
  const step = nextStep();
  if (JSON.stringify(step) === shown) return;
  shown = JSON.stringify(step);
  $("next-step").hidden = !step;
  if (!step) return;
  const { title, text, code, ways, button } = step;
  $("next-step").classList.toggle("welcome", Boolean(ways));
  $(ways ? "top" : "listing").prepend($("next-step")); // only an empty map may be covered
  const parts = [
    element("h2", {}, title),
    element("p", {}, text),
    code && element("code", {}, code),
    ways &&
      way(
        "The quick way: rooms only",
        "Say which room each anchor is in. No plan, and no tape measure.",
        "Start with rooms",
        startWithRooms,
        "primary",
      ),
    ways &&
      way(
        "With a floor plan",
        "Place the anchors and draw the rooms, to get a dot for each tag. You can do this later.",
        "Start with a plan",
        () => setEditing(true, state.site.floors.length ? "anchors" : "plan"),
      ),
    button &&
      element(
        "button",
        { className: "primary", onclick: () => setEditing(true, button[1]) },
        button[0],
      ),
  ];
  $("next-step").replaceChildren(...parts.filter(Boolean));
}

export function startNotices() {
  watch(["connection"], showConnection);
  watch(["connection", "editing", "moment", "tags", "span", "mode"], showNextStep);
}
