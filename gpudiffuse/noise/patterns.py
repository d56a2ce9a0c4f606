"""The noise level under patterns that cover a whole image, and so leave no block quiet."""

import numpy as np

from ..backend.namespace import Array
from .spectra import Spectra, flatness, typical_tilt
from .survey import BLOCK, Survey

_MOST_DROP = 7  # over two eigenvalues; noise blurred by three pixels measures 4.5


def sigma_between_edges(survey: Survey, spectra: Spectra, suspect: Array) -> Array:
    """The noise level of a pattern so dense that every block has edges; NaN for any other image.

    Most of its 2 x 2 cells are still flat, so their median is far below the `suspect` level of the blocks.
    """
    step = spectra.usable.shape[-1] // 128 * 2 + 1
    blocks, usable = survey.blocks[..., ::step, :, :], spectra.usable[..., ::step]
    with np.errstate(all="ignore"):  # in blocks that are not used
        rows = blocks[..., ::2, :] - blocks[..., 1::2, :]
        cells = np.abs(rows[..., ::2] - rows[..., 1::2]).reshape(*usable.shape, -1) / (2 * 0.6745)
    cells[~usable] = np.inf
    cells, count = cells.reshape(*usable.shape[:-1], -1), usable.sum(axis=-1) * cells.shape[-1]
    sigmas = np.full(count.shape, np.nan)
    sparse = (count >= 64) & (np.count_nonzero(cells < 0.6 * suspect[..., None], axis=-1) > count / 2)
    for index in map(tuple, np.argwhere(sparse)):
        median = np.sort(cells[index])[count[index] // 2]
        if median > 0 and typical_tilt(spectra[index]) > 2:  # single photons are sparse too, but white
            sigmas[index] = median
    return sigmas


def sigma_under_grating(channel: Survey, spectra: Spectra) -> float | None:
    """A periodic pattern fills a few principal components of the blocks, and noise the rest. None without one."""
    weights = flatness(spectra.energy(0, 2) @ [0.5, 0.5], spectra.usable, 0.25)
    chosen = np.flatnonzero(weights > 0.5)
    blocks = channel.blocks[chosen[:: len(chosen) // 512 + 1]].reshape(-1, BLOCK**2).astype(float) / spectra.unit
    if len(blocks) < 2 * BLOCK**2:
        return None
    planes = np.linalg.qr(np.stack([np.ones((BLOCK, BLOCK)), *np.indices((BLOCK, BLOCK))], axis=-1).reshape(-1, 3))[0]
    blocks -= blocks @ planes @ planes.T
    variances = np.linalg.eigvalsh(blocks.T @ blocks / len(blocks))[: len(planes.T) - 1 : -1]
    drops = np.flatnonzero(variances[:16] > _MOST_DROP * variances[2:18])
    return float(np.sqrt(max(variances[drops[-1] + 2 :].mean(), 0)) * spectra.unit) if len(drops) else None
