"""The compiled CPU engine: which build of the extension runs, and on how many threads."""

import functools
import importlib
import itertools
import math
import os
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .. import _checks
from . import buffers, progress
from .arrays import Array, DType, HostArray
from .launcher import Grid, Launcher

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_threads: int | None = None

_PAGE_BYTES = 4096
# Nine cache lines. With rows a power of two long, arrays that all started at the same place in
# their pages would compete for the same cache sets, so each starts this much further on.
_STAGGER_BYTES = 9 * 64


@functools.cache
def extension() -> ModuleType | None:
    """The widest build that this processor runs, capped by GPUDIFFUSE_ISA; None if none was built."""
    cap = _checks.choice("GPUDIFFUSE_ISA", os.environ.get("GPUDIFFUSE_ISA", "avx512"), INSTRUCTION_SETS)
    baseline = _load("baseline")
    if baseline is None:
        return None
    widest = min(INSTRUCTION_SETS.index(baseline.widest()), INSTRUCTION_SETS.index(cap))
    for name in reversed(INSTRUCTION_SETS[1 : widest + 1]):
        if module := _load(name):
            return module
    return baseline


def _load(instruction_set: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"gpudiffuse.kernels._{instruction_set}")
    except ImportError:
        return None


def instruction_set() -> str | None:
    """The name of the build in use; None if none was built."""
    module = extension()
    if module is None:
        return None
    return module.__name__.rpartition("_")[2]


def has_moved() -> bool:
    """Whether the install was built for a wider processor than this, so that only a slow, spare build runs."""
    module = extension()
    return bool(module and module.is_spare() and "GPUDIFFUSE_ISA" not in os.environ)


def set_threads(count: int | None) -> None:
    """Set how many threads the compiled CPU engine uses. Results do not depend on it.

    Parameters
    ----------
    count : int or None
        None restores the default: ``GPUDIFFUSE_THREADS`` if set, else every core the process may use.
    """
    global _threads
    if count is not None:
        count = _checks.integer("count", count, at_least=1)
    _threads = count


def get_threads() -> int:
    """Return how many threads the compiled CPU engine uses.

    See Also
    --------
    set_threads
    """
    if _threads:
        return _threads
    if text := os.environ.get("GPUDIFFUSE_THREADS"):
        if not text.strip().isdecimal() or int(text) < 1:
            raise ValueError(f"GPUDIFFUSE_THREADS must be a whole number of at least 1, got {text!r}")
        return int(text)
    cores = _usable_cores()
    return min(cores, _container_quota() or cores)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _container_quota() -> int | None:
    """How many cores' worth of time a container grants this process; None without such a limit."""
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):
        return None
    return math.ceil(quota / period)


class CpuLauncher(Launcher):
    """Runs kernels on NumPy arrays, through the C++ extension."""

    def __init__(self) -> None:
        self._threads = get_threads()
        self._allocations = itertools.count()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> HostArray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        raw = buffers.take(size + _PAGE_BYTES)
        start = (next(self._allocations) * _STAGGER_BYTES - raw.ctypes.data) % _PAGE_BYTES
        return raw[start : start + size].view(dtype).reshape(shape)

    def lanes(self, dtype: DType) -> int:
        module = extension()
        assert module is not None
        return int(module.vector_bytes()) // dtype.itemsize

    def address(self, array: Array) -> int:
        if not (isinstance(array, np.ndarray) and array.flags.c_contiguous and array.flags.aligned):
            raise ValueError("kernels take aligned, C-contiguous arrays only")
        return array.ctypes.data

    def _start(self, kernel: str, grid: Grid, packed: Any, statistic: Array | None) -> None:
        module = extension()
        assert module is not None
        assert not packed.varying, "only CUDA takes arguments for each image"
        totals = 0 if statistic is None else self.address(statistic)
        on_progress = progress.pulse if progress.is_watched() else None
        module.launch(
            kernel, grid.double, bytes(self.pack_grid(grid)), bytes(packed), totals, self._threads, on_progress
        )
