"""What is read of an image to estimate its noise: its extent, and small blocks on a fixed grid.

The grid depends only on where the valid pixels are, so an image gives the same survey whether it
is whole in memory, on a GPU, in tiles, or inside a border of holes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.namespace import Array, namespace, numpy_dtype, section, to_host

BLOCK = 8
_MOST_BLOCKS = 4096
_MOST_VALUES = 1 << 22  # over all channels


def _over_space(reduce: Callable[..., Array], image: Array) -> Array:
    axes = tuple(range(2, image.ndim))
    if isinstance(image, np.ndarray) and not image.flags.c_contiguous:
        # With channels last in memory, NumPy would work through them three values at a time.
        outermost = max(axes, key=lambda axis: (image.shape[axis] > 1, abs(image.strides[axis])))
        image = np.ascontiguousarray(reduce(image, axis=outermost, keepdims=True))
    return to_host(reduce(image, axis=axes))


@dataclass(frozen=True)
class Extent:
    """The range of each channel and the bounding box of each image, over valid pixels."""

    low: Array  # (batch, channel), in the image's dtype; above `high` where nothing is valid
    high: Array
    box: Array  # (batch, spatial axis, 2): start and stop

    @classmethod
    def of(cls, image: Array, valid: Array = None, origin: Sequence[int] | None = None) -> "Extent":
        xp, axes = namespace(image), tuple(range(2, image.ndim))
        lows = highs = image
        box = np.tile([(0, n) for n in image.shape[2:]], (image.shape[0], 1, 1))
        if valid is not None:
            limits = xp.finfo(image.dtype) if numpy_dtype(image).kind == "f" else xp.iinfo(image.dtype)
            top, bottom = (xp.asarray(v, dtype=image.dtype, device=image.device) for v in (limits.max, limits.min))
            lows, highs = xp.where(valid, image, top), xp.where(valid, image, bottom)
            for axis in axes:
                used = to_host(xp.any(valid, axis=tuple(a for a in (1, *axes) if a != axis)))
                stop = used.shape[1] - used[:, ::-1].argmax(axis=1)
                box[:, axis - 2] = np.stack([used.argmax(axis=1), stop * used.any(axis=1)], axis=1)
        if origin is not None:
            box += np.asarray(origin)[:, None]
        return cls(_over_space(xp.min, lows), _over_space(xp.max, highs), box)

    @classmethod
    def merge(cls, parts: Sequence["Extent"]) -> "Extent":
        """Join the tiles of one image."""
        boxes = np.array([part.box for part in parts if (part.low <= part.high).any()] or [parts[0].box])
        box = np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=-1)
        return cls(np.min([part.low for part in parts], axis=0), np.max([part.high for part in parts], axis=0), box)

    def __getitem__(self, images: Array) -> "Extent":
        return Extent(self.low[images], self.high[images], self.box[images])

    @property
    def base(self) -> Array:
        """What to subtract from 64-bit integers that float64 cannot hold; None for other dtypes."""
        if self.low.dtype.kind == "f" or self.low.dtype.itemsize < 8:
            return None
        low, high = self.low.astype(float), self.high.astype(float)
        far = (np.maximum(-low, high) > 2.0**52) & (low <= high) & (high - low < 2.0**62)
        return np.where(far, self.low, 0)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """`low` and `high` as float64, less the base; 0 where nothing is valid."""
        base = 0 if self.base is None else self.base
        low, high = (np.where(self.low > self.high, 0, bound - base).astype(float) for bound in (self.low, self.high))
        return low, high


@dataclass(frozen=True)
class Lattice:
    """Patches of one size at every combination of some starts along each spatial axis."""

    starts: tuple[Array, ...]
    patch: tuple[int, ...]

    @classmethod
    def spread(cls, box: Array, patch: Sequence[int], most: int, overlap: int = 1) -> "Lattice":
        """At most about `most` patches, evenly over a box. `overlap` is how many may cover a pixel per axis."""
        lengths = [max(1, int(stop - start)) for start, stop in box]
        patch = tuple(map(min, patch, lengths))
        counts = [(n - p) // max(1, p // overlap) + 1 for n, p in zip(lengths, patch, strict=True)]
        left = float(most)
        for done, axis in enumerate(np.argsort(counts, kind="stable")):
            counts[axis] = min(counts[axis], max(1, int(left ** (1 / (len(counts) - done)) + 1e-6)))
            left /= counts[axis]
        starts = (
            start + (np.linspace(0, n - p, count).astype(int) if count > 1 else np.array([(n - p) // 2]))
            for (start, _), n, p, count in zip(box, lengths, patch, counts, strict=True)
        )
        return cls(tuple(starts), patch)

    @classmethod
    def for_noise(cls, box: Array, channels: int) -> "Lattice":
        lengths = box[:, 1] - box[:, 0]
        # Blocks lie in the last two axes, unless one of those is too short and another is not.
        plane = sorted(range(len(box)), key=lambda axis: (min(lengths[axis], BLOCK), axis))[-2:]
        patch = [BLOCK if axis in plane else 1 for axis in range(len(box))]
        if lengths[plane[0]] == 1:
            patch[plane[1]] = BLOCK**2
        most = min(_MOST_BLOCKS, max(256, _MOST_VALUES // (channels * BLOCK**2)))
        # Small frames come by the thousand, so their blocks do not overlap.
        return cls.spread(box, patch, most, overlap=2 if math.prod(lengths) >= 96**2 else 1)

    @property
    def indices(self) -> list[Array]:
        """Along each axis, the pixels that the patches cover, patch after patch."""
        return [(starts[:, None] + np.arange(p)).ravel() for starts, p in zip(self.starts, self.patch, strict=True)]

    def split(self, picked: Array) -> Array:
        """From (batch, channel, *indices) to (batch, channel, patch number, *patch)."""
        xp, ndim = namespace(picked), len(self.patch)
        pairs = [n for starts, p in zip(self.starts, self.patch, strict=True) for n in (len(starts), p)]
        order = (0, 1, *range(2, 2 + 2 * ndim, 2), *range(3, 3 + 2 * ndim, 2))
        parts, shape = xp.reshape(picked, (*picked.shape[:2], *pairs)), (*picked.shape[:2], -1, *self.patch)
        if xp is np and parts.strides[-1] == parts.itemsize:  # a patch's row moves faster as one item
            rows = parts.view(f"V{parts.itemsize * self.patch[-1]}").transpose(order)
            return np.ascontiguousarray(rows).view(parts.dtype).reshape(shape)
        return xp.reshape(xp.permute_dims(parts, order), shape)


def _is_in_runs(index: Array) -> bool:
    """Whether it has gaps, but only between runs of BLOCK."""
    breaks = np.flatnonzero(np.diff(index) != 1) + 1
    return len(breaks) > 0 and not np.any(np.append(breaks, len(index)) % BLOCK)


def pick(image: Array, indices: Sequence[Array], first_axis: int = 2) -> Array:
    """Index consecutive axes, each by its own list."""
    xp = namespace(image)
    if xp is np and first_axis + len(indices) == image.ndim and _is_in_runs(indices[-1]):
        runs = np.lib.stride_tricks.sliding_window_view(image, BLOCK, -1)  # several times faster than pixels
        picked = runs[(slice(None),) * first_axis + np.ix_(*indices[:-1], indices[-1][::BLOCK])]
        return picked.reshape(*picked.shape[:-2], -1)
    for axis, index in enumerate(indices, first_axis):
        if (np.diff(index) == 1).all():
            image = section(image, axis, int(index[0]), int(index[-1]) + 1)
        elif xp is np and not image.flags.c_contiguous:  # np.take would first copy all of it
            image = image[(slice(None),) * axis + (index,)]
        else:
            image = xp.take(image, xp.asarray(index, device=image.device), axis=axis)
    return image


@dataclass(frozen=True)
class Survey:
    """Blocks of each image, on the host."""

    blocks: Array  # (batch, channel, block, row, column), float; 0 in holes
    valid: Array  # of that shape, or None
    low: Array  # (batch, channel), float64
    high: Array

    @classmethod
    def of(cls, lattice: Lattice, picked: Array, valid: Array, low: Array, high: Array) -> "Survey":
        """`picked` and `valid` are the image and its mask at the lattice's indices."""
        rows, columns = [1, 1, *(p for p in lattice.patch if p > 1)][-2:]

        def blocks(array: Array) -> Array:
            return lattice.split(to_host(array)).reshape(*picked.shape[:2], -1, rows, columns)

        if valid is None:
            return cls(blocks(picked), None, low, high)
        return cls(np.where(good := blocks(valid), blocks(picked), 0), good, low, high)

    def __getitem__(self, key: Array) -> "Survey":
        """Index the batch and channel axes."""
        return Survey(self.blocks[key], None if self.valid is None else self.valid[key], self.low[key], self.high[key])
