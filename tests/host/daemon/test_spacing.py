from crelay_tun.host.daemon.delivery_pacing import BURST, MOST_WAITING, DeliveryPacing

SOCKET_HOLDS = 90  # full packets in Linux's default receive buffer


def drain(spacing, waiting, now):
    """The times at which each packet goes."""
    times = []
    while waiting:
        count = spacing.allow(waiting, now)
        times, waiting, now = times + [now] * count, waiting - count, spacing.deadline
    return times


def test_a_few_packets_go_at_once():
    assert drain(DeliveryPacing(), BURST, 5.0) == [5.0] * BURST


def test_a_freed_window_does_not_overflow_a_socket_that_is_read_every_10_ms():
    times = drain(DeliveryPacing(), 256, 0.0)
    assert max(sum(start <= each < start + 0.01 for each in times) for start in times) < SOCKET_HOLDS
    assert times[-1] < 0.1


def test_a_fast_link_is_not_held_back():
    spacing, waiting = DeliveryPacing(), 0
    for tick in range(2000):
        waiting += 12
        waiting -= spacing.allow(waiting, tick / 1000)
    assert waiting == 0


def test_what_waits_is_bounded():
    assert DeliveryPacing().allow(5000, 0.0) == 5000 - MOST_WAITING
