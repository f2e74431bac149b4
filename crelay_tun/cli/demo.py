"""`demo`."""

from typing import Annotated

from typer import Option

from crelay_tun.cli import sim_site


def demo(
    shell: Annotated[bool, Option("--shell", help="Leave the mesh running, and open a shell on one node.")] = False,
    field: sim_site.Field = False,
    adapters: sim_site.Adapters = None,
    multipath: sim_site.Multipath = None,
    outsiders: sim_site.Outsiders = None,
    loss: sim_site.Loss = None,
    latency: sim_site.Latency = None,
    gain: sim_site.Gain = None,
    hidden: sim_site.Hidden = False,
    fading: sim_site.Fading = None,
) -> None:
    """Watch a mesh at work, with no radio.

    Starts six real daemons in network namespaces over an emulated lossy radio, and sends a file from end to end.
    Needs no root where user namespaces are allowed, and leaves nothing behind.
    """
    from rich.console import Console

    from crelay_tun.lab.demo.tour import run
    from crelay_tun.lab.emulated.conditions import Conditions

    site = sim_site.conditions(
        field,
        hidden,
        adapters=adapters,
        multipath=multipath,
        outsiders=outsiders,
        loss=loss,
        latency=latency,
        gain=gain,
        fading=fading,
    )
    run(Console(highlight=False), shell, Conditions(**site))
