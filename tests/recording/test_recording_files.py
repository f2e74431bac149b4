import gzip
import json
import random
import struct
import subprocess
import zlib
from dataclasses import replace
from functools import cache

import pytest

from crelay_tun.host.recording import pcapng, testframes
from crelay_tun.lab.channel import ChannelLink
from crelay_tun.lab.emulated.air import _received
from crelay_tun.lab.recorded import recording
from crelay_tun.lab.terrain import SignalLink
from tests.cli.conftest import run  # noqa: F401
from tests.mesh.fixtures import need
from tests.recording.hostile import survives
from tests.recording.made import File, of_test_frames, of_traffic


@cache
def good():
    return of_test_frames(ChannelLink(0.2, 0.5), 1, ["6"])


def blocks(*each):
    return b"".join(map(pcapng.encode, each))


ETHERNET = blocks(
    pcapng.Section("", "dumpcap"), pcapng.Interface(1, "eth0", "", ""), pcapng.Packet(0, 0, b"x" * 60, 60)
)


@pytest.mark.parametrize("command", [("report",), ("sim", "--replay")])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b'{"type": "NetworkGraph"}', "is not a recording"),
        (b"\xd4\xc3\xb2\xa1" + bytes(20), "older pcap format"),
        (gzip.compress(ETHERNET, mtime=0), "is compressed"),
        (ETHERNET, "holds no radio frames of crelay-tun"),
        (ETHERNET[:7], "is cut off after 7 bytes"),
        (ETHERNET[:-9], "is cut off"),
        (ETHERNET + struct.pack("<III", 6, 0xFFFFFFFC, 0), "is damaged at byte"),
        (ETHERNET + blocks(pcapng.Packet(5, 0, b"", 0)), "is damaged at byte"),
        (ETHERNET[:12] + b"\2" + ETHERNET[13:], "pcapng version 2"),
        (ETHERNET * 65, "more than 64 interfaces"),
        (None, "No such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_foreign_file_gets_one_clear_line(run, tmp_path, command, data, message):  # noqa: F811
    file = tmp_path / "x.pcapng"
    if data is not None:
        file.write_bytes(data)
    error = run(*command, file).error
    assert message in error and str(file) in error and "; " in error


@pytest.mark.parametrize("lost", [1001, len(pcapng.encode(pcapng.Statistics(0, 1, 0, True, "{}")))])
def test_a_file_that_is_cut_off_says_so_and_gives_what_it_has(tmp_path, capsys, lost):
    from crelay_tun.cli.record import report

    file = tmp_path / "x.pcapng"
    file.write_bytes(good().bytes()[:-lost])
    report(file, as_json=True)
    out, error = capsys.readouterr()
    assert "is cut off" in error and error.count("\n") == 1
    assert not json.loads(out)["complete"] and json.loads(out)["radios"][0]["links"][0]["frames"] > 100
    assert good().report()["complete"]


def test_sim_replays_a_file_beside_wifi(run, tmp_path):  # noqa: F811
    file = tmp_path / "x.pcapng"
    file.write_bytes(of_test_frames(SignalLink(0), 7).bytes())
    words = "sim", "--replay", file, "--seconds", "1", "--settle", "5", "--jobs", "1", "--json"
    (case,) = json.loads(run(*words).out)["cases"]
    assert case["terrain"] and "test frames from one sender are replayed" in case["assumptions"][0]
    assert (case["flows"][0]["source"], case["flows"][0]["goal"]) == ("sender", "recorder")
    assert all(0 < system["mbit_per_s"] < 12 and not system["corrupt"] for system in case["systems"].values())
    assert "give it with --replay" in run("sim", file).error
    assert "cannot be combined" in run(*words, "--sweep").error
    file.write_bytes(good().bytes())
    assert "at rate 6 alone" in run(*words, "--rate", "54").error
    file.write_bytes(File().bytes())
    assert "too few long frames" in run(*words).error


def test_a_file_cannot_make_the_reader_hold_more_than_its_bound(monkeypatch):
    monkeypatch.setattr(recording, "MAX_FRAMES", 10_000)
    file = File()
    for number in range(0, 400_000, 4000):
        file.add(number / 1e4, _received("6", False, -70) + testframes.Label(1, number, 0, 1, 1500).frame())
    read = file.read()
    assert "more than 10,000 frames" in read.flaw and len(read.radios[0].links[0][0].samples) < 15_000


def test_text_in_a_file_does_not_reach_the_report():
    file = File()
    file.blocks = [
        pcapng.Section("Linux \x1b[2J", "crelay-tun 1.2 of Ann"),
        pcapng.Interface(127, "", "a\x1b[2J", "[" * 9999),
    ]
    report = file.report()
    assert (report["kernel"], report["recorded_by"], report["radios"][0]["driver"]) == (None, "1.2", None)


@pytest.mark.heavy
def test_spoilt_files_and_forged_frames_give_a_report_or_a_message():
    rng, outcomes = random.Random(1), set()
    mesh = of_traffic(ChannelLink(0.1, 0.5), 0.1, "1")
    for source in good().blocks[:90], mesh.blocks[:2] + mesh.blocks[40:100]:
        for _ in range(20):
            data = bytearray(blocks(*source))
            for _ in range(rng.choice((1, 30))):
                data[rng.randrange(rng.choice((200, len(data))))] = rng.randrange(256)
            outcomes.add(survives(bytes(data)))
            forged = list(source)
            for at in rng.sample(range(2, len(source)), 30):  # with an FCS that is good again
                data = bytearray(source[at].data[: rng.choice((20, 70, -4, -4, -4))])
                data[rng.randrange(min(len(data), rng.choice((90, 9999))))] = rng.randrange(256)
                data += struct.pack("<I", zlib.crc32(data[data[2] :]))
                forged[at] = replace(source[at], data=bytes(data), length=len(data), time=rng.getrandbits(52))
            assert survives(blocks(*forged))
    assert outcomes == {True, False}


@pytest.mark.heavy
def test_wireshark_reads_a_recording_and_what_it_saves_is_read_back(tmp_path):
    need("tshark", "editcap")
    file, saved = tmp_path / "x.pcapng", tmp_path / "saved.pcapng"
    file.write_bytes(good().bytes())
    fields = "frame.interface_name", "frame.time_epoch", "frame.len", "radiotap.datarate", "_ws.malformed"
    words = ["tshark", "-r", file, "-T", "fields", *(word for field in fields for word in ("-e", field))]
    rows = [line.split("\t") for line in subprocess.check_output(words, text=True).splitlines()]
    packets = good().blocks[2:]
    assert [row[:4] for row in rows] == [
        ["wlx00c0ca123456", f"{p.time // 10**6}.{p.time % 10**6:06}000", str(p.length), "6"] for p in packets
    ]
    subprocess.run(["editcap", file, saved], check=True)
    assert recording.load(saved).radios[0].links == recording.load(file).radios[0].links
