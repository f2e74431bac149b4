import inspect
import subprocess
import sys

import pytest

from crelay_tun.coding import backend, native, reference

USE = """
from crelay_tun.coding import amps, backend, blocks, envelope
frame = envelope.wrap(b"mesh", 1, amps.samples(b"hello"), 1, blocks.cut(b"hello", 0, 9, 1))
amps.Estimator().errors(bytes(8), frame, True), amps.worst(9, 2)
print(backend.KERNEL, frame.hex(), "numpy" in sys.modules)
"""


def run(before):
    return subprocess.run(
        [sys.executable, "-c", f"import sys; {before}{USE}"], capture_output=True, text=True, check=True
    )


def test_the_reference_takes_over_with_one_warning_where_the_c_will_not_load():
    fast, slow = run(""), run("sys.modules['crelay_tun.coding._native'] = None")
    kernel, frame, numpy_loaded = fast.stdout.split()
    assert (kernel, numpy_loaded, fast.stderr) == (native.KERNELS[0], "False", "")
    assert slow.stdout.split()[:2] == ["reference", frame]
    assert len(slow.stderr.splitlines()) == 1
    assert "Reinstall" in slow.stderr


@pytest.mark.parametrize("name", ["cut", "wrap", "unwrap", "sample_bits", "worst_counts", "Codewords"])
def test_the_twins_have_the_same_signatures(name):
    def signatures(thing):
        methods = {key: getattr(thing, key) for key in dir(thing) if not key.startswith("_")}
        return {
            key: [(each.name, each.default) for each in inspect.signature(value).parameters.values()]
            for key, value in {"": thing, **methods}.items()
        }

    assert signatures(getattr(native, name)) == signatures(getattr(reference, name))


def test_the_fastest_kernel_is_chosen_and_an_unknown_one_refused():
    assert (backend.KERNEL, native.KERNELS[-1]) == (native.KERNELS[0], "portable")
    with pytest.raises(ValueError, match="portable"):
        native.use("abacus")


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: native.cut("text", 0, 1, 1), TypeError),
        (lambda: native.cut(b"x", 0.0, 1, 1), TypeError),
        (lambda: native.cut(b"x", 0, 2**32 + 1, 1), OverflowError),
        (lambda: native.cut(b"x", -(2**80), 1, 1), OverflowError),
        (lambda: native.Codewords(2**32 + 100), OverflowError),
        (lambda: native.cut(b"x", 0, 2**31 - 1, 1), ValueError),
        (lambda: native.unwrap(None), TypeError),
        (lambda: native.sample_bits(bytes(65536)), OverflowError),
    ],
)
def test_the_c_refuses_arguments_that_do_not_fit(call, error):
    with pytest.raises(error):
        call()
