"""Two simulated nodes, joined by the link that a recording knows best."""

from pathlib import Path

from crelay_tun.host.errors import UserError
from crelay_tun.lab.recorded.recording import Recording, load
from crelay_tun.lab.recorded.replay import RecordedLink
from crelay_tun.lab.topology import Topology
from crelay_tun.protocol.phy import RATES, Phy, ladder

SENDER, RECORDER = "sender", "recorder"


def replay(path: Path) -> tuple[Topology, tuple[Phy, ...]]:
    recording = load(path)
    if found := pair(recording):
        return found
    flaw = f", and {recording.flaw.partition(';')[0]}" if recording.flaw else ""
    raise UserError(
        f"{path} has too few long frames to replay{flaw}; record while another node runs `crelay-tun record --test`"
    )


def pair(recording: Recording) -> tuple[Topology, tuple[Phy, ...]] | None:
    """With the rates that its nodes may use."""
    every = [(series, radio) for radio in recording.radios for series, _ in radio.links]
    every.sort(key=lambda each: (each[0].source != "test", -len(each[0].samples)))
    for series, radio in every:
        link = RecordedLink(series.samples)
        if not link.rates:
            continue
        rates = ladder((radio.mhz or 0) < 2500) if len(link.rates) > 1 else (RATES[link.rates[0]],)
        kind = "test frames" if series.source == "test" else "frames of the mesh"
        notes = [f"{len(series.samples):,} {kind} from one sender are replayed, for both directions."]
        if recording.flaw:
            notes.append(f"The recording {recording.flaw.partition(';')[0]}: what comes before that is used.")
        if len(link.rates) > 1 and len(link.rates) < len(rates):
            notes.append(
                f"Only {', '.join(link.rates)} were recorded: any other rate fares as the next that is frailer."
            )
        if series.source == "traffic" and len(link.rates) > 1:
            notes.append("The sender chose each rate to suit the signal, which flatters fast ones: --test does not.")
        if not series.signals:
            notes.append("The driver gave no signal: each frame's fate is its own, with no fades.")
        if all(sample.fate != "damaged" for sample in series.samples):
            notes.append("No frame was damaged: short frames are lost as often as the long ones were.")
        links = {(SENDER, RECORDER): link, (RECORDER, SENDER): link}
        return Topology([RECORDER, SENDER], dict(links), "recording", assumptions=notes), rates
    return None
