"""The noise level under patterns that cover a whole image, and so leave no block quiet."""

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import asarray_like, cast, namespace, to_host
from ..backend.statistics import count, ranked
from .spectra import MEDIAN_DEVIATION, Spectra, flatness, typical_tilt
from .survey import BLOCK, Survey, pick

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
    number, medians = np.moveaxis(survey.of_each_plane(_cells_where_tilted, spectra.origin), -1, 0)
    is_flat = (number >= _FEWEST_CELLS) & (medians > 0) & (medians < _FLAT_CELL * suspect)
    return np.where(is_flat, medians, np.nan)


def _cells_where_tilted(survey: Survey, spectra: Spectra) -> HostArray:
    """`_median_cells` of the planes whose spectrum is that of edges, and zeros for the others."""
    found = np.zeros((*survey.shape, 2))
    is_tilted = typical_tilt(spectra) > _LEAST_EDGE_TILT
    if is_tilted.any():
        found[is_tilted] = to_host(_median_cells(survey[is_tilted], spectra[is_tilted]))
    return found


def _median_cells(survey: Survey, spectra: Spectra) -> Array:
    """(..., 2): how many cells were looked at, and the level of noise that their median stands for."""
    xp = namespace(survey.values)
    stride = survey.block_count // _BLOCKS_PER_STEP * 2 + 1
    blocks = survey.values[..., ::stride, :, :]
    down = blocks[..., ::2, :] - blocks[..., 1::2, :]
    diagonal = xp.abs(down[..., ::2] - down[..., 1::2])
    usable = xp.broadcast_to(spectra.usable[..., ::stride, None, None], diagonal.shape)
    cells, counted = (xp.reshape(each, (*survey.shape, -1)) for each in (diagonal, usable))
    medians = cast(ranked(cells, counted, 0.5)[..., 0], np.float64) / (2 * MEDIAN_DEVIATION)
    return xp.stack([count(counted), medians], axis=-1)


def sigma_under_grating(channel: Survey, spectra: Spectra) -> float | None:
    """The noise level under a periodic pattern; None if there is no such pattern.

    The pattern fills a few principal components of the blocks, and noise the rest.
    """
    weights = flatness(spectra.mean_energy(0, 2), spectra.usable, _QUIET_SHARE)
    quiet = np.flatnonzero(to_host(weights > 0.5))
    quiet = quiet[:: len(quiet) // _MOST_BLOCKS + 1]
    if len(quiet) < 2 * BLOCK**2:  # too few for a covariance
        return None
    xp = namespace(channel.values)
    blocks = cast(xp.reshape(pick(channel.values, [quiet], first_axis=0), (-1, BLOCK**2)), np.float64)
    blocks = blocks / float(spectra.unit)
    # Take out each block's mean and its two slopes.
    planes = np.stack([np.ones((BLOCK, BLOCK)), *np.indices((BLOCK, BLOCK))], axis=-1).reshape(BLOCK**2, -1)
    ramps = asarray_like(blocks, np.linalg.qr(planes).Q)
    blocks -= blocks @ ramps @ ramps.mT
    ascending = to_host(xp.linalg.eigvalsh(blocks.mT @ blocks / len(quiet)))
    variances = ascending[ramps.shape[1] :][::-1]
    leading = variances[: _MOST_GRATING_COMPONENTS + 2]
    drops = np.flatnonzero(leading[:-2] > _MOST_DROP * leading[2:])
    if not len(drops):
        return None
    noise = variances[drops[-1] + 2 :].mean()
    return float(np.sqrt(max(noise, 0)) * spectra.unit)
