// All that the page says in words: the verdict, the problems, one node's links, and the paths.

import { $, html, show } from "./dom.js";
import { farEnd, weakestHop } from "./mesh.js";
import * as words from "./words.js";

const FIRST_LINKS = 5; // shown before "Show all"
const FIRST_PATHS = 8;
const FIRST_REMARKS = 5;

const named = (node) => html("bdi", {}, node.label);
const chain = (nodes, between) => nodes.map((node, index) => [index ? between : "", named(node)]);

export function showVerdict(kind, text) {
  $("verdict").className = kind;
  show($("verdict"), text);
}

export function showHealth({ me, nodes, radios, uptime, version, problems, full_air, notes, lost }) {
  const reachable = nodes.filter((node) => node.path.length).length;
  if (!reachable) showVerdict("bad", "Not working");
  else if (problems.length) showVerdict("doubtful", words.count(problems.length, "problem"));
  else if (full_air.length) showVerdict("doubtful", "Air is full");
  else showVerdict("good", "Working");
  document.title = `${me.label} · crelay-tun`;
  show($("name"), me.label);
  show($("facts"), words.sentence([`reaches ${words.count(reachable, "node")}`, ...radios, `up\u00a0${words.duration(uptime)}`]));
  show($("version"), `crelay-tun ${version}`);
  showRemarks($("problems"), "problem", "Problem: ", problems);
  showRemarks($("air"), "note busy", "Busy: ", full_air);
  showLost(lost);
  showRemarks($("notes"), "note", "Note: ", notes);
}

function showLost(lost) {
  const item = ({ label, stopped, seconds, by }) => html("li", {},
    html("span", { class: "row" }, named({ label }), html("span", { class: `badge ${stopped ? "idle" : "bad"}` }, stopped ? "stopped" : "lost")),
    html("span", { class: "hint" }, `last heard ${words.duration(seconds)} ago`, by && [" by ", named({ label: by })]),
  );
  $("lost-card").hidden = !lost.length;
  show($("lost"), some([...lost].sort((a, b) => a.stopped - b.stopped), FIRST_PATHS, $("more-lost")).map(item));
}

function showRemarks(list, kind, mark, remarks) {
  const item = (text) => html("li", { class: kind }, html("b", {}, mark), text);
  const rest = remarks.length - FIRST_REMARKS;
  show(list, remarks.slice(0, FIRST_REMARKS).map(item), rest > 0 && item(`${rest} more; \`crelay-tun status --json\` lists all`));
}

// The first few, until the button has been pressed.
function some(items, most, button) {
  const all = button.getAttribute("aria-expanded") === "true";
  button.hidden = items.length <= most;
  show(button, all ? "Show fewer" : `Show all ${items.length}`);
  return all ? items : items.slice(0, most);
}

export function showLinks({ me }, chosen, target) {
  const row = (title, link, way) => {
    const cells = !way ? [] : link.wire
      ? [words.figure(way.mbps), "–", "–", "–", words.percent(way.lost)]
      : [words.figure(way.mbps), words.rate(way.rate), words.decibels(way.snr), words.percent(way.damaged), words.percent(way.lost)];
    return html("tr", {}, html("th", { scope: "row" }, title), way ? cells.map((cell) => html("td", {}, cell)) : html("td", { colspan: 5 }, "not heard"));
  };
  const item = (link) => {
    const far = farEnd(link, chosen), other = chosen === me ? far : chosen;
    const aimable = !link.wire && link.a === me;
    const aim = { "data-node": other.id, "data-does": "aim", "aria-pressed": other.id === target, "aria-label": `Aim at ${other.label}` };
    const kind = html("span", { class: "hint" }, ` ${words.sentence([link.wire ? "wire" : "radio", link.via])}`);
    return html("li", {},
      html("div", { class: "heading" }, html("h3", {}, named(far), kind), aimable && html("button", aim, "Aim")),
      html("table", {},
        html("tr", {}, ["", "Mbit/s", "rate", "signal", "damaged", "lost"].map((title) => html("th", {}, title))),
        row("out", link, link.ways.get(chosen)),
        row("in", link, link.ways.get(far)),
      ),
    );
  };
  // By name, so that no Aim button moves when a figure does.
  const links = [...chosen.links].sort((x, y) => byName(farEnd(x, chosen), farEnd(y, chosen)) || x.key.localeCompare(y.key));
  show($("chosen"), chosen.label);
  show($("about"), words.sentence([...chosen.addresses, chosen.prefixes.length && `announces ${chosen.prefixes.join(" ")}`]));
  show($("links"), some(links, FIRST_LINKS, $("more-links")).map(item), !links.length && html("li", {}, "No node is heard."));
  $("home").hidden = chosen === me;
  $("other").hidden = chosen !== me;
}

const collator = new Intl.Collator(undefined, { numeric: true });
const byName = (a, b) => collator.compare(a.label, b.label);

export function showPaths({ nodes }, chosen) {
  const item = (node) => {
    const relays = node.path.slice(1, -1);
    const badge = node.undelivered ? html("span", { class: "badge bad" }, "nothing arrives") : node.in_use && html("span", { class: "badge" }, "in use");
    return html("li", {}, html("button", { "data-node": node.id, "data-does": "choose", "aria-pressed": node === chosen },
      html("span", { class: "row" }, html("span", {}, named(node), badge), html("span", {}, words.goodput(node.mbps))),
      html("span", { class: "hint" },
        relays.length ? ["via ", chain(relays, " › ")] : "direct",
        node.helpers.length > 0 && [", helped by ", chain(node.helpers, ", ")],
      ),
    ));
  };
  const reachable = nodes.filter((node) => node.path.length), find = $("find");
  find.hidden = reachable.length <= FIRST_PATHS && !find.value;
  const wanted = find.value.trim().toLowerCase();
  const found = reachable
    .filter((node) => [node.label, node.id, ...node.addresses].some((text) => text.toLowerCase().includes(wanted)))
    .sort((a, b) => b.undelivered - a.undelivered || b.in_use - a.in_use || byName(a, b));
  const none = html("li", {}, reachable.length ? "No node matches." : "No node can be reached.");
  const shown = some(found, FIRST_PATHS, $("more-paths"));
  const focused = found.find(({ id }) => $("paths").contains(document.activeElement) && id === document.activeElement.dataset.node);
  show($("paths"), [...new Set([...shown, focused ?? []].flat())].map(item), !found.length && none);
  const weakest = weakestHop(chosen);
  show($("weakest"), weakest && ["Weakest hop: ", chain([weakest.from, weakest.to], " › "), `, ${words.goodput(weakest.mbps)}`]);
}

export function showTraffic(now, before) {
  const seconds = now.uptime - before.uptime;
  if (!(seconds > 0)) return;
  const each = (total) => Math.max(0, now[total] - before[total]) / seconds;
  const relayed = Math.round(each("relayed"));
  show($("traffic"), words.sentence([
    `Traffic now: ${words.figure(8e-6 * each("sent"))} out, ${words.goodput(8e-6 * each("delivered"))} in`,
    relayed && `relaying ${words.count(relayed, "packet")}/s`,
  ]));
}
