"""The demo's steps: form a mesh, send a file across it, and account for what coding saved."""

import hashlib
import os
import sys
import time
from itertools import pairwise

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, DownloadColumn, Progress, TransferSpeedColumn

from crelay_tun.host.errors import UserError
from crelay_tun.lab.demo import shell, tables
from crelay_tun.lab.emulated.conditions import Conditions
from crelay_tun.lab.emulated.mesh import Mesh
from crelay_tun.lab.emulated.shapes import joined
from crelay_tun.lab.emulated.traffic import transfer
from crelay_tun.lab.terrain import SignalLink
from crelay_tun.lab.topology import Link, Pair, Topology

NAMES = ("harbour", "mill", "church", "ridge", "mast", "farm")  # none hears past the next but one: 3 hops at least
NEAR_DB = (18, 9, 13, 7, 11)  # between neighbours, over the noise
FAR_DB = 1  # between nodes that are two apart
FILE_BYTES = 2_000_000
STEP_SECONDS = 90.0  # each step takes seconds; this is for a small board that runs all six daemons
LOOK_SECONDS = 0.5  # between scrapes, which cost the daemons CPU


def run(console: Console, open_shell: bool = False, conditions: Conditions | None = None) -> None:
    if open_shell and not sys.stdin.isatty():
        raise UserError("--shell needs a terminal; run it from one, or leave --shell out")
    try:
        with Mesh(terrain(), conditions) as mesh:
            _introduce(console)
            _form(console, mesh)
            if open_shell:
                shell.offer(console, mesh[NAMES[0]], mesh[NAMES[-1]], mesh.folder)
            else:
                mesh.record()
                _send(console, mesh)
                _account(console, mesh)
    except BrokenPipeError:  # our output was closed, which is not the mesh's fault
        raise
    except OSError as error:
        console.line()
        raise UserError(f"the demo stopped: {error}; `crelay-tun doctor` checks this machine") from None


def terrain() -> Topology:
    near: dict[Pair, Link] = {pair: SignalLink(db) for pair, db in zip(pairwise(NAMES), NEAR_DB, strict=True)}
    far = dict.fromkeys(zip(NAMES, NAMES[2:], strict=False), SignalLink(FAR_DB))
    return Topology(list(NAMES), joined(near | far).links)


def _introduce(console: Console) -> None:
    console.print(f"[bold]{len(NAMES)} real daemons over an emulated radio[/]\n")
    hops = (f" [dim]-{db}-[/] [cyan]{name}[/]" for db, name in zip(NEAR_DB, NAMES[1:], strict=True))
    console.print(f"  [cyan]{NAMES[0]}[/]{''.join(hops)}\n")
    console.print(f"  The numbers are dB over the noise. Nodes two apart have {FAR_DB} dB.")
    console.print("  Every link fades, and the daemons choose the rate of each frame.")


def _form(console: Console, mesh: Mesh) -> None:
    console.print("\n[bold]1. The nodes find each other[/]")
    began = time.monotonic()
    with Live(tables.forming(mesh, {}), console=console, auto_refresh=False) as live:
        live.refresh()
        mesh.start()
        while True:
            mesh.check()
            readings = {station.name: station.metrics() for station in mesh}
            live.update(tables.forming(mesh, readings), refresh=True)
            if all(each.total("crelay_reachable_nodes") == len(NAMES) - 1 for each in readings.values()):
                break
            if time.monotonic() - began > STEP_SECONDS:
                raise TimeoutError(f"the mesh did not form in {STEP_SECONDS:g} s")
            time.sleep(LOOK_SECONDS)
    if not console.is_terminal:  # Live ends its last line only on a terminal
        console.line()
    console.print(f"  Every node has a route to every other, {time.monotonic() - began:.1f} s after starting.")


def _send(console: Console, mesh: Mesh) -> None:
    source, goal = mesh[NAMES[0]], mesh[NAMES[-1]]
    console.print(f"\n[bold]2. {source.name} sends a file to {goal.name} over TCP[/]")
    data = os.urandom(FILE_BYTES)
    with Progress(" ", BarColumn(), DownloadColumn(), TransferSpeedColumn(), console=console) as progress:
        task = progress.add_task("", total=len(data))

        def show(done: int) -> None:
            mesh.check()
            progress.update(task, completed=done)

        arrived = transfer(source, goal, goal.address, data, STEP_SECONDS, show)
    sent, received = (hashlib.sha256(each).hexdigest() for each in (data, arrived))
    if sent != received:
        raise UserError(f"the file arrived altered (SHA-256 {sent} became {received}); please report this bug")
    console.print(f"  SHA-256 {received[:16]}... is the same at both ends: [green]intact[/]")


def _account(console: Console, mesh: Mesh) -> None:
    console.print("\n[bold]3. What the daemons report[/]")
    for route in mesh[NAMES[0]].json("routes")["routes"]:
        if route["name"] == NAMES[-1]:
            path = " > ".join(f"[cyan]{name}[/]" for name in (NAMES[0], *(hop["name"] for hop in route["hops"])))
            console.print(f"  Path: {path} ({len(route['hops'])} hops)\n")
    console.print(tables.savings({station.name: station.metrics() for station in mesh}, mesh.frames()))
    console.print("\nTo try ping or curl on this mesh, run the demo again with [bold]--shell[/].")
