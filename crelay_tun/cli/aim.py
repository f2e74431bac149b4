"""`aim`: a meter for turning an antenna. It may be watched over the very link that it measures, so it writes little."""

import contextlib
import json
import shutil
import sys
import time
from itertools import zip_longest
from math import inf
from typing import Annotated

from typer import Exit, Option

from crelay_tun.cli import options
from crelay_tun.cli.probes import NoSuchNodeError, Target, route_to
from crelay_tun.cli.terminal import Json, goodput
from crelay_tun.host.control.client import ask
from crelay_tun.host.errors import UserError, plain

PERIOD = 0.2  # seconds between readings
EMPTY_DBM, FULL_DBM = -100.0, -40.0  # the ends of the bar
NOISE_DBM = -95.0  # puts dB over the noise on that bar, for a driver that gives no signal
MOST_CELLS, LEAST_CELLS = 30, 10
BESIDE_BAR = 49  # columns, with the last, which is left free
GAINED = 0, 13, 25  # columns gained by leaving out nothing, DAMAGED and LOST, or EXPECT too
MOST_STRANGERS = 3
KEPT = ("signal_dbm", "snr", "goodput_mbps")  # the figures whose best is kept
LONGEST_WORD = 64  # characters: more than any name, id or address


def aim(
    node: Target,
    seconds: Annotated[
        int | None, Option(min=1, metavar="N", help="End after so many seconds. Default: at Ctrl-C.")
    ] = None,
    interface: options.Daemon = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, a line for each reading.")] = False,
) -> None:
    """Show how this node and another hear each other, five times a second. Fails if it is never heard."""
    word, best, screen = _word(node, interface), Best(), Screen()
    due = time.monotonic()
    end = due + (seconds or inf)
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        while due < end:
            time.sleep(max(0.0, due - time.monotonic()))
            due = max(due + PERIOD, time.monotonic())  # after a slow write, the next reading is of that moment
            reading = best.add(ask("aim", interface, node=word))
            if as_json:
                print(json.dumps(reading), flush=True)
            elif sys.stdout.isatty():
                columns = shutil.get_terminal_size().columns
                print(screen.change_to(draw(reading, node, columns), columns), end="", flush=True)
            else:
                print("\n".join(draw(reading, node, MOST_CELLS + BESIDE_BAR)), end="\n\n", flush=True)
    if not best.levels:
        raise Exit(1)


def _word(node: str, interface: str | None) -> str:
    """A node that cannot be reached yet is called by what the user typed, and knows itself by that."""
    if not 0 < len(node.strip()) <= LONGEST_WORD:
        raise UserError("NODE must be a node's name, id or address")
    try:
        return str(route_to(node, interface)[0]["id"])
    except NoSuchNodeError:
        return node.strip()


class Best:
    """The strongest signal so far, each way on each radio."""

    def __init__(self) -> None:
        self.levels: dict[tuple[str, str], dict[str, float]] = {}

    def add(self, reading: Json) -> Json:
        """The reading, with `best` in each link. A radio that has lost the node keeps its place."""
        lost = {radio for radio, _ in self.levels} - {link["radio"] for link in reading["links"]}
        reading["links"] += [{"radio": radio, "in": None, "out": None} for radio in lost]
        reading["links"].sort(key=lambda link: link["radio"])
        for link in reading["links"]:
            link["best"] = {}
            for name in ("in", "out"):
                if way := link[name]:
                    best = self.levels.setdefault((link["radio"], name), {})
                    for key in KEPT:
                        if way[key] is not None:
                            best[key] = max(way[key], best.get(key, -inf))
                best = self.levels.get((link["radio"], name), {})
                link["best"][name] = {key: best.get(key) for key in KEPT}
        return reading


def draw(reading: Json, word: str, columns: int) -> list[str]:
    """On a narrow terminal, such as a phone's, the bar stays and the last figures go."""
    gained = next((each for each in GAINED if columns + each >= BESIDE_BAR + LEAST_CELLS), GAINED[-1])
    cells = max(LEAST_CELLS, min(MOST_CELLS, columns + gained - BESIDE_BAR))
    name = reading["name"] or reading["id"] or word
    lines = []
    for link in reading["links"]:
        title = f"{name} on {link['radio']}"[: cells + 2].ljust(cells + 2)
        rows = [f"{'SIGNAL':>13} {'BEST':>6} {title} {'EXPECT':>11} DAMAGED LOST"]
        rows += [_row(way, link[way], link["best"][way], cells) for way in ("in", "out")]
        lines += [row[: cells + BESIDE_BAR - 1 - gained] for row in rows]
    if reading["note"]:
        lines.append(f"{name}: {reading['note']}")
    if reading["state"] == "unheard" and reading["strangers"]:
        ids = ", ".join(node[:6] for node in reading["strangers"][:MOST_STRANGERS])
        lines.append(f"Heard, with no name known: {ids}. Aim at one by its id.")
    return [plain(line) for line in lines]


def _row(name: str, way: Json | None, best: Json, cells: int) -> str:
    filled, mark = _cells(way, cells), _cells(best, cells)
    bar = "".join("#" if cell <= filled else "|" if cell == mark else "-" for cell in range(1, cells + 1))
    (level, unit), (most, _) = _level(way), _level(best)
    row = f"{name:3} {f'{level} {unit}'.strip():>9} {most:>6} [{bar}]"
    if way is None:
        return row
    lost = "-" if way["lost"] is None else f"{way['lost']:.0%}"
    return f"{row} {goodput(way):>11} {way['damaged']:>7.0%} {lost:>4}"


def _level(way: Json | None) -> tuple[str, str]:
    for key, unit in ("signal_dbm", "dBm"), ("snr", "dB"):
        if way and way[key] is not None:
            return f"{way[key]:.{0 if way[key] <= -99.95 else 1}f}", unit
    return "-", ""


def _cells(way: Json | None, cells: int) -> int:
    if not way or (way["signal_dbm"] is None and way["snr"] is None):
        return 0
    dbm: float = way["snr"] + NOISE_DBM if way["signal_dbm"] is None else way["signal_dbm"]
    return max(1, min(cells, round(cells * (dbm - EMPTY_DBM) / (FULL_DBM - EMPTY_DBM))))


class Screen:
    """Some lines at the foot of a terminal, with the cursor below them."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def change_to(self, lines: list[str], columns: int) -> str:
        """What to write. Lines are folded here, since the terminal's own folding would move the cursor unseen."""
        from rich.cells import chop_cells

        lines = [part for line in lines for part in chop_cells(line, max(2, columns - 1))]
        old, self._lines = self._lines, lines
        pairs = list(zip_longest(old, lines))
        first = next((at for at, (before, after) in enumerate(pairs) if before != after), None)
        if first is None:
            return ""
        up = f"\x1b[{len(old) - first}A" if len(old) > first else ""
        rows = "".join("\n" if before == after else f"{after}\x1b[K\n" for before, after in pairs[first : len(lines)])
        return f"\r{up}{rows}" + ("\x1b[J" if len(old) > len(lines) else "")
