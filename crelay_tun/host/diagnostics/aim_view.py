"""The JSON of `aim`, for the command and the live page. Programs rely on it: only ever add to it."""

from collections.abc import Mapping

from crelay_tun.host.control.views import FORMAT, Json, show_id
from crelay_tun.protocol.diagnostics.aim_result import AimDirection, AimResult

NOTES = {
    "both": "",
    "unheard": "it is not heard; check that it runs, on this channel and with this key, and turn the antenna slowly",
    "old": "it runs release 0.1, which does not say how it hears this node, and is heard only about once a second",
    "busy": "this node is aiming at as many others as it may; close another meter",
}
NOT_HEARING = "it is heard, but has not said that it hears this node; check this node's power and antenna"
NOT_HEARD = "it hears this node, but is not heard; check its power and antenna"
NO_RADIO = "this node has no radio to aim"


def view(aiming: AimResult, devices: Mapping[int, str]) -> Json:
    """`devices` names each radio, in the order in which they are to be shown."""
    heard = any(inward for inward, _ in aiming.links.values())
    return {
        "format": FORMAT,
        "id": None if aiming.node is None else show_id(aiming.node),
        "name": aiming.name,
        "state": aiming.state,
        "note": NOTES.get(aiming.state, NOT_HEARING if heard else NOT_HEARD) if devices else NO_RADIO,
        "strangers": [show_id(node) for node in aiming.strangers],
        "links": [
            {"radio": device, "in": _way(ways[0]), "out": _way(ways[1])}
            for index, device in devices.items()
            if (ways := aiming.links.get(index))
        ],
    }


def _way(way: AimDirection | None) -> Json | None:
    if way is None:
        return None
    heard, expected = way.stats, way.expected
    return {
        "signal_dbm": _rounded(heard.signal_dbm, 1),
        "snr": _rounded(heard.snr, 1),
        "lost": _rounded(heard.lost, 2),
        "damaged": round(heard.damaged, 2),
        "rate": expected.rate if expected else None,
        "goodput_mbps": round(expected.goodput_mbps, 3) if expected else None,
    }


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
