"""Arrays that stay on disk. They take a slice for each axis, and hand over copies."""

import math
import mmap
import operator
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
        """Each piece of a window, with a view of it in the file. Only that piece is mapped, to spare addresses."""
        order = 1 if self._order == "C" else -1
        lengths_inward = self.shape[::order]
        strides = [self.dtype.itemsize * math.prod(lengths_inward[axis + 1 :]) for axis in range(self.ndim)][::order]
        for part in windows(lengths(window), [max(1, PIECE_BYTES // stride) for stride in strides]):
            corner = (outer.start + inner.start for outer, inner in zip(window, part, strict=True))
            first = self._offset + sum(map(operator.mul, corner, strides))
            span = self.dtype.itemsize + sum(map(operator.mul, (length - 1 for length in lengths(part)), strides))
            margin = first % mmap.ALLOCATIONGRANULARITY
            pages = mmap.mmap(self._handle.fileno, margin + span, access=self._handle.access, offset=first - margin)
            yield part, np.ndarray(lengths(part), self.dtype, pages, margin, strides)


class Computed:
    """An array whose windows are made on demand."""

    def __init__(self, shape: Sequence[int], dtype: Any, make: Callable[[Window], HostArray]) -> None:
        self.shape = tuple(shape)
        self.ndim = len(shape)
        self.dtype: DType = np.dtype(dtype)
        self._make = make

    def __getitem__(self, key: Any) -> HostArray:
        return self._make(_full_window(key, self.shape))


def mapped(source: Stored, dtype: Any, function: Callable[[HostArray], HostArray]) -> Stored:
    """A function of each value. It is applied now to an array in memory, and on demand to any other."""
    if isinstance(source, np.ndarray):
        return function(source).astype(dtype, copy=False)
    return Computed(source.shape, dtype, lambda window: function(source[window]).astype(dtype, copy=False))


def loaded_if_small(array: Stored, most_bytes: float) -> Stored:
    """The array in memory if it fits, and otherwise as it is."""
    if math.prod(array.shape) * array.dtype.itemsize > most_bytes:
        return array
    return array[...]


def write_values(file: IO[bytes], array: Stored, dtype: Any) -> None:
    """Write an array's values in C order, as this dtype."""
    for piece in pieces(array):
        file.write(piece.astype(dtype, copy=False).tobytes())


def read_range(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    """The bytes of a file between two offsets, a few megabytes at a time."""
    for offset in range(start, stop, PIECE_BYTES):
        file.seek(offset)
        yield file.read(min(PIECE_BYTES, stop - offset))
