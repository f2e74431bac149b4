// Where to draw each node. Nodes do not know their places, so the distances on the map follow those through the
// mesh, with a slow link longer than a fast one: stress majorization, started from the places of last time.

const ROUNDS = 120;
const FAST_MBPS = 40; // from which a link has length 1
const PER_TENFOLD = 0.55; // length added for each tenfold fall in goodput
const LEAST_MBPS = 0.2;

function distances({ nodes, links }) {
  const rows = nodes.map((_, i) => Float64Array.from(nodes, (_, j) => (i === j ? 0 : Infinity)));
  for (const { a, b, mbps } of links) {
    const length = 1 + PER_TENFOLD * Math.max(0, Math.log10(FAST_MBPS / Math.max(LEAST_MBPS, mbps)));
    rows[a.index][b.index] = rows[b.index][a.index] = Math.min(length, rows[a.index][b.index]);
  }
  rows.forEach((through, k) => {
    for (const row of rows) {
      for (let j = 0; j < row.length; j++) row[j] = Math.min(row[j], row[k] + through[j]);
    }
  });
  const beyond = 1 + Math.max(...rows[0].filter(Number.isFinite));
  return rows.map((row) => row.map((length) => (Number.isFinite(length) ? length : beyond)));
}

// A first guess from the distances to two pairs of far-apart nodes. The small turn lets a straight line unfold.
function guess(rows) {
  const best = (score) => rows.reduce((found, _, i) => (score(i) > score(found) ? i : found), 0);
  const east = best((i) => rows[0][i]);
  const west = best((i) => rows[east][i]);
  const north = best((i) => Math.min(rows[east][i], rows[west][i]));
  const south = best((i) => Math.min(rows[east][i], rows[west][i], rows[north][i]));
  return rows.map((row, i) => ({
    x: (row[west] - row[east]) / 2 + 0.2 * Math.cos(2.4 * i),
    y: (row[north] - row[south]) / 2 + 0.2 * Math.sin(2.4 * i),
  }));
}

function relax(points, rows) {
  for (let round = 0; round < ROUNDS; round++) {
    points.forEach((point, i) => {
      let x = 0, y = 0, weights = 0;
      for (let j = 0; j < points.length; j++) {
        if (i === j) continue;
        const other = points[j], wanted = rows[i][j], weight = 1 / (wanted * wanted);
        const dx = point.x - other.x, dy = point.y - other.y;
        const stretch = wanted / (Math.sqrt(dx * dx + dy * dy) || 1);
        x += weight * (other.x + dx * stretch);
        y += weight * (other.y + dy * stretch);
        weights += weight;
      }
      if (weights) Object.assign(point, { x: x / weights, y: y / weights });
    });
  }
}

// Lays the longer side along x, with this node towards its start.
function straighten(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const cx = mean((p) => p.x), cy = mean((p) => p.y);
  const spread = mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2);
  const angle = Math.atan2(2 * mean((p) => (p.x - cx) * (p.y - cy)), spread) / 2;
  const cos = Math.cos(angle), sin = Math.sin(angle);
  const turned = points.map(({ x, y }) => ({ x: (x - cx) * cos + (y - cy) * sin, y: (y - cy) * cos - (x - cx) * sin }));
  return turned[0].x > 0 ? turned.map(({ x, y }) => ({ x: -x, y: -y })) : turned;
}

// Places by node id, given those of last time.
export function layOut(mesh, before) {
  const rows = distances(mesh);
  const known = mesh.nodes.filter((node) => before.has(node.id));
  const mostlyKnown = known.length > 2 && known.length >= 0.8 * mesh.nodes.length;
  const besideNearest = ({ index }) => {
    const nearest = known.reduce((a, b) => (rows[index][b.index] < rows[index][a.index] ? b : a));
    const { x, y } = before.get(nearest.id);
    return { x: x + 0.1 * Math.cos(2.4 * index), y: y + 0.1 * Math.sin(2.4 * index) };
  };
  const points = mostlyKnown ? mesh.nodes.map(besideNearest) : guess(rows);
  relax(points, rows);
  const placed = mostlyKnown ? points : straighten(points);
  return new Map(mesh.nodes.map((node) => [node.id, placed[node.index]]));
}
