"""Speed tests in virtual time."""

import re
from dataclasses import replace

import pytest

from crelay_tun.host.diagnostics.bottleneck import find
from crelay_tun.host.errors import UserError
from crelay_tun.lab.sim.traffic import Stream
from crelay_tun.protocol.diagnostics import speed
from crelay_tun.protocol.format import node_stats
from crelay_tun.protocol.format.announcements import Malformed
from crelay_tun.protocol.phy import RATES
from tests.diagnostics.meshes import Net

SLOW = {"phy": RATES["2"]}  # few packets, so little CPU


def limits(result):
    found = [result[way]["limit"] for way in ("out", "in")]
    return [(each["cause"], "".join(each[end]["name"] for end in ("from", "to") if each[end])) for each in found]


def until_inward(net, test):
    while net.step("a", test).get("way") != "in":
        pass


def test_goodput_is_what_the_hosts_packets_get_and_none_reaches_a_host():
    net = Net({"a-b": 15}, **SLOW)
    result = net.speed("a", "b", 3)
    assert not (net.totals()["packets_delivered"] or net.node("a").counters.dropped or net.node("b").counters.dropped)
    stream = Stream(net, "a", "b", 1500)
    stream.start(1 / 200)
    net.run(4)
    payload_mbps = len(stream.arrived) / 4 * 1448 * 8e-6
    for way in "out", "in":
        assert result[way]["goodput_mbps"] == pytest.approx(payload_mbps, rel=0.1)
        assert result["idle_round_trip_seconds"] < result[way]["round_trip_seconds"] < 0.2
    assert limits(result) == [("rate", "ab"), ("rate", "ba")]


def test_the_weak_hop_is_named_each_way():
    result = Net({"a-b": 20, "b-c": -2, "c-d": 20}).speed("a", "d")
    assert limits(result) == [("signal", "bc"), ("signal", "cb")]
    assert [node["name"] for node in result["in"]["path"]] == list("dcba")


@pytest.mark.heavy
def test_with_two_channels_the_fuller_is_the_limit_and_neither_crowds_the_other():
    channels = {"a": ("2412",), "b": ("2412", "2462"), "c": ("2462",)}
    net = Net({"a-b": 15, "b-c": 15}, channels=channels, phy=RATES["5.5"], rates={"b": RATES["2"]})
    assert limits(net.speed("a", "c")) == [("rate", "bc"), ("rate", "ba")]


def test_a_driver_that_keeps_to_a_slow_rate_is_blamed_and_not_the_signal():
    assert limits(Net({"a-b": 20}, stuck="2").speed("a", "b")) == [("driver", "ab"), ("driver", "ba")]


def test_other_wifi_is_a_busy_channel():
    net = Net({"a-b": 15, "b-c": 15}, **SLOW)
    net.foreign["c"] = 0.4
    result = net.speed("a", "c")
    assert limits(result) == [("busy", "bc"), ("busy", "cb")]
    assert "40% of the air at c" in result["out"]["limit"]["text"]


@pytest.mark.parametrize(("source", "goal", "text"), [("c", "d", "of the air"), ("a", "b", "a was sending")])
@pytest.mark.heavy
def test_so_is_the_meshs_other_traffic_which_still_gets_through(source, goal, text):
    net = Net({"a-b": 15, "c-d": 15, "a-c": 15, "b-c": 15}, **SLOW)
    stream = Stream(net, source, goal, 1500)
    stream.start(1 / 60)
    limit = net.speed("a", "b", 3)["out"]["limit"]
    assert limit["cause"] == "busy" and text in limit["text"]
    assert len(stream.arrived) > 0.7 * len(stream.sent)


@pytest.mark.parametrize(
    ("signals", "source", "goal"),
    [
        ({"a-b": 15, "a-c": 15, "b-c": 15}, "c", "b"),  # beside the path
        ({"a-b": 15, "b-c": 15}, "c", "b"),  # hidden from the asker
        ({"a-b": 15, "b-c": 15}, "b", "c"),  # the far end itself
    ],
)
def test_another_nodes_upload_is_named(signals, source, goal):
    net = Net(signals, **SLOW)
    Stream(net, source, goal, 1500).start(1 / 100)
    result = net.speed("a", "b", 2)
    for way in "out", "in":
        assert result[way]["limit"]["cause"] == "busy" and result[way]["limit"]["text"].startswith(f"{source} ")


def test_traffic_that_only_crosses_the_paths_relay_is_named():
    net = Net({"a-b": 15, "b-c": 15, "b-d": 15, "b-e": 15, "a-d": 15}, **SLOW)
    Stream(net, "d", "e", 1500).start(1 / 50)
    limit = net.speed("a", "c", 3)["out"]["limit"]
    assert limit["cause"] == "busy" and re.search(r"\bd\b", limit["text"])


def test_a_node_that_sends_much_by_another_way_is_only_mentioned():
    net = Net({"a-b": 15}, **SLOW)

    def send_elsewhere():
        net.node("b").counters.bytes_sent += 100_000
        net.at(net.now + 0.1, send_elsewhere)

    send_elsewhere()
    limit = net.speed("a", "b", 2)["out"]["limit"]
    assert (limit["cause"], limit["also"]) == ("rate", ["busy"]) and "b was sending" in limit["text"]


def test_a_little_other_traffic_is_given_beside_the_main_cause():
    net = Net({"a-b": 15}, **SLOW)
    net.foreign["b"] = 0.15
    limit = net.speed("a", "b")["out"]["limit"]
    assert (limit["cause"], limit["also"]) == ("rate", ["busy"]) and "other Wi-Fi took" in limit["text"]


def stall(net, name):
    net.stall(name, 0.17)
    net.at(net.now + 0.2, lambda: stall(net, name))


def test_a_busy_cpu_is_blamed_only_if_the_air_has_room():
    net = Net({"a-b": 15}, **SLOW)
    net.cpu["b"] = 0.9
    assert limits(net.speed("a", "b"))[0] == ("rate", "ab")
    stall(net, "b")
    result = net.speed("a", "b")
    assert limits(result)[1] == ("cpu", "ba") and "daemon on b" in result["in"]["limit"]["text"]


def test_an_upload_that_also_loads_the_cpus_is_named_first():
    net = Net({"a-b": 15, "a-c": 15, "b-c": 15}, **SLOW)
    net.cpu["b"] = 1.0
    stall(net, "b")
    Stream(net, "c", "a", 1500).start(1 / 40)
    limit = net.speed("a", "b", 2)["in"]["limit"]
    assert (limit["cause"], limit["also"]) == ("busy", ["cpu"]) and limit["text"].startswith("c took")


def test_a_cpu_that_is_only_busier_than_the_air_is_blamed():
    net = Net({"a-b": 15}, **SLOW)
    net.cpu["b"] = 0.6
    stall(net, "b")
    assert limits(net.speed("a", "b"))[1] == ("cpu", "ba")


@pytest.mark.heavy
def test_idle_air_with_a_resting_cpu_is_the_drivers_doing():
    net = Net({"a-b": 15}, **SLOW)
    stall(net, "b")
    assert limits(net.speed("a", "b"))[1] == ("driver", "ba")


@pytest.mark.parametrize(
    ("air", "cause", "hop"), [(1.0, "wire", (1, 2)), (5.0, "signal", (2, 3)), (9.0, "signal", (2, 3))]
)
def test_of_a_wire_and_a_radio_the_wire_is_the_limit_if_it_is_full_or_the_air_is_idle(air, cause, hop):
    def stats(clock, sent):
        route = (2, node_stats.WIRE), (3, node_stats.RADIO)
        wire, radio = (
            node_stats.LinkCapacity(2, None, 0, None, 90, 90, 90, ""),
            node_stats.LinkCapacity(3, 0, 0, 4, 8, 40, 8, "12"),
        )
        return {
            1: node_stats.NodeStats(clock, 0, 0, 0, (), route, (wire,)),
            2: node_stats.NodeStats(clock, 0, 0, 0, (node_stats.AirUse(0, 2412, sent, 0, 0),), route[1:], (radio,)),
            3: node_stats.NodeStats(clock, 0, 0, 0, (node_stats.AirUse(0, 2412, 0, sent, 0),), (), ()),
        }

    limit = find(1, stats(0, 0), stats(10, air), 10, 10**6, 700, str)
    assert (limit.cause, limit.hop) == (cause, hop)


def test_a_relay_that_answers_no_questions_leaves_the_figures_and_is_named():
    net = Net({"a-b": 15, "b-c": 15}, **SLOW)
    net.mute.add("b")
    out = net.speed("a", "c")["out"]
    assert out["goodput_mbps"] > 0.6
    assert out["limit"]["cause"] == "unknown" and out["limit"]["text"].startswith("b gave no statistics")


@pytest.mark.parametrize(("leaves", "seconds"), [("closes", 0.0), ("hangs", speed.LEASE), ("dies", speed.LEASE)])
def test_the_far_ends_load_stops_when_the_asker_goes(leaves, seconds):
    net = Net({"a-b": 15}, **SLOW)
    test = net.speed_test("a", "b", 5)
    until_inward(net, test)
    net.run(0.3)
    load = net.node("b").overlay.speed.load
    assert load.sending
    if leaves == "closes":
        net.do("a", lambda _: test.close(net.now))
    elif leaves == "dies":
        net.stop("a")
    net.run(seconds + 0.2)
    sent = load.sent
    net.run(2 * speed.LEASE)
    assert load.sent == sent and net.node("b").overlay.speed.load is None


def test_no_orders_keep_a_load_going_for_over_a_minute():
    net = Net({"a-b": 15}, **SLOW)
    far, order = net.node("b").overlay.speed, bytes([speed.ORDER, *bytes(12), 0xFF, 0xFF, 0xFF, 0xFF])
    sending = []
    for second in range(70):
        far.receive_message(net.settings["a"].id, order, net.now + second)
        sending.append(far.load.sending)
    assert sending == [True] * 60 + [False] * 10
    assert far.load.size == 2000


def test_a_node_takes_part_in_one_test_at_a_time():
    net = Net({"a-b": 15, "b-c": 15}, **SLOW)
    first = net.speed_test("a", "b", 5)
    while not net.step("a", first):
        pass
    with pytest.raises(UserError, match="b is in another speed test"):
        net.speed("c", "b")
    with pytest.raises(UserError, match="another node is running a speed test"):
        net.speed("b", "c")


@pytest.mark.heavy
def test_a_far_end_that_goes_is_reported():
    net = Net({"a-b": 15}, **SLOW)
    test = net.speed_test("a", "b", 30)
    while not net.step("a", test):
        pass
    net.stop("b")
    with pytest.raises(UserError, match="b has stopped answering"):
        for _ in range(150):
            net.step("a", test)


def test_messages_that_are_cut_short_do_no_harm():
    net = Net({"a-b": 15}, **SLOW)
    far = net.node("b").overlay.speed
    for what in range(6):
        for size in range(40):
            far.receive_message(net.settings["a"].id, (bytes([what]) + b"\xff" * 40)[:size], net.now)
    net.run(2 * speed.LEASE + 0.1)
    assert far.load is None

    links = (node_stats.LinkCapacity(7, None, node_stats.FIXED, 3.5, 1.0, 2.0, 3.0, "mcs7"),)
    whole = node_stats.NodeStats(
        1.0, 0.5, 0.25, 9, (node_stats.AirUse(1, 2412, 1.0, 2.0, 3.0),), ((7, node_stats.WIRE),), links
    )
    whole = replace(whole, senders=((1, 7, 0.5),), relayed=12)
    written = node_stats.write(whole)
    assert node_stats.read(written) == whole
    for size in range(len(written)):
        try:
            assert not node_stats.read(written[:size]).relayed
        except Malformed:
            continue
