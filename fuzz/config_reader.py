"""Fuzzes the config and key readers: any file gives settings or one line of error. Needs `pip install atheris`.

python fuzz/config_reader.py -max_total_time=600 -max_len=2000 build/fuzz/config etc
"""

import contextlib
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["crelay_tun", "tomllib"]):
    from crelay_tun.host.config import config, textfile
    from crelay_tun.host.errors import UserError
    from crelay_tun.protocol.settings import MAX_ADDRESSES, MAX_BODY, MAX_MTU, MAX_PREFIXES, MIN_BODY, MIN_MTU
    from crelay_tun.secure.keys import decode_key

FILE = Path("fuzzed.toml")
KEYS = [*config.PARSERS, "format"]
REQUIRED = config.parse_flags({"radio": "wlan1", "key-file": "mesh.key", "address": "10.77.0.1/24"})


def read(text):
    try:
        found = config.build(REQUIRED | config.parse_file(text, FILE), FILE)
    except UserError as error:
        assert "\n" not in str(error), error
        return
    assert MIN_MTU <= found.mtu <= MAX_MTU
    for radio in found.radios:
        assert radio.sending.max_frame is None or MIN_BODY <= radio.sending.max_frame <= MAX_BODY
        assert radio.txpower is None or 0 <= radio.txpower <= 40
        assert radio.device.isprintable()
    assert len(found.address) <= MAX_ADDRESSES and len(found.announce) <= MAX_PREFIXES
    assert f"{found.interface}{found.name}{found.key_file}".isprintable()


def one_input(data):
    try:
        text = textfile.decode(data)
    except ValueError:
        return
    read(text)
    with contextlib.suppress(ValueError):
        decode_key(text)
    if text:  # most mutations break the TOML, so also give the bytes to one setting as its value
        key = KEYS[ord(text[0]) % len(KEYS)]
        read(f"{key} = {text[1:]}")
        read(f'{key} = "{text[1:]}"')


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
