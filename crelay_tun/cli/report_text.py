"""A recording's report, for people. It is made from the JSON, so it holds nothing that the JSON does not."""

from collections.abc import Iterator

from crelay_tun.cli.terminal import Json, print_columns, print_table, size
from crelay_tun.lab.recorded.report import FEWEST

MOST_COLUMNS = 12  # steps of signal; those with the fewest frames are left to the JSON


def print_report(report: Json) -> None:
    maker = f"crelay-tun {report['recorded_by']}" if report["recorded_by"] else "another program"
    kernel = f" on Linux {report['kernel']}" if report["kernel"] else ""
    print(f"{report['seconds']:.0f} s recorded by {maker}{kernel}{'' if report['complete'] else ', of a broken file'}")
    for number, radio in enumerate(report["radios"], 1):
        where = f", at {radio['frequency_mhz']} MHz" if radio["frequency_mhz"] else ""
        print(f"\nRadio {number}: driver {radio['driver'] or 'unknown'}{where}")
        print_columns([(f"  {name}", text) for name, text in _driver(radio)])
        for sender, link in enumerate(radio["links"], 1):
            _print_link(f"Radio {number}, sender {sender}", link)
        if not radio["links"]:
            print("\nToo few long frames were heard. Record while another node runs `crelay-tun record --test`.")
    if (node := report["node"]) and (packets := node["packets_delivered"] + node["packets_relayed"]):
        print(f"\nMeanwhile the node took in {packets:,} packets of the mesh")
        for kind, saving in ("repaired", "repair"), ("overheard", "overhearing"):
            count, saved = node[f"packets_{kind}"], size(node[f"bytes_saved_by_{saving}"])
            print(f"  {count:,} ({count / packets:.0%}) were {kind}, which saved sending {saved}")
    elif node:
        print("\nMeanwhile the node took in no packets, so it had none to repair or overhear.")


def _driver(radio: Json) -> Iterator[tuple[str, str]]:
    yield "frames", f"{radio['frames_heard']:,} heard"
    if radio["frames_dropped"]:
        yield "dropped", f"{radio['frames_dropped']:,} came faster than they could be kept, and count as lost"
    if radio["frames_damaged"]:
        yield "damaged", f"{radio['frames_damaged']:,} handed over, {radio['damage_flagged']:.0%} of them flagged so"
    elif radio["frames_heard"]:
        yield "damaged", "none: where frames are lost below, the driver probably discards them"
    if radio["attaches_fcs"] is not None:
        stray = ", with four stray bytes after it" if radio["stray_bytes"] else ""
        yield "FCS", f"attached{stray}" if radio["attaches_fcs"] else "not attached"
    for key in "signal", "rate":
        if radio[f"gives_{key}"] is not None:
            yield key, "given" if radio[f"gives_{key}"] else "not given"
    if radio["echoed"]:
        when = f"after {1000 * radio['echo_seconds']:.1f} ms, and {radio['echoed_early']:.0%} before they can have left"
        yield "echoes", f"{radio['echoed']:.0%} of {radio['test_frames_sent']:,} test frames reported as sent, {when}"
    else:
        yield "echoes", f"{radio['echoes']:,} frames reported as sent"


def _print_link(title: str, link: Json) -> None:
    kind = "test frames" if link["source"] == "test" else "long frames of the mesh"
    signal = "" if link["signal_dbm"] is None else f", at {link['signal_dbm']:.0f} ± {link['fading']:.1f} dBm"
    print(f"\n{title}: {link['frames']:,} {kind}{signal}")
    if link["source"] == "traffic" and link["errors_known"] is not None:
        print(f"The errors of {link['errors_known']:.0%} of the damaged ones are known, from their repairs.")
        print("The others are the worst, so bad bytes read low. Test frames have no such bias.")
    if replaced := link["rates_replaced"]:
        print(f"Its driver did not send at {', '.join(replaced)}, but at {', '.join(sorted({*replaced.values()}))}.")
    rates = link["rates"]
    print_table(
        ("rate", "frames", "lost", "damaged", "bad bytes", "burst", "model's", "Mbit/s whole", "repaired"),
        [
            *(
                (rate["rate"] or "?", *_cells(rate), *(_number(rate[k]) for k in ("model_burst", *_GOODPUTS)))
                for rate in rates
            ),
            *([("all", *_cells(link), "", "", "")] if len(rates) > 1 else []),
        ],
    )
    whole, repaired = (max(rates, key=lambda rate: rate[key] or 0) for key in _GOODPUTS)
    if whole["mbps_whole"] and link["source"] == "test":
        gain = repaired["mbps_repaired"] / whole["mbps_whole"] - 1
        print(f"At the best steady rate ({repaired['rate']}, or {whole['rate']} without it) repair gains {gain:.0%}.")
    _print_conditions(link)
    _print_signals(rates)
    if total := sum(each["count"] for each in link["bursts"]):
        fits = " and ".join(f"{key} {link[f'fitted_{key}']:.2g}" for key in ("alpha", "burst") if link[f"fitted_{key}"])
        print(f"\n{total:,} bursts" + (f", like those of a topology's link with {fits}" if fits else ""))
        shares = (f"{each['count'] / total:.0%}" for each in link["bursts"])
        print_columns([("BYTES", *map(_span, link["bursts"])), ("share", *shares)])
    if link["amps"]:
        print("\nAMPS against the true errors")
        print_table(
            ("bad bytes", "frames", "true", "estimate", "off by", "too low"),
            (
                (
                    _span(row),
                    f"{row['frames']:,}",
                    *(_number(row[key]) for key in ("true", "estimate", "distance")),
                    f"{row['too_low']:.0%}",
                )
                for row in link["amps"]
            ),
        )


_GOODPUTS = "mbps_whole", "mbps_repaired"


def _print_conditions(link: Json) -> None:
    if not link["conditions"]:
        print("\nTo learn this link's conditions as flags for `sim`, record with --test on both ends.")
        return
    if link["sim_flags"]:
        print(f"\nTo simulate links like this one: crelay-tun sim --sweep {' '.join(link['sim_flags'])}")
    if unknown := [f"--{name}" for name, value in link["conditions"].items() if value is None]:
        print(f"This recording cannot tell {', '.join(unknown)} or --hidden.")


def _print_signals(rates: list[Json]) -> None:
    cells = {(rate["rate"], s["dbm"]): s for rate in rates for s in rate["signals"] if s["frames"] >= FEWEST}
    frames = {dbm: sum(cell["frames"] for (_, at), cell in cells.items() if at == dbm) for _, dbm in cells}
    steps = sorted(sorted(frames, key=lambda dbm: -frames[dbm])[:MOST_COLUMNS])
    for title, key, show in ("Lost", "erasure", _share), ("Damaged", "damaged", _share), ("Burst", "burst", _number):
        rows = [
            (name or "?", *(show(cells[name, dbm][key]) if (name, dbm) in cells else "" for dbm in steps))
            for name in (rate["rate"] for rate in rates)
            if any(cells[name, dbm][key] for dbm in steps if (name, dbm) in cells)
        ]
        if rows and len(steps) > 1:
            print(f"\n{title}, by signal in dBm")
            print_table(("rate", *map(str, steps)), rows)


def _cells(row: Json) -> tuple[str, ...]:
    error = "-" if row["error"] is None else f"{row['error']:.2%}"
    return f"{row['frames']:,}", _share(row["erasure"]), _share(row["damaged"]), error, _number(row["burst"])


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.0%}"


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.{2 if value < 1 else 1}f}"


def _span(row: Json) -> str:
    return f"{row['from']}" + ("+" if row["to"] is None else "" if row["to"] == row["from"] else f"-{row['to']}")
