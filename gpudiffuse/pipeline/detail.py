"""Measures the `Detail` that the named methods' defaults depend on."""

import numpy as np

from ..backend.namespace import Array
from ..noise.channels import decorrelating_basis
from ..noise.spectra import BANDS, Spectra, weighted_mean
from ..noise.survey import Survey
from ..recipes.defaults import TYPICAL_DETAIL

LEVELS = 2 ** (np.arange(-8, 11) / 2)  # in coarse steps, so that the images of a batch can share a run


def measure(survey: Survey, spectra: Spectra | None, sigmas: Array) -> Array:
    """(image, 2): the fields of `Detail`, each one of LEVELS."""
    details = np.full((len(sigmas), 2), TYPICAL_DETAIL)
    if spectra is None:
        return details
    noisy = sigmas > 0
    if not noisy.all():  # channels without noise are passed through, so they must not count
        for pattern in np.unique(noisy[noisy.any(axis=1)], axis=0):
            part = np.ix_((noisy == pattern).all(axis=1), pattern)
            details[part[0].ravel()] = measure(survey[part], spectra[part], sigmas[part])
        return details
    scale, counted = 1 / sigmas, spectra.usable
    variances = (spectra.energy(0, BANDS - 1) @ [0.5, 0.5]) * (spectra.unit * scale)[..., None] ** 2
    found = counted.any(axis=(1, 2))
    details[found, 0] = weighted_mean(np.sqrt(variances), counted, axis=(1, 2))[found] - 1
    if sigmas.shape[1] > 1:
        blocks = (survey.blocks - survey.blocks[..., :1, :1]) * scale[..., None, None, None]
        first = np.einsum("bc,bc...->b...", decorrelating_basis(blocks, survey.valid)[:, 0], blocks)
        others = variances.sum(axis=1) - first.var(axis=(-2, -1), ddof=1)
        spread = np.sqrt(others.clip(0) / (sigmas.shape[1] - 1))
        counted = counted.any(axis=1) & spectra.whole.all(axis=1)
        found = counted.any(axis=1)
        details[found, 1] = 4 * (weighted_mean(spread, counted)[found] - 1)
    return LEVELS[np.searchsorted(np.sqrt(LEVELS[1:] * LEVELS[:-1]), details)]
