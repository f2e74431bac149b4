"""The round trip time and the retransmission timeout: RFC 6298, with Linux's floor and slowly falling variation."""

import math

FIRST_TIMEOUT, LEAST_MARGIN, LONGEST_TIMEOUT = 1.0, 0.2, 120.0  # seconds


class RoundTrip:
    def __init__(self) -> None:
        self.smoothed, self.least = 0.0, math.inf
        self.timeout = FIRST_TIMEOUT
        self._deviation = self._margin = self._round_margin = 0.0
        self._round_end = 0

    def sample(self, rtt: float, acknowledged_to: int, sent_to: int) -> None:
        if self.least == math.inf:
            self.smoothed, self._deviation = rtt, rtt / 2
        else:
            error = rtt - self.smoothed
            self.smoothed += error / 8
            self._deviation += (abs(error) - self._deviation) / (32 if -error > self._deviation else 4)
        self.least = min(self.least, rtt)
        self._round_margin = max(self._round_margin, 4 * self._deviation, LEAST_MARGIN)
        self._margin = max(self._margin, self._round_margin)
        if acknowledged_to > self._round_end:
            self._margin -= (self._margin - self._round_margin) / 4
            self._round_end, self._round_margin = sent_to, LEAST_MARGIN
        self.timeout = min(LONGEST_TIMEOUT, self.smoothed + self._margin)

    def back_off(self) -> None:
        self.timeout = min(LONGEST_TIMEOUT, 2 * self.timeout)
