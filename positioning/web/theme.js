// The colours that the canvas draws with, which follow the style sheet into dark mode and back.

import { update } from "./state.js";

const NAMES = [
  "surface",
  "ground",
  "text",
  "muted",
  "accent",
  "online",
  "deaf",
  "offline",
  "grid",
  "wall",
  "thin",
];
// Each must show on light and on dark.
export const TAG_COLOURS = [
  "#3b82f6",
  "#e0479e",
  "#0aa2b0",
  "#f2761b",
  "#8b5cf6",
  "#7c9a12",
  "#b4693c",
  "#38a8f0",
  "#e5484d",
  "#12a870",
  "#c9980a",
  "#b455d8",
];
const ZONE_COLOURS = ["#f0a832", "#4f8ff7", "#a879f2", "#2fbf8f", "#f2708f", "#37b6d9", "#9bbf3a"];

const darkness = matchMedia("(prefers-color-scheme: dark)");

export const theme = {};
export const tagColour = (tag) => TAG_COLOURS[tag.colour % TAG_COLOURS.length];
export const zoneColour = (zone) => ZONE_COLOURS[zone.index % ZONE_COLOURS.length];

function read() {
  const style = getComputedStyle(document.documentElement);
  for (const name of NAMES) theme[name] = style.getPropertyValue(`--${name}`).trim();
  theme.font = style.fontFamily;
  theme.scheme = darkness.matches ? "dark" : "light";
  update({ theme });
}

read();
darkness.addEventListener("change", read);
