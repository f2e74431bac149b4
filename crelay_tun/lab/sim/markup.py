"""The pieces of an HTML report, which has no script and nothing to fetch. Every text is escaped here."""

from collections.abc import Iterable
from html import escape

from crelay_tun.lab.sim.summary import Json
from crelay_tun.lab.sim.tables import Table, describe

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 76em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
p, ul { max-width: 60em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd; white-space: nowrap }
tr > :first-child { text-align: left; padding-left: 0 }
figure { display: inline-block; vertical-align: top; width: 36em; max-width: 100%; margin: 1em 1em 1em 0 }
figure.site { display: block; width: 60em }
.site svg { display: block; min-width: 46em; border: 1px solid #ddd }
.wide { overflow-x: auto }
img { width: 100% }
figcaption, .quiet { color: #555 }
"""


def page(result: Json, parts: Iterable[str]) -> str:
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>crelay-tun sim</title><style>{STYLE}</style><h1>crelay-tun sim</h1>",
        f"<p>{escape(describe(result['settings']))} Version {escape(result['crelay_tun'])}.</p>",
    ]
    return "\n".join([*head, *parts, "</html>\n"])


def paragraphs(lines: Iterable[str]) -> list[str]:
    return [f"<p>{escape(line)}</p>" for line in lines]


def bullets(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def table(shown: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = row(shown.header, "th") + "".join(row(cells, "td") for cells in shown.rows)
    return f'<div class="wide"><table><caption>{escape(shown.title)}</caption>{body}</table></div>'
