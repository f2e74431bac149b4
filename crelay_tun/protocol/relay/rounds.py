"""How far a stream's rounds have come. All its forwarders share one numbering, whoever talks.

A report names the round that it follows, which is how a talker knows that a packet not acknowledged was really missed.
"""

import math
from typing import Final

from crelay_tun.protocol.format.sections import Section
from crelay_tun.protocol.radio.timing import HOST_DELAY
from crelay_tun.protocol.relay.policy import Policy
from crelay_tun.protocol.relay.route import Route

WRAP: Final = 256  # a round's number travels in one byte


class Rounds:
    def __init__(self, route: Route, number: int) -> None:
        self.number = number
        self.policy: Policy = route.usual  # of the latest round
        self.open_until = -math.inf  # the talker is expected to go on until then
        self.settled = -math.inf  # when the reports on another talker's round should be in
        self.covered = [-1] * len(route.labels)  # the latest round that each position ahead has reported on
        self._route, self._link = route, route.link

    def named_by(self, section: Section) -> int:
        return self.number + (section.round - self.number + WRAP // 2) % WRAP - WRAP // 2

    def follow(self, section: Section, hold: float, absent: bool, now: float) -> None:
        """`absent` says that this node may have missed so many rounds that their numbers have wrapped."""
        number = self.named_by(section)
        if number < self.number and absent and (section.poll or section.packets):
            number += WRAP
        if number >= self.number:
            self.number = number
            if section.packets:
                self.open_until = now + hold if section.open else now
            elif not section.open:
                self.open_until = min(self.open_until, now)

    def sent(self, number: int, small: bool) -> None:
        self.number, self.open_until = number, -math.inf
        self.policy = self._route.small if small else self._route.usual

    def heard_batch(self, talker: int, small: bool, end: float, waits: bool, now: float) -> float:
        """Lay out the reports that follow a talker's last frame. Returns the time for this node's."""
        route = self._route
        policy = self.policy = route.small if small else route.usual
        order, timing = route.listeners(talker, policy.thorough), route.timing
        before = sum(1 for at in order if at > route.me)
        slot = end + timing.slot * before
        if not waits:
            return slot
        self.settled = slot
        if len(order) > 1 and policy.thorough:
            self.settled = end + timing.slot * len(order) + HOST_DELAY
        elif before:
            held_up = policy.forwarding_answers and self._link.busy(now)
            self.settled += HOST_DELAY + (route.tuning.busy_wait * timing.frame if held_up else 0.0)
        return slot

    def heard_poll(self, wanted: int, now: float) -> None:
        if self.policy.takes_turns:
            self.settled = max(self.settled, now + self._route.timing.slot * wanted.bit_count() + HOST_DELAY)

    def heard_report(self, section: Section, covered: int) -> None:
        """A report also speaks for those ahead of its sender whose reports it had heard."""
        done, covered = self.named_by(section) - section.open, (covered << 1 | 1) << section.position
        for at in self._route.ahead:
            if covered >> at & 1 and self.covered[at] < done:
                self.covered[at] = done

    def polled(self, positions: list[int]) -> None:
        for at in positions:
            self.covered[at] = min(self.covered[at], self.number - 1)

    def is_reported_on(self, number: int) -> bool:
        return any(covered >= number for covered in self.covered)

    def answered(self, number: int) -> int:
        """A mask of the positions ahead that have reported on a round."""
        mask = 0
        for at in self._route.ahead:
            if self.covered[at] >= number:
                mask |= 1 << at
        return mask
