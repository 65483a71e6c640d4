// A canvas that covers the map. Thousands of DOM markers would make it crawl.

import { shortened } from "../format.js";
import { state, watch } from "../state.js";
import { theme } from "../theme.js";
import { map, pixelsPerMetre } from "./view.js";

// Above Leaflet's images (400) and below its markers (600).
const DEPTHS = { site: 410, survey: 415, tags: 420, picker: 430 };
// A third pixel per point is hardly seen, and would more than double the work.
const FINEST = 2;

/**
 * Calls `draw(context, view)` when the map moves or any of the named `parts` of the state changes,
 * and again in the next frame if it returns true. Returns a function that asks for a new drawing.
 */
export function surface(name, parts, draw) {
  const pane = map.createPane(name);
  pane.style.zIndex = DEPTHS[name];
  const canvas = pane.appendChild(document.createElement("canvas"));
  let asked = false;

  function redraw() {
    if (!asked) requestAnimationFrame(frame);
    asked = true;
  }

  function frame() {
    asked = false;
    const view = currentView();
    const isShown = state.site && pane.offsetParent && ["map", "survey"].includes(state.mode);
    if (isShown && draw(cleared(canvas, view), view)) redraw();
  }

  map.on("move zoom resize", redraw);
  watch(["site", "floor", "theme", "mode", ...parts], redraw);
  return redraw;
}

/** `x` and `y` turn metres into pixels of the canvas. */
export function currentView() {
  const scale = pixelsPerMetre();
  const { x: width, y: height } = map.getSize();
  const corner = map.containerPointToLayerPoint([0, 0]);
  const { x: left, y: top } = map.getPixelOrigin().add(corner);
  const x = (metres) => metres * scale - left;
  const y = (metres) => -metres * scale - top;
  return {
    scale,
    width,
    height,
    corner,
    x,
    y,
    pixel: (point) => [x(point[0]), y(point[1])],
    rectangle: ([[x0, y0], [x1, y1]]) => [x(x0), y(y1), (x1 - x0) * scale, (y1 - y0) * scale],
    holds: (px, py, margin) =>
      px > -margin && py > -margin && px < width + margin && py < height + margin,
  };
}

function cleared(canvas, { width, height, corner }) {
  const ratio = Math.min(devicePixelRatio, FINEST);
  const size = { width: Math.round(width * ratio), height: Math.round(height * ratio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  L.DomUtil.setPosition(canvas, corner);
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  return Object.assign(context, {
    globalAlpha: 1,
    lineJoin: "round",
    lineCap: "round",
    textBaseline: "middle",
  });
}

export function trace(context, pixels, closed = true) {
  context.beginPath();
  for (const pixel of pixels) context.lineTo(...pixel);
  if (closed) context.closePath();
}

/** Fills and strokes the current path. */
export function paint(
  context,
  { fill, fillAlpha = 1, stroke, strokeAlpha = 1, width = 1, dash = [] },
) {
  if (fill) Object.assign(context, { fillStyle: fill, globalAlpha: fillAlpha }).fill();
  if (stroke) {
    context.setLineDash(dash);
    Object.assign(context, {
      strokeStyle: stroke,
      globalAlpha: strokeAlpha,
      lineWidth: width,
    }).stroke();
    context.setLineDash([]);
  }
  context.globalAlpha = 1;
}

export function circle(context, [x, y], radius) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
}

/** Hands out room for labels, first come first served, so that none covers another. */
export class Labels {
  #taken = [];

  constructor(context) {
    this.context = context;
  }

  inFont(size, weight) {
    Object.assign(this.context, { font: `${weight} ${size}px ${theme.font}`, textAlign: "center" });
    return this;
  }

  /** The text, cut short if need be, and its width. */
  measure(text, longest = 26) {
    text = shortened(text, longest);
    return [text, this.context.measureText(text).width];
  }

  reserve([x, y], width, height) {
    this.#taken.push([x, y, width, height]);
  }

  claim([x, y], width, height) {
    const free = this.#taken.every(
      ([ox, oy, w, h]) => Math.abs(x - ox) * 2 > width + w || Math.abs(y - oy) * 2 > height + h,
    );
    if (free) this.reserve([x, y], width, height);
    return free;
  }

  /** With a halo, to be legible on any plan. */
  write(text, at, colour) {
    Object.assign(this.context, {
      strokeStyle: theme.surface,
      lineWidth: 3,
      globalAlpha: 0.8,
    }).strokeText(text, ...at);
    Object.assign(this.context, { fillStyle: colour, globalAlpha: 1 }).fillText(text, ...at);
  }
}

/** No tag can be beyond them. */
export function clipToBounds(context, view) {
  const { bounds } = state.site;
  if (!bounds) return;
  context.beginPath();
  context.rect(...view.rectangle([bounds.min, bounds.max]));
  context.clip();
}
