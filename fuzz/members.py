"""Fuzzes all that node keys parse, as a member and even the authority might write it. Needs `pip install atheris`.

python -m fuzz.members -max_total_time=600 -max_len=400
"""

import sys

import atheris

with atheris.instrument_imports(
    include=[
        "crelay_tun.protocol.membership",
        "crelay_tun.protocol.format",
        "crelay_tun.secure",
        "crelay_tun.host.membership",
    ]
):
    from tests.protocol.membership.mischief import Mischief

if __name__ == "__main__":
    atheris.Setup(sys.argv, Mischief())
    atheris.Fuzz()
