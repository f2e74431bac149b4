"""What the host tells the wires of its sockets, and the constants that nodes must agree on."""

from dataclasses import dataclass
from typing import Final

LINK: Final = "link"
PEER: Final = "peer"
LISTEN: Final = "listen"

GROUP: Final = "ff02::6372:6c79"  # "crly"
GROUP_ETHERNET: Final = b"\x33\x33crly"
GROUP_PORT: Final = 9778
LINK_PORT: Final = 9779  # where a node on a link takes all else, unless that is in use

# A datagram's first byte.
BEACON: Final = 1
KNOCK: Final = 2
WELCOME: Final = 3
DATA: Final = 4
NEWS: Final = 5  # a message of node keys that needs no session

Place = tuple[str, int, bytes]  # an address, a port, and whatever else the host needs to answer from the right address
Post = tuple[int, Place, list[bytes]]  # datagrams to send through the door of this number


@dataclass(frozen=True)
class Transport:
    """One --link, --peer or --listen."""

    kind: str
    name: str  # as the user wrote it
    targets: tuple[Place, ...] = ()  # a link's group, or the addresses of a peer
    longest: int = 1472  # bytes of UDP payload worth trying
