"""Writes the tables of docs/hardware.md: the facts from host/radio/drivers.py, and Mbit/s from the simulator.

python benchmarks/adapters.py                 # all of them; under two minutes on one core
python benchmarks/adapters.py --facts-only    # leaves the figures as they are
python benchmarks/adapters.py --check         # fails if the page's facts differ from the table of drivers
"""

import argparse
import re
import sys
from dataclasses import replace
from pathlib import Path

from crelay_tun.host.radio import drivers
from crelay_tun.host.radio.drivers import Damaged, Driver, Echoes, Rates

PAGE = Path(__file__).parents[1] / "docs/hardware.md"
SECONDS = {30: 1.0, 13: 3.0, 5: 8.0, 0: 12.0}  # by dB over the noise. On a weak link the figure depends on fades
SEED = 1  # so every adapter meets the same fades
EARLY_FRAMES = 8  # that an adapter holds when its driver echoes early. It is a guess


def named(name: str) -> Driver:
    return next(driver for driver in drivers.KNOWN if name in driver.names)


# A label, the driver, and a fixed rate if one is set.
ADAPTERS = (
    ("Atheros, PCIe or built in", named("ath9k"), None),
    ("MT7612U", named("mt76x2u"), None),
    ("RTL8812AU, RTL8812EU, RTL8733BU", named("rtl88x2eu"), None),
    ("The same, if the driver kept damaged frames", replace(named("rtl88x2eu"), damaged=Damaged.DELIVERED), None),
    ("AR9271", named("ath9k_htc"), None),
    ("AR9271 with `--rate 12`, if the mask works", named("ath9k_htc"), "12"),
    ("Realtek with Linux's own `rtw88`", named("rtw88_*"), None),
    ("MT7921, with no damaged frames", named("mt792[15]*"), None),
)


def mbits(driver: Driver, fixed: str | None, db: int) -> float:
    from crelay_tun.lab.sim.bounds import choose_flows
    from crelay_tun.lab.sim.crelay import Simulation
    from crelay_tun.lab.sim.generate_terrain import pair
    from crelay_tun.lab.sim.network import Conditions
    from crelay_tun.lab.sim.traffic import MBITS_A_PACKET, SETTLE, together
    from crelay_tun.protocol.phy import RATES

    conditions = Conditions(
        RATES[fixed] if fixed else None,
        max_body=driver.body,
        body=driver.body,
        whole_only=driver.damaged is not Damaged.DELIVERED,
        stuck=fixed or {Rates.MASKED: "1", Rates.LOWEST: "1", Rates.SIX: "6"}.get(driver.rates),
        echo=driver.echoes is not Echoes.NONE,
        early=EARLY_FRAMES * (driver.echoes is Echoes.EARLY),
    )
    mesh = pair(db)
    net = Simulation(mesh, conditions, SEED)
    net.run(SETTLE)
    (measured,) = together(net, choose_flows(mesh, 1, (1, 1)), SECONDS[db])
    return measured.packets_per_s * MBITS_A_PACKET


def table(*rows: list[str]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def goodput() -> str:
    rows = [[label, *(f"{mbits(driver, fixed, db):.1f}" for db in SECONDS)] for label, driver, fixed in ADAPTERS]
    return table(["Both ends", *(f"{db} dB" for db in SECONDS)], *rows)


def options(driver: Driver) -> str:
    if driver.options is None:
        return "not established"
    lacking = [option for option in drivers.OPTIONS if driver.ignores(option)]
    return "none" if not driver.options else f"all but {' and '.join(lacking)}" if lacking else "all"


def facts() -> dict[str, str]:
    every = (*drivers.KNOWN, drivers.OTHER_MAC80211, drivers.OTHER)
    header = ["Chips", "Driver", "Monitor mode", "Longest body", "Rate", "Damaged frames", "Echoes", "Power", "Options"]
    rows = [
        [
            each.chips,
            ", ".join(f"`{name}`" for name in each.names),
            each.monitor.value,
            str(each.body),
            *(fact.value for fact in (each.rates, each.damaged, each.echoes, each.power)),
            options(each),
        ]
        for each in every
    ]
    sources = [
        f"**{each.chips}**\n\n" + "".join(f"- {subject}: {text}\n" for subject, text in each.sources.items())
        for each in every
    ]
    return {"drivers": table(header, *rows), "sources": "\n".join(sources)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--facts-only", action="store_true")
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    page = before = PAGE.read_text()
    for name, text in (facts() | ({} if args.facts_only or args.check else {"goodput": goodput()})).items():
        start, end = re.search(rf"<!-- {name} -->\n\n(.*?)\n<!-- end -->", page, re.DOTALL).span(1)
        page = page[:start] + text + page[end:]
    if not args.check:
        PAGE.write_text(page)
    elif page != before:
        sys.exit(f"{PAGE.name} is out of date; run this with --facts-only")


if __name__ == "__main__":
    main()
