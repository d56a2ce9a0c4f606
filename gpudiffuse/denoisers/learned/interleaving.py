"""Denoises each of the images that are interleaved in a colour mosaic, or in repeated pixels, by itself."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

from ...backend import progress
from ...backend.arrays import Array
from ...backend.namespace import contiguous
from ..base import Needs, Tile

# A wider halo would be paid for by every Dask array, whose overlap is chosen before any pixel is read.
_MOST_HALO_FACTOR = 2


def for_period(needs: Needs, period: tuple[int, int]) -> Needs:
    """The needs on the whole image, from those on each interleaved one."""
    if period == (1, 1):
        return needs
    factor = min(max(period), _MOST_HALO_FACTOR)
    return replace(
        needs,
        halo=tuple(factor * width for width in needs.halo),
        alignment=needs.alignment * math.lcm(*period),
        hole_fill=needs.hole_fill * factor,
    )


def by_phase(tile: Tile, period: tuple[int, int], denoise: Callable[[Tile], Array]) -> Array:
    """Apply `denoise` to every image that starts within the period and takes steps of it. It overwrites the tile."""
    if period == (1, 1):
        return denoise(tile)
    down, across = period
    image = tile.image
    starts = itertools.product(range(min(down, image.shape[2])), range(min(across, image.shape[3])))
    for top, left in progress.parts(list(starts)):
        phase = (..., slice(top, None, down), slice(left, None, across))
        part = Tile(contiguous(image[phase]), tile.launcher)
        if tile.variance is not None:
            part = replace(part, variance=contiguous(tile.variance[phase]))
        if tile.frame is not None:
            part = replace(part, frame=contiguous(tile.frame[phase]))
        image[phase] = denoise(part)
    return image
