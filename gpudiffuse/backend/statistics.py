"""Statistics that NumPy has and the array API lacks. None of them waits for a GPU.

Those that take `counted` work along the last axis, and leave out the values at which it is False.
"""

import numpy as np

from .arrays import Array, Field, HostArray
from .namespace import asarray_like, cast, clipped, namespace


def count(mask: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """How many values are True, as floats."""
    return cast(namespace(mask).count_nonzero(mask, axis=axis), np.float64)


def weighted_mean(values: Field, weights: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """A weighted mean that is 0 where all weights are."""
    xp = namespace(weights)
    weights = cast(weights, np.float64)
    return xp.sum(values * weights, axis=axis) / clipped(xp.sum(weights, axis=axis), low=1e-300)


def at_places(values: Array, places: Array) -> Array:
    """The values at some places along the last axis, which are rounded down."""
    xp = namespace(values)
    # One flat `take` is several times faster than `take_along_axis`.
    starts = xp.reshape(xp.arange(0, values.size, values.shape[-1], device=values.device), (*values.shape[:-1], 1))
    flat_places = starts + cast(places, np.int64)
    return xp.reshape(xp.take(xp.reshape(values, (-1,)), xp.reshape(flat_places, (-1,))), flat_places.shape)


def _in_order(values: Array, counted: Array) -> tuple[Array, Array]:
    """The counted values in rising order, followed by infinity; and their number, with a last axis of 1."""
    xp = namespace(values)
    ordered = xp.sort(xp.where(counted, values, np.inf), axis=-1, stable=False)
    return ordered, count(xp.broadcast_to(counted, values.shape))[..., None]


def ranked(values: Array, counted: Array, share: float) -> Array:
    """The value that this share of the values lies below, with a last axis of 1. It is infinite if none counts."""
    ordered, number = _in_order(values, counted)
    return at_places(ordered, number * share)


def quantiles(values: Array, counted: Array, shares: list[float]) -> Array:
    """Like `np.quantile`, with the shares along the last axis. They are NaN if no value counts."""
    xp = namespace(values)
    ordered, number = _in_order(values, counted)
    places = clipped(number - 1, low=0.0) * asarray_like(number, shares)
    below, above = (cast(at_places(ordered, whole), np.float64) for whole in (places, xp.ceil(places)))
    return below + (above - below) * (places - xp.floor(places))


def median(values: Array, counted: Array) -> Array:
    """Like `np.median`. It is NaN if no value counts."""
    return quantiles(values, counted, [0.5])[..., 0]


def everywhere(like: Array) -> Array:
    """True for each value of an array."""
    xp = namespace(like)
    return xp.ones(like.shape, dtype=xp.bool, device=like.device)


def interpolated(values: Array, x: HostArray, y: HostArray) -> Array:
    """Like `np.interp`."""
    xp = namespace(values)
    if xp is np:
        return np.interp(np.asarray(values), x, y)
    flat = clipped(cast(xp.reshape(values, (-1,)), np.float64), float(x[0]), float(x[-1]))
    widths = np.diff(x, append=x[-1])
    slopes = np.divide(np.diff(y, append=y[-1]), widths, out=np.zeros_like(widths), where=widths > 0)
    starts, heights, rises = xp.unstack(asarray_like(flat, np.array([x, y, slopes])))
    segments = xp.searchsorted(starts, flat, side="right") - 1
    mapped = xp.take(heights, segments) + xp.take(rises, segments) * (flat - xp.take(starts, segments))
    return xp.reshape(mapped, values.shape)
