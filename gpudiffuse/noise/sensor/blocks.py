"""What the sensor measures in each 8 x 8 block. kernels/sensor.h has the same as a kernel.

The sensor was trained on these very numbers, so changing one means training again.
"""

import functools

import numpy as np

from ...backend.arrays import Array, HostArray, numpy_dtype
from ...backend.launcher import Grid, Launcher
from ...backend.namespace import asarray_like, cast, clipped, contiguous, namespace
from ..survey import BLOCK

# The features, in order. The first nine are logarithms of energies:
#   0 to 5   DCT bands, by the sum of a coefficient's two frequencies: 1, 2, 3-4, 5-6, 7-8, 9-14
#   6, 7     high frequencies along rows, and down columns
#   8        the energy of 2 x 2 differences, by a mean that a few edges hardly move
#   9        the share of pixels that equal their neighbour
#   10, 11   the skew, and the logarithm of the kurtosis relative to a Gaussian's
#   12       the mean
ENERGIES = 9
SHAPE_FEATURES = 12  # all but the mean
MEAN = 12
FEATURES = 13
# Images come in units of a typical block's standard deviation. Energy far below that counts as none.
LEAST_ENERGY = 1e-6

_BAND_OF_SUM = np.array([-1, 0, 1, 2, 2, 3, 3, 4, 4, 5, 5, 5, 5, 5, 5])
_ROOT_MEAN_OF_GAUSSIAN = 0.822  # the mean of sqrt|x|
_MOST_DEVIATION = 1e9  # its fourth power is still finite in float32


@functools.cache
def _tables() -> tuple[HostArray, HostArray]:
    """The DCT as (pixel, frequency), and (coefficient, band) that averages squared coefficients."""
    index = np.arange(BLOCK)
    dct = np.cos(np.pi * (index[:, None] + 0.5) * index / BLOCK)
    down, across = np.divmod(np.arange(BLOCK**2), BLOCK)
    groups = [_BAND_OF_SUM[down + across] == band for band in range(6)]
    groups += [(down < 3) & (across > 4), (down > 4) & (across < 3)]
    members = np.array(groups, float).T
    return dct / np.linalg.norm(dct, axis=0), members / members.sum(axis=0)


def block_count(length: int) -> int:
    """How many blocks cover an axis."""
    return -(-length // BLOCK)


def measure_blocks(image: Array, launcher: Launcher | None) -> Array:
    """(batch, channel, row, column, feature), for the blocks of (batch, channel, height, width).

    The last block along an axis moves back to fit.
    """
    xp = namespace(image)
    batch, channels, height, width = image.shape
    shape = (batch, channels, block_count(height), block_count(width))
    dct, averages = (contiguous(asarray_like(image, table)) for table in _tables())
    if launcher:
        out = launcher.empty((*shape, FEATURES), numpy_dtype(image))
        grid = Grid(shape, numpy_dtype(image))
        launcher.launch("MeasureBlocks", grid, image=contiguous(image), out=out, dct=dct, height=height, width=width)
        return out

    for axis in (2, 3):
        if image.shape[axis] % BLOCK:
            image = xp.take(image, xp.asarray(_covering(image.shape[axis]), device=image.device), axis=axis)
    blocks = xp.permute_dims(xp.reshape(image, (*shape[:3], BLOCK, shape[3], BLOCK)), (0, 1, 2, 4, 3, 5))
    mean = xp.mean(blocks, axis=(-2, -1))
    deviations = clipped(blocks - mean[..., None, None], -_MOST_DEVIATION, _MOST_DEVIATION)

    coefficients = xp.reshape(dct.mT @ deviations @ dct, (*shape, BLOCK**2))
    down = deviations[..., ::2, :] - deviations[..., 1::2, :]
    diagonal = 0.5 * (down[..., ::2] - down[..., 1::2])
    robust = (xp.mean(xp.sqrt(xp.abs(diagonal)), axis=(-2, -1)) / _ROOT_MEAN_OF_GAUSSIAN) ** 4
    energies = xp.concat([coefficients**2 @ averages, robust[..., None]], axis=-1)

    # Mixing the channels has rounded the values, so equal means equal to far within the least energy.
    steps = deviations[..., 1:] - deviations[..., :-1]
    ties = xp.mean(cast(steps**2 < LEAST_ENERGY, numpy_dtype(image)), axis=(-2, -1))
    variance = xp.mean(deviations**2, axis=(-2, -1)) + LEAST_ENERGY
    standard = deviations / xp.sqrt(variance)[..., None, None]
    skew = xp.mean(standard**2 * standard, axis=(-2, -1))
    kurtosis = xp.log((xp.mean((standard**2) ** 2, axis=(-2, -1)) + 1) / 4)
    return xp.concat([xp.log(energies + LEAST_ENERGY), xp.stack([ties, skew, kurtosis, mean], axis=-1)], axis=-1)


def _covering(length: int) -> HostArray:
    """The pixels of the blocks along an axis, block after block."""
    starts = np.minimum(np.arange(0, length, BLOCK), max(length - BLOCK, 0))
    return np.minimum(starts[:, None] + np.arange(BLOCK), length - 1).ravel()


def loudness(features: Array) -> Array:
    """The mean log energy of the middle and high bands, which noise fills more evenly than detail does."""
    return namespace(features).mean(features[..., 1:5], axis=-1)
