"""The flags for a real site's conditions, which `sim` and `demo` share."""

from typing import Annotated, Any

from typer import Option

from crelay_tun.host.errors import UserError

Field = Annotated[bool, Option("--field", help="All the conditions of a real site. Each flag below changes one.")]
Adapters = Annotated[float | None, Option(metavar="DB", help="How much adapters differ. With --field: 1.5.")]
Multipath = Annotated[float | None, Option(metavar="DB", help="By how much frames do worse than their signal says: 3.")]
Outsiders = Annotated[float | None, Option(metavar="SHARE", help="Of the time that other networks are heard: 0.05.")]
Loss = Annotated[float | None, Option(metavar="SHARE", help="Of frames that vanish whatever their signal: 0.05.")]
Latency = Annotated[float | None, Option(metavar="MS", help="Between host and adapter, each way: 1.")]
Gain = Annotated[float | None, Option(metavar="DB", help="Added to every link: 3.")]
Hidden = Annotated[bool, Option("--hidden", help="A node senses only those that it hears. On with --field.")]
Fading = Annotated[float | None, Option(metavar="DB", help="In place of each link's own; 1 suits fixed antennas.")]

RANGES = {
    "adapters": (0, 10),
    "multipath": (0, 20),
    "outsiders": (0, 0.9),
    "loss": (0, 0.9),
    "latency": (0, 100),
    "gain": (-60, 60),
    "fading": (0, 30),
}


def conditions(field: bool, hidden: bool, **numbers: float | None) -> dict[str, Any]:
    """As fields of Radios."""
    from crelay_tun.lab.radios import FIELD

    given = {name: value for name, value in numbers.items() if value is not None}
    for name, value in given.items():
        least, most = RANGES[name]
        if not least <= value <= most:
            hint = ", such as 0.05 for 5%" if most < 1 else ""
            raise UserError(f"--{name} {value:g} is out of range; give a number from {least} to {most}{hint}")
    if "latency" in given:
        given["latency"] /= 1000
    return (FIELD if field else {}) | given | {"hidden": field or hidden}
