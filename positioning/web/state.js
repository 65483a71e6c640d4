// All that the page knows. Change it with `update`, and follow it with `watch`.

export const state = {
  connection: "connecting", // or "live", "lost", "locked"
  site: null,
  status: null, // the anchors' health, the server's fault, and whether this token may edit
  health: new Map(), // the status's anchors, by id
  clockOffset: 0, // the server's clock less the browser's, in seconds
  tags: new Map(), // those shown, live or past, by id
  events: [], // the newest first
  span: undefined, // the first and the last time in the history; null if it is empty
  moment: null, // the past time that is shown, or null for the present
  period: 0, // how many seconds the slider and the heat map cover
  path: null, // in the past, where the selected tag had just been
  heat: null, // the heat map's picture and its corners
  alerts: [], // those that still last, and then the newest
  shownEvents: null, // in the past or of one zone, the events in place of the latest
  explanation: null, // of the selected tag, or the one that is carried
  survey: null,
  calibration: null,
  carried: null, // in a survey, the id of the tag
  mode: "map", // or "survey", "reports", "settings"
  floor: null,
  tab: "tags",
  selected: null, // {kind, id}
  search: "",
  layers: { ellipses: true, trails: true, heat: false },
  editing: false,
  picking: false, // whether a click on the map sets a point
  passersby: [],
  drafts: new Map(), // by item: the shape that it is being dragged to, until that is saved
};

const watchers = [];

export function watch(names, callback) {
  watchers.push({ names, callback });
}

export function update(changes) {
  Object.assign(state, changes);
  for (const { names, callback } of watchers) {
    if (names.some((name) => name in changes)) callback();
  }
}

export const serverTime = () => Date.now() / 1000 + state.clockOffset;
/** While the server is lost, time stands still: the tags have not fallen silent, the server has. */
export const shownTime = () =>
  state.moment ?? (state.connection === "lost" ? state.status?.time : null) ?? serverTime();
export const isSelected = (kind, id) => state.selected?.kind === kind && state.selected.id === id;

export function matchesSearch(...texts) {
  return !state.search || texts.some((text) => text?.toLowerCase().includes(state.search));
}
