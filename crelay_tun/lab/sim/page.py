"""One HTML page that holds a whole result, with no script and nothing to fetch."""

import base64
from html import escape
from pathlib import Path

from crelay_tun.lab.sim.experiment import Experiment
from crelay_tun.lab.sim.plots import Plot, across, by_signal, plots
from crelay_tun.lab.sim.summary import Json
from crelay_tun.lab.sim.tables import Table, describe, faults, notes, sweep, tables

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 76em; margin: 2em auto;
  padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd }
tr > :first-child { text-align: left; padding-left: 0 }
figure { display: inline-block; vertical-align: top; width: 36em; max-width: 100%; margin: 1em 1em 1em 0 }
img { width: 100% }
figcaption, .quiet { color: #555 }
"""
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

    def html(self) -> str:
        result = self._result
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>crelay-tun sim</title><style>{STYLE}</style><h1>crelay-tun sim</h1>",
            f"<p>{escape(describe(result['settings']))} Version {escape(result['crelay_tun'])}.</p>",
            f'<p class="quiet">{self._terms}</p>',
            *map(_figure, self._overview),
        ]
        if self._sweep:
            parts += [_table(sweep(result["cases"]))]
            parts += [f"<p>{escape(line)}</p>" for case in result["cases"] for line in faults(case)]
        for case, drawn in self._plots:
            results, air = tables(case)
            parts += [f"<h2>{escape(case['name'])}</h2>", _table(results)]
            parts += [f"<p>{escape(line)}</p>" for line in (*case["assumptions"], *notes(case))]
            parts += [*map(_figure, drawn), _table(air)]
        return "\n".join([*parts, "</html>\n"])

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


def _table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in table.rows)
    return f"<table><caption>{escape(table.title)}</caption>{row(table.header, 'th')}{body}</table>"
