"""A site's survey as JSON, from which its words, its table and its drawing are made."""

from crelay_tun.lab.plan import goodput
from crelay_tun.lab.plan.survey import WEAKER_DB, Hop, Survey, metres, two_way_hops
from crelay_tun.lab.sim.experiment import Experiment
from crelay_tun.lab.sim.summary import Json, rounded
from crelay_tun.lab.sim.workers import Progress
from crelay_tun.lab.terrain import SignalLink

MOST_LISTED = 400  # links: first those that the mesh needs, then the best of the others


def site(experiment: Experiment, simulate: bool, cores: int = 1, progress: Progress = lambda _: None) -> Json:
    mesh = experiment.cases[0].meshes[0]
    hops = [hop.changed(experiment.conditions.gain) for hop in two_way_hops(mesh)]
    now = Survey(mesh, hops)
    weaker = Survey(mesh, [hop.changed(-WEAKER_DB) for hop in now.hops])
    needed = {hop.ends for hop in now.needed}
    listed = [*reversed(now.needed), *(hop for hop in now.hops if hop.ends not in needed)][:MOST_LISTED]
    both = [*listed, *(hop.changed(-WEAKER_DB) for hop in listed)]
    known = goodput.simulated(both, experiment, cores, progress) if simulate else {}

    def carried(hop: Hop) -> Json:
        ours, wifi, simulated = known.get(hop) or goodput.at_most(hop, experiment)
        return {"margin_db": hop.margin, "mbit_per_s": {"crelay": ours, "srcr": wifi}, "simulated": simulated}

    def link(hop: Hop) -> Json:
        signal = hop.link.mean(0) if isinstance(hop.link, SignalLink) else None
        return {
            "ends": list(hop.ends),
            "metres": metres(mesh, hop.ends),
            "derived": hop.ends in mesh.derived,
            "needed": hop.ends in needed,
            "snr": signal,
            "delivery": hop.delivery,
            **carried(hop),
            "weaker": None if signal is None else carried(hop.changed(-WEAKER_DB)),
        }

    result = {
        "name": mesh.name,
        "nodes": [
            {"id": node, "label": mesh.label(node), "place": list(mesh.places[node]) if node in mesh.places else None}
            for node in mesh.nodes
        ],
        "wires": [[a, b] for a, b in mesh.wires if a < b],
        "links": list(map(link, listed)),
        **_shape(now),
        "weaker": {"db": WEAKER_DB, **_shape(weaker)} if any(hop.margin is not None for hop in now.hops) else None,
    }
    return dict(rounded(result))


def _shape(survey: Survey) -> Json:
    return {
        "radio_links": len(survey.hops),
        "islands": survey.islands,
        "tree": [list(hop.ends) for hop in survey.needed],
        "weakest": list(survey.weakest.ends) if survey.weakest else None,
        "cut_nodes": survey.cut_nodes,
    }
