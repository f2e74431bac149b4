"""The words and tables of a result, as plain text that the terminal and the HTML report both lay out."""

from dataclasses import dataclass

from crelay_tun.lab.sim.experiment import ONE_RADIO, OURS
from crelay_tun.lab.sim.summary import Json
from crelay_tun.lab.sim.traffic import MBITS_A_PACKET
from crelay_tun.protocol.settings import DEFAULT_BODY

AIR_ORDER = ("data", "resend", "preemptive", "repair", "header", "feedback", "control", "collisions", "idle")
NAMES = {OURS: "Crelay", "srcr": "Srcr", "more": "MORE", "no-amps": "no AMPS", "no-etb": "no ETB"}
UDP_COLUMNS = (
    ("packets/s", "packets_per_s", ".1f"),
    ("slowest", "least_packets_per_s", ".1f"),
    ("of limit", "over_limit", ".2f"),
    ("worst", "worst_over_limit", ".2f"),
    ("of ideal Srcr", "over_ideal_srcr", ".2f"),
    ("of ideal MORE", "over_ideal_more", ".2f"),
    ("our gain per flow", "crelay_mean_gain", "+z.0%"),
    ("in total", "crelay_total_gain", "+z.0%"),
)
TERRAIN_COLUMNS = (
    ("Mbit/s", "mbit_per_s", ".2f"),
    *UDP_COLUMNS[:4],
    ("of ideal Wi-Fi", "over_ideal_srcr", ".2f"),
    *UDP_COLUMNS[-2:],
)
VIDEO_COLUMNS = (
    ("pictures in time", "pictures_in_time", ".1%"),
    ("lost", "pictures_lost", ".1%"),
    ("median, ms", "picture_ms", ".0f"),
)
PING_COLUMNS = (("round trip, ms", "ping_ms", ".0f"), ("lost", "ping_loss", ".1%"))
MIXED = (
    "The baselines and bounds know only one radio a node on one channel, so they are left out. "
    "Air time is the mean over the channels."
)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def name(system: str, case: Json) -> str:
    return "Wi-Fi" if system == "srcr" and case["terrain"] else NAMES.get(system, system.replace("-", " "))


def describe(settings: Json) -> str:
    load = "ten probes a second" if settings["load"] == "ping" else "UDP overload"
    if settings["load"] == "video":
        load = f"video of {settings['video_mbit_per_s']:g} Mbit/s"
    parts = [
        f"Simulated: {load} at " + ("automatic rates" if settings["rate"] == "auto" else f"rate {settings['rate']}"),
        f"{settings['seconds']:g} s a flow",
        settings["at_once"] > 1 and f"{settings['at_once']} flows at once",
        settings["second_radio"]
        and f"a second radio on {'the same' if settings['second_radio'] == 'same' else 'another'} channel",
        settings["hidden"] and "hidden terminals",
        settings["coherence"] and f"fades of {settings['coherence']:g} s",
        not settings["echo"] and "no echoes",
        settings["whole_only"] and "whole frames only",
        settings["max_frame"] != DEFAULT_BODY and f"frames of up to {settings['max_frame']} bytes",
        f"seed {settings['seed']}.",
    ]
    return ", ".join(part for part in parts if part)


def air_uses(case: Json) -> list[str]:
    present = {use for system in case["systems"].values() for use in system["air"]}
    return [use for use in AIR_ORDER if use in present] + sorted(present.difference(AIR_ORDER))


def tables(case: Json) -> list[Table]:
    systems, uses, count = case["systems"], air_uses(case), len(case["flows"])

    def cell(system: str, key: str, form: str) -> str:
        value = systems[system][key]
        return "" if value is None or (system == OURS and key.endswith("_gain")) else format(value, form)

    kinds = PING_COLUMNS, VIDEO_COLUMNS, TERRAIN_COLUMNS if case["terrain"] or case["mixed"] else UDP_COLUMNS
    columns: tuple[tuple[str, str, str], ...] = next(each for each in kinds if each[0][1] in systems[OURS])
    if case["mixed"]:
        columns = tuple(each for each in columns if any(cell(system, each[1], each[2]) for system in systems))

    return [
        Table(
            f"{case['name']}: {count} flow{'s' * (count != 1)}",
            ["", *(title for title, _, _ in columns)],
            [[name(system, case), *(cell(system, key, form) for _, key, form in columns)] for system in systems],
        ),
        Table(
            "Where the air time went",
            ["", *(name(system, case) for system in systems)],
            [[use, *(f"{system['air'].get(use, 0):.1%}" for system in systems.values())] for use in uses],
        ),
    ]


def goodputs(case: Json) -> dict[str, float]:
    """The mean flow's Mbit/s under each system and each bound, by the name to show."""
    flows = case["flows"]
    shown = {name(system, case): result["mbit_per_s"] for system, result in case["systems"].items()}
    ideals = {"ideal Wi-Fi": "ideal_srcr", "limit": "limit"} if not case["mixed"] else {}
    return shown | {title: MBITS_A_PACKET * sum(f[key] for f in flows) / len(flows) for title, key in ideals.items()}


def side_by_side(title: str, cases: list[Json]) -> Table:
    rows, other = [], ONE_RADIO if cases[0]["mixed"] else "srcr"
    for case in cases:
        gain = case["systems"][other]["crelay_total_gain"]
        rates = [f"{rate:.2f}" for rate in goodputs(case).values()]
        rows.append([case["name"], *rates, "" if gain is None else f"{gain:+z.0%}"])
    return Table(title, ["", *goodputs(cases[0]), f"our gain over {name(other, cases[0])}"], rows)


def sweep(cases: list[Json]) -> Table:
    return side_by_side("Mbit/s over one hop, by its mean signal over the noise", cases)


def faults(case: Json) -> list[str]:
    return [
        f"{name(system, case)} delivered {result['corrupt']} altered and {result['duplicate']} duplicate packets. "
        "That is a bug: please report it, with this command."
        for system, result in case["systems"].items()
        if result["corrupt"] or result["duplicate"]
    ]


def notes(case: Json) -> list[str]:
    lines = faults(case) + [MIXED] * case["mixed"]
    for system, result in case["systems"].items():
        if idle := result.get("idle_flows"):
            left_out = "" if system == OURS else ", which the gain per flow leaves out"
            lines.append(f"{name(system, case)} carried nothing on {idle} of the flows{left_out}.")
    if (under := case["systems"][OURS]["amps_underestimates"]) is not None:
        lines.append(f"AMPS underestimated the errors {under:.1%} of the time.")
    return lines
