"""The first thing measured of an image: the range of its values, and where its valid pixels lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.arrays import Array, HostArray, numpy_dtype
from ..backend.host import range_by_kernel
from ..backend.namespace import namespace, section, to_host
from .subject import Subject, span_along

_EXACT_IN_FLOAT64 = 2.0**52
_WIDEST_SHIFTABLE_RANGE = 2.0**62  # subtracting the lowest value cannot overflow 64 bits
_SMALL_SUBJECT = 0.25  # of the image
_RUN = 4096  # the most values that go into one result of a reduction on a GPU


@dataclass(frozen=True)
class Extent:
    """The range of each channel and the bounding box of each image, over valid pixels."""

    low: HostArray  # (batch, channel), in the image's dtype; above `high` where nothing is valid
    high: HostArray
    box: HostArray  # (batch, spatial axis, 2): start and stop
    subjects: tuple[Subject, ...] = ()  # for each image, if they were looked for

    @classmethod
    def of(cls, image: Array, valid: Array | None = None, origin: Sequence[int] | None = None) -> "Extent":
        """Measure images of the internal layout, or a tile that starts at `origin`."""
        xp = namespace(image)
        if valid is None:
            low, high = _range(image)
            box = np.tile([(0, length) for length in image.shape[2:]], (image.shape[0], 1, 1))
        else:
            limits = xp.finfo(image.dtype) if numpy_dtype(image).kind == "f" else xp.iinfo(image.dtype)
            largest = xp.asarray(limits.max, dtype=image.dtype, device=image.device)
            smallest = xp.asarray(limits.min, dtype=image.dtype, device=image.device)
            low = _over_space(xp.min, xp.where(valid, image, largest))
            high = _over_space(xp.max, xp.where(valid, image, smallest))
            box = np.stack([span_along(valid, axis) for axis in range(2, image.ndim)], axis=1)
        if origin is not None:
            box += np.asarray(origin)[:, None]
        return cls(low, high, box)

    @classmethod
    def merge(cls, parts: Sequence["Extent"]) -> "Extent":
        """Join the tiles of one image."""
        with_pixels = [part for part in parts if (part.low <= part.high).any()]
        boxes = np.array([part.box for part in with_pixels or parts[:1]])
        return cls(
            low=np.min([part.low for part in parts], axis=0),
            high=np.max([part.high for part in parts], axis=0),
            box=np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=-1),
            subjects=tuple(map(Subject.merge, zip(*(part.subjects for part in parts), strict=True))),
        )

    def around_subjects(self) -> "Extent":
        """The extent with each image's box shrunk to its subject, if that is a small part of it."""
        box = self.box.copy()
        for own, subject in zip(box, self.subjects, strict=False):
            starts = np.maximum(own[:, 0], subject.box[:, 0])
            stops = np.minimum(own[:, 1], subject.box[:, 1])
            if (stops > starts).all() and np.prod((stops - starts) / np.diff(own)[:, 0]) < _SMALL_SUBJECT:
                own[:] = np.column_stack([starts, stops])
        return Extent(self.low, self.high, box)

    def __getitem__(self, images: HostArray) -> "Extent":
        return Extent(self.low[images], self.high[images], self.box[images])

    @property
    def base(self) -> HostArray | None:
        """What to subtract from 64-bit integers that float64 cannot hold; None for other dtypes."""
        if self.low.dtype.kind == "f" or self.low.dtype.itemsize < 8:
            return None
        low = self.low.astype(float)
        high = self.high.astype(float)
        is_far = np.maximum(-low, high) > _EXACT_IN_FLOAT64
        return np.where(is_far & (low <= high) & (high - low < _WIDEST_SHIFTABLE_RANGE), self.low, 0)

    @property
    def bounds(self) -> tuple[HostArray, HostArray]:
        """`low` and `high` as float64, less the base; 0 where nothing is valid."""
        base = 0 if self.base is None else self.base
        is_empty = self.low > self.high
        low = np.where(is_empty, 0, self.low - base).astype(float)
        high = np.where(is_empty, 0, self.high - base).astype(float)
        return low, high


def _range(image: Array) -> tuple[HostArray, HostArray]:
    """Each channel's least and greatest value. If it has a value that is not finite, so is one of them."""
    xp = namespace(image)
    return range_by_kernel(image) or (_over_space(xp.min, image), _over_space(xp.max, image))


def _over_space(reduce: Callable[..., Array], image: Array) -> HostArray:
    axes = tuple(range(2, image.ndim))
    if not isinstance(image, np.ndarray):
        # CuPy gives each result to one block of threads, so few results of many values would leave a GPU idle.
        for _ in axes:
            image = _along_last_axis(reduce, image)
        return to_host(image)
    if not image.flags.c_contiguous:
        # With channels last in memory, NumPy would work through them three values at a time.
        strides = image.strides
        outermost = max(axes, key=lambda axis: (image.shape[axis] > 1, abs(strides[axis])))
        image = np.ascontiguousarray(reduce(image, axis=outermost, keepdims=True))
    return to_host(reduce(image, axis=axes))


def _along_last_axis(reduce: Callable[..., Array], values: Array) -> Array:
    """Take the minimum or maximum in stages, of short runs first."""
    xp = namespace(values)
    while (length := values.shape[-1]) > _RUN:
        runs = xp.reshape(section(values, -1, 0, length - length % _RUN), (*values.shape[:-1], -1, _RUN))
        last_run = section(values, -1, length - _RUN, length)  # counting a value twice does no harm
        values = xp.concat([reduce(runs, axis=-1), reduce(last_run, axis=-1, keepdims=True)], axis=-1)
    return reduce(values, axis=-1)
