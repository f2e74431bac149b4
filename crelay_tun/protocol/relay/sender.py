"""State S1: when this node may send a stream's packets, whom it asks first, and how long it waits for answers."""

import math
from typing import Final

from crelay_tun.protocol.neighbours.table import misses_to_doubt
from crelay_tun.protocol.phy import FULL_PACKET
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.timing import BUSY_HOST_DELAY, HOST_DELAY
from crelay_tun.protocol.relay.holders import Holders
from crelay_tun.protocol.relay.policy import OVERLAP_FROM
from crelay_tun.protocol.relay.reporter import LAZY
from crelay_tun.protocol.relay.rounds import Rounds
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.store import NOBODY, Store

NEXT_HOP_POLLS: Final = 5  # times the polls that an answer should take, before sending anyway: the paper's S1 timeout
NEXT_HOP_WASTE = 3  # times a poll's price in likely resends, from which the next hop is polled however deaf it is
SUREST: Final = 0.9  # chance of hearing a report in time, even over a perfect link: it may collide, or be late
REPAIR_SHARE: Final = 4  # a packet is about this many times as long as its repair
SLOT_SLACK: Final = 0.7  # slots by which reports end early, since a slot allows for a mean backoff
SPARING_SLOTS: Final = 0.7  # in place of a report's copies, where it has none and nobody else speaks
BEHIND_LONG: Final = 1.5  # full frames' time that an answer may wait on busy air
STATUSES_A_SLOT: Final = 30  # packets of a batch for which its report is a slot longer
FEW_PACKETS: Final = 3  # that a host answers at once, however fast they came
WAIT_GROWTH: Final = 1.3  # for each miss beyond those to be expected
MOST_WAIT: Final = 0.02  # seconds between tries at a next hop that does not answer: about half a fade
WEAK_TRIES, WEAK_WAIT = 3.0, 0.008  # the same from so many polls an answer: both ways are seldom good at once
ROUND_FRAMES: Final = 2  # full frames' time that a round costs besides its packets
FADE_MISSES: Final = 4  # in a row that are put down to a fade, which the forecast allows for
MISS_CAUTION, MOST_CAUTION = 3.0, 36.0  # dB for each further one, and in all
LOST_AFTER: Final = 0.6  # seconds of such tries, at least, before it is taken for lost
LOST_MISSES: Final = (16, 400)  # and the fewest and most tries
LOST_WAIT: Final = 0.2  # seconds between tries from then on


class Sender:
    def __init__(self, id_: bytes, route: Route, holders: Holders, store: Store, rounds: Rounds, now: float) -> None:
        self._ticket = QueuedFrame(-math.inf)  # its latest frame of data or poll
        self.misses = 0  # rounds and polls since anyone ahead was heard
        self.asking = False  # somebody upstream wants to know what became of packets that have left here
        self._id, self._route, self._holders, self._store, self._rounds = id_, route, holders, store, rounds
        self._link, self._tuning = route.link, route.tuning
        self._wait = 0.0  # seconds after that frame in which answers are expected
        self._awaited = 0  # mask of the positions that they are expected from
        self._polls = 0  # since data was last sent
        self._missing_since = self._heard_ahead = self._polling_since = now

    @property
    def unheard(self) -> bool:
        """Whether nobody seems to be listening."""
        return self.misses > NEXT_HOP_POLLS * self._route.tries

    @property
    def caution(self) -> float:
        """The dB to take off for short frames. Those ahead may be heard well, and still not hear this node."""
        return min(MOST_CAUTION, MISS_CAUTION * max(0, self.misses - FADE_MISSES))

    @property
    def sent_until(self) -> float:
        return self._ticket.end

    def next_hop_is_lost(self, now: float) -> bool:
        if now - self._missing_since < LOST_AFTER:
            return False
        return self.misses >= misses_to_doubt(0.5 / self._route.tries, *LOST_MISSES)

    def overlaps(self, fresh: int) -> bool:
        return fresh >= OVERLAP_FROM and self.misses <= 1 and self._rounds.policy.overlaps

    def ready_at(self, fresh: int, now: float) -> float:
        """When the stream may next send data or a poll. `fresh` counts packets that its source could add."""
        route, rounds, policy = self._route, self._rounds, self._rounds.policy
        if self.overlaps(fresh):
            return self._link.next_turn(self._id, True, route.timing, now)
        if self._ticket.pending:
            return math.inf
        silent = self._awaited & ~rounds.answered(rounds.number)
        when = max(rounds.settled, self._ticket.end + (self._wait if silent else 0.0))
        if not policy.takes_turns:
            return when
        gives_way = policy.gives_way or fresh > 0
        when = max(max(when, rounds.open_until), self._link.next_turn(self._id, gives_way, route.timing, now))
        if not gives_way or self._polls:
            return when
        # A batch moves as one, and a straggler holds up all behind it at the destination. So the forwarder furthest
        # back goes first, and the source starts a new batch last.
        start, stop = (0, route.me) if self._store.held else (route.first + 1, route.last)
        for at in range(start, stop):
            if route.notice[at][route.me] > self._tuning.audible and self._holders.has_backlog(at):
                return when + self._tuning.patience * route.timing.frame
        return when

    def whom_to_poll(self, now: float) -> list[int]:
        """The forwarders whose silence would waste more air in needless resends than asking them costs.

        The waste is the bytes of unanswered batches that a forwarder probably has, given that it was not heard. The
        price is a poll and its answer, in bytes of data. With nobody worth asking, the packets are in state S2.
        """
        route, tuning = self._route, self._tuning
        me, next_hop, hear = route.me, route.next_hop, route.hear
        if not self._store.held:
            return [next_hop] if self.asking else []
        if self._link.body_in_doubt and route.tells and self._polls < NEXT_HOP_POLLS * route.tries:
            return [next_hop]  # whose answer says how long a frame it has heard
        # Where rates are chosen, a silent forwarder has mostly found the batch too fast, and has nothing to tell.
        answered = self._link.automatic and self._rounds.answered(self._rounds.number)
        if self._polls >= (1 if answered else NEXT_HOP_POLLS * route.tries):
            return []
        if self._polls and self._has_polled_enough(now):
            return []
        asked = route.ahead if self._polls < tuning.most_polls and not self._link.automatic else [next_hop]
        if all(self._rounds.covered[at] >= self._rounds.number for at in asked):
            return []
        batches: dict[tuple[int, int, int], list[int]] = {}
        for held in self._store.held.values():
            if held.via != NOBODY:
                batch = batches.setdefault((held.via, held.round, held.target), [0, 0])
                batch[0] += 1
                batch[1] += len(held.data) // (REPAIR_SHARE if held.target else 1)
        price = (2 * route.timing.slot + HOST_DELAY) / route.timing.frame * FULL_PACKET * tuning.poll_price
        wanted = []
        for at in asked:
            waste, back = 0.0, min(SUREST, hear[at][me])
            for (via, round_, target), (count, size) in batches.items():
                if self._rounds.covered[at] < round_ and target in (0, at) and (chance := route.carry[via][at]):
                    # Had it received anything it would have spoken, so its silence is evidence too.
                    nothing = (1 - chance) ** count
                    waste += size * chance * (1 - back) / ((1 - back) * (1 - nothing) + nothing)
            reach = hear[me][at] * back
            if at != next_hop:  # which answers for it, if it has heard it
                reach = max(reach, hear[me][next_hop] * hear[next_hop][me] * hear[at][next_hop] / 2)
            if waste * reach > price or (at == next_hop and waste > NEXT_HOP_WASTE * price):
                wanted.append(at)
        return wanted

    def _has_polled_enough(self, now: float) -> bool:
        """In a fade, polls can take longer than sending everything again would, on air that nobody else wants."""
        if self._route.automatic or self._link.rivals(self._id, now):
            return False
        return now - self._polling_since > self._route.timing.frame * (ROUND_FRAMES + len(self._store.held))

    def sent(self, ticket: QueuedFrame) -> None:
        self._ticket = ticket

    def ended(self, now: float) -> None:
        self.expect(self._route.listeners(self._route.me, self._rounds.policy.thorough), now)

    def polled(self, wanted: list[int], ticket: QueuedFrame, now: float) -> None:
        if not self._polls:
            self._polling_since = now
        self._polls, self._ticket = self._polls + 1, ticket
        self.expect(wanted, now)

    def round_began(self) -> None:
        self._polls = 0

    def expect(self, positions: list[int], now: float) -> None:
        """A round or a poll has ended, and these positions should answer."""
        route, timing = self._route, self._route.timing
        self._awaited = sum(1 << at for at in positions)
        copies = SPARING_SLOTS if self._rounds.policy.sparing else route.copies[route.next_hop]
        wait = timing.slot * (len(positions) + copies - SLOT_SLACK) + HOST_DELAY
        if not self._rounds.policy.thorough:
            # The answer may be the packet itself, sent on, and may have to wait for somebody's long frame.
            frames = BEHIND_LONG + (len(positions) > 1) * self._tuning.busy_wait
            wait += timing.slot + (frames * timing.frame if self._link.busy(now) else 0.0)
        elif (
            timing.fast
            and (self._rounds.policy.overlaps or not route.automatic)
            and len(self._store.held) > FEW_PACKETS
            and not self.misses
        ):
            wait = max(wait, BUSY_HOST_DELAY)
        if route.automatic and self._rounds.policy.thorough:  # statuses may be most of a report
            wait += timing.slot * len(self._store.held) / STATUSES_A_SLOT
        if not self.misses:
            self._missing_since = now
        wait += self._link.unseen_wait(self.misses / route.tries)
        most = LOST_WAIT if self.next_hop_is_lost(now) else max(MOST_WAIT, 2 * timing.frame)
        if most < LOST_WAIT and route.tries > WEAK_TRIES and not route.automatic:
            most = WEAK_WAIT
        grown = wait * math.pow(WAIT_GROWTH, min(30.0, self.misses - route.tries))
        self._wait = max(wait, min(most, grown)) + self._link.lag(now)
        self.misses += 1

    def heard_ahead(self, position: int, now: float) -> None:
        if self._route.automatic and self._rounds.covered[position] >= self._rounds.number:
            # Those further on have had their slots, so only nearer ones can still answer.
            self._awaited &= (1 << position) - 1
            self._wait = min(self._wait, now - self._ticket.end + self._route.timing.slot * self._awaited.bit_count())
        self.misses, self._heard_ahead, self.asking = 0, now, False

    def ask(self, asking: bool) -> None:
        self.asking = asking

    def pass_poll_on(self, asker: int, now: float) -> None:
        """A node that holds nothing polls to learn of arrivals. If this one has no fresh news, it asks in turn."""
        me, have = self._route.me, self._holders.have
        if me < self._route.last and now - self._heard_ahead > LAZY and have[me + 1] & ~have[-1]:
            self.asking |= not self._holders.backlog(asker) and not self._store.held
