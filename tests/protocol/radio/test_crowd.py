"""Which streams a batch makes room for."""

from crelay_tun.protocol.radio.turns import CROWD_MEMORY, LEAST_BATCH, MOST_CROWD, Crowd


def test_a_trickle_is_no_rival_however_long_it_goes_on():
    crowd = Crowd()
    for number in range(100):
        crowd.note(b"trickle", number, LEAST_BATCH - 1, number / 50)
        assert crowd.rivals(b"ours", number / 50) == 0


def test_batches_are_rivals_for_a_while_though_their_frames_mingle():
    crowd = Crowd()
    for _ in range(LEAST_BATCH):
        for stream in b"ours", b"one", b"other":
            crowd.note(stream, 7, 1, 0.0)
    assert [crowd.rivals(b"ours", now) for now in (CROWD_MEMORY - 0.1, CROWD_MEMORY + 0.1)] == [2, 0]


def test_any_number_of_streams_fills_no_table():
    crowd = Crowd()
    for number in range(10 * MOST_CROWD):
        crowd.note(number.to_bytes(4), 0, LEAST_BATCH, 0.0)
    assert crowd.rivals(b"ours", 0.0) == len(crowd._rounds) == MOST_CROWD
