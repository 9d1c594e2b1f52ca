// Numbers, times and names in words.

const UNITS = { day: 86_400, hour: 3_600, minute: 60 };

export const MODELS = {
  next: "What this user is likely to want next.",
  personal: "Ranked by this user’s own taste.",
  lli: "The same order for everybody.",
  lli3d: "As lli, with the user’s features.",
};

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 2 });

export const decimal = (value) =>
  value.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export const duration = (seconds) =>
  seconds < 1 ? `${Math.ceil(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`;

export const day = (timestamp) =>
  new Date(timestamp).toLocaleDateString("en-GB", { dateStyle: "medium", timeZone: "UTC" });

export const moment = (timestamp) =>
  new Date(timestamp).toLocaleString("en-GB", {
    dateStyle: "medium",
    timeStyle: "short",
    timeZone: "UTC",
  });

export function age(timestamp) {
  const seconds = Math.max(0, (Date.now() - new Date(timestamp)) / 1000);
  const [unit, size] = Object.entries(UNITS).find(([, each]) => seconds >= each) ?? ["second", 1];
  return `${count(Math.floor(seconds / size), unit)} ago`;
}

export const nameOf = ({ item, title }) => title ?? item;

/** An attribute's value. A number keeps all its digits: it may be a year or a code. */
export const inWords = (value) => [value].flat().join(", ");

export const newestFirst = (a, b) => Date.parse(b.timestamp) - Date.parse(a.timestamp);
