"""Moves one frame onto another. kernels/series.h has the same interpolation.

Along each axis it is the natural cubic spline through the six nearest pixels. One through four would blur
the finest detail, which is what the neighbours are there to give back.
"""

import numpy as np

from ..backend.arrays import Array, numpy_dtype
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import add_up, asarray_like, contiguous, namespace


def warp(source: Array, flow: Array, launcher: Launcher | None) -> Array:
    """Read each pixel of (image, channel, row, column) from where the flow points, or from the nearest border.

    The flow is (image, 2, row, column), in pixels down and across.
    """
    images, channels, height, width = source.shape
    if launcher:
        grid = Grid((images, 1, height, width), numpy_dtype(source))
        out = launcher.empty(source.shape, grid.dtype)
        launcher.launch("Warp", grid, source=contiguous(source), flow=contiguous(flow), out=out, channels=channels)
        return out
    xp = namespace(source)
    rows, columns = _coordinates(source)
    down = _spline_taps(rows, flow[:, :1, ...], height)
    across = _spline_taps(columns, flow[:, 1:, ...], width)
    values = xp.reshape(source, (-1,))
    planes = asarray_like(source, np.arange(images * channels).reshape(images, channels, 1, 1), xp.int64)

    def at(row: Array, column: Array) -> Array:
        index = (planes * height + row) * width + column
        return xp.reshape(xp.take(values, xp.reshape(index, (-1,))), source.shape)

    return add_up(share * add_up(weight * at(row, column) for column, weight in across) for row, share in down)


def coverage(flow: Array) -> Array:
    """A plane that is 1 where the flow points into the frame, and falls to 0 a pixel beyond its border."""
    xp = namespace(flow)
    covered = xp.ones_like(flow[:, :1, ...])
    for axis, pixels in enumerate(_coordinates(flow)):
        place = pixels + flow[:, axis : axis + 1, ...]
        covered = xp.minimum(covered, xp.minimum(place + 1, flow.shape[2 + axis] - place))
    return xp.maximum(covered, xp.zeros_like(covered))


def _coordinates(image: Array) -> tuple[Array, Array]:
    height, width = image.shape[2:]
    return asarray_like(image, np.arange(height)[:, None]), asarray_like(image, np.arange(width))


def _spline_taps(pixels: Array, shift: Array, length: int) -> list[tuple[Array, Array]]:
    """The index and the weight of each of the six pixels along an axis that a value is taken from."""
    xp = namespace(shift)
    shift = xp.minimum(xp.maximum(shift, -pixels), length - 1 - pixels)
    whole = xp.floor(shift)
    weights = _one_side(shift - whole)[::-1] + _one_side(1 + whole - shift)
    first = xp.astype(pixels, xp.int64) + xp.astype(whole, xp.int64) - 2
    lowest = xp.zeros_like(first)
    indices = [xp.minimum(xp.maximum(first + tap, lowest), lowest + (length - 1)) for tap in range(len(weights))]
    return list(zip(indices, weights, strict=True))


def _one_side(t: Array) -> list[Array]:
    """The weights at the distances t, t + 1 and t + 2."""
    third = t * (26 + t * (-45 + t * 19)) / 209
    return [1 + t * (-3 + t * (-453 + t * 247)) / 209, -6 * third, third]
