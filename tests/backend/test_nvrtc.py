"""Every instantiation compiles the way CuPy compiles it, and fits the cards. No GPU is needed."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpudiffuse
from gpudiffuse.backend import cuda
from gpudiffuse.backend.launcher import Grid
from gpudiffuse.backend.signatures import loops, structure
from tests import nvrtc

pytestmark = pytest.mark.nvrtc
REGISTERS_PER_BLOCK, STATIC_SHARED_BYTES, PARAMETER_BYTES = 65536, 48 * 1024, 4096
# One of each kind of loop, with arguments for each image.
JOINED = ("Ccad", "Equalize", "AdiSweep", "GreyStage", "ColourStage", "FastGreyStage")


def launch_shape(kernel, shape, double):
    grid = Grid(shape, np.dtype(np.float64 if double else np.float32))
    return (
        [cuda.line_shape(grid, axis) for axis in (1, 2)]
        if loops()[kernel] == "lines"
        else [cuda.pixel_shape(kernel, grid)]
    )


@pytest.mark.parametrize("arch", ["75", "80", "90", "120"])
def test_compiles_within_each_cards_limits(arch):
    threads = {cuda.expression("finish", double, 2): cuda.THREADS for double in (False, True)}
    sizes = ""
    for kernel in loops():
        for double in (False, True):
            threads |= {
                cuda.expression(kernel, double, ndim): launch_shape(kernel, (1, 1, 64, 64), double)[0].threads
                for ndim in (2, 3)
            }
    threads |= {
        cuda.expression(kernel, False, 2, True): threads[cuda.expression(kernel, False, 2)] for kernel in JOINED
    }
    for name in (*loops(), "Grid", "Launch"):
        for double, real in enumerate(("float", "double")):
            size = len(bytes(structure(name, bool(double))()))
            assert 3 * size < PARAMETER_BYTES
            sizes += f'static_assert(sizeof(gd::{name}<{real}>) == {size}, "Python packs {name} differently");\n'
    compiled = nvrtc.compile_kernels(threads, arch, appended=sizes)
    assert "warning" not in compiled.log
    for name, count in threads.items():
        assert -(-compiled.registers(name) // 8) * 8 * count <= REGISTERS_PER_BLOCK, name
        assert compiled.shared_bytes(name) <= STATIC_SHARED_BYTES, name
        if "<float" in name:
            assert " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in compiled.report(name), name


@pytest.mark.parametrize(
    "shape",
    [(1, 1, 65536, 65536), (10**6, 3, 32, 32), (1, 1, 2048, 2048, 2048), (1, 1, 1, 2**30), (1, 1, 2**30, 1)],
    ids=str,
)
def test_grids_fit(shape):
    for kernel in loops():
        assert all(0 < shape[0] * launch.blocks < 2**31 for launch in launch_shape(kernel, shape, double=True))


def test_cupy_has_every_array_function_that_we_call():
    nvrtc.compiler()
    import cupy
    from array_api_compat import cupy as xp

    source = "".join(path.read_text(encoding="utf-8") for path in Path(gpudiffuse.__file__).parent.rglob("*.py"))
    called = set(re.findall(r"\b(?:xp|namespace\([\w.]+\))\.(\w+)", source)) - {"Device"}
    assert {"where", "unstack"} <= called
    assert not [name for name in called if not hasattr(xp, name)]
    assert hasattr(cupy.ndarray, "mT")
