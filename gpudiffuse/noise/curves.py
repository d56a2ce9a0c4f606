"""Piecewise-linear maps between an image's intensities and units of its noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.arrays import Array, DType, Field, HostArray, numpy_dtype
from ..backend.host import in_planes
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import add_up, asarray_like, cast, contiguous, namespace, to_host
from ..backend.statistics import everywhere, interpolated, median, quantiles, weighted_mean
from .profile import Profile
from .sampled import per_plane
from .survey import Survey

# A stabilising curve spends this many segments on the core of the intensities, between these quantiles.
_CORE_SEGMENTS = 20
_CORE_QUANTILES = [0.001, 0.999]
_QUANTILE_STRIDE = 7  # shares no factor with a block's width, so every column is seen
# Where its slope is integrated, as shares of the core. The points crowd where the slope is steepest.
_INTEGRATION_POINTS = np.append(0, np.geomspace(1e-7, 1, 600))
# Anscombe adds 3/8 of a photon. Less keeps the variance more even below one photon a pixel.
_ADDED_PHOTONS = 0.15

# For the bias of the inverse.
_NARROWEST_BLOCK = 4
# A block counts as flat up to this many times the median variance of a block.
_FLAT_IF_WHITE = 3
_FLAT_IF_CORRELATED = 1.6
_MOST_NOISE_SHARE = 1.03  # of a block's variance; sampling can take it a little past 1
_WEIGHT_OF_PRIOR = 0.02  # in blocks

# The distances from a bound, in sigma, at which the mean of clipped noise gets a knot.
_DECLIPPING_STEPS = np.array([0, 0.25, 0.5, 0.8, 1.2, 1.8, 3])


@dataclass(frozen=True)
class Curves:
    """For each image and channel, the line through the points (x, y), held level beyond its ends."""

    x: HostArray  # (batch, channel, knot), increasing
    y: HostArray
    anchor: HostArray  # (batch, channel): an x near most pixels, where rounding errors are kept smallest

    def __getitem__(self, images: HostArray) -> "Curves":
        return Curves(self.x[images], self.y[images], self.anchor[images])

    @classmethod
    def joined(cls, parts: Sequence["Curves"]) -> "Curves":
        """The curves of several batches, one after the other. Shorter ones repeat their last knot."""
        knots = np.arange(max(part.x.shape[-1] for part in parts))
        x = np.concatenate([part.x.take(knots, axis=-1, mode="clip") for part in parts])
        y = np.concatenate([part.y.take(knots, axis=-1, mode="clip") for part in parts])
        return cls(x, y, np.concatenate([part.anchor for part in parts]))

    def tables(self, dtype: DType) -> HostArray:
        """The curves in the form that `Curve` in kernels/filters.h reads."""
        x = self.x.astype(dtype).astype(np.float64)  # the knots as the kernel will see them
        low = x[..., :-1]
        high = x[..., 1:]
        widths = np.diff(x)
        slopes = np.divide(np.diff(self.y), widths, out=np.zeros_like(widths), where=widths > 0)
        anchors = np.clip(self.anchor.astype(dtype)[..., None], low, high)
        base = self.y[..., 0] + (slopes * (anchors - low)).sum(axis=-1)
        head = np.stack([base, self.y[..., 0], self.y[..., -1]], axis=-1)
        segments = np.stack([low, high, anchors, slopes], axis=-1).reshape(*base.shape, -1)
        return np.concatenate([head, segments], axis=-1)

    def apply_with_mixing(self, image: Array, matrices: HostArray, launcher: Launcher, *, mixes_first: bool) -> Array:
        """Map three channels and mix them, in one pass. If it `mixes_first`, the image is overwritten."""
        source = in_planes(image)
        is_own = mixes_first or (isinstance(image, np.ndarray) and not image.flags.c_contiguous)
        out = source if is_own else launcher.empty(image.shape, numpy_dtype(image))
        launcher.launch(
            "CurveAndMix",
            Grid(image.shape, numpy_dtype(image)),
            source=source,
            out=out,
            tables=contiguous(asarray_like(image, self.tables(numpy_dtype(image)))),
            matrices=contiguous(asarray_like(image, matrices)),
            segments=self.x.shape[-1] - 1,
            mixes_first=mixes_first,
        )
        return out

    def apply(self, image: Array, launcher: Launcher | None, overwrite: bool = False) -> Array:
        """Map each channel of each image through its curve. With `overwrite`, the image may be reused."""
        dtype = numpy_dtype(image)
        tables = contiguous(asarray_like(image, self.tables(dtype)))
        segments = self.x.shape[-1] - 1
        if launcher:
            image = contiguous(image)
            out = image if overwrite else launcher.empty(image.shape, dtype)
            launcher.launch("Curve", Grid(image.shape, dtype), source=image, out=out, tables=tables, segments=segments)
            return out
        xp = namespace(image)
        base, floor, ceiling, *columns = table_columns(tables, image)

        def rise(segment: int) -> Array:
            low, high, anchor, slope = columns[4 * segment : 4 * segment + 4]
            return (xp.minimum(xp.maximum(image, low), high) - anchor) * slope

        return xp.minimum(xp.maximum(add_up(map(rise, range(segments))) + base, floor), ceiling)


def table_columns(tables: Array, image: Array) -> list[Array]:
    """Split (batch, channel, column) into columns that broadcast against the image."""
    xp = namespace(image)
    shape = image.shape[:2] + (1,) * (image.ndim - 2)
    return [xp.reshape(column, shape) for column in xp.unstack(tables, axis=-1)]


def stabilising_knots(profile: Profile, channel: Survey) -> tuple[HostArray, HostArray]:
    """Knots (x, z) of the map whose slope is 1 / sigma: Anscombe's for Poisson noise, the logarithm for speckle."""
    low = float(channel.low)
    high = float(channel.high)
    core_start, core_end = _core_range(channel)
    added_variance = 0.0
    if profile.kind == "poisson":
        added_variance = _ADDED_PHOTONS * profile.slope**2

    def integral(x: HostArray) -> HostArray:
        sigmas = np.sqrt(profile.variance((x[1:] + x[:-1]) / 2) + added_variance)
        return np.append(0, np.cumsum(np.diff(x) / sigmas))

    # In the core the knots are evenly spaced in z. Two more cover the bright outliers beyond it.
    fine = core_start + (core_end - core_start) * _INTEGRATION_POINTS
    heights = integral(fine)
    core = np.interp(np.linspace(0, heights[-1], _CORE_SEGMENTS + 1), heights, fine)
    beyond = core_start + np.geomspace(core_end - core_start, high - core_start, 4)[1:-1]
    x = np.maximum.accumulate(np.clip([low, *core, *beyond, high], low, high))
    return x, integral(x)


def _core_range(channel: Survey) -> tuple[float, float]:
    start, end = _core_quantiles(channel)
    if start < end:
        return start, end
    return float(channel.low), float(channel.high)


@per_plane
def _core_quantiles(survey: Survey) -> Array:
    def thinned(blocks: Array) -> Array:
        return namespace(blocks).reshape(blocks, (*survey.shape, -1))[..., ::_QUANTILE_STRIDE]

    values = thinned(survey.values)
    return quantiles(values, everywhere(values) if survey.known is None else thinned(survey.known), _CORE_QUANTILES)


def stabilising_bias(profile: Profile, x: HostArray, z: HostArray, channel: Survey, white: bool) -> HostArray:
    """At each knot of the map f, f(E[pixel]) - E[f(pixel)], which an unbiased inverse must add back.

    It is measured in the image's flat blocks, so it holds for any distribution, low counts included.
    Where there are few, the second-order value stands in.
    """
    reach = np.minimum(np.sqrt(profile.variance(x)), np.minimum(x - x[0], x[-1] - x))
    prior = z - (np.interp(x + reach, x, z) + np.interp(x - reach, x, z)) / 2
    whole = channel.without_holes()
    if not whole.block_count or min(whole.block_shape) < _NARROWEST_BLOCK:
        return prior

    xp = namespace(whole.values)
    mapped = interpolated(whole.values, x, z)
    mapped_means = interpolated(xp.mean(cast(whole.values, np.float64), axis=(1, 2)), x, z)
    spread = xp.var(mapped, axis=(1, 2))
    # (knot, block): how flat a block is, and how near the knot's brightness.
    segment_height = float(z[_CORE_SEGMENTS + 1] - z[1]) / _CORE_SEGMENTS or 1.0
    distances = (mapped_means - asarray_like(mapped, z[:, None])) / segment_height
    weights = _flatness(spread, white) / (1 + xp.square(xp.square(distances)))
    noise: Field = 1.0
    if white:
        noise = xp.mean(xp.diff(xp.diff(mapped, axis=1), axis=2) ** 2, axis=(1, 2)) / 4
    means = [weighted_mean(each, weights) for each in (mapped_means - xp.mean(mapped, axis=(1, 2)), noise, spread)]
    gap, mean_noise, mean_spread, total = to_host(xp.stack([*means, xp.sum(weights, axis=1)]))

    # Structure in a block adds to the gap as it does to the variance, so keep the noise's share.
    measured = gap * np.minimum(mean_noise / np.maximum(mean_spread, 1e-30), _MOST_NOISE_SHARE)
    confidence = total / (total + _WEIGHT_OF_PRIOR)
    return confidence * measured + (1 - confidence) * prior


def _flatness(variances: Array, white: bool) -> Array:
    """Near 1 for blocks whose variance noise alone explains, and falling fast above that. It is 0 for blank ones."""
    varies = variances > 0
    with np.errstate(invalid="ignore"):  # all may be blank
        limit = (_FLAT_IF_WHITE if white else _FLAT_IF_CORRELATED) * median(variances, varies)
    return namespace(variances).where(varies, 1 / (1 + (variances / limit) ** 8), 0.0)


def declipping_knots(sigma: float, low: float, high: float) -> tuple[HostArray, HostArray]:
    """True intensities, and their means after Gaussian noise is added and clipped to [low, high]."""
    steps = np.minimum(sigma * _DECLIPPING_STEPS, (high - low) / 2)
    truth = np.concatenate([low + steps, high - steps[::-1]])

    def overhang(distance: HostArray) -> HostArray:
        """The mean amount by which the noise reaches past a bound at this distance."""
        t = distance / sigma
        density = np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
        return sigma * (density - t * np.vectorize(math.erfc)(t / math.sqrt(2)) / 2)

    return truth, truth + overhang(truth - low) - overhang(high - truth)
