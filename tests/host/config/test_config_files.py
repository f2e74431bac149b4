import os
import re
from ipaddress import ip_interface, ip_network
from pathlib import Path

import pytest

from crelay_tun.host.config import config, identity, textfile
from crelay_tun.host.config.config import Source
from crelay_tun.host.errors import UserError
from tests.host.samples import KEY, KEY_TEXT, MINIMAL, ROOT, write

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be-bom": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16-le-bare": lambda text: text.encode("utf-16-le"),
    "utf-16-be-bare": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "spaces": lambda text: ("\n \t" + text.replace("\n", "  \n  ")).encode(),
    "no-newline": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
}


@pytest.fixture
def load(tmp_path):
    return lambda data, **flags: Source(write(tmp_path / "mesh.toml", data), flags).load()


def refusal(call, *arguments, **more):
    with pytest.raises(UserError) as caught:
        call(*arguments, **more)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_read_the_same_however_they_were_saved(load, tmp_path, save):
    found = load(save(MINIMAL + 'name = "Mühle"\n'))
    assert (found.radios[0].device, found.name, found.address) == ("wlan1", "Mühle", (ip_interface("10.77.0.1/24"),))
    assert identity.read_key(write(tmp_path / "mesh.key", save(KEY_TEXT + "\n"))) == KEY


def test_a_legacy_code_page_is_named_with_its_line(load):
    assert "not valid UTF-8 at line 4" in refusal(load, (MINIMAL + 'name = "Mühle"\n').encode("cp1252"))


def test_unreadable_paths_and_endless_files(tmp_path):
    assert "does not exist" in refusal(textfile.read_text, tmp_path / "absent")
    assert "is a directory" in refusal(textfile.read_text, tmp_path)
    assert "too large" in refusal(textfile.read_text, "/dev/zero", "key file", 100)
    assert "not text" in refusal(textfile.read_text, write(tmp_path / "elf", b"\x7fELF\0\0"))


def test_the_example_and_the_manual_have_every_setting(load):
    example = (ROOT / "etc/example.toml").read_text()
    assert load(example).address == (ip_interface("10.77.0.1/24"), ip_interface("fd77::1/64"))
    everything = re.sub(r"(?m)^# (?=[a-z-]+ = )", "", example)
    assert set(config.parse_file(everything, Path("example"))) == set(config.PARSERS)
    manual = (ROOT / "docs/configuration.md").read_text().partition("## Settings")[2]
    assert set(re.findall(r"(?m)^\| `([a-z-]+)` \|", manual)) == {*config.PARSERS, "format"}


def test_flags_override_the_file_and_paths_start_where_they_were_written(load, tmp_path):
    found = load(MINIMAL + "rate = 5.5\nmtu = 1400\n", rate="MCS3", address=["fd77::9/64"], **{"second-key-file": "b"})
    assert (found.radios[0].sending.rate_name, found.mtu, found.address) == (
        "mcs3",
        1400,
        (ip_interface("fd77::9/64"),),
    )
    assert (found.key_file, found.second_key_file) == (tmp_path / "mesh.key", Path("b"))


def test_a_name_stands_for_a_file_and_an_interface():
    assert config.locate("farm", None) == Source(Path("/etc/crelay-tun/farm.toml"), interface="farm")
    assert "--config" in refusal(config.locate, "../farm", None)


@pytest.mark.parametrize(
    ("line", "field", "value"),
    [
        ('announce = "192.168.5.0/24, ::/0"', "announce", (ip_network("192.168.5.0/24"), ip_network("::/0"))),
        ('announce = [" 10.0.0.0/8", "10.0.0.0/255.0.0.0"]', "announce", (ip_network("10.0.0.0/8"),)),
        ('mtu = " 2000 "', "mtu", 2000),
        ("channel = 2437", "channel", "2437"),
        ('format = "1"', "device", "wlan1"),
        *((f"rate = {word}", "rate_name", "6") for word in ("6.0", '"6M"', '"6 Mbps"', '"6Mb/s"')),
        ('rate = "54 Mbit/s"', "rate_name", "54"),
        ('rate = "5,5 MBit/s"', "rate_name", "5.5"),
        *((f'rate = "{word}"', "rate_name", "mcs3") for word in ("MCS 3", "mcs-3", "HT-MCS 3")),
        ('rate = "Auto"', "rate", None),
        ("", "rate_name", "auto"),
        *((f'txpower = "{word}"', "txpower", 20) for word in ("20 dBm", "+20dbm", "100 mW", "0,1 W")),
        ('txpower = "auto"', "txpower", None),
        *((f'width = "{word}"', "width", 20) for word in ("HT20", "20 MHz")),
        *((f"channel = {word}", "channel", "6") for word in ('"ch 6"', '"Channel 06"', "6.0", '"6.00"')),
        *((f"channel = {word}", "channel", "5180") for word in ('"5.18 GHz"', "5.180", '"5180MHz"')),
        *((f"{key} = true", "accept_routes", True) for key in ("accept_routes", "AcceptRoutes", '"accept routes"')),
        *((f"force = {word}", "force", True) for word in ('"yes"', '"True"', '"on"', "1")),
        *((f"force = {word}", "force", False) for word in ('"no"', '"false"', '"OFF"', "0")),
        *((f"MTU = {word}", "mtu", 1400) for word in ("1400.0", '"1400 bytes"', '"1,400"')),
        ("Format = 1", "device", "wlan1"),
        ('max_frame = "1560 B"', "max_frame", 1560),
        ('announce = "default"', "announce", (ip_network("0.0.0.0/0"),)),
        ('announce = "10.0.0.0/8 ::/0,"', "announce", (ip_network("10.0.0.0/8"), ip_network("::/0"))),
        *(
            (f"metrics = {word}", "metrics", ("127.0.0.1", 9777))
            for word in ("9777", "true", '"localhost"', '"http://127.0.0.1:9777/metrics"')
        ),
        ("metrics = 9100", "metrics", ("127.0.0.1", 9100)),
        ('metrics = "[::]"', "metrics", ("::", 9777)),
        ('metrics = "no"', "metrics", None),
        ("txpower = 0", "txpower", 0.0),
        ("metrics = false", "metrics", None),
        ('metrics = "[::]:80"', "metrics", ("::", 80)),
        ('metrics = "localhost:1"', "metrics", ("127.0.0.1", 1)),
    ],
)
def test_ways_to_write_a_value(load, line, field, value):
    found = load(f"{MINIMAL}{line}\n")
    (holder,) = (each for each in (found, *found.radios, found.radios[0].sending) if hasattr(each, field))
    assert getattr(holder, field) == value


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("chanel = 6", "the nearest is 'channel'"),
        ("Key_File = 'b'", "Key_File and key-file are one setting"),
        ("[Radio]", "once"),
        ("[MTU]", "no sections"),
        ('rate = "6 MB/s"', "not a rate"),
        ('rate = "65M"', "not a rate"),
        ('rate = "mcs3.5"', "not a rate"),
        ('width = "HT40+"', "20 or 40"),
        ('channel = "2.4 GHz"', "not a channel"),
        ('channel = "5 GHz"', "not a channel"),
        ("channel = 15", "not a channel"),
        ('txpower = "1,000 mW"', "give dBm"),
        ('txpower = "0 mW"', "give dBm"),
        ("max-frame = 3840", "from 1000 to 3839"),
        ("streams = 3", "1 or 2"),
        ('announce = "192.168.5.0 255.255.255.0"', "not a network"),
        ('metrics = ":9777"', "127.0.0.1:9777"),
        ("metrics = 1", "127.0.0.1:9777"),
        ('metrics = "[fe80::1]:9777"', "127.0.0.1:9777"),
        ("[Interface]", "no sections"),
        ('address = "10.77.0.2/24"', "give each setting once"),
        ("name = barn", "text in quotes"),
        ("name = \u201cbarn\u201d", "U+201C"),
        ('tap = "maybe"', "true or false"),
        ("mtu = 1279", "from 1280 to 2000"),
        ("mtu = 1500.5", "from 1280 to 2000"),
        ("mtu = 0x" + "f" * 5000, "mtu"),
        ("rate = 7", "5.5"),
        ("width = 80", "20 or 40"),
        ("txpower = nan", "dBm"),
        ('name = "a\\u001b[2J"', "cannot be printed"),
        (f'name = "{"ü" * 17}"', "32 bytes"),
        ('interface = "crelay%d"', "not an interface name"),
        ('announce = "192.168.5.1/24"', "the network is 192.168.5.0/24"),
        ('announce = "224.0.0.0/4"', "cannot be routed"),
        (f"announce = {[f'10.{n}.0.0/16' for n in range(33)]}", "at most 32"),
        ('metrics = "::1:9777"', "[::]:9777"),
        ('metrics = "127.0.0.1:65536"', "127.0.0.1:9777"),
        ("format = 2", "format 1 only"),
    ],
    ids=lambda each: each[:30],
)
def test_a_mistake_gets_its_line_and_a_remedy(load, line, words):
    message = refusal(load, f"{MINIMAL}{line}\n")
    assert "mesh.toml, line 4: " in message and words in message


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("10.77.0.1", "10.77.0.1/24"),
        ("10.77.0.0/24", "10.77.0.1/24"),
        ("10.77.0.255/24", "whole network"),
        ("10.77.0.256/24", "not an address"),
        ("fe80::1%eth0/64", "not an address"),
        ("127.0.0.1/8", "cannot be"),
        ("10.0.0.1/0", "every address"),
        ("10.0.0.1/8,10.0.0.1/24", "two prefix lengths"),
    ],
)
def test_bad_addresses(load, address, words):
    message = refusal(load, MINIMAL, address=[address])
    assert message.startswith("--address: ") and words in message


def test_settings_that_are_missing_or_conflict(load):
    assert 'add radio = "wlan1"' in refusal(load, "")
    assert "add --key-file" in refusal(Source(flags={"radio": "wlan1"}).load)
    assert "no address" in refusal(load, MINIMAL, address=[])
    assert load(MINIMAL, address=[], tap=True).address == ()
    assert "do not work with tap" in refusal(load, MINIMAL + "tap = true\naccept-routes = true")


@pytest.mark.parametrize("text", ["a = " + "[" * 5000, "mtu = " + "9" * 5000], ids=["deep", "long"])
def test_monstrous_values_are_refused(load, text):
    assert "too large" in refusal(load, text)


@pytest.mark.parametrize("line", ['key = "{}"', 'second-key-file = "{}"', "{}", '{} "x"', 'mtu = "PrivateKey = {}"'])
def test_a_key_pasted_into_the_config_is_not_repeated(load, line):
    assert KEY_TEXT[:20] not in refusal(load, MINIMAL + line.format(KEY_TEXT))


@pytest.mark.parametrize("mode", [0o644, 0o640, 0o604, 0o620, 0o602], ids=oct)
def test_a_key_open_to_others_is_refused(tmp_path, mode):
    file = write(tmp_path / "my key", KEY_TEXT, mode)
    assert refusal(identity.read_key, file).endswith(f"run: chmod 600 '{file}'")


def test_the_services_group_may_read_a_key_but_not_change_it(tmp_path, monkeypatch):
    monkeypatch.setattr(textfile, "service_group", os.getegid)
    assert identity.read_key(write(tmp_path / "key", KEY_TEXT, 0o640)) == KEY
    assert "chmod 640" in refusal(identity.read_key, write(tmp_path / "key", KEY_TEXT, 0o660))


def test_a_damaged_key_is_not_repeated(tmp_path):
    message = refusal(identity.read_key, write(tmp_path / "key", KEY_TEXT[:-3]))
    assert "keygen" in message and KEY_TEXT[:8] not in message


def test_a_reload_holds_back_what_needs_a_restart(load):
    running = load(MINIMAL)
    taken, waiting = config.keep_fixed(running, load(MINIMAL + "channel = 11\nmtu = 1400"))
    assert (taken.radios[0].channel, taken.mtu, waiting) == (None, 1400, ["channel"])
    assert "restart" in refusal(config.keep_fixed, running, load(MINIMAL + "tap = true"))


def test_the_node_id_depends_on_machine_radio_and_interface(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "MACHINE_ID_FILES", [tmp_path / "id"])
    ids = [identity.node_id(b"\1" * 6, "crelay0")]
    write(tmp_path / "id", "0123\n")
    ids += [identity.node_id(mac * 6, name) for mac in (b"\1", b"\2") for name in ("crelay0", "crelay1")]
    assert len(set(ids)) == 5 and all(0 < each < 2**64 for each in ids)
    assert identity.node_id(b"\1" * 6, "crelay0") == ids[1]


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "radio = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "\\"" ', "''"])
def test_a_key_of_thousands_of_dotted_parts_is_refused_before_it_is_parsed(monkeypatch, form, part):
    monkeypatch.setattr(config.tomllib, "loads", None)
    with pytest.raises(UserError, match="line 2: this is not a setting"):
        config.parse_file(f"# {'a.' * 99}\n" + form.format(".".join([part] * 9000)), Path("farm.toml"))
