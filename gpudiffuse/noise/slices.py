"""Measures how alike a volume's neighbouring slices are, in their signal and in their noise."""

import math
from typing import NamedTuple

import numpy as np

from ..backend.arrays import HostArray
from .survey import Lattice

_SIDE = 8
_MOST_CUBES = 512
_FEWEST_CUBES = 16
_MOST_VALUES = 1 << 21
# A measured spacing is rounded down to one of these, so that the volumes of a batch can share a run.
# At the last, slices have nothing in common.
SPACINGS = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 12.0)
# Slices count as further apart only for a difference of so many standard errors.
_LEAST_SIGNIFICANCE = 3
# Slices that were interpolated or smoothed have noise in common, which does not average out between them.
# From each of these correlations on, they are treated as if they lay so far apart.
_SPACING_BY_CORRELATION = {0.3: 4.0, 0.75: SPACINGS[-1]}
# The finest checks show that correlation only if their energy is within this factor of white noise's.
_MOST_CHECKS = 2
_MOST_DEVIATION = 1e15  # so that sums of squares stay finite in float32


class Slices(NamedTuple):
    """What a volume shows of its three axes. In each field, at most one axis differs from 1."""

    # How many pixels apart two places in a slice must be, to differ as much as neighbouring slices do.
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    # The least spacing that the noise allows, whatever is stated.
    least_spacing: tuple[float, ...] = (1.0, 1.0, 1.0)


def cube_lattice(box: HostArray, channels: int) -> Lattice:
    """Where a volume is sampled."""
    most = np.clip(_MOST_VALUES // (channels * _SIDE**3), _FEWEST_CUBES, _MOST_CUBES)
    return Lattice.spread(box, (_SIDE,) * 3, most)


def measure_slices(cubes: HostArray) -> Slices:
    """Measure (cube, z, y, x), in units of the noise and without holes."""
    cubes = _varying(cubes)
    if not len(cubes):
        return Slices()
    interleaved = _interleaved(cubes)
    correlations = [_noise_correlation(interleaved, axis) for axis in range(3)]
    least = [
        max((far for start, far in _SPACING_BY_CORRELATION.items() if each > start), default=1.0)
        for each in correlations
    ]
    if least.count(1.0) == 2:
        return Slices(tuple(least), tuple(least))
    return Slices(measure_spacing(cubes))


def measure_spacing(cubes: HostArray) -> tuple[float, ...]:
    """`Slices.spacing`, from the signal alone. The cubes may be in any units."""
    cubes = _varying(cubes)
    if not len(cubes):
        return Slices().spacing
    # Each cube counts by its shape and not by its contrast, so that a few bright edges do not decide.
    even = _interleaved(cubes, units=np.ptp(cubes, axis=(1, 2, 3), keepdims=True))
    even /= even.std(axis=(0, 1, 2))
    # The finest axis is no yardstick, as it may run along fibres.
    _, middle, coarsest = sorted(range(3), key=lambda axis: _differences(even, axis, 1).mean())
    spacing = [1.0] * 3
    spacing[coarsest] = _spacing_along(even, coarsest, middle)
    return tuple(spacing)


def _varying(cubes: HostArray) -> HostArray:
    """The cubes that are not blank, as those would pass for perfectly alike slices. None if they are too few."""
    cubes = cubes[np.ptp(cubes, axis=(1, 2, 3)) > 0]
    if len(cubes) < 2 or min(cubes.shape[1:]) < 2:
        return cubes[:0]
    return cubes


def _interleaved(cubes: HostArray, units: HostArray | float = 1.0) -> HostArray:
    """(z, y, x, cube) in float32, each less its first value. NumPy is several times faster on those long rows."""
    deviations = ((cubes - cubes[:, :1, :1, :1]) / units).clip(-_MOST_DEVIATION, _MOST_DEVIATION)
    return np.ascontiguousarray(np.moveaxis(deviations, 0, -1), np.float32)


def _mean_product(first: HostArray, second: HostArray) -> HostArray:
    """For each of some interleaved cubes."""
    return np.einsum("zyxn,zyxn->n", first, second) / math.prod(first.shape[:3])


def _differences(cubes: HostArray, axis: int, lag: int) -> HostArray:
    """For each interleaved cube, the mean square difference between values that lie so far apart along an axis."""
    values = np.moveaxis(cubes, axis, 0)
    steps = values[lag:] - values[:-lag]
    return _mean_product(steps, steps)


def _spacing_along(cubes: HostArray, axis: int, within: int) -> float:
    """White noise adds the same to the differences at every lag, so it need not be known."""
    across = _differences(cubes, axis, 1)
    longest = cubes.shape[within] - 1
    found = SPACINGS[0]
    for spacing in SPACINGS[1:]:
        lag = min(spacing, longest)
        near, far = (_differences(cubes, within, int(rounded(lag))) for rounded in (np.floor, np.ceil))
        excess = across - (near + far) / 2
        error = excess.std(ddof=1) / np.sqrt(len(excess))
        margin = _LEAST_SIGNIFICANCE * error if found == SPACINGS[0] else -error
        if excess.mean() <= margin:
            break
        found = spacing
    return found


def _noise_correlation(cubes: HostArray, axis: int) -> float:
    """That of the finest checks in neighbouring slices. Only the quieter half of the cubes is mostly noise there."""
    checks = np.moveaxis(cubes, axis, 0)
    for within in (1, 2):
        order = min(2, checks.shape[within] - 1)
        checks = np.diff(checks, order, axis=within) / math.sqrt(math.comb(2 * order, order))
    energies = _mean_product(checks, checks)
    products = _mean_product(checks[1:], checks[:-1])
    is_quiet = energies <= np.median(energies)
    energy = energies[is_quiet].mean()
    if not 1 / _MOST_CHECKS < energy < _MOST_CHECKS:
        return 0.0
    return float(products[is_quiet].mean() / energy)
