"""Fuzzes the NetJSON reader: any file gives a sound mesh or one line of error. Needs `pip install atheris`.

python fuzz/topology_reader.py -max_total_time=600 -max_len=2000 build/fuzz/topology etc/meshes
"""

import json
import math
import sys

import atheris

with atheris.instrument_imports(include=["crelay_tun.lab", "crelay_tun.host"]):
    from crelay_tun.host.config.textfile import decode
    from crelay_tun.lab import topology

ODD = [None, True, 0, -1, 1, 255, 10**400, 5e-324, 1e308, math.inf, math.nan, "", " a ", "0.5", "\ud800", "\n", [], {}]


def read(text):
    try:
        mesh = topology.parse(text)
    except ValueError as error:
        assert str(error).isprintable(), repr(error)
        assert "; " in str(error) or str(error).startswith("needs"), f"not one of the reader's messages: {error}"
        return
    for (a, b), link in mesh.links.items():
        assert a != b and a in mesh.nodes and b in mesh.nodes
        assert 0 <= link.whole(1500) <= link.whole(0) <= 1, link
    again = topology.parse(topology.dump(mesh))
    assert (again.links, again.channels, again.wires) == (mesh.links, mesh.channels, mesh.wires)


def graph(data):
    """Valid JSON of nearly the right shape, which mutated text seldom is."""
    source = atheris.FuzzedDataProvider(data)

    def value(usual):
        return source.PickValueInList(ODD) if source.ConsumeIntInRange(0, 9) == 9 else usual

    def fields(**usual):
        return value({key: value(each) for key, each in usual.items() if source.ConsumeIntInRange(0, 7) < 7})

    def radios():
        return fields(radio_channels=[value(each) for each in (1, 36, "x", 1) if source.ConsumeBool()])

    def link():
        share = source.ConsumeProbability
        properties = fields(erasure=share(), damaged=share(), alpha=10 * share(), burst=1500 * share())
        if source.ConsumeBool():
            snr = [value(60 * share() - 20) for _ in range(source.ConsumeIntInRange(0, 3))]
            properties = fields(snr=snr[0] if len(snr) == 1 else snr, fading=9 * share(), coherence=share())
        if source.ConsumeIntInRange(0, 5) == 5:
            properties = fields(over="wire", mbps=1000 * share(), delay=share(), loss=share())
        elif isinstance(properties, dict) and source.ConsumeBool():
            properties = properties | fields(channel=source.PickValueInList([1, 36, "x"]))
        ends = {end: source.PickValueInList(["a", "b", "c", "A", "::1", {"id": "b"}]) for end in ("source", "target")}
        return fields(**ends, cost=abs(source.ConsumeFloat()), properties=properties if source.ConsumeBool() else None)

    return fields(
        metric=source.PickValueInList(["etx", "tq"]),
        nodes=[fields(id=name, label=name, local_addresses=[value("::1")], properties=radios()) for name in "abc"],
        links=[link() for _ in range(source.ConsumeIntInRange(0, 5))],
    )


def one_input(data):
    read(json.dumps(graph(data)))
    try:
        text = decode(data)
    except ValueError:
        return
    read(text)


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
