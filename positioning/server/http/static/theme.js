// The colours that the canvas draws with, which follow the style sheet into dark mode and back.

import { update } from "./state.js";

const NAMES = ["surface", "ground", "text", "muted", "accent", "online", "deaf", "offline", "grid", "wall"];
// No green, amber or red: those tell an anchor's health.
const TAGS = ["#2f6fed", "#e0479e", "#0aa2b0", "#f2761b", "#8b5cf6", "#7c9a12", "#b4693c", "#38a8f0"];
const ZONES = ["#f0a832", "#4f8ff7", "#a879f2", "#2fbf8f", "#f2708f", "#37b6d9", "#9bbf3a"];

export const theme = {};
export const tagColour = (tag) => TAGS[tag.colour % TAGS.length];
export const zoneColour = (zone) => ZONES[zone.index % ZONES.length];

function read() {
  const style = getComputedStyle(document.documentElement);
  for (const name of NAMES) theme[name] = style.getPropertyValue(`--${name}`).trim();
  theme.font = style.fontFamily;
  update({ theme });
}

read();
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", read);
