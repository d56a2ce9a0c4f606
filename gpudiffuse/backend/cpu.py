"""The compiled CPU engine: which build of the extension runs, and on how many threads."""

import functools
import importlib
import itertools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .launcher import Grid, Launcher
from .namespace import Array

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_threads: int | None = None


@functools.cache
def extension() -> Any:
    """The widest build that this processor runs, capped by GPUDIFFUSE_ISA; None if none was built."""
    cap = _checks.choice("GPUDIFFUSE_ISA", os.environ.get("GPUDIFFUSE_ISA", "avx512"), INSTRUCTION_SETS)
    baseline = _load("baseline")
    if baseline is None:
        return None
    widest = min(INSTRUCTION_SETS.index(baseline.widest()), INSTRUCTION_SETS.index(cap))
    return next(filter(None, map(_load, INSTRUCTION_SETS[widest::-1])))


def _load(instruction_set: str) -> Any:
    try:
        return importlib.import_module(f"gpudiffuse.kernels._{instruction_set}")
    except ImportError:
        return None


def instruction_set() -> str | None:
    return extension() and extension().__name__.rpartition("_")[2]


def set_threads(count: int | None) -> None:
    """Set how many threads the compiled CPU engine uses. Results do not depend on it.

    Parameters
    ----------
    count : int or None
        None restores the default: ``GPUDIFFUSE_THREADS`` if set, else every core the process may use.
    """
    global _threads
    _threads = None if count is None else _checks.integer("count", count, at_least=1)


def get_threads() -> int:
    """Return how many threads the compiled CPU engine uses."""
    if _threads:
        return _threads
    if text := os.environ.get("GPUDIFFUSE_THREADS"):
        if not text.strip().isdecimal() or int(text) < 1:
            raise ValueError(f"GPUDIFFUSE_THREADS must be a whole number of at least 1, got {text!r}")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _container_quota() or cores)


@functools.cache
def _container_quota() -> int | None:
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):
        return None
    return math.ceil(quota / period)


class CpuLauncher(Launcher):
    def __init__(self) -> None:
        self._threads = get_threads()
        self._allocations = itertools.count()
        self._last_grid: tuple[Grid | None, bytes] = (None, b"")  # a run launches on one grid again and again

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        # Arrays start on cache lines, each at another place in its page: with rows a power of two
        # long, equal places would make all of them compete for the same cache sets.
        size = math.prod(shape) * np.dtype(dtype).itemsize
        raw = np.empty(size + 4096, np.uint8)
        start = (next(self._allocations) * 576 - raw.ctypes.data) % 4096
        return raw[start : start + size].view(dtype).reshape(shape)

    def address(self, array: Array) -> int:
        if not (array.flags.c_contiguous and array.flags.aligned):
            raise ValueError("kernels take aligned, C-contiguous arrays only")
        return array.ctypes.data

    def _start(self, kernel: str, grid: Grid, packed: Any, statistic: Array) -> None:
        totals = 0 if statistic is None else self.address(statistic)
        if grid is not self._last_grid[0]:
            self._last_grid = (grid, bytes(self.pack_grid(grid)))
        extension().launch(kernel, grid.double, self._last_grid[1], bytes(packed), totals, self._threads)
