"""A neighbour's signal, from one hello a second."""

import random
import statistics

from crelay_tun.protocol.neighbours.inbound_signal import MOST_LOST, NOISE_DBM, InboundSignal


def errors_of_the_mean(db_a_second):
    rng, errors = random.Random(1), []
    for _ in range(40):
        signal = InboundSignal()
        for second in range(45):
            true = -70 + db_a_second * max(0, second - 30)
            signal.hear(true + rng.gauss(0, 3.2), True, float(second))
        errors.append(signal.mean - true)
    return errors


def test_the_mean_keeps_up_with_a_node_that_drives_away():
    assert statistics.fmean(errors_of_the_mean(-1.0)) < 4


def test_the_mean_of_a_still_node_stays_within_its_fades():
    assert statistics.pstdev(errors_of_the_mean(0.0)) < 1.4


def test_losses_leave_the_calibration_of_a_signal_alone():
    """They may be collisions. The sender learns from them what they are."""
    signal = InboundSignal()
    signal.hear(NOISE_DBM + 15, True, 0.0)
    for _ in range(30):
        signal.count(MOST_LOST)
    assert signal.offset == -NOISE_DBM
