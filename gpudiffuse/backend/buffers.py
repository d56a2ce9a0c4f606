"""Keeps the CPU engine's large buffers for its next run, once nothing refers to them.

The system clears fresh memory page by page, which takes up to a fifth of a fast method's time.
"""

import collections
import contextlib
import weakref

import numpy as np

from .arrays import HostArray

_LEAST_BYTES = 1 << 20  # malloc keeps smaller ones itself
_MOST_IDLE_BYTES = 1 << 28

# Oldest first. A buffer may come back on any thread and at any moment, so each access is one atomic call.
_idle: collections.deque[HostArray] = collections.deque()


def take(size: int) -> HostArray:
    """So many bytes, which hold anything."""
    if not _LEAST_BYTES <= size <= _MOST_IDLE_BYTES:
        _free(size)
        return np.empty(size, np.uint8)
    memory = _take_idle(size)
    if memory is None:
        _free(size)  # so idle buffers add nothing to the peak
        memory = np.empty(size, np.uint8)
    # Every view of this array keeps it alive, since its own base is no array.
    lent = np.frombuffer(memory.data, np.uint8)
    weakref.finalize(lent, _give_back, memory).atexit = False
    return lent


def free_all() -> None:
    """Give all idle buffers back to the system."""
    _idle.clear()


def _take_idle(size: int) -> HostArray | None:
    with contextlib.suppress(IndexError):
        for _ in range(len(_idle)):
            memory = _idle.popleft()
            if memory.size == size:
                return memory
            _idle.append(memory)
    return None


def _give_back(memory: HostArray) -> None:
    _idle.append(memory)
    _free(sum(each.size for each in _idle.copy()) - _MOST_IDLE_BYTES)


def _free(size: int) -> None:
    """Free the oldest buffers, until at most a small one's worth of this size is left to find room for."""
    with contextlib.suppress(IndexError):
        while size >= _LEAST_BYTES:
            size -= _idle.popleft().size
