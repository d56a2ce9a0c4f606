"""Piecewise-linear maps between an image's intensities and units of its noise."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend.launcher import Grid, Launcher
from ..backend.namespace import Array, beside, contiguous, namespace, numpy_dtype
from .profile import Profile
from .spectra import weighted_mean
from .survey import Survey

_CORE_SEGMENTS = 20


@dataclass(frozen=True)
class Curves:
    """For each image and channel, the line through the points (x, y), held level beyond its ends."""

    x: Array  # (batch, channel, knot), increasing
    y: Array
    anchor: Array  # (batch, channel): an x near most pixels, where rounding errors are kept smallest

    def __getitem__(self, images: Array) -> "Curves":
        return Curves(self.x[images], self.y[images], self.anchor[images])

    def tables(self, dtype: np.dtype[np.generic]) -> Array:
        """As `Curve` in kernels/filters.h reads them."""
        x = self.x.astype(dtype).astype(np.float64)
        low, high, widths = x[..., :-1], x[..., 1:], np.diff(x)
        slopes = np.divide(np.diff(self.y), widths, out=np.zeros_like(widths), where=widths > 0)
        anchors = np.clip(self.anchor.astype(dtype)[..., None], low, high)
        base = self.y[..., 0] + (slopes * (anchors - low)).sum(axis=-1)
        head = np.stack([base, self.y[..., 0], self.y[..., -1]], axis=-1)
        segments = np.stack([low, high, anchors, slopes], axis=-1).reshape(*base.shape, -1)
        return np.concatenate([head, segments], axis=-1)

    def apply(self, image: Array, launcher: Launcher | None, overwrite: bool = False) -> Array:
        xp, dtype = namespace(image), numpy_dtype(image)
        tables, segments = contiguous(beside(image, self.tables(dtype))), self.x.shape[-1] - 1
        if launcher:
            image = contiguous(image)
            out = image if overwrite else launcher.empty(image.shape, dtype)
            launcher.launch("Curve", Grid(image.shape, dtype), source=image, out=out, tables=tables, segments=segments)
            return out
        shape = (*image.shape[:2], *(1,) * (image.ndim - 2))
        base, floor, ceiling, *rest = (xp.reshape(column, shape) for column in xp.unstack(tables, axis=-1))
        total = sum(
            (xp.minimum(xp.maximum(image, low), high) - anchor) * slope
            for low, high, anchor, slope in (rest[4 * k : 4 * k + 4] for k in range(segments))
        )
        return xp.minimum(xp.maximum(total + base, floor), ceiling)


def stabilising_knots(profile: Profile, channel: Survey) -> tuple[Array, Array]:
    """Knots of the map whose slope is 1 / sigma: Anscombe's for Poisson noise, the logarithm for speckle."""
    values = channel.blocks.ravel() if channel.valid is None else channel.blocks[channel.valid]
    low, high = float(channel.low), float(channel.high)
    first, last = np.quantile(values[::7].astype(float), [0.001, 0.999]) if values.size else (low, high)
    if first == last:
        first, last = low, high
    # Anscombe adds 3/8 of a photon. Less keeps the variance more even below one photon a pixel.
    anscombe = 0.15 * profile.slope**2 if profile.power == 1 else 0.0

    def integral(x: Array) -> Array:
        return np.append(0, np.cumsum(np.diff(x) / np.sqrt(profile.variance((x[1:] + x[:-1]) / 2) + anscombe)))

    fine = first + (last - first) * np.append(0, np.geomspace(1e-7, 1, 600))
    heights = integral(fine)
    core = np.interp(np.linspace(0, heights[-1], _CORE_SEGMENTS + 1), heights, fine)
    beyond = first + np.geomspace(last - first, high - first, 4)[1:-1]
    x = np.maximum.accumulate(np.clip([low, *core, *beyond, high], low, high))
    return x, integral(x)


def stabilising_bias(profile: Profile, x: Array, z: Array, channel: Survey, white: bool) -> Array:
    """At each knot, f(E[pixel]) - E[f(pixel)], which an unbiased inverse must add back.

    It is measured in the image's flat blocks, so it holds for any distribution, low counts included.
    Where there are few, the second-order value stands in.
    """
    sigma = np.sqrt(profile.variance(x))
    reach = np.minimum(sigma, np.minimum(x - x[0], x[-1] - x))
    prior = z - (np.interp(x + reach, x, z) + np.interp(x - reach, x, z)) / 2
    blocks = channel.blocks if channel.valid is None else channel.blocks[channel.valid.all(axis=(1, 2))]
    if not len(blocks) or min(blocks.shape[1:]) < 4:
        return prior
    mapped, means = np.interp(blocks, x, z), blocks.mean(axis=(1, 2), dtype=np.float64)
    places = np.interp(means, x, z)
    spread = mapped.var(axis=(1, 2))
    flat = 1 / (1 + (spread / ((3 if white else 1.6) * np.median(spread[spread > 0]) if spread.any() else 1)) ** 8)
    width = (z[_CORE_SEGMENTS + 1] - z[1]) / _CORE_SEGMENTS or 1.0
    near = flat * (spread > 0) / (1 + ((places - z[:, None]) / width) ** 4)
    measured = weighted_mean(places - mapped.mean(axis=(1, 2)), near)
    # Structure in a block adds to the gap as it does to the variance, so keep the noise's share.
    noise = (np.diff(np.diff(mapped, axis=1), axis=2) ** 2).mean(axis=(1, 2)) / 4 if white else 1.0
    measured *= np.minimum(weighted_mean(noise, near) / np.maximum(weighted_mean(spread, near), 1e-30), 1.03)
    confidence = near.sum(axis=1) / (near.sum(axis=1) + 0.02)
    return confidence * measured + (1 - confidence) * prior


def declipping_knots(sigma: float, low: float, high: float) -> tuple[Array, Array]:
    """True intensities, and their means after Gaussian noise is added and clipped to [low, high]."""
    steps = np.minimum(sigma * np.array([0, 0.25, 0.5, 0.8, 1.2, 1.8, 3]), (high - low) / 2)
    truth = np.concatenate([low + steps, high - steps[::-1]])

    def overhang(distance: Array) -> Array:
        t = distance / sigma
        return sigma * (
            np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi) - t * np.vectorize(math.erfc)(t / math.sqrt(2)) / 2
        )

    return truth, truth + overhang(truth - low) - overhang(high - truth)
