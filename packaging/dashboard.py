"""Writes etc/grafana/crelay-tun.json with Grafana's own SDK. Change the dashboard here, then run this."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import bargauge, common, dashboard, nodegraph, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import BarGaugeDisplayMode, StackingMode, VizOrientation
from grafana_foundation_sdk.models.dashboard import DataSourceRef, Threshold, ThresholdsMode, VariableRefresh
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

FILE = Path(__file__).parents[1] / "etc/grafana/crelay-tun.json"
SOURCE = DataSourceRef("prometheus", "${datasource}")
CHOSEN = 'instance=~"$instance"'
LINK = "source, source_name, target, target_name"
OUT, IN = "{{name}} > {{neighbour_name}} ({{via}})", "{{neighbour_name}} > {{name}} ({{via}})"


def now(metric, *labels):
    return f"crelay_{metric}{{{', '.join((CHOSEN, *labels))}}}"


def rate(metric, *labels):
    return f"rate({now(metric, *labels)}[$__rate_interval])"


def named(expression):
    """With the scraped node's name as the label `name`."""
    return f"({expression}) * on (job, instance) group_left (name) crelay_node_info"


def query(expression, legend=""):
    return prometheus.Dataquery().expr(expression).legend_format(legend).datasource(SOURCE)


def panel(kind, title, about, unit, *queries, span=8, height=8):
    made = kind.Panel().title(title).description(about).unit(unit).datasource(SOURCE).span(span).height(height)
    return made.targets([each.ref_id(letter) for letter, each in zip("ABC", queries, strict=False)])


def colours(*steps):
    thresholds = [Threshold(value, colour) for value, colour in steps]
    return dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(thresholds)


def figure(title, about, unit, expression, steps=((None, "blue"),), span=4):
    made = panel(stat, title, about, unit, query(expression).instant(), span=span, height=4)
    return made.thresholds(colours(*steps)).reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))


def graph(title, about, unit, *queries, span=8):
    made = panel(timeseries, title, about, unit, *(query(*each) for each in queries), span=span)
    return made.line_width(1).legend(common.VizLegendOptions().show_legend(True))


def stacked(*arguments):
    return graph(*arguments).fill_opacity(50).stacking(common.StackingConfig().mode(StackingMode.NORMAL))


def health():
    none_wanted = ((None, "green"), (1, "red"))
    known = f"max(count by (instance) ({now('mesh_node_info')}))"
    yield figure("Nodes in the mesh", "As the best-connected scraped node sees it.", "none", known)
    yield figure("Daemons down", "Scrapes that fail.", "none", 'sum(1 - up{job="crelay-tun"})', none_wanted)
    down = f"sum(1 - {now('link_up')})"
    yield figure("Radios and wires down", "Of the scraped nodes.", "none", down, none_wanted)
    isolated = f"sum({now('reachable_nodes')} == bool 0)"
    yield figure("Isolated nodes", "Scraped nodes with no route.", "none", isolated, none_wanted)
    yield figure("Problems", "crelay-tun status gives the remedies.", "none", f"sum({now('problems')})", none_wanted)
    delivered = f"""8 * sum({rate("bytes_total", 'direction="delivered"')})"""
    yield figure("Delivered", "To the scraped nodes' hosts.", "bps", delivered)
    for title, about, metric in (
        ("Paths that deliver nothing", "They have a route, and traffic.", "path_undelivered"),
        ("Nodes that share an id", "Cloned cards, as a rule.", "duplicate_id"),
        ("CPUs that cannot keep up", "Traffic is slower than the air allows.", "cpu_overloaded"),
    ):
        yield figure(title, about, "none", f"sum({now(metric)})", none_wanted, span=8)


def links():
    worst = f"avg by ({LINK}) ({now('mesh_link_erasure_ratio')})"
    # The panel wants the columns id, source, target and mainstat, and would add up a mainstat that is a number.
    edges = f'count_values by ({LINK}) ("mainstat", round(100 * {worst}))'
    edges = f'label_replace({edges}, "mainstat", "$1% lost", "mainstat", "(.*)")'
    for end in ("source", "target"):  # with the start of the id, since nodes may share a name
        edges = f'label_replace({edges}, "{end}", "($1)", "{end}", "(.{{6}}).*")'
        edges = f'label_join({edges}, "{end}", " ", "{end}_name", "{end}")'
    edges = f'label_join({edges}, "id", " > ", "source", "target")'
    table = query(edges).instant().format(PromQueryFormat.TABLE)
    yield panel(nodegraph, "Map", "Hover over a link for its quality.", "none", table, span=14, height=14).edges(
        nodegraph.EdgeOptions()
    )
    # Damage is no measure here: a link at its best rate damages most frames.
    expected = named(f"8 * {now('link_goodput_bytes_per_second')}")
    ranking = query(f"sort(bottomk(12, {expected}))", OUT).instant()
    about = "What each link from a scraped node should carry, with the air to itself."
    yield (
        panel(bargauge, "Slowest links", about, "bps", ranking, span=10, height=14)
        .orientation(VizOrientation.HORIZONTAL)
        .display_mode(BarGaugeDisplayMode.BASIC)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(colours((None, "blue")))
        .min(0)
    )
    yield graph("Goodput of each link", about, "bps", (expected, OUT))
    heard = 'direction="in"', 'over="radio"'
    for title, about, unit, metric in (
        ("Signal", "As the driver reports it.", "dBm", now("link_signal_dbm")),
        ("Signal over the noise", "As damage shows it.", "dB", now("link_snr_db", *heard)),
        ("Frames missed", "Never noticed.", "percentunit", now("link_erasure_ratio", 'direction="in"')),
        ("Frames damaged", "No fault: they are repaired.", "percentunit", now("link_damaged_ratio", *heard)),
        ("Bad bytes", "In noticed frames.", "percentunit", now("link_error_ratio", *heard)),
    ):
        yield graph(title, about, unit, (named(metric), IN))
    yield graph("Radios and wires", "1 while it works.", "none", (named(now("link_up")), "{{name}} {{over}} {{via}}"))
    paths = named(f"8 * {now('path_goodput_bytes_per_second')}"), "{{name}} > {{destination_name}}"
    yield graph("Expected goodput", "Of each path, with the air to itself.", "bps", paths)
    rates = f"sum by (rate) ({rate('rate_air_seconds_total')})", "{{rate}}"
    yield graph("Air time by rate", "Of the scraped nodes together.", "percentunit", rates)
    about = "Empty in a mesh with no wire."
    sent = named(f"""8 * {rate("link_bytes_total", 'direction="sent"')}""")
    yield graph("Traffic on each wire", about, "bps", (sent, OUT), span=12)
    yield graph("Round trip of each wire", about, "s", (named(now("link_round_trip_seconds")), OUT), span=12)


def coding():
    for by in ("repair", "overhearing"):
        saved = f"""sum(increase({now("saved_bytes_total", f'by="{by}"')}[$__range]))"""
        yield figure(f"Saved by {by}", "Bytes that did not have to be sent again.", "decbytes", saved, span=6)
    combined = f"sum(increase({now('frames_combined_total')}[$__range]))"
    yield figure("Frames combined", "Made whole from two radios' damaged copies.", "short", combined, span=6)
    repaired = f"""sum(increase({now("frames_received_total", 'state="repaired"')}[$__range]))"""
    yield figure("Frames repaired", "Ordinary Wi-Fi would have thrown these away.", "short", repaired, span=6)
    saving = f"sum by (by) ({rate('saved_bytes_total')})"
    yield stacked("Bytes saved", "Not sent again.", "Bps", (saving, "{{by}}"))
    frames = f"sum by (state) ({rate('frames_received_total')})"
    yield stacked("Frames heard", "Each second.", "short", (frames, "{{state}}"))
    air = f"sum by (use) ({rate('air_seconds_total')})"
    yield stacked("Air time", "Of the scraped nodes together.", "percentunit", (air, "{{use}}"))


def detail():
    def mean(summary):
        return named(f"{rate(summary + '_sum')} / ({rate(summary + '_count')} > 0)"), "{{name}}"

    def by(label, metric):
        return f"sum by ({label}) ({rate(metric)})", f"{{{{{label}}}}}"

    yield graph("Packets", "From hosts, to them, and relayed.", "pps", by("direction", "packets_total"))
    yield graph("Drops", "Packets given up.", "pps", by("reason", "dropped_packets_total"))
    yield graph("Queue delay", "Mean wait at the source.", "s", mean("queue_delay_seconds"))
    cost = named(now("path_cost_seconds")), "{{name}} > {{destination_name}}"
    yield graph("Path cost", "Expected air time for a full packet.", "s", cost)
    yield graph("Rejected frames", "foreign: another mesh or key.", "short", by("reason", "rejected_frames_total"))
    yield graph("AMPS error", "Mean error of the estimate of a block's bad bytes.", "short", mean("amps_error_bytes"))
    cpu = named(f"rate(process_cpu_seconds_total{{{CHOSEN}}}[$__rate_interval])"), "{{name}}"
    yield graph("CPU", "Share of one core.", "percentunit", cpu, span=12)
    memory = named(f"process_resident_memory_bytes{{{CHOSEN}}}"), "{{name}}"
    yield graph("Memory", "Resident.", "bytes", memory, span=12)


def render():
    nodes = dashboard.QueryVariable("instance").id("instance").label("Node").datasource(SOURCE)
    nodes.query("label_values(crelay_node_info, instance)").refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
    board = (
        dashboard.Dashboard("crelay-tun").uid("crelay-tun").tags(["crelay-tun"]).refresh("30s").time("now-1h", "now")
    )
    board.with_variable(
        dashboard.DatasourceVariable("datasource").id("datasource").label("Data source").type("prometheus")
    )
    board.with_variable(nodes.multi(True).include_all(True))
    rows = {"Is the mesh up?": health, "Which link is bad?": links, "What is coding saving?": coding, "Detail": detail}
    for title, panels in rows.items():
        board.with_row(dashboard.Row(title))
        for each in panels():
            board.with_panel(each)
    model = board.build()
    for number, each in enumerate(model.panels, 1):
        each.id_val = number
    return json.dumps(model, cls=JSONEncoder, indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    FILE.write_text(render())
