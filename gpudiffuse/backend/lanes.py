"""Lanes take work from the host to a GPU and back.

A lane is a stream and a buffer of pinned memory, which one thread holds at a time. Each card has two, so that
one's copies overlap the other's kernels.
"""

import contextlib
import math
import os
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from . import devices
from .arrays import Array, HostArray, numpy_dtype
from .cuda import Gpu
from .namespace import contiguous, namespace

LANES_PER_GPU = 2
# Pinned memory is scarce and slow to get, so a larger array passes through in pieces.
_STAGING_BYTES = 1 << 25


class Lane:
    """Its methods must be called within `taken`."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self.stream = gpu.new_stream()
        self._staging = gpu.pinned(_STAGING_BYTES)

    def upload(self, array: Array) -> Array:
        """A copy on the GPU. The values travel in the order in which they lie, and are not rearranged here."""
        host = np.asarray(array)
        order = np.argsort([-abs(stride) for stride in host.strides], kind="stable").tolist()
        as_stored = host.transpose(order)
        values = as_stored.reshape(-1)
        dtype = host.dtype.newbyteorder("=")
        flat = self.gpu.empty(values.shape, dtype)
        for part, staged in self._pieces(len(values), dtype):
            staged[:] = values[part]
            self.gpu.copy_in(staged, flat[part])
        xp = namespace(flat)
        return xp.permute_dims(xp.reshape(flat, as_stored.shape), tuple(map(order.index, range(host.ndim))))

    def download(self, array: Array) -> HostArray:
        """A copy in ordinary host memory."""
        flat = namespace(array).reshape(contiguous(array), (-1,))
        values = np.empty(math.prod(array.shape), numpy_dtype(array))
        for part, staged in self._pieces(len(values), values.dtype):
            self.gpu.copy_out(flat[part], staged)
            values[part] = staged
        return values.reshape(array.shape)

    def _pieces(self, count: int, dtype: np.dtype[np.generic]) -> Iterator[tuple[slice, HostArray]]:
        """Each piece of a flat array, and as much of the pinned buffer."""
        staging = self._staging.view(dtype)
        for start in range(0, count, len(staging)):
            stop = min(start + len(staging), count)
            yield slice(start, stop), staging[: stop - start]


_changed = threading.Condition()
_idle: dict[Gpu, list[Lane]] = {}
_busy: dict[Gpu, int] = {}


@contextlib.contextmanager
def taken(gpus: Sequence[Gpu]) -> Iterator[Lane]:
    """Wait for a lane on the least busy of these GPUs, and make its device and stream the current ones."""
    # Workers that are separate processes cannot see each other's load, so they prefer different cards.
    first = os.getpid() % len(gpus)
    preferred = [*gpus[first:], *gpus[:first]]
    with _changed:
        _changed.wait_for(lambda: any(_busy.get(gpu, 0) < LANES_PER_GPU for gpu in gpus))
        gpu = min(preferred, key=lambda gpu: _busy.get(gpu, 0))
        _busy[gpu] = _busy.get(gpu, 0) + 1
        idle = _idle.setdefault(gpu, [])
        lane = idle.pop() if idle else None
    try:
        with devices.working_on(gpu):
            lane = lane or Lane(gpu)
            with lane.stream:
                yield lane
    finally:
        with _changed:
            _busy[gpu] -= 1
            if lane:
                idle.append(lane)
            _changed.notify_all()
