"""One line of what `doctor` reports."""

from dataclasses import dataclass
from typing import Literal

from crelay_tun.host.radio.settings import Log

Result = Literal["ok", "warning", "failed"]

WITHOUT_DAMAGED = (
    "Without them the mesh works, on whole and overheard frames, "
    "but a frame with one bad byte must be sent again in full, which costs most at the edge of range"
)
DRIVER_CHANGE = "docs/hardware.md gives the cost in Mbit/s, and where the driver would need changing"
BETTER_ADAPTER = "docs/hardware.md lists adapters that do better"


@dataclass(frozen=True)
class Finding:
    check: str
    result: Result
    text: str
    remedy: str | None = None


def from_line(check: str, result: Result, line: str) -> Finding:
    """Our errors and warnings read "cause; remedy"."""
    text, _, remedy = line.partition("; ")
    return Finding(check, result, text, remedy or None)


def log_into(findings: list[Finding]) -> Log:
    return lambda line, warning: findings.append(from_line("setup", "warning" if warning else "ok", line))
