"""What an outsider gets from real daemons.

n1 --- n2 --- n3
"""

import random
import socket

from benchmarks.junk import MOST_LINES, MOST_MEGABYTES, flood
from crelay_tun.lab.emulated.station import wait_for
from crelay_tun.lab.emulated.traffic import Stream, transfer
from crelay_tun.lab.emulated.usage import resident_megabytes
from tests.mesh.fixtures import LOSSY, line
from tests.mesh.programs import wait_flowing


def test_no_payload_is_readable_on_the_air(emulate):
    mesh = emulate(line(3, LOSSY), rate="11")
    mesh.record()
    mesh.start()
    mesh.wait_connected("n1", "n3")
    # A run of one byte stays a run however a frame is interleaved, so this does not depend on the wire format.
    data = b"Q" * 100_000
    assert transfer(mesh["n1"], mesh["n3"], mesh["n3"].address, data) == data
    air = b"".join(aired.frame for aired in mesh.frames())
    assert len(air) > 2 * len(data)
    assert b"Q" * 6 not in air
    assert air.count(b"Q") < 2 * len(air) / 256
    assert socket.inet_aton(mesh["n1"].address) + socket.inet_aton(mesh["n3"].address) not in air


def test_another_key_gets_nothing_through(emulate):
    mesh = emulate(line(3), rate="11")
    member, stranger = mesh["n2"], mesh["n3"]
    stranger.start(key_file=mesh.new_key("other.key"), wait=False)
    mesh.start()
    with Stream(stranger, member, member.address) as inward, Stream(member, stranger, stranger.address) as outward:
        mesh.wait_connected("n1", "n2")  # time enough for a member
        wait_for(lambda: member.metric("crelay_rejected_frames_total", reason="foreign") >= 3, "foreign frames")
        sent = inward.sent, outward.sent
        wait_for(lambda: inward.sent > sent[0] + 10 and outward.sent > sent[1] + 10, "ten more tries")
    assert not inward.arrivals
    assert not outward.arrivals
    assert stranger.metric("crelay_packets_total", direction="delivered") == 0


def test_junk_frames_change_nothing_and_cost_bounded_memory_and_log(emulate):
    mesh = emulate(line(3, LOSSY), rate="11")
    mesh.record()
    mesh.start()
    mesh.wait_connected("n1", "n3")
    relay = mesh["n2"]
    with Stream(mesh["n1"], mesh["n3"], mesh["n3"].address, per_second=50, size=1472) as stream:
        wait_for(lambda: len(stream.arrivals) > 50, "traffic")
        relay.scrape()
        recorded = [aired.frame for aired in mesh.frames()]
        megabytes, lines, arrived = resident_megabytes(relay.pid), relay.log().count("\n"), len(stream.arrivals)
        rng, handed = random.Random(1), []

        def weathered():
            """The kernel drops what a daemon is too slow to read, so the junk goes on until enough has been."""
            handed.append(flood(relay, recorded, 1, rng))
            rejected = relay.metric("crelay_rejected_frames_total")
            return sum(handed) >= 3000 and rejected > 300 and len(stream.arrivals) > arrived + 50

        wait_for(weathered, "junk to be rejected while traffic passes", pause=0)
        wait_flowing(stream)
    assert (stream.corrupt, stream.duplicates) == (0, 0)
    assert resident_megabytes(relay.pid) - megabytes < MOST_MEGABYTES
    assert relay.log().count("\n") - lines < MOST_LINES
