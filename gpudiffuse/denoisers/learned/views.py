"""Denoises an image a second time, upside down and on another grid. The two results err a little differently."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...backend import progress
from ...backend.arrays import Array
from ...backend.namespace import contiguous
from ...noise.survey import pick
from ..base import Tile

# The second grid starts this far from the first, which changes what is paired at every level of a pyramid.
_OFFSET = 3


def mean_of_views(tile: Tile, views: int, alignment: int, denoise: Callable[[Tile, int], Array]) -> Array:
    """Apply `denoise` to one view of a tile, or to two, which it is told apart by 0 and 1.

    Tiles must start at multiples of `alignment`.
    """
    if views == 1:
        return denoise(tile, 0)
    first_axis = tile.image.ndim - 2
    there = []
    back = []
    for length in tile.image.shape[first_axis:]:
        # The far border is mirrored up to a line of the second grid, which all tiles thus share.
        added = (_OFFSET - length) % alignment if length > 1 else 0
        there.append(np.pad(np.arange(length), (0, added), mode="symmetric")[::-1].copy())
        back.append(length + added - 1 - np.arange(length))

    def turned(array: Array | None) -> Array | None:
        return None if array is None else contiguous(pick(array, there, first_axis))

    image = turned(tile.image)
    assert image is not None
    with progress.part(0, 0.5):
        second = denoise(replace(tile, image=image, variance=turned(tile.variance), frame=turned(tile.frame)), 1)
    second = pick(second, back, first_axis)
    with progress.part(0.5, 1):
        result = denoise(tile, 0)
    result += second
    result *= 0.5
    return result
