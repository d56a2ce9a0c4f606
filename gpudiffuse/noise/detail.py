"""Measures how much detail an image has beside its noise. The papers' methods' defaults depend on it."""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import asarray_like, clipped, namespace, to_host
from ..backend.statistics import count, everywhere, quantiles, weighted_mean
from .channels import component_of, decorrelating_basis
from .spectra import Spectra
from .survey import Survey

TYPICAL_DETAIL = 0.25  # of photographs at sigma = 25 / 255
# A measurement is rounded to one of these coarse steps, so that the images of a batch can share a run.
DETAIL_STEPS = 2 ** (np.arange(-8, 11) / 2)
# Photographs have this many times less detail in their colour differences.
_CHROMA_FACTOR = 4
# If one block's spread is this many times what this share of the blocks stay under, the image has
# outliers. Then every block above the last ratio is left out with them.
_OUTLIER_RATIO = 100
_OUTLIER_HEIGHT = 5 * _OUTLIER_RATIO  # a star is about five times as high as its block's spread
_USUAL_SHARE = 0.9
_SURROUNDINGS_RATIO = 2


class Detail(NamedTuple):
    """By how much a typical 8 x 8 block's standard deviation exceeds the noise's, in units of the noise."""

    overall: float = TYPICAL_DETAIL
    chroma: float = TYPICAL_DETAIL  # that of the colour differences, scaled to be as large
    has_outliers: bool = False  # whether stars or lamps stand far above everything else


def typical_details(images: int) -> HostArray:
    """(image, field of `Detail`), as they are if nothing is measured."""
    return np.tile(np.array(Detail(), float), (images, 1))


def measure_detail(survey: Survey, spectra: Spectra | None, sigmas: HostArray) -> HostArray:
    """(image, field of `Detail`). The first two are among DETAIL_STEPS."""
    details = typical_details(len(sigmas))
    if spectra is None:
        return details
    noisy = sigmas > 0
    if not noisy.all():  # channels without noise are passed through, so they must not count
        for channels in np.unique(noisy[noisy.any(axis=1)], axis=0):
            images = (noisy == channels).all(axis=1)
            part = np.ix_(images, channels)
            details[images] = measure_detail(survey[part], spectra[part], sigmas[part])
        return details

    xp = namespace(spectra.usable)
    variances = spectra.mean_energy(0) * asarray_like(spectra.means, (spectra.unit / sigmas)[..., None] ** 2)
    outliers = _outliers(variances, spectra.usable)
    usable = spectra.usable & ~outliers
    measured = to_host(xp.stack([count(outliers, axis=(1, 2)), weighted_mean(xp.sqrt(variances), usable, axis=(1, 2))]))
    outlier_count, spread = measured
    details[:, 2] = (outlier_count > 0) | _has_unsampled_outliers(survey, variances, sigmas)
    details[spread > 0, 0] = spread[spread > 0] - 1
    if sigmas.shape[1] > 1:
        counted = xp.any(usable, axis=1) & xp.all(spectra.whole, axis=1)
        is_measured = to_host(xp.any(counted, axis=1))
        spread = to_host(weighted_mean(_chroma_spread(survey, variances, sigmas), counted))
        details[is_measured, 1] = _CHROMA_FACTOR * (spread[is_measured] - 1)
    boundaries = np.sqrt(DETAIL_STEPS[1:] * DETAIL_STEPS[:-1])
    details[:, :2] = DETAIL_STEPS[np.searchsorted(boundaries, details[:, :2])]
    return details


def _usual(variances: Array) -> Array:
    """(image,): the variance that most blocks stay under."""
    flat = namespace(variances).reshape(variances, (variances.shape[0], -1))
    return quantiles(flat, everywhere(flat), [_USUAL_SHARE])[:, 0]


def _outliers(variances: Array, usable: Array) -> Array:
    """The blocks around stars and lamps, which would otherwise make a whole image count as detailed."""
    xp = namespace(variances)
    counted = xp.where(usable, variances, 0.0)
    loudest = xp.max(counted, axis=(1, 2), keepdims=True)
    if to_host(loudest).max() < _OUTLIER_RATIO**2:
        return xp.zeros_like(usable)
    usual = clipped(_usual(counted), low=1.0)[:, None, None]
    return (loudest > _OUTLIER_RATIO**2 * usual) & (variances > _SURROUNDINGS_RATIO**2 * usual)


def _has_unsampled_outliers(survey: Survey, variances: Array, sigmas: HostArray) -> HostArray:
    """For each image, whether its highest value lies far above all its blocks, as a star that they missed does."""
    # The lowest value is a bound on what the blocks reach, which saves most images a pass over them.
    if ((survey.high - np.minimum(survey.low, 0)) / sigmas <= _OUTLIER_HEIGHT).all():
        return np.zeros(len(sigmas), bool)
    highest = to_host(namespace(variances).max(survey.values, axis=(2, 3, 4)))
    excess = ((survey.high - highest) / sigmas).max(axis=1)
    is_far = excess > _OUTLIER_HEIGHT
    if not is_far.any():
        return is_far
    return is_far & (excess > _OUTLIER_HEIGHT * np.sqrt(to_host(_usual(variances))))


def _chroma_spread(survey: Survey, variances: Array, sigmas: HostArray) -> Array:
    """(image, block): the standard deviation of the components after the first, in units of the noise."""
    xp = namespace(variances)
    first = component_of(survey.centred(), decorrelating_basis(survey, sigmas)[:, 0] * survey.unit / sigmas)
    with np.errstate(all="ignore"):  # blocks with holes may overflow, and are not used
        others = xp.sum(variances, axis=1) - xp.var(first, axis=(-2, -1), correction=1)
    return xp.sqrt(xp.where(others > 0, others, 0.0) / (sigmas.shape[1] - 1))
