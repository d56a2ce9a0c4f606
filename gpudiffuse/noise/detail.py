"""Measures how much detail an image has beside its noise. The papers' methods' defaults depend on it."""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import HostArray
from .channels import decorrelating_basis
from .spectra import EVEN_HALVES, Spectra, weighted_mean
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

    scale = 1 / sigmas
    variances = (spectra.energy(0) @ EVEN_HALVES) * (spectra.unit * scale)[..., None] ** 2
    outliers = _outliers(variances, spectra.usable)
    details[:, 2] = outliers.any(axis=(1, 2)) | _has_unsampled_outliers(survey, variances, sigmas)
    usable = spectra.usable & ~outliers
    measured = usable.any(axis=(1, 2))
    details[measured, 0] = weighted_mean(np.sqrt(variances), usable, axis=(1, 2))[measured] - 1
    if sigmas.shape[1] > 1:
        counted = np.asarray(usable.any(axis=1) & spectra.whole.all(axis=1))
        measured = counted.any(axis=1)
        spread = weighted_mean(_chroma_spread(survey, variances, scale), counted)
        details[measured, 1] = _CHROMA_FACTOR * (spread[measured] - 1)
    boundaries = np.sqrt(DETAIL_STEPS[1:] * DETAIL_STEPS[:-1])
    details[:, :2] = DETAIL_STEPS[np.searchsorted(boundaries, details[:, :2])]
    return details


def _outliers(variances: HostArray, usable: HostArray) -> HostArray:
    """The blocks around stars and lamps, which would otherwise make a whole image count as detailed."""
    loudest = variances.max(axis=(1, 2), where=usable, initial=0, keepdims=True)
    if loudest.max() < _OUTLIER_RATIO**2:
        return np.zeros_like(usable)
    usual = np.maximum(np.quantile(variances * usable, _USUAL_SHARE, axis=(1, 2), keepdims=True), 1)
    return (loudest > _OUTLIER_RATIO**2 * usual) & (variances > _SURROUNDINGS_RATIO**2 * usual)


def _has_unsampled_outliers(survey: Survey, variances: HostArray, sigmas: HostArray) -> HostArray:
    """For each image, whether its highest value lies far above all its blocks, as a star that they missed does."""
    excess = (survey.high - survey.blocks.max(axis=(2, 3, 4))) / sigmas
    is_far = excess.max(axis=1) > _OUTLIER_HEIGHT
    if not is_far.any():
        return is_far
    usual = np.sqrt(np.quantile(variances, _USUAL_SHARE, axis=(1, 2)))
    return is_far & (excess.max(axis=1) > _OUTLIER_HEIGHT * usual)


def _chroma_spread(survey: Survey, variances: HostArray, scale: HostArray) -> HostArray:
    """(image, block): the standard deviation of the components after the first, in units of the noise."""
    blocks = (survey.blocks - survey.blocks[..., :1, :1]) * scale[..., None, None, None]
    first = np.einsum("bc,bc...->b...", decorrelating_basis(blocks, survey.valid)[:, 0], blocks)
    others = variances.sum(axis=1) - first.var(axis=(-2, -1), ddof=1)
    return np.sqrt(others.clip(0) / (scale.shape[1] - 1))
