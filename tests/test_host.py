"""The checks round calls to the host."""

import ctypes

import jax
import numpy as np
import pytest

from sweepjax._core import host


def frame(major=0, minor=3, shorter=0):
    """One as XLA would make it to ask for the handler's version, and where the answer goes."""

    def sized(struct, **fields):
        return struct(struct_size=ctypes.sizeof(struct), **fields)

    api = sized(host._Api, version=sized(host._Version, major=major, minor=minor))
    metadata = sized(host._Metadata)
    base = sized(host._Extension, kind=host._METADATA)
    extension = host._MetadataExtension(base, ctypes.pointer(metadata))
    made = sized(host._Frame, api=ctypes.pointer(api), extension=ctypes.addressof(extension))
    made.struct_size -= shorter
    made.keeps = extension
    return made, metadata


@pytest.mark.parametrize(
    ("changes", "answer"), [({}, 1), ({"major": 1}, 0), ({"minor": 0}, 0), ({"shorter": 8}, 0)]
)
def test_structures_of_another_version_or_size_are_left_alone(changes, answer):
    made, metadata = frame(**changes)
    host._handler(ctypes.pointer(made))
    assert metadata.version.minor == answer


@pytest.mark.core
def test_this_version_of_xla_is_known():
    assert host.registered()
    negated = jax.jit(lambda x: host.on_host(np.negative, jax.typeof(x), x))(np.arange(3.0))
    assert list(negated) == [0, -1, -2]


JAM = """
import sweepjax as sj, numpy as np
row = sj.Problem(
    dynamics=lambda t, x, u: np.eye(4)[0], constraints=sj.sets.Discs(2, 0.5, sparse=True),
    x0=[0, 0, 1, 0], horizon=1,
)
print(round(sj.simulate(row, integrator=sj.Implicit(10)).xs[-1, 2], 6))
"""


def test_a_numba_that_cannot_be_loaded_only_slows_a_crowd(python, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs NumPy 1.0 or less')")
    output = python("-c", JAM).output
    assert "Numba is installed but cannot be loaded" in output and output.endswith("\n1.5\n")
