// Holds what the viewer has chosen, and hands each update to the parts of the page.

import { $, focusButton, show } from "./dom.js";
import { Feed } from "./feed.js";
import { showHealth, showLinks, showPaths, showTraffic, showVerdict } from "./lists.js";
import { MeshMap } from "./map.js";
import { readMesh } from "./mesh.js";
import { Meter } from "./meter.js";
import { duration } from "./words.js";

let mesh = null;
let updated = 0; // when that came, by the wall clock, which runs on while a phone sleeps
let chosenId = null;
let slowed = false;
let target = null; // the id or name of the node that is aimed at. It is kept out of the address, so that no link starts the meter.

const AGE_MS = 1000;

const map = new MeshMap(choose);
const meter = new Meter();
const feed = new Feed(take, fail);
const node = (id) => mesh?.nodes.find((each) => each.id === id);

function take(update) {
  $("trouble").hidden = true;
  if (update.mesh) {
    document.body.classList.remove("stale");
    if (mesh) showTraffic(update.mesh, mesh);
    mesh = readMesh(update.mesh);
    updated = Date.now();
    showAge();
    draw();
  }
  if (update.aim) meter.update(update.aim);
  if (update.within) {
    slowed = update.slowed;
    showAge();
  }
}

function fail(why) {
  show($("why"), why);
  showAge();
  $("trouble").hidden = false;
  document.body.classList.add("stale");
  showVerdict("", "Not live");
  meter.hush();
}

function showAge() {
  const seconds = (Date.now() - updated) / 1000, age = mesh && `This page is ${duration(seconds)} old.`;
  show($("age"), age);
  show($("pace"), slowed && ["You are looking across the mesh, so updates are slowed to spare the radio. ", age]);
}

function draw() {
  if (!mesh) return;
  const chosen = node(chosenId) ?? mesh.me;
  if (!document.body.classList.contains("stale")) showHealth(mesh);
  map.update(mesh, chosen);
  showLinks(mesh, chosen, target);
  showPaths(mesh, chosen);
}

function choose(id) {
  chosenId = id === chosenId ? null : id;
  draw();
}

function aim(id) {
  target = id;
  document.body.classList.toggle("aiming", target !== null);
  // Above the meter, the banner would cover Stop, or push the dials down.
  if (target) $("meter").append($("trouble"));
  else $("pace").before($("trouble"));
  if (target) meter.start(node(target)?.label ?? target);
  else meter.stop();
  draw();
  connect();
}

// A page that nobody sees costs the node nothing.
function connect() {
  if (document.hidden) {
    feed.close();
    meter.hush();
  } else {
    feed.open(target ? new URLSearchParams({ aim: target }) : "");
  }
}

document.body.onclick = (event) => {
  const button = event.target.closest("button");
  if (button?.dataset.does === "aim") {
    aim(button.dataset.node === target ? null : button.dataset.node);
  } else if (button?.dataset.does === "choose") {
    choose(button.dataset.node);
    map.reveal(node(button.dataset.node));
    if (chosenId) $("map-card").scrollIntoView({ block: "nearest" });
  } else if (button?.classList.contains("more")) {
    button.setAttribute("aria-expanded", button.getAttribute("aria-expanded") !== "true");
    draw();
  }
};
$("home").onclick = () => choose(null);
$("stop").onclick = () => {
  const aimed = target;
  aim(null);
  focusButton($("links"), aimed, "aim"); // this button has gone with the meter
};
$("other").onsubmit = (event) => {
  event.preventDefault();
  aim($("other-name").value.trim() || null);
};
$("find").oninput = draw;
setInterval(showAge, AGE_MS);
document.onvisibilitychange = connect;
connect();
