"""What one end's measurements say of its adapter, and the settings that follow."""

import math
import platform
import statistics
from collections.abc import Iterator
from dataclasses import dataclass

from crelay_tun import __version__
from crelay_tun.host.radio.drivers import Damaged, Driver, Rates
from crelay_tun.host.radio.findings import BETTER_ADAPTER, DRIVER_CHANGE, WITHOUT_DAMAGED, Finding
from crelay_tun.host.radio.pair.frames import CONTROL_BODY, RATE_NAMES
from crelay_tun.host.radio.pair.tester import BODY, BURST_FRAMES, LENGTH_FRAMES, SWEEPS, Tester
from crelay_tun.protocol.phy import MAC_BYTES, RATES, Phy

ALIKE = 0.15  # share by which two rates may differ and count as one: drivers misreport the guard interval
WEAK = 0.15  # least share of frames that the fastest rates must lose beyond the slowest, for damage to be expected
MOST_ECHOED = 0.9  # share of frames
LATE_ECHO = 0.005  # seconds after a frame's end
SLOW_ROUND_TRIP = 0.02  # seconds, beyond the air time
SLOW_SENDER = 0.5  # share of the frames a second that the air allows
WORTH_SETTING = 100  # bytes by which a longer body must exceed the default


@dataclass(frozen=True)
class Verdict:
    radio: str
    findings: list[Finding]
    settings: dict[str, str | int]  # by their keys in a config file; empty if the test did not get far enough
    report: list[str]  # lines for a bug report. They hold no address or name


def judge(radio: str, test: Tester, driver: Driver, default_body: int, setting: str) -> Verdict:
    """`setting` names the driver and the channel."""
    findings = [_progress(test)]
    settings: dict[str, str | int] = {}
    if test.swept:
        stuck = _stuck_rate(test)
        settings["rate"] = stuck or "auto"
        findings += _rates(test, driver, stuck)
        if test.lengths:
            finding, body = _lengths(test, default_body)
            findings.append(finding)
            settings |= {"max-frame": body} if body else {}
        findings += [*_echo(test), *_delay(test), *_frame_rate(test)]
    if test.report:
        findings += [_damaged(test, driver), _signal(test)]
    report = [f"crelay-tun {__version__}, Linux {platform.release()} {platform.machine()}, {setting}"]
    if test.swept:
        report.append(f"whole of {SWEEPS}: " + " ".join(f"{rate.name}:{test.whole(rate)}" for rate in test.rates))
    report += [f"{finding.check}: {finding.text.partition('. ')[0]}" for finding in findings]
    return Verdict(radio, findings, settings, report)


def _progress(test: Tester) -> Finding:
    if test.refused == test.sent:
        return Finding("pair", "failed", "the driver took no frame to send", "see `dmesg` and docs/hardware.md")
    if test.report is None and test.peer:
        text = "it hears the other adapter, but is not heard"
        return Finding("pair", "failed", text, "this adapter may not inject, or the other may be deaf: swap one")
    if test.report is None:
        remedy = "run `doctor --pair` there at the same time, on the same --channel, and bring the two closer"
        return Finding("pair", "failed", "no other adapter was heard", remedy)
    if test.trying:
        text = f"the answers stopped once bodies of {test.trying} bytes were sent"
        return Finding("pair", "failed", text, "such frames may hang an adapter: replug both, and keep to max-frame")
    if not (test.finished and test.peer and test.peer.finished):
        remedy = "see the other end's result and `dmesg`, or bring the two closer"
        return Finding("pair", "failed", "the other adapter stopped answering", remedy)
    return Finding("pair", "ok", "each adapter hears the other")


def _replaced(test: Tester) -> dict[str, float]:
    """The Mbit/s that were heard, by the name of each rate that was not sent as asked."""
    heard = {rate: test.real_mbps(rate) for rate in test.rates}
    return {rate.name: mbps for rate, mbps in heard.items() if mbps and abs(mbps - rate.mbps) > ALIKE * rate.mbps}


def _stuck_rate(test: Tester) -> str | None:
    heard = {test.real_mbps(rate) for rate in test.rates} - {None}
    if len(heard) == 1 and len(_replaced(test)) > 1:
        return next((rate.name for rate in test.rates if rate.mbps in heard), None)
    return None


def _rates(test: Tester, driver: Driver, stuck: str | None) -> Iterator[Finding]:
    replaced = _replaced(test)
    if stuck:
        remedy = BETTER_ADAPTER
        if driver.rates is Rates.MASKED and stuck == "6":
            remedy = "that is the rate of the bitrate mask, so the mask works here: any fixed rate up to 54 should too"
        yield Finding("sent-rates", "warning", f"it sends at rate {stuck}, whatever it is asked", remedy)
        return
    if replaced:
        text = ", ".join(f"{name} at {mbps:g}" for name, mbps in replaced.items())
        yield Finding("sent-rates", "warning", f"it sends rate {text} Mbit/s", "rate auto leaves those out by itself")
    arrived = [rate for rate in test.rates if test.whole(rate) and rate.name not in replaced]
    if missing := [rate.name for rate in test.rates if not test.whole(rate)]:
        text = f"no whole frame arrived at rate {', '.join(missing)}"
        yield Finding("sent-rates", "warning", text, "the link is too weak for those, or an adapter lacks them")
    if not any(map(test.real_mbps, arrived)):
        text = "the other driver names no rates, so it is not known whether this one sends as asked"
        yield Finding("sent-rates", "warning", text, "test against another adapter")
    elif arrived:
        text = f"{len(arrived)} of {len(test.rates)} rates arrive as asked, up to {arrived[-1].name}"
        yield Finding("sent-rates", "ok", text)


def _lengths(test: Tester, default: int) -> tuple[Finding, int | None]:
    """With the max-frame to set, if any."""
    longest, last = max((length for length, count in test.lengths.items() if count), default=0), max(test.lengths)
    worth = longest if longest > default + WORTH_SETTING else None
    if longest == last and not test.trying:
        return Finding("lengths", "ok", f"bodies of up to {longest} bytes arrive, the longest that was tried"), worth
    if not test.trying and test.lengths.get(longest, 0) < LENGTH_FRAMES / 3:
        text = f"no body of {last} bytes arrived, but the link loses too many frames to show a limit"
        return Finding("lengths", "warning", text, "bring the two closer"), None
    text = f"bodies of up to {longest} bytes arrive, and those of {test.trying or last} do not"
    if longest < default or test.trying:
        return Finding("lengths", "warning", text, f"set max-frame to {longest}"), longest
    return Finding("lengths", "ok", text), worth


def _as_sent(mbps: float | None, asked: Phy) -> Phy:
    return next((rate for rate in (asked, *RATES.values()) if rate.mbps == mbps), asked)


def _echo(test: Tester) -> Iterator[Finding]:
    copes = "no setting is needed: the node notices this, and paces by air time"
    share = min(1.0, test.echoes / max(1, test.sent - test.refused))
    if not test.echoes:
        yield Finding("echo", "warning", "no sent frame is echoed", copes)
        return
    if share < MOST_ECHOED:
        yield Finding("echo", "warning", f"only {share:.0%} of sent frames are echoed", copes)
    rate = _as_sent(test.real_mbps(test.rates[0]), test.rates[0])
    airtime = rate.airtime(BODY + MAC_BYTES)
    after = [delay - (position + 1) * airtime for (_, position), delay in test.echo_delays.items()]
    if not after:
        return
    if min(after) < -airtime / 4:  # the host can only add delay, so the least is the truest
        yield Finding("echo", "warning", "frames are echoed before they are sent", copes)
    elif min(after) > LATE_ECHO:
        yield Finding("echo", "warning", f"echoes come {1000 * min(after):.0f} ms late", copes)
    elif share >= MOST_ECHOED:
        yield Finding("echo", "ok", f"frames are echoed {1000 * max(0.0, min(after)):.1f} ms after they are sent")


def _delay(test: Tester) -> Iterator[Finding]:
    if not test.round_trips:
        return
    slowest, trip = test.rates[0], statistics.median(test.round_trips)
    air = sum(
        _as_sent(mbps, slowest).turn(CONTROL_BODY + MAC_BYTES) for mbps in (test.real_mbps(slowest), test.report_mbps)
    )
    rest = max(0.0, trip - air)
    text = f"a round trip takes {1000 * trip:.1f} ms, of which {1000 * rest:.1f} is not air time"
    if rest > SLOW_ROUND_TRIP:
        yield Finding("delay", "warning", text, "look for a busy channel, a busy CPU or a slow USB hub")
    else:
        yield Finding("delay", "ok", text)


def _frame_rate(test: Tester) -> Iterator[Finding]:
    if not (test.report and test.report.burst_frames >= BURST_FRAMES and test.report.burst_micros):
        return
    rate = _as_sent(test.real_mbps(test.burst_rate), test.burst_rate)
    measured, allowed = 1e6 * test.report.burst_frames / test.report.burst_micros, 1 / rate.turn(BODY + MAC_BYTES)
    text = (
        f"it sends {measured:,.0f} frames of {BODY} bytes a second at rate {rate.name}; the air allows {allowed:,.0f}"
    )
    if measured < SLOW_SENDER * allowed:
        yield Finding("frame-rate", "warning", text, "try a quieter channel, or a USB port with no hub")
    else:
        yield Finding("frame-rate", "ok", text)


def _damaged(test: Tester, driver: Driver) -> Finding:
    heard = test.receiver
    if heard.damaged:
        return Finding("damaged", "ok", f"it delivers damaged frames: {heard.damaged} of {heard.frames}")
    tested = test.peer.rates if test.peer and test.peer.finished else 0
    share = {name: heard.whole[at] / SWEEPS for at, name in enumerate(RATE_NAMES) if tested >> at & 1}
    slow = statistics.fmean([share[name] for name in ("1", "2", "6", "mcs0") if name in share] or [0])
    fast = max((share[name] for name in ("54", "mcs7") if name in share), default=1)
    chance = 3.5 * math.sqrt(max(0.0, slow * (1 - slow)) / SWEEPS)  # what losses of other causes can differ by
    if slow - fast >= max(WEAK, chance) or driver.damaged is Damaged.DROPPED:
        return Finding("damaged", "warning", f"it drops damaged frames. {WITHOUT_DAMAGED}", DRIVER_CHANGE)
    text = "no frame was damaged, so it is not known whether the driver would deliver one"
    return Finding("damaged", "warning", text, "keep full power, and move the two apart until mcs7 loses frames")


def _signal(test: Tester) -> Finding:
    if not test.receiver.signals:
        return Finding("signal", "warning", "it reports no signal", "no setting is needed: rates then go by losses")
    dbm = statistics.median_low(test.receiver.signals.elements())
    return Finding("signal", "ok", f"it reports the other adapter at {dbm} dBm")
