"""Fuzzes the datagrams of working wires, and all behind them.

python -m fuzz.wires outsider -runs=1000000    # raw and altered datagrams, without the key
python -m fuzz.wires member -runs=100000       # any greeting, acknowledgement, chunk or record, well encrypted

The flags are those of fuzz.frames.
"""

from fuzz import frames

if __name__ == "__main__":
    frames.main("wires", __doc__, "tests.protocol.udp.hostile")
