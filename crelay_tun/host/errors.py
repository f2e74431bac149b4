"""The one kind of error that reaches the user as a line rather than a traceback, and helpers for such lines."""


class UserError(Exception):
    """Its text is one line that names the cause and the remedy."""


def plain(text: str) -> str:
    """Text from a user or a peer, made safe for a terminal or a log: one line, with no control characters."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{seconds:.0f} s"
