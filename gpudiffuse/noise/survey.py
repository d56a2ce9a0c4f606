"""What is read of an image to estimate its noise: small blocks on a fixed lattice.

The lattice depends only on where the valid pixels are, so an image gives the same survey whether it
is whole in memory, on a GPU, in tiles, or inside a border of holes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import namespace, section, to_host

BLOCK = 8
_MOST_BLOCKS = 4096
# With many channels there are fewer blocks, to bound the survey's size, but never fewer than this.
_MOST_VALUES = 1 << 22
_LEAST_ALLOWANCE = 256
# Smaller frames come by the thousand, so to save time their blocks do not overlap.
_FEWEST_PIXELS_FOR_OVERLAP = 96**2


@dataclass(frozen=True)
class Lattice:
    """Patches of one size at every combination of some starts along each spatial axis."""

    starts: tuple[HostArray, ...]
    patch: tuple[int, ...]

    @classmethod
    def spread(cls, box: HostArray, patch: Sequence[int], most: int, overlap: int = 1) -> "Lattice":
        """At most about `most` patches, evenly over a box. `overlap` is how many may cover a pixel per axis."""
        lengths = [max(1, int(stop - start)) for start, stop in box]
        patch = tuple(map(min, patch, lengths))
        counts = [(length - size) // max(1, size // overlap) + 1 for length, size in zip(lengths, patch, strict=True)]
        # Share the allowance among the axes. The shortest go first, and leave the others what they cannot use.
        allowance = float(most)
        for done, axis in enumerate(np.argsort(counts, kind="stable")):
            even_share = int(allowance ** (1 / (len(counts) - done)) + 1e-6)
            counts[axis] = min(counts[axis], max(1, even_share))
            allowance /= counts[axis]
        starts = (
            start + _even_starts(length - size, count)
            for start, length, size, count in zip(box[:, 0], lengths, patch, counts, strict=True)
        )
        return cls(tuple(starts), patch)

    @classmethod
    def for_noise(cls, box: HostArray, channels: int, thick_axis: int = 0) -> "Lattice":
        """The lattice of a survey: 8 x 8 blocks, or runs of 64 values along a signal."""
        lengths = box[:, 1] - box[:, 0]
        # A volume's blocks lie within its slices, unless one of those axes is too short and the third is not.
        by_fitness = sorted(range(len(box)), key=lambda axis: (min(lengths[axis], BLOCK), axis != thick_axis, axis))
        row_axis, column_axis = by_fitness[-2:]
        patch = [1] * len(box)
        patch[row_axis] = BLOCK
        patch[column_axis] = BLOCK**2 if lengths[row_axis] == 1 else BLOCK
        most = min(_MOST_BLOCKS, max(_LEAST_ALLOWANCE, _MOST_VALUES // (channels * BLOCK**2)))
        overlap = 2 if math.prod(lengths) >= _FEWEST_PIXELS_FOR_OVERLAP else 1
        return cls.spread(box, patch, most, overlap)

    @property
    def count(self) -> int:
        """How many patches it has."""
        return math.prod(map(len, self.starts))

    @property
    def indices(self) -> list[HostArray]:
        """Along each axis, the pixels that the patches cover, patch after patch."""
        return [
            (starts[:, None] + np.arange(size)).ravel() for starts, size in zip(self.starts, self.patch, strict=True)
        ]

    def split(self, picked: Array) -> Array:
        """Cut the pixels at `indices` into patches, as (batch, channel, patch number, *patch)."""
        xp = namespace(picked)
        leading = picked.shape[:2]
        # Each spatial axis becomes two: which patch, and where in it. Then all the first kind go first.
        pairs = [n for starts, size in zip(self.starts, self.patch, strict=True) for n in (len(starts), size)]
        parts = xp.reshape(picked, (*leading, *pairs))
        order = (0, 1, *range(2, parts.ndim, 2), *range(3, parts.ndim, 2))
        shape = (*leading, -1, *self.patch)
        if xp is np and parts.strides[-1] == parts.itemsize:  # a patch's row moves faster as one item
            rows = parts.view(f"V{parts.itemsize * self.patch[-1]}").transpose(order)
            return np.ascontiguousarray(rows).view(parts.dtype).reshape(shape)
        return xp.reshape(xp.permute_dims(parts, order), shape)


def _even_starts(last: int, count: int) -> HostArray:
    """Starts spread from 0 to `last`; a single one lies in the middle."""
    if count == 1:
        return np.array([last // 2])
    return np.linspace(0, last, count).astype(int)


def _is_in_runs(index: HostArray) -> bool:
    """Whether a list of indices has gaps, but only between runs of BLOCK."""
    breaks = np.flatnonzero(np.diff(index) != 1) + 1
    return len(breaks) > 0 and not np.any(np.append(breaks, len(index)) % BLOCK)


def pick(image: Array, indices: Sequence[HostArray], first_axis: int = 2) -> Array:
    """Index consecutive axes, each by its own list."""
    xp = namespace(image)
    if isinstance(image, np.ndarray) and first_axis + len(indices) == image.ndim and _is_in_runs(indices[-1]):
        runs = np.lib.stride_tricks.sliding_window_view(image, BLOCK, -1)  # several times faster than pixels
        picked = runs[(slice(None),) * first_axis + np.ix_(*indices[:-1], indices[-1][::BLOCK])]
        return picked.reshape(*picked.shape[:-2], -1)
    for axis, index in enumerate(indices, first_axis):
        if (np.diff(index) == 1).all():
            image = section(image, axis, int(index[0]), int(index[-1]) + 1)
        elif isinstance(image, np.ndarray) and not image.flags.c_contiguous:  # np.take would first copy all of it
            image = image[(slice(None),) * axis + (index,)]
        else:
            image = xp.take(image, xp.asarray(index, device=image.device), axis=axis)
    return image


@dataclass(frozen=True)
class Survey:
    """Blocks of each image, on the host, with the range of the whole image."""

    blocks: HostArray  # (batch, channel, block, row, column), float; 0 in holes
    valid: HostArray | None  # of that shape; None if all are
    low: HostArray  # (batch, channel), float64
    high: HostArray

    @classmethod
    def of(cls, lattice: Lattice, picked: Array, valid: Array | None, low: HostArray, high: HostArray) -> "Survey":
        """Make a survey from the image and its mask at the lattice's indices."""
        rows, columns = [1, 1, *(size for size in lattice.patch if size > 1)][-2:]

        def as_blocks(array: Array) -> HostArray:
            return to_host(lattice.split(to_host(array))).reshape(*picked.shape[:2], -1, rows, columns)

        if valid is None:
            return cls(as_blocks(picked), None, low, high)
        valid_blocks = as_blocks(valid)
        return cls(np.where(valid_blocks, as_blocks(picked), 0), valid_blocks, low, high)

    def __getitem__(self, key: Any) -> "Survey":
        """Index the batch and channel axes."""
        valid = None if self.valid is None else self.valid[key]
        return Survey(self.blocks[key], valid, self.low[key], self.high[key])

    def middles(self) -> HostArray:
        """(batch, channel): a typical intensity, which outliers and holes do not move."""
        corners = self.blocks[..., 0, 0].astype(np.float64)
        valid = np.ones(corners.shape, bool) if self.valid is None else self.valid[..., 0, 0]
        ordered = np.sort(np.where(valid, corners, np.inf), axis=-1)
        median = np.take_along_axis(ordered, valid.sum(axis=-1, keepdims=True) // 2, axis=-1)[..., 0]
        return np.where(np.isfinite(median), median, self.low)


def deinterleaved(survey: Survey, period: tuple[int, int], side: int, *, are_copies: bool = False) -> Survey | None:
    """Squares of this side from each of the images that are interleaved in a survey; None if none fits.

    If they `are_copies`, only the first is taken, since the others would pass for more evidence.
    """
    down, across = period
    channels, count, height, width = survey.blocks.shape
    rows = height // (down * side)
    columns = width // (across * side)
    if not rows or not columns:
        return None

    def squares(blocks: HostArray) -> HostArray:
        parts = blocks[..., : rows * side * down, : columns * side * across]
        parts = parts.reshape(channels, count, rows, side, down, columns, side, across)
        if are_copies:
            parts = parts[:, :, :, :, :1, :, :, :1]
        return parts.transpose(0, 1, 2, 4, 5, 7, 3, 6).reshape(channels, -1, side, side)

    return replace(survey, blocks=squares(survey.blocks), valid=None if survey.valid is None else squares(survey.valid))
