"""This node's answer when a speed test asks for its statistics."""

from collections.abc import Mapping
from dataclasses import replace

from crelay_tun.protocol.diagnostics.link_capacity import capacity
from crelay_tun.protocol.diagnostics.speed import Question
from crelay_tun.protocol.format import node_stats
from crelay_tun.protocol.format.node_stats import AirUse, LinkCapacity, NodeStats
from crelay_tun.protocol.node import Node
from crelay_tun.protocol.rates.curves import HIGHEST_DB
from crelay_tun.protocol.report import AdapterReport, NeighbourReport
from crelay_tun.protocol.settings import Radio

MOST_LINKS, MOST_SENDERS = 12, 8  # so that an answer fits a packet, beside eight radios and the longest route


def answer(node: Node, worked: float, runnable: float, foreign: Mapping[int, float], now: float) -> None:
    """Answer every question that waits. `foreign` has, by radio, the seconds of other Wi-Fi heard so far."""
    speed, report = node.overlay.speed, node.report(now)
    radios = {radio.index: radio for radio in node.settings.radios}
    airs = tuple(
        AirUse(index, radios[index].channel, link.sent_seconds, link.heard_seconds, foreign.get(index, 0.0))
        for index, link in report.radios.items()
        if index <= min(link.shares, default=index)
    )
    heard = [(index, *sender) for index, air in report.air.items() for sender in air.senders.items()]
    senders = tuple(sorted(heard, key=lambda each: -each[2])[:MOST_SENDERS])
    while speed.questions:
        question = speed.questions.popleft()
        links = [
            _wire(each) if each.radio is None else _radio(each, radios[each.radio], report.radios[each.radio])
            for each in _asked(report.neighbours, question)
        ]
        steps: list[tuple[int, int]] = []
        for route in report.routes:
            if route.member.id == question.goal:
                hows = [node_stats.WIRE if over == "wire" else node_stats.RADIO for over in route.over]
                steps = [
                    *zip(route.path[1:], hows, strict=False),
                    *((each, node_stats.HELPER) for each in route.helpers),
                ]
        found = NodeStats(now, worked, runnable, node.counters.bytes_sent, airs, tuple(steps), tuple(links))
        speed.answer(
            question, node_stats.write(replace(found, senders=senders, relayed=node.counters.packets_relayed)), now
        )


def _asked(neighbours: tuple[NeighbourReport, ...], question: Question) -> list[NeighbourReport]:
    asked = [each for each in neighbours if each.id in question.nodes and each.expected]
    return sorted(asked, key=lambda each: -_expected(each))[:MOST_LINKS]


def _expected(neighbour: NeighbourReport) -> float:
    return neighbour.expected.goodput_mbps if neighbour.expected else 0.0


def _wire(neighbour: NeighbourReport) -> LinkCapacity:
    mbps = _expected(neighbour)
    return LinkCapacity(neighbour.id, None, 0, None, mbps, mbps, mbps, "")


def _radio(neighbour: NeighbourReport, radio: Radio, link: AdapterReport) -> LinkCapacity:
    flags = (
        node_stats.FIXED * (len(radio.rates) == 1)
        | node_stats.STUCK * bool(link.stuck)
        | node_stats.SHORT_FRAMES * link.body_found
        | node_stats.FEWER_RATES * bool(link.ignored)
    )
    reported_snr = neighbour.outbound.snr if neighbour.outbound else None
    heard = neighbour.outbound if neighbour.outbound and reported_snr is not None else neighbour.inbound
    snr = HIGHEST_DB if heard.snr is None else heard.snr
    expected = _expected(neighbour)
    if link.body_found:  # routes are priced at the length that the settings allow
        sizes = [capacity(radio.rates, body, snr, heard.fading).goodput_mbps for body in (link.body, radio.max_body)]
        expected *= sizes[0] / sizes[1] if sizes[1] else 1.0
    strong = capacity(radio.rates, radio.max_body, HIGHEST_DB, 0.0).goodput_mbps
    ideal_driver = capacity(radio.rates, radio.max_body, snr, heard.fading, heard.short_erasure).goodput_mbps
    rate = neighbour.expected.rate if neighbour.expected else ""
    return LinkCapacity(neighbour.id, radio.index, flags, reported_snr, expected, strong, ideal_driver, rate)
