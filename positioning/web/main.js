// Starts each part of the page.

import { stayConnected } from "./connection.js";
import { $ } from "./dom.js";
import { startEditing } from "./edit/mode.js";
import { cancelPicking } from "./edit/picker.js";
import { startSiteDrawing } from "./map/draw-site.js";
import { startTagDrawing } from "./map/draw-tags.js";
import { startHeat } from "./map/heat.js";
import { startRoomTiles } from "./map/room-tiles.js";
import { startSelection } from "./map/selection.js";
import { startView } from "./map/view.js";
import { startModes } from "./modes.js";
import { startNotices } from "./notices.js";
import { startAlerts } from "./panel/alerts.js";
import { startDetails } from "./panel/details.js";
import { startEvents } from "./panel/events.js";
import { startPanel } from "./panel/panel.js";
import { startWhy } from "./panel/why.js";
import { startReports } from "./sheets/reports.js";
import { startSettings } from "./sheets/settings.js";
import { state, update } from "./state.js";
import { startSurvey } from "./survey/panel.js";
import { startTimeline } from "./timeline.js";
import { startUndo } from "./undo.js";

function onKey(event) {
  if (event.target.closest("dialog") || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape") {
    if (state.picking) cancelPicking();
    else update({ selected: null });
  } else if (event.key === "/" && event.target !== $("search")) {
    event.preventDefault();
    $("search").focus();
  }
}

startView();
startSiteDrawing();
startTagDrawing();
startRoomTiles();
startSelection();
startTimeline();
startHeat();
startPanel();
startDetails();
startEditing();
startModes();
startUndo();
startEvents();
startAlerts();
startWhy();
startSurvey();
startReports();
startSettings();
startNotices();
document.addEventListener("keydown", onKey, { capture: true });
stayConnected();
