"""`record` and `report`: keep what a node hears, and say what it shows."""

import dataclasses
import os
import shlex
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from crelay_tun.cli import options
from crelay_tun.cli.terminal import print_json, size
from crelay_tun.host.errors import UserError, plain

if TYPE_CHECKING:
    from crelay_tun.host.recording.recorder import Progress

FORMAT = 1
LONGEST_SECONDS, LONGEST_TEST = 86400, 600  # test frames take air from everyone on the channel
NICENESS = 10  # on one core, the daemon comes first
MOST_MEGABYTES = 2000  # about as many frames as a report reads


def record(
    file: Annotated[Path, Argument(metavar="FILE", help="The pcapng file to write. It must not exist.")],
    test: Annotated[
        bool, Option("--test", help="Also send test frames at each rate, for another node that is recording.")
    ] = False,
    seconds: Annotated[float, Option(metavar="S", help="Stop after this long.")] = 60,
    megabytes: Annotated[float, Option(metavar="N", help="Stop at this size.")] = 100,
    interface: options.Daemon = None,
    as_json: options.Json = False,
) -> None:
    """Keep the frames that a running node hears, in a file that Wireshark opens.

    To measure a link, run it with --test on both ends at once, then give the file to `report`.
    """
    from crelay_tun.host.recording.recorder import Recorder

    longest = LONGEST_TEST if test else LONGEST_SECONDS
    if not 0 < seconds <= longest:
        raise UserError(f"cannot record for {seconds:g} seconds; give --seconds above 0, up to {longest}")
    if not 0.1 <= megabytes <= MOST_MEGABYTES:
        raise UserError(f"--megabytes {megabytes:g} is out of range; give a number from 0.1 to {MOST_MEGABYTES}")
    if str(file) == "-":
        raise UserError("a recording cannot go to standard output; give a file's name")
    recorder = Recorder(interface, test)
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda *_: recorder.stop())
    live = sys.stderr.isatty()
    if live:
        print(f"Recording for {seconds:g} s; Ctrl-C ends it sooner.", file=sys.stderr)
    os.nice(NICENESS)
    recorder.run(file, seconds, int(megabytes * 1e6), _show if live else lambda _: None)
    done = recorder.progress
    if live:
        _show(None)
    if as_json:
        print_json({"format": FORMAT, "file": str(file), **dataclasses.asdict(done), "seconds": round(done.seconds, 1)})
        return
    print(plain(f"Wrote {file}: {_summary(done)}."))
    if done.ended == "size":
        print("It reached its size early; --megabytes allows more.")
    if done.dropped:
        print(f"{done.dropped:,} frames came faster than they could be kept, and will count as lost.")
    if test and not done.test_frames_heard:
        print("No test frame was heard; run this on another node too, at the same time.")
    print(plain(f"To see what it shows: {shlex.join(['crelay-tun', 'report', str(file)])}"))


def _summary(progress: "Progress") -> str:
    tests = f" ({progress.test_frames_heard:,} test frames)" if progress.test_frames_heard else ""
    return f"{progress.frames:,} frames heard{tests} in {progress.seconds:.0f} s, {size(progress.bytes)}"


def _show(progress: "Progress | None") -> None:
    try:
        print(f"\r\033[K{_summary(progress) if progress else ''}", end="", file=sys.stderr, flush=True)
    except OSError:  # the terminal has gone, and the recording is still to be closed
        return


def report(file: Annotated[Path, Argument(metavar="FILE", help="A recording.")], as_json: options.Json = False) -> None:
    """Say what a recording shows: loss, damage and bursts by rate and signal, and what the driver does.

    The report holds no key, address, name or payload, so it can be shared.
    """
    from crelay_tun.cli.report_text import print_report
    from crelay_tun.lab.recorded.recording import load
    from crelay_tun.lab.recorded.report import document

    recording = load(file)
    if recording.flaw:
        cause = recording.flaw.partition(";")[0]
        print(plain(f"crelay-tun: {file} {cause}; reporting its first {recording.seconds:.1f} s"), file=sys.stderr)
    (print_json if as_json else print_report)(document(recording))
