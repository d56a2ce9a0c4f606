"""Averages each frame of a series with its neighbours, wherever they show the same thing.

A round is one step of diffusion along the paths of motion, whose diffusivity stops at any difference that
noise cannot explain. The first round joins five frames, and the second joins five of those groups. No frame
is counted twice, so the variance that is left is known at every place.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..backend import progress
from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from ..backend.namespace import clipped, namespace
from ..backend.pyramid import enlarge_like
from .brightness import match_brightness, with_own_brightness
from .comparing import compare
from .motion import find_flow
from .warping import coverage, warp

_LAGS_BY_ROUND = ((1, 2), (5, 10))
# How many frames before and after a frame its result depends on.
REACH = sum(map(max, _LAGS_BY_ROUND))
# In pixels. Motion and brightness are fitted over wider windows, whose rims move a pixel by under 0.05 sigma.
HALO = 192
ALIGNMENT = 32
_MOST_WEIGHT = 4.0  # of a neighbour with less noise than the frame
_BLOCK_VALUES = 1 << 19  # so many are worked on at a time, which keeps them in the cache


@dataclass(frozen=True)
class Series:
    """Frames of (image, channel, row, column). A frame that is a volume is several images, one for each slice."""

    noisy: Array
    # The next three have half the resolution.
    guide: Array  # denoised, to find the motion in
    variance: Array  # of a pixel's noise
    usable: Array  # a plane that is 0 in holes, and 1 elsewhere
    sigmas: Array  # (image, channel, 1, 1): the typical noise
    correlations: HostArray  # (image,): of the noise of neighbouring pixels
    images_per_frame: int


class Merged(NamedTuple):
    """Some frames' means over time, and at half the resolution the variance of their noise."""

    mean: Array
    variance: Array


def merge(series: Series, frames: range, trust: float, launcher: Launcher | None) -> Merged:
    """Merge some of the frames. `trust`, from 0 to 1, scales the weight of every neighbour."""
    xp = namespace(series.noisy)
    count = series.noisy.shape[0]
    per_block = max(1, _BLOCK_VALUES // math.prod(series.noisy.shape[1:]))
    before = Merged(series.noisy, series.variance)
    still_to_reach = REACH
    for lags in progress.parts(_LAGS_BY_ROUND):
        still_to_reach -= max(lags)
        first = max(0, (frames.start - still_to_reach) * series.images_per_frame)
        last = min(count, (frames.stop + still_to_reach) * series.images_per_frame)
        after = Merged(xp.empty_like(before.mean), xp.empty_like(before.variance))
        for start in progress.parts(range(first, last, per_block)):
            block = slice(start, min(start + per_block, last))
            after.mean[block, ...], after.variance[block, ...] = _round(series, before, block, lags, trust, launcher)
        before = after
    own = (slice(first, last), ...)
    variances = (before.variance[own], series.variance[own])
    return Merged(with_own_brightness(before.mean[own], series.noisy[own], variances, launcher), variances[0])


def _round(
    series: Series, state: Merged, block: slice, lags: tuple[int, ...], trust: float, launcher: Launcher | None
) -> Merged:
    """The weighted mean of a block of images and their neighbours at these lags, before and after."""
    xp = namespace(state.mean)
    own_variance = state.variance[block, ...]
    flux = xp.zeros_like(state.mean[block, ...])
    weighted_variances = xp.asarray(own_variance, copy=True)
    weights = xp.zeros_like(own_variance[:, :1, ...])
    shared = xp.zeros_like(weights)
    for lag in (*lags, *(-lag for lag in lags)):
        step = lag * series.images_per_frame
        own = slice(max(block.start, -step), min(block.stop, state.mean.shape[0] - step))
        if own.start >= own.stop:
            continue
        neighbour = _aligned(series, state, own, slice(own.start + step, own.stop + step), launcher)
        weight = trust * neighbour.weight
        part = slice(own.start - block.start, own.stop - block.start)
        flux[part, ...] += enlarge_like(weight, flux, launcher) * neighbour.difference
        weighted_variances[part, ...] += weight * weight * neighbour.variance
        weights[part, ...] += weight
        shared[part, ...] += weight * neighbour.shared

    total = 1 + weights
    variance = weighted_variances / (total * total)
    # Noise that the neighbours have too does not average out.
    variance += shared / clipped(weights, low=1e-9) * (own_variance - variance)
    return Merged(state.mean[block, ...] + flux / enlarge_like(total, flux, launcher), variance)


class _Neighbour(NamedTuple):
    difference: Array  # from the frame
    variance: Array
    weight: Array  # against the frame's own 1
    shared: Array


def _aligned(series: Series, state: Merged, own: slice, other: slice, launcher: Launcher | None) -> _Neighbour:
    """Some images, moved onto their neighbours and weighed."""
    xp = namespace(state.mean)
    # Both go into the frame's own units, which do not depend on where the series was cut.
    scales = 1 / (series.sigmas[own, ...] * math.sqrt(series.guide.shape[1]))
    frame, neighbour = (xp.sum(series.guide[part, ...] * scales, axis=1, keepdims=True) for part in (own, other))
    flow = find_flow(frame, neighbour, launcher)
    moved = warp(state.mean[other, ...], enlarge_like(2 * flow, state.mean, launcher), launcher)
    # The logarithm keeps an interpolated variance positive.
    planes = warp(xp.concat([series.usable[other, ...], xp.log(state.variance[other, ...])], axis=1), flow, launcher)
    usable = series.usable[own, ...] * coverage(flow) * clipped(2 * planes[:, :1, ...] - 1, 0, 1)
    own_variance = state.variance[own, ...]
    variances = (own_variance, xp.exp(planes[:, 1:, ...]))
    difference, variance = match_brightness(state.mean[own, ...], moved, variances, usable, launcher)
    verdict = compare(difference, own_variance + variance, series.correlations[own], usable, launcher)
    ratio = clipped(xp.mean(own_variance / variance, axis=1, keepdims=True), high=_MOST_WEIGHT)
    return _Neighbour(difference, variance, verdict.agreement * ratio, verdict.shared)
