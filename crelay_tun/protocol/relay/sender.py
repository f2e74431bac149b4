"""State S1: the packets whose fate at the next hop is unknown, and what to do when no report comes.

A report comes with a reading, which names the latest frame that its sender has heard from this node. A packet that
went in that frame or an earlier one, and is not acknowledged, was damaged or lost, as in RACK (RFC 8985).
"""

import math
from collections import deque
from typing import Final

from crelay_tun.protocol.format.constants import LONG_FRAME
from crelay_tun.protocol.neighbours.table import misses_to_doubt
from crelay_tun.protocol.radio.pacer import QueuedFrame
from crelay_tun.protocol.radio.transmitter import Transmitter
from crelay_tun.protocol.relay.route import Route
from crelay_tun.protocol.relay.store import Held, Store
from crelay_tun.protocol.view import BULK

POLLS: Final = 5  # times the polls that an answer should take, before sending anyway: the paper's S1 timeout
WAIT_GROWTH: Final = 1.5  # for each miss beyond those to be expected
MOST_WAIT: Final = 0.02  # seconds to which the wait grows: about half a fade
MOST_URGENT_WAIT: Final = 0.004  # the same in the urgent lane, which must catch the pauses of a hidden talker
LOST_AFTER: Final = 0.6  # seconds without an answer, at least, before the next hop is taken for lost
LOST_MISSES: Final = (16, 400)  # and the fewest and most tries
LOST_WAIT: Final = 0.2  # seconds between tries from then on
UNSEEN: Final = (
    0.2  # full frames' time added for each miss where no echo shows a frame leaving; one more for each rival
)
MOST_UNSEEN: Final = 4  # misses that count
PATIENT: Final = 2.0  # times the polls that an answer should take, after which the wait grows
MOST_EXCESS: Final = 30.0  # misses after nobody seems to listen; each adds the question's air time to the wait
POLL_FRAMES: Final = 6  # full frames' time that polls may take, besides twice that of the packets that they are about
TIMED: Final = 8  # questions whose answers can still be timed


class Sender:
    def __init__(self, route: Route, store: Store, radio: Transmitter) -> None:
        self.polls = False  # whether a poll is to be sent
        self.misses = 0  # questions since the next hop last answered one. A batch's last frame is a question too
        self.listeners = 0  # mask of the positions that are likely to have heard the packets in state S1
        self.asked_at = 0.0  # when the latest question was handed to the driver
        self.heard = False  # whether the next hop has ever reported, and so knows the path
        self._route, self._store, self._radio = route, store, radio
        self._sent: deque[tuple[QueuedFrame, Held]] = deque()  # not yet reported on, in the order of sending
        self._elsewhere: list[Held] = []  # the next hop lacks these, but another forwarder may have them
        self._questions: deque[QueuedFrame] = deque(maxlen=TIMED)
        self._question: QueuedFrame | None = None  # the latest, until it is answered or given up
        self._wait = 0.0  # seconds after it
        self._awaited, self._answered = 0, False  # who may still answer it, and whether anybody has
        self._missing_since = 0.0
        self._poll_count = 0  # since packets were last sent

    @property
    def expires(self) -> float:
        """When to stop waiting for an answer; infinite if none is awaited, or the question is still in the driver."""
        question = self._question
        if question is None or question.pending:
            return math.inf
        if not self._route.lane:
            return question.end + self._wait
        if question.end < self._passed_over():
            return question.end
        # Urgent packets wait for no turn, so only this limits their share of slow air while nobody answers.
        excess = min(MOST_EXCESS, max(0.0, self.misses - POLLS * self._route.tries))
        return question.end + self._wait + excess * question.seconds

    def _passed_over(self) -> float:
        """The next hop's latest frame would have reported on the urgent packets sent before this time, had it got them.

        That it has sent also shows that hidden talkers have paused. Only the bulk lane's answers come with no wait.
        """
        radio, label = self._radio, self._route.next_label
        neighbour = radio.neighbours.table.get(label)
        if neighbour is None or not radio.pacer.echoes:  # with no echo, the packets may still be in the driver
            return -math.inf
        return neighbour.heard - radio.round_trip(label, BULK).timeout

    @property
    def waiting(self) -> bool:
        return self._question is not None

    @property
    def unheard(self) -> bool:
        """Whether nobody seems to be listening."""
        return self.misses > POLLS * self._route.tries

    def next_hop_is_lost(self, now: float) -> bool:
        if not self.misses or now - self._missing_since < LOST_AFTER:
            return False
        return self.misses >= misses_to_doubt(0.5 / self._route.tries, *LOST_MISSES)

    def has_asked_in(self, frame: QueuedFrame) -> bool:
        return self._question is frame

    def sent(self, held: Held, frame: QueuedFrame, listeners: int) -> None:
        self.listeners |= listeners
        self._sent.append((frame, held))
        self._question, self._poll_count = None, 0

    def asked(self, frame: QueuedFrame, awaited: int, now: float, later: float = 0.0) -> None:
        """This frame has a poll, or ends a batch. `awaited` is a mask of the positions that should answer.

        They let others answer first for `later` seconds.
        """
        if not self.misses:
            self._missing_since = now
        route, radio = self._route, self._radio
        wait = radio.round_trip(route.next_label, route.lane).timeout
        if self.next_hop_is_lost(now):
            wait = LOST_WAIT
        elif self.misses > PATIENT * route.tries:  # at random, or two hidden talkers would collide again and again
            grown = wait * math.pow(WAIT_GROWTH, min(30.0, self.misses - PATIENT * route.tries))
            wait += radio.rng.random() * min(
                grown, max(MOST_URGENT_WAIT if route.lane else MOST_WAIT, 2 * radio.turns.frame)
            )
        if not radio.pacer.echoes:  # the question may still be in the driver
            wait += radio.turns.frame * (UNSEEN + radio.turns.streams - 1) * min(MOST_UNSEEN, self.misses)
        self._question, self._wait, self.polls = frame, wait + later, False
        self._awaited, self._answered, self.asked_at = awaited, False, now
        self._questions.append(frame)
        self.misses += 1

    def ask(self, asking: bool) -> None:
        """Have the next hop polled for news of the packets that have left here, or no longer."""
        self.polls = asking and self._question is None

    def expire(self, now: float) -> bool:
        """The wait is over. Poll, or send again where that costs as little, others have answered or polls have failed.

        Returns whether the next hop is taken for lost.
        """
        route, store = self._route, self._store
        self._question, self._poll_count = None, self._poll_count + 1
        silent = self._awaited >> route.next_hop & 1
        for at in range(route.me + 1, route.last + 1) if not self._answered else ():
            if self._awaited >> at & 1:
                self._radio.unanswered(route.labels[at], now)
        waiting = [(frame, held) for frame, held in self._sent if held.sequence in store.held]
        size, turns = sum(len(held.data) for _, held in waiting), self._radio.turns
        # Over a weak link, polls can take longer than sending everything again would.
        worth_it = size >= LONG_FRAME and now - waiting[0][0].end < turns.frame * turns.streams * (
            POLL_FRAMES + 2 * len(waiting)
        )
        if silent and worth_it and self._poll_count <= (1 if self._answered else POLLS * route.tries):
            self.polls = True
        else:
            self._release_all()
        return self.next_hop_is_lost(now)

    def reported(self, position: int, counter: int, final: bool, now: float) -> None:
        """A forwarder has reported; `final` unless it expects more of the batch.

        `counter` is that of the latest frame that it has heard from here, or -1.
        """
        route, questions = self._route, self._questions
        round_trip = self._radio.round_trip(route.next_label, route.lane)
        # A reading cannot name a batch's last frames if they were lost. So its age also shows what a report knows of.
        question, known_until = self._question, now
        if route.audience.gives_readings:
            timed_well = final and question is not None and self._radio.pacer.echoes
            known_until = now - round_trip.smoothed * (1 if counter >= 0 else 2) if timed_well else -math.inf
        answers = question is not None and _is_known(question, counter, known_until)
        if position == route.next_hop:
            self.heard = True
            self._judge(counter, known_until)
        timed = None
        while questions and 0 <= questions[0].counter <= counter:
            timed = questions.popleft()
        if timed is not None and self._radio.has_heard(route.labels[position], timed):
            round_trip.note(now - timed.end)
        if answers or counter >= 0:
            self._radio.answered(route.labels[position])
            self.misses, self._missing_since = min(self.misses, 1), now
        if question is not None and answers:
            # Those further on report first, so only nearer ones can still answer.
            self._awaited, self._answered, self.misses = self._awaited & (1 << position) - 1, True, 0
            if self._awaited:
                self._wait = max(0.0, now - question.end) + round_trip.timeout
            else:
                self._question, self._poll_count = None, 0
                self._release_all()
        elif self.polls and position == route.next_hop and not self._sent:  # the answer has come just in time
            self.polls, self.misses = False, 0
            self._release_all()

    def _judge(self, counter: int, known_until: float) -> None:
        """Damaged packets are repaired at once. So are lost ones, unless another forwarder may have them."""
        route, store, sent = self._route, self._store, self._sent
        while sent and _is_known(sent[0][0], counter, known_until):
            frame, held = sent.popleft()
            missing = held.sequence in store.held and route.next_hop not in store.statuses.get(held.sequence, ())
            self._radio.infer_fate(route.next_label, frame, not missing)
            if missing and self.listeners & ~(1 << route.next_hop):
                self._elsewhere.append(held)
            else:
                store.release(held)

    def release_overdue(self, now: float) -> None:
        """Each new packet puts `expires` off, so a steady flow would never resend to a next hop that hears nothing."""
        timeout = self._radio.round_trip(self._route.next_label, self._route.lane).timeout
        sent, since = self._sent, max(now - timeout, self._passed_over())
        while sent and _is_known(sent[0][0], -1, since):
            self._store.release(sent.popleft()[1])

    def settle(self) -> None:
        """Stop waiting once all that was sent is known to have moved on, whoever has said so."""
        if not self._store.held and (self._sent or self._elsewhere):
            self._sent.clear()
            self._elsewhere.clear()
            self._question, self.polls, self.misses, self.listeners = None, False, 0, 0

    def _release_all(self) -> None:
        for held in [*self._elsewhere, *[held for _, held in self._sent]]:
            self._store.release(held)
        self._sent.clear()
        self._elsewhere.clear()
        self.listeners = 0


def _is_known(frame: QueuedFrame, counter: int, known_until: float) -> bool:
    return 0 <= frame.counter <= counter or (not frame.pending and frame.end <= known_until)
