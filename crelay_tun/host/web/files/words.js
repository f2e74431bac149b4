// Figures as people read them. A figure that is not known is a dash.

const known = (write) => (value) => (value === null || value === undefined ? "–" : write(value));

export const figure = known((value) => value.toFixed(value >= 99.5 ? 0 : value >= 0.995 ? 1 : 2));
export const goodput = known((mbps) => `${figure(mbps)} Mbit/s`);
export const percent = known((share) => `${Math.round(100 * share)}%`);
export const whole = known((value) => String(Math.round(value)).replace("-", "−"));
export const decibels = known((db) => `${whole(db)} dB`);
export const rate = (name) => (!name ? "–" : name.startsWith("mcs") ? name : `${name}M`);
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
export const sentence = (parts) => parts.filter((part) => part).join(" · ");

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)}\u00a0${unit}`;
}
