r"""Real daemons recover from faults. How soon is for benchmarks/recovery.py, and for tests in virtual time.

    n2
  /  |  \
n1   |   n4
  \  |  /
    n3
"""

from benchmarks.recovery import relay_in_use
from crelay_tun.lab.emulated.traffic import Stream
from tests.mesh.fixtures import diamond
from tests.mesh.programs import wait_flowing


def test_traffic_resumes_after_the_relay_vanishes_and_after_each_end_restarts(emulate):
    mesh = emulate(diamond())
    mesh.start()
    with Stream(mesh["n1"], mesh["n4"], mesh["n4"].address) as probes:
        wait_flowing(probes, count=10)
        for fault in mesh[relay_in_use(mesh)].kill, mesh["n4"].restart, mesh["n1"].restart:
            fault()
            wait_flowing(probes, count=10)
            mesh.start()
    assert (probes.corrupt, probes.duplicates) == (0, 0)
