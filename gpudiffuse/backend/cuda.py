"""The CUDA launcher: which instantiation runs, in what shape. CuPy itself is in cupy_device.py."""

import contextlib
import ctypes
import functools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from . import progress
from .arrays import Array, DType, HostArray
from .launcher import Grid, Launcher
from .signatures import KERNELS, constants, loops

OPTIONS = ("--std=c++17",)
# These mirror the constants in kernels/cuda/.
THREADS = 256
_BLOCK_ROWS = 8
_BLOCK_COLUMNS = 32
_CHUNK = 8  # unknowns of a line that one thread holds

_ENOUGH_THREADS = 2**17  # to keep a large GPU busy
_ENOUGH_STRIPS = 512  # likewise; a multiprocessor holds one or two
# A strip of the learned kernel has so many bands. Longer ones waste less on their halo, but there are fewer.
_BANDS_IN_A_STRIP = (16, 8, 4, 2)
_LINES_PER_SECTOR = 8  # floats side by side that fill one sector of memory
_MOST_BLOCKS = 2**31 - 1  # CUDA's limit on one launch


class Gpu(Protocol):
    """One CUDA device. cupy_device.py has the real one, and the tests have an emulated one."""

    @property
    def index(self) -> int: ...

    def activate(self) -> contextlib.AbstractContextManager[None]:
        """A context in which this device is the current one."""

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array:
        """Allocate an array on this device, without clearing it."""

    def address(self, array: Array) -> int:
        """Where a C-contiguous array on this device starts; any other array is refused."""

    def run(self, expression: str, blocks: int, threads: int, structs: tuple[Any, ...]) -> None:
        """Launch the function of this C++ name, with ctypes structures as its arguments."""

    def put(self, array: HostArray) -> Array:
        """Copy a small array to this device, on the current stream."""

    def fetch(self, array: Array) -> HostArray:
        """Copy an array to the host, once the current stream has finished."""

    def memory(self) -> int:
        """How many bytes the device has in all."""

    def new_stream(self) -> contextlib.AbstractContextManager[Any]:
        """A stream that waits for no other. It is the current one within its context."""

    def pinned(self, size: int) -> HostArray:
        """So many bytes of host memory that the device can copy while it computes."""

    def copy_in(self, pinned: HostArray, array: Array) -> None:
        """Fill a flat array from pinned memory, and wait for the current stream alone."""

    def copy_out(self, array: Array, pinned: HostArray) -> None:
        """Fill pinned memory from a flat array, and wait for the current stream alone."""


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


@functools.cache
def expression(kernel: str, double: bool, ndim: int, for_each_image: bool = False) -> str:
    """The C++ name of the function that runs a kernel; "finish" completes a reduction."""
    real = "double" if double else "float"
    if kernel == "finish":
        return f"gd::finish<{real}>"
    loop = loops()[kernel]
    types = f"{real}, gd::{kernel}<{real}>"
    if for_each_image:
        types = f"{real}, gd::Each<gd::{kernel}<{real}>>"
    if loop in ("stencil", "faces"):
        return f"gd::run_pixels<{types}, {ndim}>"
    if loop in ("points", "neighbours"):
        return f"gd::run_pixels<{types}, 3>"
    return f"gd::run_{loop}<{types}>"


@dataclass(frozen=True)
class Shape:
    """How one launch is laid out."""

    blocks: int  # per image
    threads: int = THREADS
    parts: int = 0  # threads that share a tridiagonal system, or bands in a strip
    segments: int = 1


def _next_power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def line_shape(grid: Grid, axis: int, algorithm: str = "auto") -> Shape:
    """Lay out a tridiagonal solve: a thread to a line if that fills the GPU, else several to a line."""
    batch, channels = grid.shape[:2]
    threads = THREADS // 2 if grid.double else THREADS
    length = grid.size[axis]
    lines = math.prod(grid.size) // length
    useful_parts = min(threads, _next_power_of_two(math.ceil(length / _CHUNK)))
    if algorithm == "thomas":
        parts = 1
    elif axis == 2:
        # Access is coalesced for any number of parts, and one segment needs no scratch memory.
        parts = useful_parts
    else:
        # Access is coalesced only while a block has several lines side by side.
        side_by_side = min(_LINES_PER_SECTOR, _next_power_of_two(lines))
        parts = min(useful_parts, threads // side_by_side)
        if algorithm != "cyclic" and parts < useful_parts:
            enough_parts = math.ceil(_ENOUGH_THREADS / (lines * batch * channels))
            parts = min(parts, _next_power_of_two(enough_parts))
    lines_per_block = threads // parts
    return Shape(
        blocks=channels * math.ceil(lines / lines_per_block),
        threads=threads,
        parts=parts,
        segments=math.ceil(length / (parts * _CHUNK)),
    )


def pixel_shape(kernel: str, grid: Grid) -> Shape:
    """Lay out any kernel but a tridiagonal solve."""
    if loops()[kernel] == "network":
        return _strip_shape(kernel, grid)
    depth, height, width = grid.size
    if loops()[kernel] == "blocks":
        return Shape(blocks=math.ceil(width / THREADS))
    if loops()[kernel] == "squares":
        # The planes of `Stack` in kernels/cuda/squares.cuh have a margin.
        height = math.ceil((math.ceil(height / 2) + 2) / constants("cuda/squares.cuh")["STACKED_SQUARES"])
        width = math.ceil(width / 2) + 2
    return Shape(blocks=math.ceil(depth * height / _BLOCK_ROWS) * math.ceil(width / _BLOCK_COLUMNS))


def _strip_shape(kernel: str, grid: Grid) -> Shape:
    """The longest strips that still fill a GPU; see `Band` in kernels/cuda/tiles.cuh."""
    band = constants("cuda/tiles.cuh")
    halo = constants("learned.h")["TAPS"] - 1
    bytes_per_pixel = constants("learned.h", kernel)["filters"] * grid.dtype.itemsize
    fits_four_pixels = 4 * bytes_per_pixel <= band["FEATURE_BYTES"]
    threads = band["BAND_ROWS"] * band["BAND_COLUMNS"] // (4 if fits_four_pixels else 2)
    _, height, width = grid.size
    across = math.ceil(width / (band["BAND_COLUMNS"] - halo))
    for bands in _BANDS_IN_A_STRIP:
        strips = across * math.ceil(height / (bands * band["BAND_ROWS"] - halo))
        if grid.shape[0] * strips >= _ENOUGH_STRIPS:
            break
    return Shape(strips, threads, parts=bands)


@functools.lru_cache(maxsize=256)
def _shape_of(kernel: str, shape: tuple[int, ...], dtype: DType, axis: int, algorithm: str) -> Shape:
    if loops()[kernel] == "lines":
        return line_shape(Grid(shape, dtype), axis, algorithm)
    return pixel_shape(kernel, Grid(shape, dtype))


def planes_of_squares(kernel: str) -> int:
    """How many values a network that filters squares holds for each, in scratch memory."""
    size = constants("learned.h", kernel)
    sets_of_stops = 4 if size["rounds"] else 1
    return 4 * size["channels"] + size["filters"] + sets_of_stops * size["pools"]


class CudaLauncher(Launcher):
    """Launches on the current stream of one device. It waits for the device only to report progress."""

    def __init__(self, device: Gpu, algorithm: str = "auto") -> None:
        self._device = device
        self._algorithm = algorithm
        self._scratch: dict[tuple[str, DType], Array] = {}

    def activate(self) -> contextlib.AbstractContextManager[Any]:
        return self._device.activate()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self._device.empty(shape, np.dtype(dtype))

    def address(self, array: Array) -> int:
        return self._device.address(array)

    def _start(self, kernel: str, grid: Grid, packed: Any, statistic: Array | None) -> None:
        shape = _shape_of(kernel, grid.shape, grid.dtype, getattr(packed, "axis", 0), self._algorithm)
        batch = grid.shape[0]
        blocks = batch * shape.blocks
        if blocks > _MOST_BLOCKS:
            raise ValueError(f"shape {grid.shape} is too large for one CUDA launch; use a Dask array")

        launch: dict[str, Any] = {"blocks": shape.blocks, "statistic": statistic}
        if statistic is not None:
            launch["partials"] = self._reserve("partials", 2 * blocks, np.float64)
        if shape.segments > 1:
            launch["factors"] = self._reserve("factors", 2 * math.prod(grid.shape), grid.dtype)
        parts: Iterable[int] = [shape.parts]
        if loops()[kernel] == "squares":
            plane = shape.blocks * THREADS * constants("cuda/squares.cuh")["STACKED_SQUARES"]
            launch["factors"] = self._reserve("factors", (batch * planes_of_squares(kernel) + 2) * plane, grid.dtype)
            parts = range(constants("learned.h", kernel)["rounds"] + 3)

        name = expression(kernel, grid.double, grid.ndim, for_each_image=bool(packed.varying))
        if packed.varying:
            table = self._device.put(_for_each_image(packed, batch))
            packed = ctypes.c_void_p(self.address(table))
        for part in parts:
            common = (self.pack_grid(grid), self.pack("Launch", grid, launch | {"parts": part}))
            self._device.run(name, blocks, shape.threads, (*common, packed))
        if statistic is not None:
            self._device.run(expression("finish", grid.double, grid.ndim), batch, THREADS, common)
        if progress.is_watched():  # launches return at once, so the reports would run ahead of the work
            self._device.fetch(self._reserve("nothing", 1, np.uint8))

    def _reserve(self, name: str, size: int, dtype: Any) -> Array:
        """Scratch memory of at least this size, which later launches reuse."""
        key = (name, np.dtype(dtype))
        if key not in self._scratch or self._scratch[key].shape[0] < size:
            self._scratch[key] = self.empty((size,), dtype)
        return self._scratch[key]


def _for_each_image(packed: Any, batch: int) -> HostArray:
    """(image, byte): a kernel's arguments as each image has them."""
    table = np.tile(np.frombuffer(packed, np.uint8), (batch, 1))
    for offset, values in packed.varying.items():
        table[:, offset : offset + values.itemsize] = values.view(np.uint8).reshape(batch, values.itemsize)
    return table
