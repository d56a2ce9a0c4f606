"""The two Gaussian blurs of a structure tensor, on either engine. Widths are in units of the spacing."""

import functools
import math

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.launcher import Grid
from ..backend.namespace import add_up, asarray_like, section
from .domain import Domain
from .state import CompiledState

_TRUNCATION = 3  # standard deviations
# A pass of (side, 1 - 2 side, side) has a variance of 2 side. With more, it would flip the finest pattern.
_MOST_SIDE = 0.25


def _passes(domain: Domain, width: float) -> list[tuple[int, float]]:
    """The axis and the side weight of each of the passes that add up to this width."""
    passes = []
    for axis in domain.axes:
        total = 0.5 * (width / domain.spacing[axis]) ** 2
        count = math.ceil(total / _MOST_SIDE)
        passes += [(axis, total / count) for _ in range(count)]
    return passes


def blurred_within_walls(domain: Domain, image: Array, width: float) -> Array:
    """A narrow blur that reads no hole."""
    for axis, side in _passes(domain, width):
        image = image + side * domain.second_difference(image, axis)
    return image


def launch_blur_within_walls(state: CompiledState, image: Array, width: float) -> Array:
    for count, (axis, side) in enumerate(_passes(state.domain, width)):
        out = state.image_buffer(("presmoothed", count % 2))
        state.launch("SmoothAxis", source=image, out=out, side=side, axis=3 + axis)
        image = out
    return image


@functools.cache
def _taps(width: float) -> HostArray:
    """A Gaussian of this many pixels, from its centre outwards."""
    taps = np.exp(-0.5 * (np.arange(math.ceil(_TRUNCATION * width) + 1) / width) ** 2)
    return taps / (2 * taps.sum() - 1)


def blurred(domain: Domain, field: Array, width: float) -> Array:
    """A blur of any width, with mirrored borders. It reaches through holes."""
    xp = domain.xp
    for axis in domain.axes if width else ():
        taps = _taps(width / domain.spacing[axis])
        length = field.shape[axis]
        places = np.pad(np.arange(length), len(taps) - 1, mode="symmetric")
        padded = xp.take(field, xp.asarray(places, device=field.device), axis=field.ndim + axis)
        weights = enumerate([*taps[:0:-1].tolist(), *taps.tolist()])
        field = add_up(weight * section(padded, axis, start, start + length) for start, weight in weights)
    return field


def launch_blur(state: CompiledState, planes: Array, width: float) -> Array:
    """Do what `blurred` does to each plane. The result is in `planes` or in a buffer, and both are overwritten."""
    if not width:
        return planes
    xp = state.xp
    spare = state.buffer("blurred", planes.shape[1])
    shape = (planes.shape[0] * planes.shape[1], 1, *planes.shape[2:])
    grid = Grid(shape, state.grid.dtype)
    for axis in state.domain.axes:
        pixels = width / state.domain.spacing[axis]
        taps = state.once(("taps", pixels), functools.partial(asarray_like, planes, _taps(pixels)))
        source = xp.reshape(planes, shape)
        out = xp.reshape(spare, shape)
        state.launcher.launch(
            "FilterAxis", grid, source=source, out=out, taps=taps, radius=taps.shape[0] - 1, axis=3 + axis
        )
        planes, spare = spare, planes
    return planes
