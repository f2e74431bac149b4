"""A site's survey in words and as a table, for the terminal and the HTML report alike."""

import math

from crelay_tun.lab.netjson_variants import listed
from crelay_tun.lab.sim.summary import Json
from crelay_tun.lab.sim.tables import Table

MOST_CUT_NODES = 5  # that get a sentence each
SAFE_DB = 10  # a margin that leaves room for fades and for a wrong guess
TERMS = (
    "A margin is the signal above that at which the slowest rate delivers half of its frames. Mbit/s are for one hop "
    "with the air to itself; relays and other flows share it. A figure after ≤ is an upper bound."
)


def labels(site: Json) -> dict[str, str]:
    """A label that two nodes share is followed by the end of the id."""
    every = [node["label"] for node in site["nodes"]]
    return {n["id"]: n["label"] + (f" ({n['id'][-6:]})" if every.count(n["label"]) > 1 else "") for n in site["nodes"]}


def now(site: Json) -> list[str]:
    names = labels(site)
    counts = (
        _count(len(names), "node"),
        _count(site["radio_links"], "working radio link"),
        _count(len(site["wires"]), "wire"),
    )
    lines = [f"{listed(counts[: 2 + bool(site['wires'])])}. {_joined(site, names)}"]
    if site["weakest"]:
        link = next(link for link in site["links"] if link["ends"] == site["weakest"])
        far = f"{distance(link['metres'])}, " if link["metres"] is not None else ""
        weak = link["margin_db"] < SAFE_DB if link["snr"] is not None else link["delivery"] < 0.5
        advice = " Raise its antennas, give them more gain, or put a node between them." if weak else ""
        lines.append(
            f"The weakest link that the mesh needs is {_ends(link, names)}: {far}{_figures(link, link)}.{advice}"
        )
    return lines + _cut_nodes(site["cut_nodes"], names, len(site["islands"][0]))


def weaker(site: Json) -> list[str]:
    names, then = labels(site), site["weaker"]
    if not then:
        return ["No link has a signal, so what a weaker one would do is not known."] if site["radio_links"] else []
    lost = site["radio_links"] - then["radio_links"]
    lines = [f"With {then['db']:g} dB less, {lost or 'none'} of the radio links would fail. {_joined(then, names)}"]
    if link := next((link for link in site["links"] if link["ends"] == then["weakest"]), None):
        lines.append(f"The weakest one left would be {_ends(link, names)}: {_figures(link, link['weaker'] or link)}.")
    if more := [names[node] for node in then["cut_nodes"] if node not in site["cut_nodes"]]:
        lines.append(f"The mesh would then also depend on {listed(more)}.")
    return lines


def table(site: Json, most: int | None = None) -> Table:
    names, links, rows = labels(site), site["links"][:most], []
    for link in links:
        less = link["weaker"]
        far = "" if link["metres"] is None else distance(link["metres"])
        row = [_ends(link, names), "yes" * link["needed"], "place" if link["derived"] else "file", far]
        row += [
            f"{link['delivery']:.0%} arrive" if link["snr"] is None else decibels(link["margin_db"]),
            *rates(link),
        ]
        rows.append(row + (rates(less) if less else ["", ""]))
    header = ["link", "needed", "from", "length", "margin", "Crelay, Mbit/s", "Wi-Fi", "6 dB less: Crelay", "Wi-Fi"]
    kept = [index for index in range(len(header)) if any(row[index] for row in rows)]
    part = f"{len(links)} of {site['radio_links']} links" if len(links) < site["radio_links"] else "Links"
    title = f"{part}: those that the mesh needs, from the weakest, and then the best of the others"
    return Table(title, [header[index] for index in kept], [[row[index] for index in kept] for row in rows])


def rates(carried: Json) -> list[str]:
    bound = "" if carried["simulated"] else "≤ "
    return [
        f"{bound}{rate:.{2 if rate < 0.995 else 1 if rate < 9.95 else 0}f}" for rate in carried["mbit_per_s"].values()
    ]


def decibels(margin: float) -> str:
    """Rounded down, so that it agrees with its colour."""
    return f"{math.floor(margin)} dB"


def distance(metres: float) -> str:
    return f"{metres:.0f} m" if metres < 1000 else f"{metres / 1000:,.{1 if metres % 1000 else 0}f} km"


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _ends(link: Json, names: dict[str, str]) -> str:
    return " \N{EN DASH} ".join(names[end] for end in link["ends"])


def _figures(link: Json, carried: Json) -> str:
    ours, wifi = rates(carried)
    state = (
        f"{link['delivery']:.0%} of frames arrive"
        if link["snr"] is None
        else f"a margin of {decibels(carried['margin_db'])}"
    )
    return f"{state}, {ours} Mbit/s beside Wi-Fi's {wifi}"


def _joined(shape: Json, names: dict[str, str]) -> str:
    largest, *others = shape["islands"]
    if not others:
        return "Every node reaches every other."
    if len(largest) == 1:
        return "No node reaches another."
    apart = listed([names[node] for island in others for node in island])
    return f"The mesh is in {len(others) + 1} parts: {apart} cannot reach the largest, of {len(largest)} nodes."


def _cut_nodes(cut: dict[str, list[str]], names: dict[str, str], largest: int) -> list[str]:
    lines = [
        f"Losing {names[node]} would cut off {listed([names[other] for other in others])}."
        for node, others in list(cut.items())[:MOST_CUT_NODES]
    ]
    if rest := [names[node] for node in cut][MOST_CUT_NODES:]:
        lines.append(f"Losing any of these would also split the mesh: {listed(rest, 20)}.")
    return lines or ["No single node's loss would split the mesh."] * (largest > 2)
