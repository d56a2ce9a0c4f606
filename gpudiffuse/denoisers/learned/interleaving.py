"""Denoises each of the images that are interleaved in a colour mosaic, or in repeated pixels, by itself."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...backend.arrays import Array
from ...backend.namespace import contiguous
from ..base import Needs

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


def by_phase(image: Array, period: tuple[int, int], denoise: Callable[[Array], Array]) -> Array:
    """Apply `denoise` to every image that starts within the period and takes steps of it. It overwrites `image`."""
    if period == (1, 1):
        return denoise(image)
    down, across = period
    for top in range(min(down, image.shape[2])):
        for left in range(min(across, image.shape[3])):
            image[:, :, top::down, left::across] = denoise(contiguous(image[:, :, top::down, left::across]))
    return image
