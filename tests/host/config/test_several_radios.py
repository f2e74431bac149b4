import re
from pathlib import Path

import pytest

from crelay_tun.host.config import config, identity
from crelay_tun.host.config.config import Source
from crelay_tun.host.errors import UserError
from crelay_tun.host.radio.settings import RadioSettings, Sending
from crelay_tun.protocol.phy import RATES
from tests.host.samples import KEY_TEXT, ROOT, write

NODE = 'key-file = "mesh.key"\naddress = "10.77.0.1/24"\n'
TWO = RadioSettings("a", channel="1"), RadioSettings("b", Sending(stbc=True), "36")
TABLES = 'channel = 1\n[[radio]]\ndevice = "a"\n[[radio]]\nDevice = "b"\nchannel = 36\nSTBC = "yes"'


@pytest.fixture
def load(tmp_path):
    return lambda text, **flags: Source(write(tmp_path / "mesh.toml", NODE + text), flags).load()


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (TABLES, {}),
        ('radio = ["a", "b"]\nchannel = [1, 36]\nstbc = [false, true]', {}),
        ('radio = "a, channel = ch 1, b,channel=36,stbc"', {}),
        ('radio = [{device = "a", channel = 1}, "b,channel=36,stbc=on", "a,channel=1"]', {}),
        ('radio = "c,rate=6"', {"radio": ["a", "b,stbc"], "channel": ["1", "36"]}),
        ("", {"radio": ["a", "b,stbc,channel=36"], "channel": ["1"]}),
        ('radio = ["a,channel=6", "b,stbc,channel=11"]', {"channel": ["1", "36"]}),
    ],
)
def test_ways_to_give_two_radios_their_settings(load, text, flags):
    assert load(text, **flags).radios == TWO


def test_the_manuals_example_has_those_radios(tmp_path):
    text = re.search(r"(?s)```toml\n(key-file.*?)```", (ROOT / "docs/configuration.md").read_text())[1]
    assert Source(write(tmp_path / "a.toml", text.replace("wlan1", "a").replace("wlan2", "b"))).load().radios == TWO


def test_with_one_radio_the_last_flag_counts_and_a_comma_may_be_a_decimal_one(load):
    assert load('radio = "a"', rate=["6", "11"]).radios[0].sending.rate == RATES["11"]
    assert load("", radio=["a,rate=5,5,txpower=17,5", "a,rate=5.5,txpower=17.5"]).radios == (
        RadioSettings("a", Sending(RATES["5.5"]), txpower=17.5),
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('radio = ["a", "b"]\nchannel = [1, 6, 11]', "channel has 3 values for 2 radios"),
        ('radio = "a"\nchannel = [1, 6]', "2 values for 1 radio;"),
        ('radio = "a"\nchannel = []', "needs one value"),
        ('radio = ["a", "a,channel=6"]', "a is given twice"),
        ('radio = "a,chanel=6"', "the nearest is 'channel'"),
        ('radio = "a,channel=6,Channel=1"', "channel is given twice"),
        ('radio = "channel=6"', "follows no device"),
        ('radio = "a,channel"', "a: channel: needs one value"),
        ('radio = ["a", "b,channel=36,rate=1"]', "b: rate 1 exists only at 2.4 GHz"),
        ('[[radio]]\ndevice = "a"\nmtu = 1400', "go above the first [[radio]]"),
        ("[[radio]]\nchannel = 6", "needs one device"),
        (f"radio = {list('abcdefghi')}", "at most 8"),
        ("radio = []", 'add radio = "wlan1"'),
        ('radio = ["a", "crelay0"]', "both the radio and"),
        (f'radio = "a,{KEY_TEXT}"', "looks like a key"),
        (f'[[radio]]\ndevice = "a"\n"{KEY_TEXT}" = 1', "this is not a setting"),
    ],
)
def test_a_mistake_is_named(load, text, words):
    with pytest.raises(UserError, match=re.escape(words)):
        load(text)


def test_a_reload_takes_new_radios_whole_and_holds_back_the_tuning_of_the_others(load):
    taken, waiting = config.keep_fixed(load(TABLES), load('radio = ["c,channel=11", "a,channel=6,rate=6"]'))
    assert taken.radios == (RadioSettings("c", channel="11"), RadioSettings("a", Sending(RATES["6"]), "1"))
    assert waiting == ["channel of a"]


@pytest.fixture
def chosen(load, tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    return lambda *addresses: identity.choose_id(load('radio = "a"'), list(addresses))


def test_a_node_keeps_the_id_of_its_old_radio_in_any_order(chosen, tmp_path):
    old, new = (identity.node_id(address, "crelay0") for address in (b"old", b"new"))
    assert [chosen(b"old"), chosen(b"new", b"old"), chosen(b"old", b"new")] == [old] * 3
    assert [chosen(b"new", b""), chosen(b"new", b"old")] == [new, old]  # the old one was unplugged for one run
    assert chosen(b"clone's", b"other") == identity.node_id(b"clone's", "crelay0")
    for number in range(100):
        chosen(b"%d" % number)
    (file,) = (tmp_path / "state").iterdir()
    assert len(file.read_text().split()) == identity.REMEMBERED_IDS


def test_with_a_damaged_or_unwritable_file_the_first_radio_gives_the_id(chosen, tmp_path):
    first = identity.node_id(b"new", "crelay0")
    chosen(b"old")
    write(tmp_path / "state/crelay0.ids", "not ids")
    assert chosen(b"new", b"old") == first
    (tmp_path / "state/crelay0.ids").unlink()
    (tmp_path / "state/crelay0.ids").mkdir()
    assert chosen(b"new", b"old") == first
    assert len(list((tmp_path / "state").iterdir())) == 1


def test_nodes_with_no_radio_on_one_machine_have_ids_of_their_own_that_last(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))

    def of(*addresses, radios=()):
        settings = config.Config((), Path(), address=config.PARSERS["address"](list(addresses)))
        return identity.choose_id(settings, list(radios))

    assert of("10.77.0.1/24") == of("fd77::1/64", "10.77.0.1/24") != of("10.77.0.2/24")
    assert of() == of() != of("10.77.0.1/24")
    for address in ([], ["10.77.0.2/24"]):
        assert of(*address) == of(*address, radios=[b"new"]) == of(*address, radios=[b""]) == of(*address)
    assert of("10.77.0.2/24") == of("10.0.0.1/24", "10.77.0.2/24", radios=[b"new"])
    assert of("10.77.0.3/24", radios=[b"clone's"]) == identity.node_id(b"clone's", "crelay0")
