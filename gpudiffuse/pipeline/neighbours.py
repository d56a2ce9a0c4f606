"""Puts the frames of one series into common units of their noise, and has them averaged over time."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend.arrays import Array, HostArray, numpy_dtype
from ..backend.launcher import Launcher
from ..backend.namespace import cast, clipped, namespace
from ..backend.pyramid import enlarge_like, halve
from ..noise.curves import Curves
from ..noise.survey import pick
from ..series.merging import Series, merge
from ..series.windows import local_mean
from .apply import variance_on
from .pixels import per_channel
from .plan import Plan

# Where a frame's variance is looked up, as shares of its range. Most pixels lie far below the brightest.
_KNOTS = np.linspace(0, 1, 12) ** 3
# The noise is taken to be within these multiples of the energy that denoising removed nearby. That follows
# uneven noise, which the plan's profile does not.
_LEAST_OF_REMOVED = 0.8
_MOST_OF_REMOVED = 6.0
# The sensor may take some texture for noise, and the tests between frames would then be too lenient.
_MOST_OF_REMOVED_IF_SENSED = 1.7
_REMOVED_WINDOW = 2  # a level of the pyramid
# In units of the series's typical noise, these bounds keep ratios and powers finite in float32.
_VARIANCE_RANGE = 1e12
_SIGMA_RANGE = 1e3
_MOST_VALUE = 1e9
_MOST_GUIDE = 1e5


@dataclass(frozen=True)
class Frames:
    """Floats of (frame, channel, *spatial), with any holes filled and impulses removed."""

    noisy: Array
    first_result: Array  # of each frame alone
    valid: Array | None
    plans: list[Plan]  # one for each frame
    origin: tuple[int, ...] | None

    def of_images(self, images: HostArray) -> "Frames":
        noisy, first_result = (pick(array, [images], first_axis=0) for array in (self.noisy, self.first_result))
        valid = None if self.valid is None else pick(self.valid, [images], first_axis=0)
        return Frames(noisy, first_result, valid, [self.plans[image] for image in images], self.origin)


def averaged(frames: Frames, wanted: range, trust: float, launcher: Launcher | None) -> tuple[Array, Array]:
    """Some frames' means over time, and a plane with the share of the noise's variance that is left in them."""
    xp = namespace(frames.noisy)
    own = slice(wanted.start, wanted.stop)
    mean = xp.asarray(frames.noisy[own, ...], copy=True)
    left = xp.ones_like(mean[:, :1, ...])
    has_noise = np.array([plan.sigmas[0] > 0 for plan in frames.plans])
    # Frames help each other if they have noise in the same channels. Usually that is all of them.
    for pattern in np.unique(has_noise[own], axis=0):
        takes_part = (has_noise == pattern).all(axis=1)
        if not pattern.any() or takes_part.sum() < 2:
            continue
        channels = np.flatnonzero(pattern)
        units = np.median([plan.sigmas[0, channels] for plan in np.array(frames.plans)[takes_part]], axis=0)[None]
        series = _in_units(frames, channels, takes_part, units, launcher)
        merged = merge(series, wanted, trust, launcher)
        images = slice(own.start * series.images_per_frame, own.stop * series.images_per_frame)
        change = (merged.mean - series.noisy[images, ...]) * per_channel(merged.mean, units)
        change = _as_frames(change, frames.noisy.shape[2:])
        for index, channel in enumerate(channels.tolist()):
            mean[:, channel, ...] += change[:, index, ...]
        share = xp.mean(merged.variance / series.variance[images, ...], axis=1, keepdims=True)
        left *= _as_frames(enlarge_like(share, mean, launcher), frames.noisy.shape[2:])
    return mean, left


def _as_images(frames: Array) -> Array:
    """From (frame, channel, *spatial) to (image, channel, row, column), with a volume's slices as images."""
    xp = namespace(frames)
    return xp.reshape(xp.moveaxis(frames, 1, -3), (-1, frames.shape[1], *frames.shape[-2:]))


def _as_frames(images: Array, spatial: tuple[int, ...]) -> Array:
    xp = namespace(images)
    return xp.moveaxis(xp.reshape(images, (-1, *spatial[:-2], *images.shape[1:])), -3, 1)


def _in_units(
    frames: Frames, channels: HostArray, takes_part: HostArray, units: HostArray, launcher: Launcher | None
) -> Series:
    """Some channels of the frames, less a typical value and over a typical sigma."""
    xp = namespace(frames.noisy)
    slices = math.prod(frames.noisy.shape[2:-2])
    middles = np.median([plan.middles[0, channels] for plan in np.array(frames.plans)[takes_part]], axis=0)[None]

    def in_units(array: Array) -> Array:
        images = _as_images(pick(array, [channels], first_axis=1))
        images = (images - per_channel(images, middles)) / per_channel(images, units)
        return clipped(images, -_MOST_VALUE, _MOST_VALUE)

    noisy = in_units(frames.noisy)
    first_result = in_units(frames.first_result)
    removed = local_mean(halve((noisy - first_result) ** 2, launcher), _REMOVED_WINDOW, launcher)
    first_result = halve(first_result, launcher)

    curves = _variance_curves(frames.plans, channels, middles[0], units[0])
    variance = curves[np.arange(len(takes_part)).repeat(slices)].apply(first_result, launcher)
    if frames.plans[0].request.variance_map is not None:
        maps = [variance_on(plan, frames.noisy[:1, ...], frames.origin) for plan in frames.plans]
        variance *= halve(_as_images(xp.concat(maps)), launcher)
    is_sensed = np.array([bool(plan.noise.summaries) for plan in frames.plans]).repeat(slices)
    most = per_channel(removed, np.where(is_sensed, _MOST_OF_REMOVED_IF_SENSED, _MOST_OF_REMOVED)[:, None])
    variance = xp.minimum(xp.maximum(variance, _LEAST_OF_REMOVED * removed), most * removed)
    variance = clipped(variance, 1 / _VARIANCE_RANGE, _VARIANCE_RANGE)

    usable = xp.ones_like(variance[:, :1, ...]) * per_channel(variance, takes_part.repeat(slices)[:, None])
    if frames.valid is not None:
        valid = xp.all(_as_images(pick(frames.valid, [channels], first_axis=1)), axis=1, keepdims=True)
        usable *= xp.floor(halve(cast(valid, numpy_dtype(noisy)), launcher))
    sigmas = np.array([plan.sigmas[0, channels] for plan in frames.plans]).repeat(slices, axis=0) / units
    sigmas = per_channel(noisy, sigmas.clip(1 / _SIGMA_RANGE, _SIGMA_RANGE))
    correlations = np.array([plan.noise.correlation for plan in frames.plans]).repeat(slices)
    return Series(
        noisy, clipped(first_result, -_MOST_GUIDE, _MOST_GUIDE), variance, usable, sigmas, correlations, slices
    )


def _variance_curves(plans: list[Plan], channels: HostArray, middles: HostArray, units: HostArray) -> Curves:
    """For each frame, the variance of its noise against brightness, both in the common units."""
    x = np.empty((len(plans), len(channels), len(_KNOTS)))
    y = np.empty_like(x)
    for frame, plan in enumerate(plans):
        low, high = (bound[0, channels, None] for bound in plan.extent.bounds)
        x[frame] = low * (1 - _KNOTS) + high * _KNOTS
        profiles = plan.noise.profiles
        y[frame] = [profiles[channel].variance(knots) for channel, knots in zip(channels, x[frame], strict=True)]
    x = ((x - middles[:, None]) / units[:, None]).clip(-_MOST_VALUE, _MOST_VALUE)
    return Curves(x, (y / units[:, None] ** 2).clip(max=_VARIANCE_RANGE), np.zeros(x.shape[:2]))
