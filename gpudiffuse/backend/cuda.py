"""The CUDA launcher: which instantiation runs, in what shape. CuPy itself is in cupy_device.py."""

import contextlib
import functools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .launcher import Grid, Launcher
from .namespace import Array
from .signatures import KERNELS, loops

OPTIONS = ("--std=c++17",)
# These mirror the constants in kernels/cuda/.
THREADS = 256
_PIXEL_BLOCK = (8, 32, THREADS)  # rows, columns, threads
_LEARNED_BLOCK = (12, 28, 512)
_CHUNK = 8

_ENOUGH_THREADS = 2**17  # to keep a large GPU busy


@functools.cache
def source() -> str:
    """The kernels as one text: CuPy's disk cache is keyed by it, and would miss a changed header."""
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand((path.parent / match[1]).resolve()), text)

    return expand(KERNELS / "cuda" / "kernels.cu")


def expression(kernel: str, double: bool, ndim: int) -> str:
    """The C++ name of the function that runs a kernel; "finish" completes a reduction."""
    real = "double" if double else "float"
    if kernel == "finish":
        return f"gd::finish<{real}>"
    loop, types = loops()[kernel], f"{real}, gd::{kernel}<{real}>"
    if loop in ("points", "neighbours", "stencil"):
        return f"gd::run_pixels<{types}, {ndim if loop == 'stencil' else 3}>"
    return f"gd::run_{loop}<{types}>"


@dataclass(frozen=True)
class Shape:
    """How one launch is laid out."""

    blocks: int  # per image
    threads: int = THREADS
    parts: int = 0  # threads that share a tridiagonal system
    segments: int = 1


def line_shape(grid: Grid, axis: int, algorithm: str = "auto") -> Shape:
    """Thomas when the lines alone fill the GPU; otherwise each line is shared among threads."""
    threads = THREADS // 2 if grid.double else THREADS
    length = grid.size[axis]
    lines = math.prod(grid.size) // length
    useful = min(threads, 1 << (math.ceil(length / _CHUNK) - 1).bit_length())
    if algorithm == "thomas":
        parts = 1
    elif axis == 2:
        parts = useful  # coalesced for any number of parts, and one segment needs no scratch memory
    else:
        # Coalescing needs lines side by side in a block: 8 fill a memory sector.
        most = min(useful, threads // min(8, 1 << (lines - 1).bit_length()))
        wanted = math.ceil(_ENOUGH_THREADS / (lines * grid.shape[0] * grid.shape[1]))
        parts = most if algorithm == "cyclic" or useful == most else min(most, 1 << (wanted - 1).bit_length())
    blocks = grid.shape[1] * math.ceil(lines / (threads // parts))
    return Shape(blocks, threads, parts, math.ceil(length / (parts * _CHUNK)))


def pixel_shape(kernel: str, grid: Grid) -> Shape:
    rows, columns, threads = _LEARNED_BLOCK if loops()[kernel] == "learned" else _PIXEL_BLOCK
    depth, height, width = grid.size
    return Shape(math.ceil(depth * height / rows) * math.ceil(width / columns), threads)


class CudaLauncher(Launcher):
    """Launches on the current stream of one device. It never waits for the device."""

    def __init__(self, device: Any, algorithm: str = "auto") -> None:
        self._device = device
        self._algorithm = algorithm
        self._scratch: dict[str, Array] = {}

    def activate(self) -> contextlib.AbstractContextManager[Any]:
        return self._device.activate()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self._device.empty(shape, np.dtype(dtype))

    def address(self, array: Array) -> int:
        return self._device.address(array)

    def _start(self, kernel: str, grid: Grid, packed: Any, statistic: Array) -> None:
        lines = loops()[kernel] == "lines"
        shape = line_shape(grid, packed.axis, self._algorithm) if lines else pixel_shape(kernel, grid)
        batch, ndim = grid.shape[0], len(grid.shape) - 2
        if batch * shape.blocks >= 2**31:
            raise ValueError(f"shape {grid.shape} is too large for one CUDA launch; use a Dask array")
        extra = {"blocks": shape.blocks, "parts": shape.parts, "statistic": statistic}
        if statistic is not None:
            extra["partials"] = self._reserve("partials", 2 * batch * shape.blocks, np.float64)
        if shape.segments > 1:
            extra["factors"] = self._reserve("factors", 2 * math.prod(grid.shape), grid.dtype)
        common = (self.pack_grid(grid), self.pack("Launch", grid, extra))
        self._device.run(expression(kernel, grid.double, ndim), batch * shape.blocks, shape.threads, (*common, packed))
        if statistic is not None:
            self._device.run(expression("finish", grid.double, ndim), batch, THREADS, common)

    def _reserve(self, name: str, size: int, dtype: Any) -> Array:
        key = f"{name} {np.dtype(dtype)}"
        if key not in self._scratch or self._scratch[key].shape[0] < size:
            self._scratch[key] = self.empty((size,), dtype)
        return self._scratch[key]
