"""The noise level under patterns that cover a whole image, and so leave no block quiet."""

import numpy as np

from ..backend.arrays import HostArray
from .spectra import EVEN_HALVES, MEDIAN_DEVIATION, Spectra, flatness, typical_tilt
from .survey import BLOCK, Survey

# For dense edges.
_BLOCKS_PER_STEP = 128  # every block is not needed, and the stride grows by 2 for each so many
_FEWEST_CELLS = 64
# Gaussian noise leaves under half of the cells below this share of its level.
_FLAT_CELL = 0.6
_LEAST_EDGE_TILT = 2  # single photons are sparse too, but white

# For gratings.
_QUIET_SHARE = 0.25
_MOST_BLOCKS = 512
_MOST_GRATING_COMPONENTS = 16
_MOST_DROP = 7  # over two eigenvalues; noise blurred by three pixels measures 4.5


def sigma_between_edges(survey: Survey, spectra: Spectra, suspect: HostArray) -> HostArray:
    """The noise level of a pattern so dense that every block has edges; NaN for any other image.

    Most of its 2 x 2 cells are still flat, so their median is far below the `suspect` level of the blocks.
    """
    stride = spectra.usable.shape[-1] // _BLOCKS_PER_STEP * 2 + 1
    blocks = survey.blocks[..., ::stride, :, :]
    usable = spectra.usable[..., ::stride]
    with np.errstate(all="ignore"):  # in blocks that are not used
        down = blocks[..., ::2, :] - blocks[..., 1::2, :]
        diagonal = down[..., ::2] - down[..., 1::2]
        cells = np.abs(diagonal).reshape(*usable.shape, -1) / (2 * MEDIAN_DEVIATION)
    cells[~usable] = np.inf
    count = usable.sum(axis=-1) * cells.shape[-1]
    cells = cells.reshape(*usable.shape[:-1], -1)
    flat_cells = np.count_nonzero(cells < _FLAT_CELL * suspect[..., None], axis=-1)
    sigmas = np.full(count.shape, np.nan)
    for index in map(tuple, np.argwhere((count >= _FEWEST_CELLS) & (flat_cells > count / 2))):
        median = np.sort(cells[index])[count[index] // 2]
        if median > 0 and typical_tilt(spectra[index]) > _LEAST_EDGE_TILT:
            sigmas[index] = median
    return sigmas


def sigma_under_grating(channel: Survey, spectra: Spectra) -> float | None:
    """The noise level under a periodic pattern; None if there is no such pattern.

    The pattern fills a few principal components of the blocks, and noise the rest.
    """
    weights = flatness(spectra.energy(0, 2) @ EVEN_HALVES, spectra.usable, _QUIET_SHARE)
    quiet = np.flatnonzero(weights > 0.5)
    quiet = quiet[:: len(quiet) // _MOST_BLOCKS + 1]
    blocks = channel.blocks[quiet].reshape(-1, BLOCK**2).astype(float) / spectra.unit
    if len(blocks) < 2 * BLOCK**2:  # too few for a covariance
        return None
    # Take out each block's mean and its two slopes.
    ramps = np.stack([np.ones((BLOCK, BLOCK)), *np.indices((BLOCK, BLOCK))], axis=-1).reshape(BLOCK**2, -1)
    ramps = np.linalg.qr(ramps).Q
    blocks -= blocks @ ramps @ ramps.T
    ascending = np.linalg.eigvalsh(blocks.T @ blocks / len(blocks))
    variances = ascending[ramps.shape[1] :][::-1]
    leading = variances[: _MOST_GRATING_COMPONENTS + 2]
    drops = np.flatnonzero(leading[:-2] > _MOST_DROP * leading[2:])
    if not len(drops):
        return None
    noise = variances[drops[-1] + 2 :].mean()
    return float(np.sqrt(max(noise, 0)) * spectra.unit)
