// Numbers and times as people read them.

const UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];
const collator = new Intl.Collator(undefined, { numeric: true });

export const byText = collator.compare;
export const count = (n, noun) => `${n.toLocaleString()} ${noun}${n === 1 ? "" : "s"}`;
export const metres = (...values) => `${values.map((value) => value.toFixed(2)).join(", ")} m`;
export const joined = (...parts) => parts.filter(Boolean).join(" · ");
export const sentence = (text) => text[0].toUpperCase() + text.slice(1);
export const toCentimetre = (value) => Math.round(value * 100) / 100;

export function duration(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds >= 2 * size) ?? UNITS.at(-1);
  return `${Math.round(seconds / size)} ${unit}`;
}

export const ago = (seconds) => (seconds < 3 ? "now" : `${duration(seconds)} ago`);

function isRepeatedHour(date) {
  const anHourOff = [-3600e3, 3600e3].map((ms) => new Date(date.getTime() + ms));
  return anHourOff.some((other) => other.getHours() === date.getHours());
}

/** With the date, unless that is today. */
export function clock(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  const time = date.toLocaleTimeString(undefined, {
    hourCycle: "h23",
    timeZoneName: isRepeatedHour(date) ? "short" : undefined,
  });
  if (date.toDateString() === new Date().toDateString()) return time;
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  return `${date.toLocaleDateString(undefined, { year, month: "short", day: "numeric" })} ${time}`;
}

/** The next of 1, 2, 5, 10, 20 and so on, at any power of ten. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((step) => step * power >= least) * power;
}

/** Ids differ at their ends, so it is the middle that goes. */
export function shortened(text, longest) {
  const letters = [...text];
  if (letters.length <= longest) return text;
  const half = Math.floor(longest / 2);
  return `${letters.slice(0, longest - half - 1).join("")}…${letters.slice(-half).join("")}`;
}

export const percent = (share) => `${Math.round(100 * share)} %`;

/** Such as "3 h 20 min". */
export function exactDuration(seconds) {
  const whole = Math.round(seconds);
  const first = UNITS.findIndex(([, size]) => whole >= size);
  const parts = UNITS.slice(first).slice(0, 2);
  const counts = parts.map(([, size], i) => Math.floor((i ? whole % parts[0][1] : whole) / size));
  return parts.flatMap(([unit], i) => (i && !counts[i] ? [] : `${counts[i]} ${unit}`)).join(" ");
}

export const wordsOf = (text) =>
  text
    .split(",")
    .map((word) => word.trim())
    .filter(Boolean);
