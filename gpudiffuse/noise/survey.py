"""What is read of an image to estimate its noise: small blocks on a fixed lattice.

The lattice depends only on where the valid pixels are, so an image gives the same survey whether it
is whole in memory, on a GPU, in tiles, or inside a border of holes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import devices
from ..backend.arrays import Array, HostArray, numpy_dtype
from ..backend.namespace import asarray_like, cast, namespace, section, to_host
from ..backend.statistics import count, everywhere, ranked
from .sampled import Sampled, per_plane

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


def _run_length(index: HostArray) -> int:
    """The longest length of run that a list of indices divides into; 0 if it has no gaps."""
    breaks = np.flatnonzero(np.diff(index) != 1) + 1
    if not len(breaks):
        return 0
    return int(np.gcd.reduce(np.append(breaks, len(index))))


def pick(image: Array, indices: Sequence[HostArray], first_axis: int = 2) -> Array:
    """Index consecutive axes, each by its own list."""
    xp = namespace(image)
    ends_at_last_axis = first_axis + len(indices) == image.ndim
    if isinstance(image, np.ndarray) and ends_at_last_axis and (length := _run_length(indices[-1])) >= BLOCK:
        runs = np.lib.stride_tricks.sliding_window_view(image, length, -1)  # several times faster than pixels
        picked = runs[(slice(None),) * first_axis + np.ix_(*indices[:-1], indices[-1][::length])]
        return picked.reshape(*picked.shape[:-2], -1)
    for axis, index in enumerate(indices, first_axis):
        if (np.diff(index) == 1).all():
            image = section(image, axis, int(index[0]), int(index[-1]) + 1)
        elif isinstance(image, np.ndarray) and not image.flags.c_contiguous:  # np.take would first copy all of it
            image = image[(slice(None),) * axis + (index,)]
        else:
            image = xp.take(image, xp.asarray(index, device=image.device), axis=axis)
    return image


class Survey(Sampled):
    """Blocks of each image, with the range of the whole image. The blocks of an image on a GPU stay there."""

    def __init__(self, values: Array, known: Array | None, low: HostArray, high: HostArray) -> None:
        super().__init__(low.shape, {"values": values, "known": known, "low": low, "high": high})
        self.block_count, rows, columns = values.shape[-3:]
        self.block_shape = (rows, columns)

    @classmethod
    def of(cls, lattice: Lattice, picked: Array, valid: Array | None, low: HostArray, high: HostArray) -> "Survey":
        """Make a survey from the image and its mask at the lattice's indices."""
        rows, columns = [1, 1, *(size for size in lattice.patch if size > 1)][-2:]

        def as_blocks(array: Array) -> Array:
            if not devices.gpu_of(array):  # another library's device may lack float64
                array = to_host(array)
            return namespace(array).reshape(lattice.split(array), (*picked.shape[:2], -1, rows, columns))

        if valid is None:
            return cls(as_blocks(picked), None, low, high)
        known = as_blocks(valid)
        return cls(namespace(known).where(known, as_blocks(picked), 0.0), known, low, high)

    @property
    def values(self) -> Array:
        """(..., block, row, column), float; 0 in holes."""
        return self._array("values")

    @property
    def known(self) -> Array | None:
        """Of that shape, and False in holes; None if there are none."""
        return self._array("known")

    @property
    def low(self) -> HostArray:
        """(...), float64."""
        return self._array("low")

    @property
    def high(self) -> HostArray:
        return self._array("high")

    def on_host(self) -> tuple[HostArray, HostArray | None]:
        """`values` and `known` as NumPy arrays, for the rarer tests. From a GPU, that copies up to a megabyte each."""
        return to_host(self.values), None if self.known is None else to_host(self.known)

    def whole_blocks(self) -> Array:
        """(..., block): True for those without holes."""
        if self.known is None:
            return everywhere(self.values[..., 0, 0])
        return namespace(self.known).all(self.known, axis=(-2, -1))

    def without_holes(self) -> "Survey":
        """Of one image, just the blocks that are whole in all channels."""
        if self.known is None:
            return self
        values = self.values
        xp = namespace(values)
        whole = to_host(xp.all(xp.reshape(self.whole_blocks(), (-1, self.block_count)), axis=0))
        kept = xp.take(values, xp.asarray(np.flatnonzero(whole), device=values.device), axis=values.ndim - 3)
        return Survey(kept, None, self.low, self.high)

    @property
    def unit(self) -> HostArray:
        """(...): half the range, or as near to it as the values can be divided by."""
        half_range = np.where(self.high > self.low, self.high / 2 - self.low / 2, 1.0)
        dtype = numpy_dtype(self.values)
        return np.asarray(1 / (1 / half_range).clip(max=np.finfo(dtype).max).astype(dtype).astype(np.float64))

    def centred(self, dtype: Any = np.float32) -> Array:
        """The blocks less their first pixels, in `unit`. Thus float32 serves for any offset and size."""
        values = self.values
        with np.errstate(all="ignore"):  # blocks with holes may overflow, and are not used
            centred = values - values[..., :1, :1]
            centred *= asarray_like(values, (1 / self.unit)[..., None, None, None])
            return cast(centred, dtype)

    def middles(self) -> HostArray:
        """(...): a typical intensity, which outliers and holes do not move."""
        median = _median_corner(self).astype(np.float64)
        return np.where(np.isfinite(median), median, self.low)


@per_plane
def _median_corner(survey: Survey) -> Array:
    corners = survey.values[..., 0, 0]
    return ranked(corners, everywhere(corners) if survey.known is None else survey.known[..., 0, 0], 0.5)[..., 0]


@per_plane
def mean_value(survey: Survey) -> Array:
    """The mean of the valid pixels; NaN if there are none."""
    xp = namespace(survey.values)
    total = xp.sum(survey.values, axis=(-3, -2, -1), dtype=xp.float64)
    if survey.known is None:
        return total / math.prod(survey.values.shape[-3:])
    return total / count(survey.known, axis=(-3, -2, -1))


def deinterleaved(survey: Survey, period: tuple[int, int], side: int, *, are_copies: bool = False) -> Survey | None:
    """Squares of this side from each of the images that are interleaved in a survey; None if none fits.

    If they `are_copies`, only the first is taken, since the others would pass for more evidence.
    """
    down, across = period
    xp = namespace(survey.values)
    channels, patches, height, width = survey.values.shape
    rows = height // (down * side)
    columns = width // (across * side)
    if not rows or not columns:
        return None

    def squares(blocks: Array) -> Array:
        parts = blocks[..., : rows * side * down, : columns * side * across]
        parts = xp.reshape(parts, (channels, patches, rows, side, down, columns, side, across))
        if are_copies:
            parts = parts[:, :, :, :, :1, :, :, :1]
        return xp.reshape(xp.permute_dims(parts, (0, 1, 2, 4, 5, 7, 3, 6)), (channels, -1, side, side))

    known = None if survey.known is None else squares(survey.known)
    return Survey(squares(survey.values), known, survey.low, survey.high)
