"""The module that native/python/sockets.c makes."""

def stamp(fd: int, /) -> None:
    """Have the kernel note when each packet arrives."""

def receive(fd: int, most: int, /) -> list[tuple[bytes, bytes, float]]:
    """The packets that wait, each cut where its radiotap header claims to end, with its time by the monotonic clock.

    The time is infinite where it is not known.
    """

def send(fd: int, parts: list[bytes], /) -> int:
    """`parts` has a header and a frame in turn. Says how many frames were taken, or raises if the first was not."""
