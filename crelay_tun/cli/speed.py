"""`speed`: how fast a path is now, and what holds it back."""

import sys
from typing import Annotated

from typer import Exit, Option

from crelay_tun.cli import options
from crelay_tun.cli.probes import Target, answers, milliseconds, route_to
from crelay_tun.cli.terminal import Json, Labels, goodput, print_json, print_table
from crelay_tun.host.control.client import MAX_SPEED_SECONDS, connect, exchange
from crelay_tun.host.errors import UserError, plain

BAR_CELLS = 20
INTERRUPTED = 130  # as a shell reports SIGINT
CAUSES = {
    "signal": "the signal",
    "busy": "a busy channel",
    "cpu": "the CPU",
    "driver": "the driver",
    "rate": "the rate",
    "wire": "the wire",
}


def speed(
    node: Target,
    seconds: Annotated[int, Option(min=1, max=MAX_SPEED_SECONDS, metavar="N", help="Seconds of load each way.")] = 10,
    interface: options.Daemon = None,
    as_json: options.Json = False,
) -> None:
    """Measure goodput and delay to a node and back, and name what limits them. Needs root."""
    route, label = route_to(node, interface)
    if not answers(route, interface):
        raise UserError(f"{label(route)} does not answer; `crelay-tun trace` shows how far packets get")
    meter = _Progress(seconds)
    try:
        with connect(interface) as connection:
            result = exchange(connection, "speed", meter.show, node=int(route["id"], 16), seconds=seconds)
    except KeyboardInterrupt:
        raise Exit(INTERRUPTED) from None
    finally:
        meter.clear()
    if as_json:
        print_json(result)
    else:
        print_result(result, label)


def print_result(result: Json, label: Labels) -> None:
    ways = {way: result[way] for way in ("out", "in")}
    print_table(
        ("way", "goodput", "round trip", "at worst", "path"),
        (
            (
                name,
                goodput(way),
                milliseconds(way["round_trip_seconds"]),
                milliseconds(way["worst_round_trip_seconds"]),
                " > ".join(map(label, way["path"])),
            )
            for name, way in ways.items()
        ),
    )
    print(f"\nWith no load, a round trip takes {milliseconds(result['idle_round_trip_seconds'])}.")
    for name, way in ways.items():
        limit = way["limit"]
        if limit["from"]:
            causes = " or ".join(CAUSES[each] for each in (limit["cause"], *limit.get("also", ())))
            cause = f"is limited by {causes}, from {label(limit['from'])} to {label(limit['to'])}"
        else:
            cause = "has no known limit"
        print(plain(f"The way {name} {cause}: {limit['text']}."))


class _Progress:
    """One line on a terminal, written anew twice a second."""

    def __init__(self, seconds: int) -> None:
        self._seconds = seconds
        self._shown: tuple[str, int] | None = None

    def show(self, progress: Json) -> None:
        if not progress or not sys.stderr.isatty():
            return
        moment = progress["way"], int(2 * progress["seconds"])
        if moment != self._shown:
            self._shown, bar = moment, "#" * round(BAR_CELLS * progress["seconds"] / self._seconds)
            self._write(f"{progress['way']:3} [{bar:-<{BAR_CELLS}}] {goodput(progress)}")

    def clear(self) -> None:
        if self._shown:
            self._write("")

    def _write(self, line: str) -> None:
        print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
