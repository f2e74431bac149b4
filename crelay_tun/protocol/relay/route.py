"""One stream's forwarders, and what the link state says of them, by position."""

import math
from typing import Final

from crelay_tun.protocol.format.constants import REACH
from crelay_tun.protocol.format.linkstate import LinkState, Release
from crelay_tun.protocol.neighbours.reading_schedule import ReadingSchedule
from crelay_tun.protocol.phy import FULL_PACKET
from crelay_tun.protocol.radio.timing import REPORT_BYTES, SLOT_MARGIN, Timing
from crelay_tun.protocol.radio.transmitter import TYPICAL, Transmitter
from crelay_tun.protocol.relay.policy import policies
from crelay_tun.protocol.routing import forwarders
from crelay_tun.protocol.routing.channels import Channel
from crelay_tun.protocol.routing.graph import RateOption
from crelay_tun.protocol.settings import DEFAULT_BODY
from crelay_tun.protocol.tuning import Tuning
from crelay_tun.protocol.view import Reception

LEAST_PROGRESS: Final = 0.05  # full packets' air that the next hop is worth, whatever a stale link state says
SPLITS_FROM: Final = 12  # Mbit/s; below it a frame's overhead costs less than needing two frames for one packet does
AUTOMATIC_LEVEL: Final = 3  # of protection for short frames, whose rate may be near its cliff
FAST_REPORTS_DB: Final = 2.5  # of mean signal, from which reports seldom need the slowest rate
MOST_COPIES: Final = 4  # of a report
COPIES_HEARD: Final = 0.9  # how many copies of a report should arrive, on average
UNKNOWN: Final = 0.5  # assumed of the link to a next hop that the link state does not show yet
MATTERS: Final = 0.2  # chance of hearing this node, from which a forwarder's damage sets the protection
LEVEL_STEPS = (0.005, 0.05, 0.2, 0.5)  # shares of damaged frames, each of which calls for one more level


class Route:
    """The stream runs from `first` to `last`. Positions before and after them belong to other legs of the path."""

    def __init__(
        self,
        labels: tuple[int, ...],
        positions: tuple[int, int, int],
        lane: int,
        link: Transmitter,
        tellings: ReadingSchedule,
        channel: Channel,
        tuning: Tuning,
    ) -> None:
        self.labels, self.lane = labels, lane
        self.first, self.me, self.last = positions
        self.link, self.tellings, self.tuning = link, tellings, tuning
        self._link = link
        self._reach = REACH if tuning.overhearing else 1
        self.furthest = min(self.last, self.me + self._reach)  # that a poll or a report can name
        self.ahead = list(range(self.me + 1, self.furthest + 1))
        self.refresh(channel)

    def refresh(self, channel: Channel) -> None:
        labels, first, me, graph = self.labels, self.first, self.me, channel.graph
        leg, after = labels[first : self.last + 1], len(labels) - 1 - self.last
        states = [channel.states.get(label) if label in leg else None for label in labels]
        costs, options = forwarders.plan(graph, leg, self.tuning)
        costs = [costs[0]] * first + costs + [0.0] * after
        options = [forwarders.UNKNOWN] * first + options + [forwarders.UNKNOWN] * after
        self.graph = graph
        hops = [first + to for to in forwarders.next_hops(graph, leg, self.tuning)]
        # Whom each position counts on.
        self.next: list[int] = [*range(first), *hops, *range(self.last + 1, len(labels))]
        self.next_hop = self.next[me]
        self.carry = [[option.carry.get(b, 0.0) for b in labels] for option in options]  # at each one's usual rate
        self.hear = [[graph.hear.get(a, {}).get(b, 0.0) for b in labels] for a in labels]  # of short frames
        for at, to in enumerate(self.next):
            for a, b in ((at, to), (to, at)):
                self.carry[a][b] = self.carry[a][b] or UNKNOWN
                self.hear[a][b] = self.hear[a][b] or UNKNOWN
        # The chance of noticing a frame of data, which may be too fast for a node that hears short ones well.
        self.notice = [self.carry[at] if option.rate else self.hear[at] for at, option in enumerate(options)]
        # In full packets from this node, so that a saving can be set against the bytes that buy it.
        known = math.inf not in costs
        self.cost = [cost / options[me].seconds if known else float(self.last - at) for at, cost in enumerate(costs)]
        self.progress = [
            (labels[at], max(LEAST_PROGRESS, self.cost[me] - self.cost[at]))
            for at in reversed(self.ahead)
            if at == self.next_hop or (self.hear[me][at] > MATTERS and self.cost[at] < self.cost[me])
        ]
        self.receptions: list[Reception | None] = [state.links.get(labels[me]) if state else None for state in states]
        self._size_frames(states)
        self.automatic = self._link.automatic or any(state and state.rates for state in states)
        self.timing = self._mixed_timing(states, options) if self.automatic else self._link.timing
        may_be_fast = self.timing.fast or all(state and state.rates for state in states[first : self.last + 1])
        self.usual, self.small = policies(bool(self.lane), self.last - first, may_be_fast)
        # The polls that it takes, on average, to get an answer from the next hop, and from every hop onward.
        tries = [1 / (self.hear[at][to] * self.hear[to][at]) for at, to in enumerate(self.next)]
        self.tries, self.all_tries = tries[me], sum(tries[at] for at in self.hops_from(me)[:-1])
        # How many times a report goes between this node and another, towards the source. Over a weak link, copies
        # cost less than the polls that they spare.
        back = [self.hear[max(me, at)][min(me, at)] for at in range(len(labels))]
        self.copies = [max(1, int(COPIES_HEARD / max(COPIES_HEARD / MOST_COPIES, chance))) for chance in back]
        self._listeners: dict[tuple[int, bool], list[int]] = {}

    def _size_frames(self, states: list[LinkState | None]) -> None:
        """A frame must suit every forwarder that may hear it."""
        near = [at for at in self.ahead if at == self.next_hop or self.hear[self.me][at] > MATTERS]
        later = {at: state for at in near if (state := states[at]) and state.release is Release.LATER}
        self.body = min((later[at].max_body if at in later else DEFAULT_BODY for at in near), default=DEFAULT_BODY)
        self.tells = self.next_hop in later
        self._takes_pieces = len(later) == len(near)
        self._fast = self._link.automatic or self._link.slowest.mbps >= SPLITS_FROM
        damaged = [each.damaged for to, each in enumerate(self.receptions) if each and self.hear[self.me][to] > MATTERS]
        damage = max(damaged, default=0.0)
        self.level = AUTOMATIC_LEVEL if self._link.automatic else sum(damage > share for share in LEVEL_STEPS)

    def _mixed_timing(self, states: list[LinkState | None], options: list[RateOption]) -> Timing:
        """Every forwarder lays out the same waits, so each is that of the slowest."""
        slot = TYPICAL.slot
        for at, state in enumerate(states):
            back = [behind.links.get(self.labels[at]) for behind in states[:at] if behind]
            fast = at == self.first or any(link and (link.snr or 0.0) > FAST_REPORTS_DB for link in back)
            if state and not (state.rates and fast):
                slot = max(slot, state.per_frame + REPORT_BYTES * state.per_byte + SLOT_MARGIN)
        frame = max((option.seconds for option in options[: self.last] if option.carry), default=TYPICAL.frame)
        return Timing(slot, frame)

    @property
    def splits(self) -> bool:
        """Whether packets are cut by rows to fill frames."""
        return self._takes_pieces and (self._fast or self._link.body < FULL_PACKET)

    def hops_from(self, at: int) -> list[int]:
        """A position, its next hop, and so on to the destination."""
        return [at] if at == self.last else [at, *self.hops_from(self.next[at])]

    def listeners(self, talker: int, thorough: bool) -> list[int]:
        """Those ahead of a talker who will probably have something to say, in order. The furthest speaks first."""
        found = self._listeners.get((talker, thorough))
        if found is None:
            likely = self.tuning.likely if thorough else self.tuning.likely_urgent
            ahead = range(talker + 1, min(self.last, talker + self._reach) + 1)
            found = [at for at in ahead if self.notice[talker][at] >= likely or at == self.next[talker]]
            self._listeners[talker, thorough] = found
        return found

    def can_repair(self, sender: int, receiver: int) -> bool:
        return self.carry[sender][receiver] >= self.tuning.repair_link or self.next[sender] == receiver
