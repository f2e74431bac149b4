"""A site as SVG, to scale where its nodes have places."""

import itertools
import math
from collections.abc import Iterable
from html import escape

from crelay_tun.lab.plan import findings
from crelay_tun.lab.sim.summary import Json

WIDTH, MOST_HEIGHT, BORDER, FOOT = 900, 620, 70, 34  # pixels
LETTER, LINE, LONGEST_LABEL = 7.8, 15, 24  # a letter's width and a line's height in pixels; letters
MOST_OTHER_LINKS = 150  # more than this hide the needed ones
GOOD, FAIR, POOR, WIRE, INK = "#0072b2", "#b87a00", "#d1301f", "#009e73", "#222"
POOR_DB = 4

Point = tuple[float, float]
Box = tuple[float, float, float, float]  # left, top, right, bottom


def svg(site: Json, places: dict[str, Point], to_scale: bool, weaker: bool = False) -> str:
    shape, names = site["weaker"] if weaker else site, findings.labels(site)
    at, height, scale = _fitted(places)
    labels = _Labels(at.values(), height)
    tree, apart = set(map(tuple, shape["tree"])), {node for island in shape["islands"][1:] for node in island}
    links = [link for link in site["links"] if all(end in at for end in link["ends"])]
    others = [link for link in links if tuple(link["ends"]) not in tree][:MOST_OTHER_LINKS]
    needed = [link for link in links if tuple(link["ends"]) in tree]
    parts = [_line(at[a], at[b], WIRE, 2, "2 4", "wire") for a, b in site["wires"] if a in at and b in at]
    notes = []
    for link in [*others, *needed]:
        (a, b), carried = link["ends"], link["weaker"] if weaker and link["weaker"] else link
        margin, strong = carried["margin_db"], tuple(link["ends"]) in tree
        state = f"{link['delivery']:.0%}" if margin is None else findings.decibels(margin)
        rates = " / ".join(findings.rates(carried))
        title, colour = f"{names[a]} \N{EN DASH} {names[b]}: {state}, {rates} Mbit/s", _colour(margin, link["delivery"])
        if margin is not None and margin < 0:
            parts += [_line(at[a], at[b], POOR, 1.5, "6 6", title)] if link["needed"] else []
            continue
        weakest = link["ends"] == shape["weakest"]
        parts.append(_line(at[a], at[b], colour, 6 if weakest else 3 if strong else 0.6, "", title))
        if strong:
            notes.append((not weakest, at[a], at[b], [f"weakest: {state}" if weakest else state, rates], colour))
    texts = []
    for node in sorted(at, key=lambda node: node not in shape["cut_nodes"]):
        (x, y), name = at[node], names[node]
        if node in shape["cut_nodes"]:
            parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="10" fill="#fff" stroke="{INK}" stroke-width="2"/>')
        paint = f'fill="#fff" stroke="{POOR}" stroke-width="3"' if node in apart else f'fill="{INK}"'
        parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="5" {paint}><title>{escape(name)}</title></circle>')
        texts.append(labels.beside(at[node], _short(name), POOR if node in apart else INK))
    texts += [labels.along(*note[1:]) for note in sorted(notes, key=lambda note: note[0])]
    foot = _scale_bar(scale, height) if to_scale else _text((BORDER + 20, height - 14), ["Not to scale"], INK)
    head = f'<svg viewBox="0 0 {WIDTH} {height:.0f}" role="img" aria-label="The nodes and their links" font-size="13">'
    return "".join([head, *parts, *texts, foot, "</svg>"])


class _Labels:
    """Each takes the first free spot. One that finds none is left out: the table and the tooltips have it."""

    def __init__(self, nodes: Iterable[Point], height: float) -> None:
        self._taken: list[Box] = [(x - 10, y - 10, x + 10, y + 10) for x, y in nodes]
        self._height = height

    def beside(self, node: Point, text: str, colour: str) -> str:
        (x, y), side = node, 14 + LETTER * len(text) / 2
        spots = (x, y - 20), (x, y + 20), (x + side, y), (x - side, y), (x + side, y - 16), (x - side, y + 16)
        return self._place(spots, [text], colour, ' font-weight="600"')

    def along(self, a: Point, b: Point, lines: list[str], colour: str) -> str:
        on_line = [(a[0] + (b[0] - a[0]) * part, a[1] + (b[1] - a[1]) * part) for part in (0.5, 0.4, 0.6, 0.3, 0.7)]
        shifts = (0, 0), (0, -24), (0, 24), (40, 0), (-40, 0), (-30, -40), (30, 40), (30, -40), (-30, 40)
        return self._place([(x + dx, y + dy) for (dx, dy), (x, y) in itertools.product(shifts, on_line)], lines, colour)

    def _place(self, spots: Iterable[Point], lines: list[str], colour: str, style: str = "") -> str:
        wide, high = LETTER * max(map(len, lines)) / 2, LINE * len(lines) / 2
        for x, y in spots:
            box = x - wide, y - high, x + wide, y + high
            inside = box[0] >= 0 and box[1] >= 0 and box[2] <= WIDTH and box[3] <= self._height - FOOT
            if inside and not any(
                box[0] < r and le < box[2] and box[1] < b and t < box[3] for le, t, r, b in self._taken
            ):
                self._taken.append(box)
                back = f'<rect x="{box[0]:.1f}" y="{box[1]:.1f}" width="{2 * wide:.1f}" height="{2 * high}" rx="3"'
                return f'{back} fill="#fff" opacity=".88"/>{_text((x, y), lines, colour, style)}'
        return ""


def _fitted(places: dict[str, Point]) -> tuple[dict[str, Point], float, float]:
    """Each node's pixels, the drawing's height, and the pixels of one metre."""
    xs, ys = zip(*places.values(), strict=True)
    wide, high = max(max(xs) - min(xs), 1e-9), max(max(ys) - min(ys), 1e-9)
    scale = min((WIDTH - 2 * BORDER) / wide, (MOST_HEIGHT - 2 * BORDER) / high)
    left = (WIDTH - scale * wide) / 2
    at = {node: (left + scale * (x - min(xs)), BORDER + scale * (max(ys) - y)) for node, (x, y) in places.items()}
    return at, scale * high + 2 * BORDER + FOOT, scale


def _colour(margin: float | None, delivery: float) -> str:
    if margin is None:
        return GOOD if delivery >= 0.8 else FAIR if delivery >= 0.5 else POOR
    return GOOD if margin >= findings.SAFE_DB else FAIR if margin >= POOR_DB else POOR


def _short(name: str) -> str:
    """Long names often begin alike."""
    half = LONGEST_LABEL // 2
    return name if len(name) <= LONGEST_LABEL else f"{name[: half - 1]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"


def _line(a: Point, b: Point, colour: str, width: float, dashes: str, title: str) -> str:
    style = f'stroke="{colour}" stroke-width="{width}"' + (f' stroke-dasharray="{dashes}"' if dashes else "")
    faint = ' opacity=".55"' if width < 1 else ""
    return (
        f'<path d="M{a[0]:.1f} {a[1]:.1f}L{b[0]:.1f} {b[1]:.1f}" {style}{faint}><title>{escape(title)}</title></path>'
    )


def _text(centre: Point, lines: list[str], colour: str, style: str = "") -> str:
    style += f' text-anchor="middle" fill="{colour}"'
    x, top = centre[0], centre[1] - LINE * (len(lines) - 1) / 2 + 4.5
    return "".join(
        f'<text x="{x:.1f}" y="{top + LINE * row:.1f}"{style}>{escape(line)}</text>' for row, line in enumerate(lines)
    )


def _scale_bar(scale: float, height: float) -> str:
    most = WIDTH / 4 / scale
    decade = math.pow(10, math.floor(math.log10(most)))
    length = max(1.0, next(step * decade for step in (5, 2, 1) if step * decade <= most))
    bar = f'<path d="M20 {height - 18:.0f}v6h{length * scale:.1f}v-6" fill="none" stroke="{INK}" stroke-width="1.5"/>'
    north = _text((WIDTH - 50, height - 16), ["\N{UPWARDS ARROW} north"], INK)
    return bar + _text((20 + length * scale / 2, height - 24), [findings.distance(length)], INK) + north
