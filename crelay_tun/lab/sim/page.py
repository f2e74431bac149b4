"""The HTML report's tables and plots of flows that were measured one by one."""

import base64
from html import escape
from pathlib import Path

from crelay_tun.lab.sim import markup
from crelay_tun.lab.sim.experiment import Experiment
from crelay_tun.lab.sim.plots import Plot, across, by_signal, plots
from crelay_tun.lab.sim.summary import Json
from crelay_tun.lab.sim.tables import faults, notes, sweep, tables

TERMS = (
    "The limit is what perfect opportunistic routing with free repairs would carry, at one packet a frame on one "
    "shared air. Ideal MORE is the same without repairs, and ideal Srcr the best single path with no queue loss. "
    "Our gain is Crelay's over the system in that row. Srcr and "
    "MORE are told the true channel and send no control traffic; Crelay learns it over the air."
)
TERRAIN_TERMS = (
    "The limit is the best choice of forwarders and steady rates, with free feedback and two bytes of parity for each "
    "bad one. Wi-Fi is 802.11n with rate control and aggregation, and ideal Wi-Fi has each link's best steady rate and "
    "no collisions. Our gain is Crelay's over the system in that row. The other systems are told the true channel and "
    "send no control traffic; Crelay learns it over the air."
)


class Page:
    def __init__(self, experiment: Experiment, result: Json) -> None:
        self._result = result
        cases, self._sweep = result["cases"], experiment.sweep
        each = [] if experiment.sweep else zip(cases, experiment.cases, strict=True)
        self._plots = [(case, plots(case, given.meshes[0])) for case, given in each]
        overview = by_signal if experiment.sweep else across
        compared = experiment.load == "udp" and (experiment.sweep or not experiment.mixed)
        self._overview = [overview(cases)] if len(cases) > 1 and compared else []
        self._terms = "" if experiment.mixed else TERRAIN_TERMS if cases[0]["terrain"] else TERMS

    def html(self) -> list[str]:
        result = self._result
        terms = f'<p class="quiet">{self._terms}</p>'
        parts = list(map(_figure, self._overview))
        if self._sweep:
            parts += [markup.table(sweep(result["cases"]))]
            parts += markup.paragraphs(line for case in result["cases"] for line in faults(case))
        for case, drawn in self._plots:
            results, air = tables(case)
            alone = "site" in result  # whose part of the page has the mesh's name and the assumptions
            parts += [f"<h2>{'Under load' if alone else escape(case['name'])}</h2>", markup.table(results)]
            parts += markup.paragraphs([*(() if alone else case["assumptions"]), *notes(case)])
            parts += [*map(_figure, drawn), markup.table(air)]
        return [*parts, terms]

    def save_plots(self, folder: Path) -> None:
        """Where there are several cases, which are shares of damage, a file's name begins with the share."""
        files = {plot.name: plot for plot in self._overview}
        for case, drawn in self._plots:
            prefix = case["name"].partition("%")[0] + "-" if len(self._plots) > 1 else ""
            files |= {prefix + plot.name: plot for plot in drawn}
        for name, plot in files.items():
            (folder / f"{name}.svg").write_text(plot.svg, encoding="utf-8")


def _figure(plot: Plot) -> str:
    source, caption = base64.b64encode(plot.svg.encode()).decode(), escape(plot.caption)
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
