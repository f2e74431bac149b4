"""The examination behind `crelay-tun doctor`: the machine, then the adapter, then the air."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio import channels, drivers, netdev, nl80211, obstacles, original, rates, survey, wireless
from crelay_tun.host.radio.adapter import Adapter, validate
from crelay_tun.host.radio.capture import open_socket
from crelay_tun.host.radio.channels import Wiphy
from crelay_tun.host.radio.listening import Observations, listen
from crelay_tun.host.radio.nl80211 import MONITOR, Interface
from crelay_tun.host.radio.settings import Log, RadioSettings, Sending
from crelay_tun.host.radio.survey import ChannelLoad
from crelay_tun.protocol.phy import RATES

TUN = "/dev/net/tun"
CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
CROWDED = 0.5  # the share of air time beyond which another channel is worth trying

Result = Literal["ok", "warning", "failed"]
Progress = Callable[[int, int], None]  # channels done, and channels in all


@dataclass(frozen=True)
class Finding:
    check: str
    result: Result
    text: str
    remedy: str | None = None


def _from_line(check: str, result: Result, line: str) -> Finding:
    """Our errors and warnings read "cause; remedy"."""
    text, _, remedy = line.partition("; ")
    return Finding(check, result, text, remedy or None)


def permissions() -> Finding:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text(errors="replace").splitlines())
    if missing := [name for name, bit in CAPABILITIES.items() if not int(status["CapEff"], 16) >> bit & 1]:
        return Finding("permissions", "failed", f"missing {' and '.join(missing)}", "run with sudo")
    return Finding("permissions", "ok", " and ".join(CAPABILITIES) + " are held")


def tun() -> Finding:
    try:
        os.close(os.open(TUN, os.O_RDWR))
    except PermissionError:
        return Finding("tun", "failed", f"{TUN} may not be opened", f"run with sudo, or `chmod 666 {TUN}`")
    except OSError as error:
        remedy = f"run `modprobe tun`; in a container, pass it the device {TUN}"
        return Finding("tun", "failed", f"{TUN}: {error.strerror}", remedy)
    return Finding("tun", "ok", f"{TUN} opens")


def _radios(known: list[Interface]) -> list[str]:
    """One interface of each adapter (a monitor that is up, if any), and radiotap interfaces unknown to nl80211."""
    best = {i.wiphy: i.name for i in sorted(known, key=lambda i: (i.kind == MONITOR and wireless.is_up(i), -i.index))}
    indexes = {interface.index for interface in known}
    plain = [d.name for d in netdev.every() if d.link_type == netdev.RADIOTAP and d.index not in indexes]
    return sorted([*best.values(), *plain])


def _frames(driver: str) -> Finding:
    body, harm = drivers.limit(driver)
    text = f"unless max-frame is set, bodies are kept to {body} bytes"
    return Finding("frames", "ok", f"{text}. With longer ones {harm}" if harm else text)


def _options(wiphy: Wiphy) -> Iterator[Finding]:
    """For each band, the settings of 802.11n that `up` would accept."""
    for band, span in channels.BANDS.items():
        there = [channel for mhz, channel in wiphy.channels.items() if mhz in span]
        if has := next((channel.ht for channel in there if channel.ht), None):
            able = {"stbc": has.stbc, "ldpc": has.ldpc, "short-guard": has.short_guard, "streams 2": has.streams > 1}
            able["wide-frames"] = any(channel.pairs for channel in there)
            offered = ", ".join(name for name in able if able[name]) or "none of its options"
            yield Finding("rates", "ok", f"{band}: 802.11n, with {offered}")
        elif there:
            yield Finding("rates", "ok", f"{band}: no 802.11n, so up to 54 Mbit/s")


def _adapter(kernel: nl80211.Nl80211, named: Interface, siblings: list[Interface]) -> Iterator[Finding]:
    name, wiphy, country = named.name, kernel.wiphy(named.wiphy), kernel.country(named.wiphy)
    if wiphy.monitors:
        yield Finding("monitor", "ok", f"{wiphy.name} has monitor mode")
    else:
        yield Finding("monitor", "failed", f"the driver of {name} has no monitor mode", "see docs/hardware.md")
    block = obstacles.blocked(wiphy.name, name)
    yield _from_line("rfkill", "failed", block) if block else Finding("rfkill", "ok", "no block is shown")
    text = f"domain {country} allows sending on channels {channels.allowed(wiphy)}"
    if country == "00":
        yield Finding("regulatory", "warning", f"no country is set: {text}", "run `iw reg set CODE` with yours")
    else:
        yield Finding("regulatory", "ok", text)
    yield from _options(wiphy)
    yield _frames(netdev.driver(name))
    holders = [Finding("holders", "warning", f"{who} is running", remedy) for who, remedy in obstacles.managers(name)]
    for each in siblings:
        if wireless.is_connected(each):
            remedy = "use another adapter, or --force to end it"
            holders.append(Finding("holders", "warning", f"{each.name} is carrying a connection", remedy))
        if (was := original.load(each.index)) and was.in_use:
            holders.append(Finding("holders", "ok", f"crelay-tun (process {was.pid}) holds {each.name}"))
    yield from holders or [Finding("holders", "ok", "no program that manages Wi-Fi is running")]


def judge(seen: Observations) -> Iterator[Finding]:
    busy = min(1.0, seen.air_seconds / seen.seconds)
    text = f"{seen.frames} frames in {seen.seconds:g} s took at least {busy:.0%} of the air time"
    if busy > CROWDED:
        yield Finding("channel", "warning", text, "unless that is your own mesh, try another --channel")
    else:
        yield Finding("channel", "ok", text)
    if seen.meshes:
        heard = ", ".join(f"{name} ({frames} frames)" for name, frames in seen.meshes.most_common())
        yield Finding("meshes", "ok", f"heard {heard}")
    else:
        yield Finding("meshes", "warning", "no mesh was heard", "if another node is up, check its channel and range")
    if not seen.probes:
        yield Finding("echo", "failed", "the driver took no frame to send", "see `dmesg` and docs/hardware.md")
    elif seen.echoes:
        yield Finding("echo", "ok", f"{seen.echoes} of {seen.probes} sent frames were echoed")
    else:
        text = f"none of {seen.probes} sent frames was echoed, so sending is paced by air time alone"
        yield Finding("echo", "warning", text, "check that another node hears this one: the driver may not inject")
    if seen.damaged:
        yield Finding("damaged", "ok", f"{seen.damaged} of {seen.frames} frames were delivered damaged")
    else:
        yield Finding(
            "damaged",
            "warning",
            "no damaged frame has been seen. Without them the mesh works, on whole and overheard frames, "
            "but a frame with one bad byte must be sent again in full, which costs most at the edge of range",
            "listen longer (--seconds) to a distant node; on a monitor interface of your own, set its `fcsfail` flag; "
            "or choose a driver from docs/hardware.md",
        )


def _log_into(findings: list[Finding]) -> Log:
    return lambda line, warning: findings.append(_from_line("setup", "warning" if warning else "ok", line))


def _air(name: str, channel: str | None, seconds: float, force: bool, tuned_mhz: int | None) -> list[Finding]:
    findings: list[Finding] = []
    log = _log_into(findings)
    mhz = tuned_mhz if channel is None else channels.parse_channel(channel)
    phy = RATES["1" if mhz == channels.CHANNEL_14 else "6"]  # every other channel has 6 Mbit/s
    adapter = Adapter(RadioSettings(name, Sending(phy), channel, force=force), log)
    try:
        adapter.take()
        state = adapter.state
        where = f" on channel {channels.label(state.mhz)}" if state.mhz else ""
        log(f"listening with {state.interface}{where}", False)
        with open_socket(state.interface, everything=True) as sock:
            findings.extend(judge(listen(sock, phy, seconds)))
    except UserError as error:
        findings.append(_from_line("setup", "failed", str(error)))
    except OSError as error:
        findings.append(Finding("setup", "failed", f"{name} failed while listening ({error.strerror})", "see `dmesg`"))
    finally:
        adapter.restore()
    return findings


def _channels(name: str, seconds: float, force: bool, progress: Progress) -> list[Finding | ChannelLoad]:
    found: list[Finding] = []
    try:
        loads = survey.run(name, seconds, force, _log_into(found), progress)
    except UserError as error:
        return [*found, _from_line("survey", "failed", str(error))]
    text = f"of {len(loads)} channels the quietest is {loads[0].channel}, busy for {loads[0].busy:.0%} of the time"
    return [*found, Finding("survey", "ok", text), *loads]


def why_refused(settings: RadioSettings) -> str | None:
    """Why `up` would refuse this adapter on this machine. It only looks, and needs no capability."""
    name, device = settings.device, netdev.look(settings.device)
    if device is None:
        return f"this machine has no interface {name!r}; `crelay-tun doctor` lists its adapters"
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        if (kernel := nl80211.connect(stack)) and (named := nl80211.find(kernel, name)):
            try:
                return _refusal(kernel, named, settings)
            except UserError as error:
                return str(error)
    if device.link_type != netdev.RADIOTAP:
        return f"{name} is not a Wi-Fi adapter; `crelay-tun doctor` lists those that are"
    return f"{name} is unknown to nl80211 and cannot be tuned; leave out the channel" if settings.channel else None


def _refusal(kernel: nl80211.Nl80211, named: Interface, settings: RadioSettings) -> str | None:
    name, wiphy = named.name, kernel.wiphy(named.wiphy)
    if not wiphy.monitors:
        return f"the driver of {name} has no monitor mode; see docs/hardware.md for adapters that do"
    if block := obstacles.blocked(wiphy.name, name):
        return block
    if settings.channel is not None:
        mhz = channels.parse_channel(settings.channel)
        channels.plan(wiphy, kernel.country(named.wiphy), mhz, settings.width or 20)
        rates.choose(settings.sending, wiphy.channels[mhz])
    elif named.kind != MONITOR:
        return (
            f"{name} needs a channel; `crelay-tun doctor --survey` ranks its own, which are {channels.allowed(wiphy)}"
        )
    for each in kernel.interfaces():
        if each.wiphy == named.wiphy and named.kind != MONITOR and wireless.is_connected(each):
            return f"{each.name} is carrying a connection; use another adapter, or set force to end it"
    return None


def examine(
    name: str | None, channel: str | None, seconds: float, force: bool, progress: Progress | None = None
) -> Iterator[Finding | ChannelLoad]:
    """With `progress`, it surveys every channel in place of listening on one."""
    validate(RadioSettings(name or "", channel=channel))
    allowed = permissions()
    yield allowed
    yield tun()
    with contextlib.ExitStack() as stack:
        kernel = nl80211.connect(stack)
        known = kernel.interfaces() if kernel else []
        radios = _radios(known)
        if name is None and len(radios) == 1:
            name = radios[0]
        named = next((interface for interface in known if interface.name == name), None)
        if name is None and radios:
            result: Result = "failed" if progress else "warning"
            yield Finding("adapter", result, f"there are several: {', '.join(radios)}", "choose one with --radio")
            return
        if name is None or not (named or name in radios):
            text = "no Wi-Fi adapter was found" if name is None else f"{name!r} is not a Wi-Fi adapter"
            remedy = "plug one in and see `dmesg`; `crelay-tun demo` needs none"
            yield Finding("adapter", "failed", text, f"use one of {', '.join(radios)}" if radios else remedy)
            return
        yield Finding("adapter", "ok", f"{name}, driver {netdev.driver(name) or 'unknown'}")
        if kernel and named:
            siblings = [interface for interface in known if interface.wiphy == named.wiphy]
            findings = list(_adapter(kernel, named, siblings))
            yield from findings
            if any(finding.result == "failed" for finding in findings):
                return
            if not progress and (named.kind != MONITOR or not wireless.is_up(named)):
                # Where a daemon holds the adapter, listen beside it.
                beside = next((i.name for i in siblings if i.name == wireless.monitor_name(named.wiphy)), None)
                if beside is None and channel is None:
                    yield Finding("setup", "warning", "the air was not examined", "give --channel to listen on one")
                    return
                name = beside or name
        else:
            yield Finding("monitor", "ok", f"{name} is a radiotap interface unknown to nl80211, and is used as it is")
    if allowed.result == "ok" and progress:
        yield from _channels(name, seconds, force, progress)
    elif allowed.result == "ok":
        tuned_mhz = next((i.tuning.mhz for i in known if i.name == name and i.tuning), None)
        yield from _air(name, channel, seconds, force, tuned_mhz)
