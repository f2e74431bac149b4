// The daemon's description of the mesh (see page_data.py), with its numbers turned into references.

const NAME_LETTERS = 16; // on the map

// Long names often differ only at their ends, so the middle is left out.
function shorten(name) {
  const letters = [...name], half = NAME_LETTERS / 2;
  return letters.length > NAME_LETTERS ? `${letters.slice(0, half - 1).join("")}…${letters.slice(-half).join("")}` : name;
}

// Each text, with the start of its node's id where it is empty or shared.
function distinct(nodes, text) {
  const sharing = new Map();
  for (const { name } of nodes) sharing.set(text(name), (sharing.get(text(name)) ?? 0) + 1);
  return nodes.map(({ name, id }) => (name && sharing.get(text(name)) === 1 ? text(name) : `${text(name)} (${id.slice(0, 6)})`.trim()));
}

export function readMesh(data) {
  const nodes = data.nodes.map((node, index) => ({ ...node, index, links: [] }));
  const lost = data.lost.map(([id, name, stopped, seconds, by]) => ({ id, name, stopped, seconds, by }));
  const all = [...nodes, ...lost], labels = distinct(all, (name) => name), shortLabels = distinct(all, shorten);
  all.forEach((node, index) => Object.assign(node, { label: labels[index], shortLabel: shortLabels[index] }));
  for (const node of nodes) {
    node.path = node.path.map((index) => nodes[index]);
    node.helpers = node.helpers.map((index) => nodes[index]);
  }

  const links = new Map();
  for (const [from, to, wire, via, rate, mbps, damaged, lost, snr] of data.ways) {
    const [a, b] = [nodes[Math.min(from, to)], nodes[Math.max(from, to)]];
    const key = `${a.id} ${b.id} ${wire} ${via}`;
    if (!links.has(key)) {
      links.set(key, { key, a, b, wire, via, ways: new Map() });
      for (const end of [a, b]) end.links.push(links.get(key));
    }
    links.get(key).ways.set(nodes[from], { rate, mbps, damaged, lost, snr });
  }
  for (const link of links.values()) {
    link.slower = [...link.ways.values()].sort((x, y) => (x.mbps ?? 0) - (y.mbps ?? 0))[0];
    link.mbps = link.ways.size === 2 ? (link.slower.mbps ?? 0) : 0;
  }
  return { ...data, nodes, lost, me: nodes[0], links: [...links.values()] };
}

export const farEnd = (link, node) => (link.a === node ? link.b : link.a);

// The links that the path to a node takes.
export function linksTo(goal) {
  return goal.path.slice(1).flatMap((node, hop) =>
    node.links.filter((link) => farEnd(link, node) === goal.path[hop] && link.wire === Boolean(goal.wired[hop])),
  );
}

// Each hop of the path to a node, with what its best link should carry in that direction.
export function hopsTo(goal) {
  const links = linksTo(goal);
  return goal.path.slice(1).flatMap((to, index) => {
    const from = goal.path[index];
    const hops = links.filter((link) => [link.a, link.b].includes(from) && farEnd(link, from) === to)
      .map((link) => ({ from, to, link, mbps: link.ways.get(from)?.mbps ?? null }));
    return hops.sort((x, y) => y.mbps - x.mbps).slice(0, 1);
  });
}

export const weakestHop = (goal) => hopsTo(goal).filter((hop) => hop.mbps !== null).sort((x, y) => x.mbps - y.mbps)[0];
