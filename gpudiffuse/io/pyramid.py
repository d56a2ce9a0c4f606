"""Makes the smaller levels of a pyramid from a denoised image."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend.arrays import HostArray, Window
from ..scale.tiles import lengths
from .disk import PIECE_BYTES, Computed, Stored

_MOST_VALUES = PIECE_BYTES // 8  # that are read at once, as they become float64


def reduced(source: Stored, shape: Sequence[int], nodata: Any = None, *, averages: bool = True) -> Computed:
    """A smaller level. Each pixel is the mean of the valid ones that it covers, or else just the first of them."""

    def make(window: Window) -> HostArray:
        edges = [
            (np.arange(part.start, part.stop + 1) * large + small // 2) // small
            for part, large, small in zip(window, source.shape, shape, strict=True)
        ]
        covering = tuple(slice(int(each[0]), int(each[-1])) for each in edges)
        spans = lengths(covering)
        splittable = [axis for axis, length in enumerate(lengths(window)) if length > 1]
        if math.prod(spans) <= _MOST_VALUES or not splittable:
            starts = [each[:-1] - each[0] for each in edges]
            if averages:
                return _means(source[covering], starts, nodata)
            return source[covering][np.ix_(*starts)]
        # That would be too much to read at once, so make it in two halves.
        axis = max(splittable, key=lambda axis: spans[axis])
        middle = (window[axis].start + window[axis].stop) // 2
        halves = (slice(window[axis].start, middle), slice(middle, window[axis].stop))
        return np.concatenate([make((*window[:axis], half, *window[axis + 1 :])) for half in halves], axis)

    return Computed(shape, source.dtype, make)


def _means(values: HostArray, starts: list[HostArray], nodata: Any) -> HostArray:
    """The means of the boxes that start at these indices along each axis."""
    valid = np.isfinite(values)
    if nodata is not None:
        valid &= values != nodata
    totals = np.where(valid, values, 0).astype(np.float64)
    counts = valid.astype(np.float64)
    for axis, indices in enumerate(starts):
        if len(indices) < values.shape[axis]:
            totals = np.add.reduceat(totals, indices, axis)
            counts = np.add.reduceat(counts, indices, axis)
    means = totals / counts.clip(min=1)
    if values.dtype.kind != "f":
        exact = means
        means = np.floor(exact + 0.5)
        if nodata is not None:  # a mean that lands on it would become a hole
            means = np.where(means == nodata, nodata + np.where(exact < nodata, -1, 1), means)
    return np.where(counts > 0, means.astype(values.dtype), values[np.ix_(*starts)])
