"""Aiming in virtual time."""

from collections import Counter
from dataclasses import replace

import pytest

from crelay_tun.lab.medium import with_fcs
from crelay_tun.lab.sim.traffic import Stream
from crelay_tun.protocol.diagnostics import aim, name_checksum
from crelay_tun.protocol.format import aim_beacons
from crelay_tun.protocol.format.announcements import Malformed
from crelay_tun.protocol.phy import RATES
from tests.diagnostics.meshes import Net


def signals(reading):
    return [way and way["signal_dbm"] for way in (reading["links"][0]["in"], reading["links"][0]["out"])]


@pytest.mark.parametrize("loaded", [False, pytest.param(True, marks=pytest.mark.heavy)])
def test_a_step_of_6_db_shows_within_a_second_in_the_direction_that_it_was_made(loaded):
    net = Net({"a-b": 2})
    if loaded:
        Stream(net, "a", "b", 1500).start(1 / 300)
    before = net.aim("a", "b", 1.2)
    net.set_signal("a", "b", 8)
    after = net.aim("a", "b", 0.8)
    assert [new - old for old, new in zip(signals(before), signals(after), strict=True)] == pytest.approx(
        [0, 6], abs=1.5
    )
    assert after["links"][0]["out"]["goodput_mbps"] > 1.5 * before["links"][0]["out"]["goodput_mbps"]
    assert (after["state"], after["name"], after["note"]) == ("both", "b", "")


@pytest.mark.parametrize(("second", "radios"), [("2462", ["mon0", "mon1"]), ("2412", ["mon0"])])
@pytest.mark.heavy
def test_each_channel_has_its_own_readings(second, radios):
    net = Net({"a-b": 10}, channels=dict.fromkeys("ab", ("2412", second)), misread=0.0)
    links = net.aim("a", "b", 1.4)["links"]
    assert [link["radio"] for link in links] == radios
    for way in (link[way] for link in links for way in ("in", "out")):
        assert way["signal_dbm"] == pytest.approx(-85, abs=2) and way["lost"] < 0.2


@pytest.mark.heavy
def test_a_driver_that_gives_no_signal_is_followed_by_damage():
    net = Net({"a-b": 8}, signal=False)
    net.aim("a", "b", 2)
    net.set_signal("a", "b", 14)
    way = net.aim("a", "b", 2)["links"][0]["out"]
    assert way["signal_dbm"] is None and way["snr"] == pytest.approx(14, abs=2)


@pytest.mark.parametrize("word", ["B", "10.77.0.2", "id"])
def test_a_node_that_is_not_yet_believed_answers_to_its_name_address_or_id(word):
    net = Net({"a-b": 5}, settle=0)
    net.set_signal("a", "b", None), net.set_signal("b", "a", None)
    net.run(25)
    word = f"{net.settings['b'].id:016x}"[:5] if word == "id" else word
    assert net.aim("a", word, 0.2)["state"] == "unheard"
    net.set_signal("a", "b", 5), net.set_signal("b", "a", 5)
    for _ in range(30):
        net.run(0.02)
        if (reading := net.look("a", word))["state"] == "both":
            break
    assert (reading["state"], reading["name"]) == ("both", "b")
    assert not net.report("a").routes


def test_with_node_keys_a_node_answers_to_an_address_that_is_not_on_the_air():
    net = Net({"a-b": 10}, node_keys=True)
    frames = net.listen()
    assert net.aim("a", "10.77.0.2", 1)["state"] == "both"
    plain = [name_checksum.plain_call(word).to_bytes(4) for word in ("10.77.0.2", f"{net.settings['b'].id:016x}")]
    assert not any(call in aired.frame for call in plain for aired in frames)


def test_a_link_that_loses_most_frames_is_shown_as_such():
    net = Net({"a-b": -5})
    frames = net.listen()
    ways = [reading["links"][0] for _ in range(20) if (reading := net.aim("a", "b", 0.4))["state"] == "both"]
    assert len(ways) >= 12
    fates = Counter(aired.fates["b"] for aired in net.beacons(frames, "a"))
    lost, damaged = fates["erased"] / fates.total(), fates["damaged"] / (fates["damaged"] + fates["whole"])
    assert lost > 0.5 and damaged > 0.2
    for key, share in ("lost", lost), ("damaged", damaged):
        shown = [way["out"][key] for way in ways if way["out"][key] is not None]  # None after 2 s with no beacon
        assert len(shown) >= 12 and sum(shown) / len(shown) == pytest.approx(share, abs=0.15)
    goodputs = sorted(way["out"]["goodput_mbps"] for way in ways)
    assert goodputs[len(goodputs) // 2] < 0.6 and goodputs[-1] < 1.5  # a reading may catch the top of a fade


def test_a_node_that_is_heard_and_does_not_hear_is_offered_by_its_id():
    net = Net({"b>a": 10}, misread=0.0)
    reading = net.aim("a", "b", 2)
    assert (reading["state"], reading["strangers"]) == ("unheard", [f"{net.settings['b'].id:016x}"])
    reading = net.aim("a", reading["strangers"][0][:6], 2)
    assert reading["state"] == "one-way" and signals(reading) == [pytest.approx(-85, abs=3), None]


@pytest.mark.parametrize(("link", "ways"), [("a>b", [None, -85]), ("b>a", [-85, None])])
def test_with_a_way_round_a_one_way_link_is_followed_as_fast_as_any(link, ways):
    net = Net({link: 4, "a-c": 20, "b-c": 20}, misread=0.0)
    net.aim("a", "b", 1.4)
    net.set_signal(link[0], link[2], 10)
    reading = net.aim("a", "b", 1)
    assert reading["state"] == "one-way"
    assert signals(reading) == [way and pytest.approx(way, abs=1.5) for way in ways]


def test_a_node_that_is_lost_is_soon_shown_as_unheard():
    net = Net({"a-b": 10})
    net.aim("a", "b", 1)
    net.set_signal("a", "b", None), net.set_signal("b", "a", None)
    assert net.aim("a", "b", 1.2)["state"] == "unheard"


def test_beacons_flow_only_while_somebody_looks():
    net = Net({"a-b": 10, "a-c": 10})
    frames = net.listen()
    net.run(2)
    assert not any(net.beacons(frames, name) for name in "abc")
    net.aim("a", "b", 2)
    assert [18 <= len(net.beacons(frames, name)) <= 23 for name in "ab"] == [True, True]
    assert not net.beacons(frames, "c")
    assert 0.05 < sum(aired.end - aired.start for name in "ab" for aired in net.beacons(frames, name)) / 2 < 0.07
    net.run(aim.WATCH_SECONDS + aim.CALL_SECONDS)
    frames.clear()
    net.run(3)
    assert not any(net.beacons(frames, name) for name in "abc")


def test_viewers_can_take_little_air_from_a_transfer_and_cannot_lock_the_command_out():
    net = Net({"a-b": 10, "a-c": 10, "a-d": 10, "a-e": 10}, phy=RATES["1"])
    Stream(net, "a", "b", 1500).start(1 / 100)
    net.run(1)
    frames = net.listen()
    for _ in range(15):
        states = [net.look("a", word, viewer=True)["state"] for word in "bcde" * 3]
        net.run(0.2)
    assert states == ["both", "both", "busy", "busy"] * 3
    air = sum(aired.end - aired.start for name in "abcde" for aired in net.beacons(frames, name))
    assert 0 < air / 3 < 0.03
    assert net.aim("a", "e", 1)["state"] == "both"


@pytest.mark.parametrize("restart", ["", "a", "b"])
def test_a_recording_of_calls_gets_at_most_a_beacon_a_second(restart):
    net = Net({"a-b": 10})
    frames = net.listen()
    net.aim("a", "b", 3)
    recording = [with_fcs(aired.frame) for aired in net.beacons(frames, "a")]
    net.stop("a") if restart != "a" else net.start("a")
    if restart == "b":
        net.start("b")
    net.run(20)
    frames.clear()
    for frame in recording * 20:
        net.inject("b", frame, 1.0)
        net.run(6 / len(recording) / 20)
    assert len(net.beacons(frames, "b")) <= 6


def test_a_recording_does_not_move_the_meter():
    net = Net({"a-b": 10}, misread=0.0)
    frames = net.listen()
    net.aim("a", "b", 1)
    recording = [with_fcs(aired.frame) for aired in net.beacons(frames, "b")]
    net.start("b")
    net.aim("a", "b", 6)
    for frame in recording:
        net.inject("a", frame, 1.0, -30)
    assert signals(net.look("a", "b")) == pytest.approx([-85, -85], abs=2)


def test_a_beacon_reads_back_and_no_part_of_one_does_harm():
    heard = aim_beacons.RadioStats(7, b"echo", 9, aim_beacons.DirectionStats(-71.5, 12.25, 3.0, None, 0.25))
    whole = aim_beacons.AimBeacon(1, b"abcd", 2, (RATES["6"],), 2412, "b\x1b", (3,), (heard,))
    written = aim_beacons.write(whole)
    assert aim_beacons.read(written) == replace(whole, name="b?")
    for size in range(len(written)):
        try:
            assert not aim_beacons.read(written[:size]).reports
        except Malformed:
            continue
