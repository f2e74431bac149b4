"""CUBIC's congestion window (RFC 9438), with the HyStart that Linux uses to leave slow start."""

import math

INITIAL_WINDOW = 10  # segments (RFC 6928)
LARGEST_WINDOW = 2896  # segments: Linux's 4 MB send buffer
BETA, C = 0.7, 0.4  # the factor of a reduction; segments a second cubed
RENO_GAIN = 3 * (1 - BETA) / (1 + BETA)  # segments a round trip
HYSTART_WINDOW, HYSTART_SAMPLES = 16, 8  # the window from which it acts; round trip times that it needs in a round
TRAIN_GAP, ACK_DELAY = 0.002, 0.001  # seconds between the ACKs of one train; allowed for their own delay
LEAST_RISE, MOST_RISE = 0.004, 0.016  # seconds of queueing that end slow start


class Cubic:
    """Windows are in segments."""

    def __init__(self) -> None:
        self.window = float(INITIAL_WINDOW)
        self.threshold = math.inf
        self._peak = 0.0  # the window at the last loss
        self._epoch: float | None = None  # when growth began again
        self._origin = self._plateau = self._reno = 0.0
        self._least_rtt = self._round_rtt = math.inf
        self._round_end = self._samples = 0
        self._round_start = self._last_ack = 0.0

    @property
    def slow_start(self) -> bool:
        return self.window < self.threshold

    def grow(self, acknowledged: int, now: float) -> None:
        if self.slow_start:
            self.window = min(self.window + acknowledged, self.threshold, LARGEST_WINDOW)
            return
        if self._epoch is None:
            self._epoch, self._reno, self._origin = now, self.window, max(self._peak, self.window)
            self._plateau = math.cbrt((self._origin - self.window) / C)
        ahead = now - self._epoch + min(self._least_rtt, 1.0)
        self._reno += RENO_GAIN * acknowledged / self.window
        target = max(self._origin + C * (ahead - self._plateau) ** 3, self._reno)
        gain = min(0.5, max((target - self.window) / self.window, 0.01 / self.window if self._peak else 0.05))
        self.window = min(self.window + gain * acknowledged, LARGEST_WINDOW)

    def reduce(self) -> None:
        """Set the threshold after a loss. The sender brings the window down to it."""
        self._peak = self.window * ((1 + BETA) / 2 if self.window < self._peak else 1)
        self.threshold, self._epoch = max(2, int(self.window * BETA)), None

    def collapse(self) -> None:
        """After a timeout."""
        self.window, self._peak, self._epoch, self._least_rtt = 1.0, 0.0, None, math.inf

    def sample(self, rtt: float, acknowledged_to: int, sent_to: int, now: float) -> None:
        self._least_rtt = min(self._least_rtt, rtt)
        if not self.slow_start or self.window < HYSTART_WINDOW:
            return
        if acknowledged_to > self._round_end:
            self._round_end, self._round_rtt, self._samples = sent_to, math.inf, 0
            self._round_start = self._last_ack = now
        if now - self._last_ack <= TRAIN_GAP:
            self._last_ack = now
        self._round_rtt, self._samples = min(self._round_rtt, rtt), self._samples + 1
        rise = min(MOST_RISE, max(LEAST_RISE, self._least_rtt / 8))
        long_train = self._last_ack - self._round_start > (self._least_rtt + ACK_DELAY) / 2
        if long_train or (self._samples > HYSTART_SAMPLES and self._round_rtt > self._least_rtt + rise):
            self.threshold = self.window
