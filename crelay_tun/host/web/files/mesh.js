// The daemon's description of the mesh (see page_data.py), with its numbers turned into references.

export function readMesh(data) {
  const nodes = data.nodes.map((node, index) => ({ ...node, index, links: [] }));
  const sharing = new Map();
  for (const { name } of nodes) sharing.set(name, (sharing.get(name) ?? 0) + 1);
  for (const node of nodes) {
    node.mark = node.name && sharing.get(node.name) === 1 ? "" : `(${node.id.slice(0, 6)})`;
    node.label = `${node.name} ${node.mark}`.trim();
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
  return { ...data, nodes, me: nodes[0], links: [...links.values()] };
}

export const farEnd = (link, node) => (link.a === node ? link.b : link.a);

// The links that the path to a node takes.
export function linksTo(goal) {
  return goal.path.slice(1).flatMap((node, hop) =>
    node.links.filter((link) => farEnd(link, node) === goal.path[hop] && link.wire === Boolean(goal.wired[hop])),
  );
}
