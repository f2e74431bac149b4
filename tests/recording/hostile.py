"""What must hold of any file that is given to `report` or `sim --replay`. The fuzzer uses it too."""

import contextlib
import io
import json
import random

from crelay_tun.cli.report_text import print_report
from crelay_tun.host.recording import pcapng
from crelay_tun.lab.recorded import recording, report
from crelay_tun.lab.recorded.mesh import pair
from crelay_tun.protocol.phy import RATES


def survives(data):
    """Whether it gave a report. If not, it gave one line with a remedy."""
    try:
        read = recording.read(io.BytesIO(data))
    except pcapng.Broken as error:
        assert str(error).isprintable() and "; " in str(error)
        return False
    result = report.document(read)
    json.dumps(result, allow_nan=False)
    with contextlib.redirect_stdout(io.StringIO()) as text:
        print_report(result)
    assert text.getvalue().replace("\n", "").isprintable()
    if found := pair(read):
        link, rng = found[0].links["sender", "recorder"], random.Random(1)
        for step, rate in enumerate(RATES.values()):
            frame = link.arrive(step / 7, 40 + 150 * step, rate, rng)
            assert frame is None or len(frame.errors) in (0, 40 + 150 * step)
    return True
