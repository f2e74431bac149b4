"""The scenes of many flows, Crelay beside Wi-Fi, on a plain terrain and with a real site's conditions. Prints Markdown.

python benchmarks/scenes.py                      # on etc/meshes/orchard.json
python benchmarks/scenes.py mesh.json --hub base
python benchmarks/scenes.py --farm 16            # on generated farms, another for each seed
"""

import argparse
import os
import statistics
from pathlib import Path

from crelay_tun.lab.radios import FIELD
from crelay_tun.lab.sim.experiment import OURS, Case, Experiment
from crelay_tun.lab.sim.generate_terrain import FARM_NODES, scattered
from crelay_tun.lab.sim.many_flows import SCENES, Scene, default_hub, run_scenes
from crelay_tun.lab.sim.network import Conditions
from crelay_tun.lab.sim.tables import SCENE_ROWS, many_flows
from crelay_tun.lab.topology import load

ORCHARD = Path(__file__).parents[1] / "etc/meshes/orchard.json"
SITES = {"plain": Conditions(), "--field": Conditions(**FIELD)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("mesh", nargs="?", type=load, default=str(ORCHARD))
    add("--farm", type=int, choices=range(FARM_NODES[0], FARM_NODES[1] + 1), metavar="NODES", help="in place of a file")
    add("--hub", help="a node's id; by default the first")
    add("--scenes", nargs="+", choices=SCENES, default=SCENES)
    add("--seeds", type=int, nargs="+", default=(1, 2, 3), help="the figures are means over these")
    add("--seconds", type=float, default=20)
    add("--settle", type=float, default=30)
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    args = parser.parse_args()

    runs = {site: [] for site in SITES}
    for seed in args.seeds:
        mesh = scattered(seed, args.farm) if args.farm else args.mesh
        hub = args.hub or default_hub(mesh)
        if not mesh.terrain or mesh.mixed or hub not in mesh.nodes:
            parser.error(f'{mesh.name} needs one radio a node, links with an "snr", and a node {hub}')
        for site, conditions in SITES.items():
            cases = (Case(mesh.name, (mesh,)),)
            experiment = Experiment(cases, conditions, seconds=args.seconds, settle=args.settle, seed=seed, more=False)
            result = run_scenes(experiment, [Scene(name, hub) for name in args.scenes], args.jobs, lambda _: None)
            runs[site].append({scene["scene"]: scene["systems"] for scene in result["scenes"]})
            print(*many_flows(result)[1], sep="\n", end="")

    where = f"generated farms of {args.farm} nodes" if args.farm else mesh.name
    print(f"Simulated on {where}, around {hub}: {args.seconds:g} s a scene, seeds {', '.join(map(str, args.seeds))}.\n")
    print("| Scene | Figure | Crelay | Wi-Fi | Crelay, `--field` | Wi-Fi, `--field` |\n|---|---|---|---|---|---|")
    for scene in args.scenes:
        for title, key, form in SCENE_ROWS[scene]:
            means = (
                statistics.fmean(run[scene][system][key] for run in runs[site])
                for site in SITES
                for system in (OURS, "srcr")
            )
            print(f"| {scene} | {title} |", " | ".join(format(mean, form) for mean in means), "|")


if __name__ == "__main__":
    main()
