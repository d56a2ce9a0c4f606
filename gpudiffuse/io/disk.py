"""Arrays that stay on disk. They take a slice for each axis, and hand over copies."""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Literal, Protocol

import numpy as np

from ..backend.arrays import DType, HostArray, Window
from ..scale.tiles import lengths, windows

PIECE_BYTES = 8 << 20  # the most that is held at a time


class Stored(Protocol):
    """An array in memory or on disk. Slicing it gives a NumPy array, and ``[...]`` loads all of it."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> DType: ...
    def __getitem__(self, key: Any, /) -> HostArray: ...


def _full_window(key: Any, shape: Sequence[int]) -> Window:
    """A slice with a start and a stop for every axis, from `...`, one slice or a tuple of them."""
    if key is ...:
        key = ()
    elif not isinstance(key, tuple):
        key = (key,)
    key += (slice(None),) * (len(shape) - len(key))
    return tuple(slice(*part.indices(length)[:2]) for part, length in zip(key, shape, strict=True))


def pieces(array: Stored) -> Iterator[HostArray]:
    """The array in C order, a few megabytes at a time."""
    steps: list[int] = []
    room = PIECE_BYTES // array.dtype.itemsize
    for length in reversed(array.shape):
        steps.insert(0, max(1, min(length, room)))
        room //= length
    return (array[window] for window in windows(array.shape, steps))


class _Handle:
    """Closes a file once the last array on it is gone."""

    def __init__(self, file: IO[bytes], *, writable: bool) -> None:
        self.fileno = file.fileno()
        self.access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
        weakref.finalize(self, file.close)


class DiskArray:
    """Raw values in a file. Unlike a memory map, it never keeps more than a few megabytes resident."""

    def __init__(
        self, handle: _Handle, offset: int, shape: Sequence[int], dtype: Any, order: Literal["C", "F"]
    ) -> None:
        self.shape = tuple(shape)
        self.ndim = len(shape)
        self.dtype: DType = np.dtype(dtype)
        self._handle = handle
        self._offset = offset
        self._order = order

    @classmethod
    def reading(
        cls, path: Path, offset: int, shape: Sequence[int], dtype: Any, order: Literal["C", "F"] = "C"
    ) -> "DiskArray":
        """The values that start at `offset` in a file, read-only."""
        return cls(_Handle(path.open("rb"), writable=False), offset, shape, dtype, order)

    @classmethod
    def scratch(cls, folder: Path | None, shape: Sequence[int], dtype: Any) -> "DiskArray":
        """Zeros in a nameless file, which vanishes even if the process is killed."""
        handle = _Handle(tempfile.TemporaryFile(dir=folder), writable=True)  # noqa: SIM115
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if hasattr(os, "posix_fallocate"):  # a full disk must raise now, not kill us at a later write
            os.posix_fallocate(handle.fileno, 0, size)
        else:
            os.ftruncate(handle.fileno, size)
        return cls(handle, 0, shape, dtype, "C")

    def reshape(self, shape: Sequence[int]) -> "DiskArray":
        """The same values in another shape."""
        return DiskArray(self._handle, self._offset, shape, self.dtype, self._order)

    def __getitem__(self, key: Any) -> HostArray:
        window = _full_window(key, self.shape)
        out = np.empty(lengths(window), self.dtype)
        for part, stored in self._mapped_pieces(window):
            np.copyto(out[part], stored)
        return out

    def __setitem__(self, key: Any, values: HostArray) -> None:
        for part, stored in self._mapped_pieces(_full_window(key, self.shape)):
            np.copyto(stored, values[part])

    def _mapped_pieces(self, window: Window) -> Iterator[tuple[Window, HostArray]]:
        """Each piece of a window, with a view of it in the file. Its pages are let go before the next."""
        mapped = mmap.mmap(self._handle.fileno, 0, access=self._handle.access)
        stored = np.ndarray(self.shape, self.dtype, mapped, self._offset, order=self._order)[window]
        for part in windows(stored.shape, [max(1, PIECE_BYTES // stride) for stride in stored.strides]):
            yield part, stored[part]
            if hasattr(mapped, "madvise"):
                mapped.madvise(mmap.MADV_DONTNEED)


class Computed:
    """An array whose windows are made on demand."""

    def __init__(self, shape: Sequence[int], dtype: Any, make: Callable[[Window], HostArray]) -> None:
        self.shape = tuple(shape)
        self.ndim = len(shape)
        self.dtype: DType = np.dtype(dtype)
        self._make = make

    def __getitem__(self, key: Any) -> HostArray:
        return self._make(_full_window(key, self.shape))


def reduced(source: Stored, shape: Sequence[int]) -> Computed:
    """A smaller level of a pyramid: each pixel is the source's pixel at its centre."""

    def make(window: Window) -> HostArray:
        wanted = [
            ((np.arange(part.start, part.stop) + 0.5) * large / small).astype(int)
            for part, large, small in zip(window, source.shape, shape, strict=True)
        ]
        covering = tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in wanted)
        spans = lengths(covering)
        splittable = [axis for axis, indices in enumerate(wanted) if len(indices) > 1]
        if math.prod(spans) * source.dtype.itemsize <= PIECE_BYTES or not splittable:
            return source[covering][np.ix_(*(indices - indices[0] for indices in wanted))]
        # That would be too much to read at once, so make it in two halves.
        axis = max(splittable, key=lambda axis: spans[axis])
        middle = (window[axis].start + window[axis].stop) // 2
        halves = (slice(window[axis].start, middle), slice(middle, window[axis].stop))
        return np.concatenate([make((*window[:axis], half, *window[axis + 1 :])) for half in halves], axis)

    return Computed(shape, source.dtype, make)
