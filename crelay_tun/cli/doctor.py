"""`crelay-tun doctor`: is this machine, and its adapter, fit for a mesh?"""

import json
import signal
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from crelay_tun.cli.terminal import print_table
from crelay_tun.host.errors import UserError, plain

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from crelay_tun.host.radio.doctor import Finding
    from crelay_tun.host.radio.survey import ChannelLoad

LONGEST_LISTEN = 600  # seconds
_ENDINGS = signal.SIGTERM, signal.SIGHUP


def doctor(
    radio: Annotated[
        str | None, typer.Option(metavar="DEVICE", help="The adapter to examine, if there are several.")
    ] = None,
    channel: Annotated[str | None, typer.Option(metavar="N", help="Listen on this channel (number or MHz).")] = None,
    survey: Annotated[
        bool, typer.Option("--survey", help="Listen on each allowed channel, and rank them by how busy they are.")
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long to listen. Default: 3; with --survey, 1 a channel."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Listen even if that ends a connection.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Check this machine and its Wi-Fi adapter, then listen to the channel."""
    if survey and channel is not None:
        raise UserError("--survey listens on every channel; leave --channel out")
    seconds = (1.0 if survey else 3.0) if seconds is None else seconds
    if not 0 < seconds <= LONGEST_LISTEN:
        raise UserError(f"cannot listen for {seconds:g} seconds; give --seconds above 0, up to {LONGEST_LISTEN}")
    from crelay_tun.host.radio.doctor import Finding, examine

    findings, loads = [], []
    # So that the adapter is put back, also when an ssh session ends.
    before = {each: signal.signal(each, lambda number, _: sys.exit(128 + number)) for each in _ENDINGS}
    try:
        for finding in _explained(examine(radio, channel, seconds, force, _show_progress if survey else None)):
            if not isinstance(finding, Finding):
                loads.append(finding)
                continue
            findings.append(finding)
            if not as_json:
                print(f"{finding.result:<8} {finding.check:<12} {plain(finding.text)}", flush=True)
                if finding.remedy:
                    print(f"{'':<21} -> {plain(finding.remedy)}", flush=True)
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
    failed = any(finding.result == "failed" for finding in findings)
    if as_json:
        ranking = {"channels": list(map(asdict, loads))} if survey else {}
        print(json.dumps({"format": 1, "ok": not failed, "findings": list(map(asdict, findings)), **ranking}, indent=2))
    elif loads:
        _print_channels(loads)
    if failed:
        raise typer.Exit(1)


def _explained(findings: "Iterable[Finding | ChannelLoad]") -> "Iterator[Finding | ChannelLoad]":
    """Only the adapter's errors pass through here, and not those of printing."""
    try:
        yield from findings
    except OSError as error:
        raise UserError(f"the examination broke off ({error.strerror}); see `dmesg`, and try again") from None


def _show_progress(done: int, of: int) -> None:
    if sys.stderr.isatty():
        print(f"channel {done + 1} of {of}", end="\r", file=sys.stderr, flush=True)


def _print_channels(loads: "list[ChannelLoad]") -> None:
    print()
    print_table(
        ("channel", "MHz", "busy", "heard", "sensed", "noise", "frames", "meshes", "power"),
        (
            (
                load.channel,
                str(load.frequency_mhz),
                *("-" if share is None else f"{share:.0%}" for share in (load.busy, load.heard, load.sensed)),
                "-" if load.noise_dbm is None else f"{load.noise_dbm} dBm",
                f"{load.frames:,}",
                str(load.meshes),
                f"{load.max_dbm:.0f} dBm",
            )
            for load in loads
        ),
    )
