"""How much memory there is, how much a run takes, and how to cut an image to fit."""

import itertools
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import _checks
from ..backend import cpu
from ..backend.arrays import Window
from ..pipeline.plan import worst_needs
from ..pipeline.request import Request

_ASSUMED_MEMORY = 2.0**33  # where the system is not asked
_ADDRESSES_FOR_THREADS = 2**28  # their stacks and heaps
_ARRAY_ENGINE_FACTOR = 4  # array operations hold this many times the floats that kernels do
# A tile is held as read, as read ahead, as a result and as it is written, and so are two masks.
_COPIES_IN_OWN_DTYPE = 4
_MASKS = 2
_THINNEST_CORE = 4


def parse_memory(memory: Any) -> float:
    """Bytes, from a number or from text such as "512M". None is half of what this process may use."""
    if memory is None:
        return _usable_memory() / 2
    if not isinstance(memory, str):
        return _checks.number("memory", memory, above=0)
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([KMGT]?)I?B?", memory.strip().upper())
    if not match or not float(match[1]):
        raise ValueError(f"memory must be a size such as 512M or 2G, got {memory!r}")
    return float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")


def _usable_memory() -> float:
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    limits = [physical]
    if address_space > 0:  # libraries and threads have taken much of it already
        limits.append(max(address_space - _addresses_in_use() - _ADDRESSES_FOR_THREADS, address_space // 16))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdecimal():
        limits.append(int(container.read_text()))
    return min(limit for limit in limits if limit > 0)


def _addresses_in_use() -> int:
    status = Path("/proc/self/statm")
    if not status.exists():
        return 0
    return int(status.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")


def bytes_per_pixel(request: Request, on_gpu: bool = False) -> int:
    """An upper estimate of what a run holds for each pixel of a tile, over all channels."""
    needs = worst_needs(request)
    floats = needs.floats_per_pixel
    if request.settings.engine == "array" or not cpu.extension() or not needs.has_kernels:
        floats *= _ARRAY_ENGINE_FACTOR
    if on_gpu:
        floats += needs.scratch_per_pixel
    per_channel = _COPIES_IN_OWN_DTYPE * request.dtype.itemsize + _MASKS
    return floats * request.precision.itemsize + request.layout.channels * per_channel


def tiling(shape: Sequence[int], halo: Sequence[int], alignment: int, most_pixels: float) -> list[Window]:
    """Cores that fit with their halos, wasting as little as they can. None is much thinner than its halo."""
    axes = range(len(shape))
    counts = [1] * len(shape)  # of tiles along each axis

    def held_length(axis: int) -> int:
        if counts[axis] == 1:
            return shape[axis]
        sides_with_halo = min(counts[axis] - 1, 2)
        return min(shape[axis], math.ceil(shape[axis] / counts[axis]) + sides_with_halo * halo[axis] + alignment)

    def can_split(axis: int) -> bool:
        return shape[axis] / (counts[axis] + 1) >= max(halo[axis], _THINNEST_CORE)

    def cheapness_of_splitting(axis: int) -> float:
        # Without a halo, the first axis is by far the cheapest, as its tiles lie together in a file.
        cost = halo[axis] or 1e-3 * 1e3**axis
        return shape[axis] / counts[axis] / cost

    while math.prod(map(held_length, axes)) > most_pixels and any(map(can_split, axes)):
        counts[max(filter(can_split, axes), key=cheapness_of_splitting)] += 1

    def cores_along(axis: int) -> list[slice]:
        edges = [shape[axis] * index // counts[axis] for index in range(counts[axis] + 1)]
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    return list(itertools.product(*map(cores_along, axes)))
