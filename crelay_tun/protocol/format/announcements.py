"""The type-length-value form that announcements, and the fields of link state, share."""


class Malformed(ValueError):
    """Bytes that carry a good tag and yet break the format."""


def announce(kind: int, value: bytes) -> bytes:
    return (kind << 11 | len(value)).to_bytes(2, "big") + value


def split(data: bytes, at: int, end: int) -> list[tuple[int, bytes]]:
    found = []
    while at + 2 <= end:
        head = data[at] << 8 | data[at + 1]
        start = at + 2
        at = start + (head & 0x7FF)
        found.append((head >> 11, data[start:at]))
    if at != end:
        raise Malformed("an announcement overruns its frame")
    return found
