"""IP packets and Ethernet frames for tests, built without the code under test."""

from ipaddress import ip_address
from struct import pack, unpack

EVERYONE = b"\xff" * 6


def sum16(data):
    """0xFFFF over data whose checksum is right."""
    data += bytes(len(data) % 2)
    total = sum(unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


def ip(source, target, protocol, body, tos=0, fragment=0x4000):
    addresses = ip_address(source).packed + ip_address(target).packed
    if ":" in source:
        return pack("!IHBB", 6 << 28 | tos << 20, len(body), protocol, 64) + addresses + body
    header = pack("!BBHHHBB", 0x45, tos, 20 + len(body), 0, fragment, 64, protocol)
    return header + pack("!H", 0xFFFF - sum16(header + addresses)) + addresses + body


def udp(number=0, size=100, source="10.0.0.1", target="10.0.0.2", port=9, **header):
    """A datagram of `size` bytes in all, which ends in its number."""
    room = size - (40 if ":" in source else 20)
    return ip(source, target, 17, pack("!HHHH", 5000, port, room, 0) + number.to_bytes(room - 8), **header)


def tcp(ack=0, flags=0x10, data=b"", sack=(), options=b"", port=80, source="10.0.0.1", target="10.0.0.2", **header):
    options = bytes([1, 1, 8, 10]) + bytes(8) + options
    if sack:
        options += bytes([1, 1, 5, 2 + 8 * len(sack)]) + b"".join(pack("!II", *block) for block in sack)
    segment = pack("!HHIIBBHI", 5000, port, 1, ack, (5 + len(options) // 4) << 4, flags, 500, 0)
    return ip(source, target, 6, segment + options + data, **header)


def fragments(number, size, source="10.0.0.1", target="10.0.0.2", mtu=1500, tos=0):
    """A datagram of `size` bytes as its fragments, each of which ends in its number."""
    step, found = (mtu - 48) // 8 * 8, []
    for at in range(0, size, step):
        body, more = number.to_bytes(max(4, min(step, size - at))), at + step < size
        if ":" in source:
            found.append(ip(source, target, 44, pack("!BBHI", 17, 0, at | more, number) + body, tos))
        else:
            packet = ip(source, target, 17, body, tos, more << 13 | at // 8)
            found.append(packet[:4] + pack("!H", number) + packet[6:])
    return found


def mac(host):
    return bytes([2, 0, 0, 0, 0, host])


def ethernet(source, target, payload=bytes(46), kind=0x0800, vlan=None):
    tag = b"" if vlan is None else pack("!HH", 0x8100, vlan)
    return target + source + tag + pack("!H", kind) + payload


def numbers(packets):
    return [int.from_bytes(packet[-4:]) for packet in packets]
