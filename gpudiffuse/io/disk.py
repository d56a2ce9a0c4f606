"""Arrays that stay on disk. They take a slice for each axis, and hand over copies."""

import itertools
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..backend.namespace import Array

PIECE_BYTES = 8 << 20


def full_window(key: Any, shape: Sequence[int]) -> tuple[slice, ...]:
    key = () if key is ... else key if isinstance(key, tuple) else (key,)
    return tuple(slice(*part.indices(n)[:2]) for part, n in itertools.zip_longest(key, shape, fillvalue=slice(None)))  # type: ignore[arg-type]


def windows(shape: Sequence[int], step: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Cover a shape in C order."""
    return itertools.product(
        *([slice(i, min(i + s, n)) for i in range(0, n, s)] for n, s in zip(shape, step, strict=True))
    )


def pieces(array: Array) -> Iterator[Array]:
    """The array in C order, a few megabytes at a time."""
    step, room = [], PIECE_BYTES // array.dtype.itemsize
    for n in reversed(array.shape):
        step.append(max(1, min(n, room)))
        room //= n
    return (array[window] for window in windows(array.shape, step[::-1]))


class _Handle:
    """Closes a file once the last array on it is gone."""

    def __init__(self, file: IO[bytes]) -> None:
        self.fileno = file.fileno()
        weakref.finalize(self, file.close)


class DiskArray:
    """Raw values in a file. Unlike a memory map, it never keeps more than a few megabytes resident."""

    def __init__(
        self, handle: _Handle, offset: int, shape: Sequence[int], dtype: Any, order: str, writable: bool
    ) -> None:
        self.shape, self.dtype, self.ndim = tuple(shape), np.dtype(dtype), len(shape)
        self._handle, self._offset, self._order, self._writable = handle, offset, order, writable

    @classmethod
    def reading(cls, path: Path, offset: int, shape: Sequence[int], dtype: Any, order: str = "C") -> "DiskArray":
        return cls(_Handle(path.open("rb")), offset, shape, dtype, order, writable=False)

    @classmethod
    def scratch(cls, folder: Path | None, shape: Sequence[int], dtype: Any) -> "DiskArray":
        """Zeros in a nameless file, which vanishes even if the process is killed."""
        handle = _Handle(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if hasattr(os, "posix_fallocate"):  # a full disk must raise now, not kill us at a later write
            os.posix_fallocate(handle.fileno, 0, size)
        else:
            os.ftruncate(handle.fileno, size)
        return cls(handle, 0, shape, dtype, "C", writable=True)

    def reshape(self, shape: Sequence[int]) -> "DiskArray":
        return DiskArray(self._handle, self._offset, shape, self.dtype, self._order, self._writable)

    def __getitem__(self, key: Any) -> Array:
        window = full_window(key, self.shape)
        out = np.empty([part.stop - part.start for part in window], self.dtype)
        self._transfer(window, out, lambda stored, held: np.copyto(held, stored))
        return out

    def __setitem__(self, key: Any, values: Array) -> None:
        self._transfer(full_window(key, self.shape), values, np.copyto)

    def _transfer(self, window: tuple[slice, ...], held: Array, copy: Callable[[Array, Array], None]) -> None:
        mapped = mmap.mmap(self._handle.fileno, 0, access=mmap.ACCESS_WRITE if self._writable else mmap.ACCESS_READ)
        stored = np.ndarray(self.shape, self.dtype, mapped, self._offset, order=self._order)[window]  # type: ignore[arg-type]
        for part in windows(stored.shape, [max(1, PIECE_BYTES // stride) for stride in stored.strides]):
            copy(stored[part], held[part])
            if hasattr(mapped, "madvise"):
                mapped.madvise(mmap.MADV_DONTNEED)


class Computed:
    """An array whose windows are made on demand."""

    def __init__(self, shape: Sequence[int], dtype: Any, make: Callable[[tuple[slice, ...]], Array]) -> None:
        self.shape, self.dtype, self.ndim, self._make = tuple(shape), np.dtype(dtype), len(shape), make

    def __getitem__(self, key: Any) -> Array:
        return self._make(full_window(key, self.shape))


def reduced(source: Array, shape: Sequence[int]) -> Computed:
    """A smaller level of a pyramid: each pixel is the source's pixel at its centre."""

    def make(window: tuple[slice, ...]) -> Array:
        wanted = [
            ((np.arange(w.start, w.stop) + 0.5) * n / m).astype(int)
            for w, n, m in zip(window, source.shape, shape, strict=True)
        ]
        spans = [int(indices[-1] - indices[0]) + 1 for indices in wanted]
        axis = int(np.argmax([span * (len(indices) > 1) for span, indices in zip(spans, wanted, strict=True)]))
        if math.prod(spans) * source.dtype.itemsize > PIECE_BYTES and len(wanted[axis]) > 1:
            start, stop = window[axis].start, window[axis].stop
            halves = (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop))
            return np.concatenate([make((*window[:axis], half, *window[axis + 1 :])) for half in halves], axis)
        block = source[tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in wanted)]
        return block[np.ix_(*(indices - indices[0] for indices in wanted))]

    return Computed(shape, source.dtype, make)
