"""The level of noise that is taken to be white, and the same at every brightness."""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import HostArray
from ..backend.namespace import namespace, to_host
from ..backend.statistics import count, weighted_mean
from .patterns import sigma_between_edges
from .spectra import MEDIAN_DEVIATION, Spectra, usable_count, white_sigma, whole_count
from .survey import Survey

# If a smaller share of the blocks shows noise, those are odd blocks in a drawing.
_LEAST_NOISY_SHARE = 0.004
# Differences stand in for blocks if there are fewer whole blocks than this, or than one in so many
# of those that have valid pixels, or if a few whole blocks all look noiseless.
_FEWEST_BLOCKS = 4
_MOST_BLOCKS_PER_WHOLE = 10
_FEWEST_NOISELESS_BLOCKS = 16

# Orders of difference down the columns and along the rows, from the smallest stencil to the best.
_STENCILS = ((0, 1), (0, 2), (1, 1), (2, 2))
_NOISE_GAIN_BY_ORDER = np.sqrt([1, 2, 6])
# A larger stencil is taken if it fits in this many places, or in one of so many of those of the last.
_ENOUGH_DIFFERENCES = 256
_MOST_LOSS_OF_PLACES = 5
# The median alone is coarse on integers, so the spread is measured too, without outliers.
_CUT = 2.5  # standard deviations
_SPREAD_KEPT_BY_CUT = 0.955  # of a Gaussian
# With a smaller share of differences that are not zero, the image is a drawing without noise.
_LEAST_NONZERO_SHARE = 0.25


class Levels(NamedTuple):
    sigmas: HostArray  # the survey's leading axes, such as (batch, channel)
    crowded: bool  # whether the blocks hold too many edges to tell any more about the noise


def white_levels(survey: Survey, spectra: Spectra | None) -> Levels:
    """Measure the noise in the flattest blocks, or in differences where there are too few blocks."""
    if spectra is None:
        return Levels(_difference_sigma(survey), crowded=False)
    whole = whole_count(spectra)
    usable = usable_count(spectra)
    sigmas = np.where(usable >= _LEAST_NOISY_SHARE * whole, white_sigma(spectra), 0)
    touched = whole
    if survey.known is not None:
        touched = to_host(count(namespace(survey.known).any(survey.known, axis=(-2, -1))))
    too_few = whole < np.maximum(_FEWEST_BLOCKS, touched / _MOST_BLOCKS_PER_WHOLE)
    too_few |= (usable == 0) & (whole < _FEWEST_NOISELESS_BLOCKS)
    if too_few.any():
        sigmas[too_few] = _difference_sigma(survey[too_few])
    between_edges = sigma_between_edges(survey, spectra, sigmas)
    return Levels(np.fmin(sigmas, between_edges), crowded=bool(np.isfinite(between_edges).any()))


def with_nan_in_holes(survey: Survey) -> HostArray:
    """The blocks, in float64 and on the host."""
    values, valid = survey.on_host()
    if valid is None:
        return values.astype(np.float64)
    return np.where(valid, values.astype(np.float64), np.nan)


def _differences(survey: Survey) -> HostArray:
    """(..., value): differences scaled to the noise's variance; NaN where they touch a hole.

    They come from the largest stencil that fits between the holes often enough.
    """
    values = with_nan_in_holes(survey)
    *leading, blocks, rows, columns = values.shape
    best = np.full((*leading, blocks * rows * columns), np.nan)
    for down, across in _STENCILS:
        if rows <= down or columns <= across:
            continue
        gain = _NOISE_GAIN_BY_ORDER[[down, across]].prod()
        found = np.diff(np.diff(values, across, axis=-1), down, axis=-2) / gain
        padding = [(0, 0)] * (values.ndim - 2) + [(0, down), (0, across)]
        found = np.pad(found, padding, constant_values=np.nan).reshape(best.shape)
        needed = np.minimum(_ENOUGH_DIFFERENCES, np.isfinite(best).sum(axis=-1) / _MOST_LOSS_OF_PLACES)
        enough = np.isfinite(found).sum(axis=-1) >= needed
        best = np.where(enough[..., None], found, best)
    return best


def _difference_sigma(survey: Survey) -> HostArray:
    """A robust noise level from differences. Zeros come from constant regions, and are left out."""
    sizes = np.abs(_differences(survey))
    counted = sizes > 0
    ordered = np.sort(np.where(counted, sizes, np.inf), axis=-1)
    median = np.take_along_axis(ordered, counted.sum(axis=-1, keepdims=True) // 2, axis=-1)
    kept = counted & (sizes <= _CUT * median / MEDIAN_DEVIATION)
    relative = np.divide(sizes, median, out=np.zeros_like(sizes), where=kept)
    spread = np.sqrt(to_host(weighted_mean(relative**2, kept))) / _SPREAD_KEPT_BY_CUT
    noisy = counted.sum(axis=-1) > _LEAST_NONZERO_SHARE * np.isfinite(sizes).sum(axis=-1)
    return np.where(noisy, median[..., 0], 0) * spread
