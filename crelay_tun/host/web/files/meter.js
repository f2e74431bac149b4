// The aiming meter: for each radio and direction, the signal now, the best so far, and the last half minute.

import { $, html, show, svg } from "./dom.js";
import * as words from "./words.js";

const LOW_DB = -6, HIGH_DB = 36; // over the noise, at the ends of the bar
const NOISE_DBM = -95; // assumed where only the driver's signal is known
const TRACE_MS = 30000;
const TRACE_DB = 12; // the least that the trace's height spans
const LOW_HZ = 220, OCTAVE_DB = 12;

class Dial {
  #best = null;
  #trace = [];
  #unit = "";
  #level = html("span", { class: "level" });
  #goodput = html("span", {});
  #fill = html("div", { class: "fill" });
  #peak = html("div", { class: "peak" });
  #line = svg("path", {});
  #title = html("h3", {});
  #record = html("p", { class: "best" });
  #rest = html("p", { class: "hint" });

  constructor(direction) {
    this.element = html("div", { class: `dial ${direction}` },
      this.#title,
      html("p", { class: "figures" }, this.#level, this.#goodput),
      html("div", { class: "bar" }, this.#fill, this.#peak),
      this.#record,
      svg("svg", { class: "trace", viewBox: "0 -4 100 108", preserveAspectRatio: "none", "aria-hidden": true }, this.#line),
      this.#rest,
    );
  }

  forget() {
    this.#best = null;
    this.#trace = [];
  }

  // The driver's signal leads where there is one: it follows the antenna at once, and needs no damage to read true.
  // Returns the level in dB over the noise.
  update(title, way) {
    const level = way?.signal_dbm ?? way?.snr ?? null, now = performance.now();
    if (level !== null) {
      const unit = way.signal_dbm === null ? "dB" : "dBm";
      if (unit !== this.#unit) this.forget();
      this.#unit = unit;
      this.#best = Math.max(level, this.#best ?? level);
    }
    this.#trace = [...this.#trace.filter((point) => now - point.at < TRACE_MS), { at: now, level }];
    const overNoise = (value) => value - (this.#unit === "dBm" ? NOISE_DBM : 0);
    const along = (value) => `${100 * Math.min(1, Math.max(0, (overNoise(value) - LOW_DB) / (HIGH_DB - LOW_DB)))}%`;
    const short = Math.round(this.#best) - Math.round(level);

    show(this.#title, title);
    show(this.#level, words.whole(level), level !== null && html("small", {}, ` ${this.#unit}`));
    show(this.#goodput, level === null ? "not heard" : words.goodput(way.goodput_mbps));
    this.#fill.style.width = level === null ? 0 : along(level);
    this.#peak.hidden = this.#best === null;
    this.#peak.style.left = along(this.#best);
    show(this.#record, this.#best === null ? "No reading yet" : words.sentence([
      `Best ${words.whole(this.#best)} ${this.#unit}`,
      level !== null && (short ? `now ${short} dB less` : "that is now"),
    ]));
    const rest = [
      `${words.decibels(way?.snr)} over noise`,
      `${words.percent(way?.damaged)} damaged`,
      `rate ${words.rate(way?.rate)}`,
      `${words.percent(way?.lost)} lost`,
    ];
    show(this.#rest, rest.map((text) => html("span", {}, text)));
    this.#line.setAttribute("d", this.#outline(now));
    return level === null ? null : overNoise(level);
  }

  #outline(now) {
    const levels = this.#trace.map((point) => point.level).filter((level) => level !== null);
    const top = Math.max(...levels), span = Math.max(TRACE_DB, top - Math.min(...levels));
    return this.#trace.map(({ at, level }, index) => {
      const joined = (this.#trace[index - 1]?.level ?? null) !== null;
      return level === null ? "" : `${joined ? "L" : "M"}${100 - (100 * (now - at)) / TRACE_MS} ${(100 * (top - level)) / span}`;
    }).join("");
  }
}

// A pitch that rises with the signal, for someone whose eyes and hands are on the antenna.
class Tone {
  #audio = new AudioContext();
  #voice = new OscillatorNode(this.#audio, { type: "triangle" });
  #volume = new GainNode(this.#audio, { gain: 0 });

  constructor() {
    this.#voice.connect(this.#volume).connect(this.#audio.destination);
    this.#voice.start();
  }

  play(db) {
    const now = this.#audio.currentTime;
    this.#volume.gain.setTargetAtTime(db === null ? 0 : 0.3, now, 0.02);
    if (db !== null) this.#voice.frequency.setTargetAtTime(LOW_HZ * 2 ** (Math.min(db, 60) / OCTAVE_DB), now, 0.05);
  }

  close() {
    this.#audio.close();
  }
}

export class Meter {
  #dials = new Map();
  #tone = null;

  constructor() {
    $("forget").onclick = () => this.#dials.forEach((dial) => dial.forget());
    $("tone").onclick = () => this.#sound(!this.#tone);
  }

  start(label) {
    this.#dials.clear();
    $("dials").replaceChildren();
    show($("target"), label);
    show($("meter-note"), "Listening…");
    $("meter").hidden = false;
    $("meter").scrollIntoView({ block: "nearest" });
  }

  stop() {
    $("meter").hidden = true;
    this.#sound(false);
  }

  hush() {
    this.#tone?.play(null);
  }

  update({ state, note, strangers, links }) {
    const appeared = !this.#dials.size && links.length, heard = [];
    for (const { radio } of links) {
      for (const direction of ["in", "out"]) {
        if (this.#dials.has(`${direction} ${radio}`)) continue;
        const dial = Object.assign(new Dial(direction), { radio, direction });
        this.#dials.set(`${direction} ${radio}`, dial);
        $("dials").append(dial.element);
      }
    }
    // A dial stays when its link fades away: the best so far is what leads back to it.
    for (const dial of this.#dials.values()) {
      const { radio, direction } = dial;
      const title = words.sentence([direction === "in" ? "Heard here" : "Heard there", this.#dials.size > 2 && radio]);
      const db = dial.update(title, links.find((link) => link.radio === radio)?.[direction]);
      if (direction === "in" && db !== null) heard.push(db);
    }
    const offered = state === "unheard" ? strangers : [];
    show($("strangers"), offered.map((id) => html("button", { "data-node": id, "data-does": "aim" }, `Aim at (${id.slice(0, 6)})`)));
    $("strangers").hidden = !offered.length;
    show($("meter-note"), note);
    this.#tone?.play(heard.length ? Math.max(...heard) : null);
    if (appeared) $("meter").scrollIntoView({ block: "nearest" });
  }

  #sound(on) {
    this.#tone?.close();
    this.#tone = on ? new Tone() : null;
    $("tone").setAttribute("aria-pressed", on);
  }
}
