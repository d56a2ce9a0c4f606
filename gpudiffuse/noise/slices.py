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
    correlations = [_noise_correlation(cubes, axis) for axis in range(3)]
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
    even = cubes / np.ptp(cubes, axis=(1, 2, 3), keepdims=True)
    even /= even.std(axis=(1, 2, 3), keepdims=True)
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


def _differences(cubes: HostArray, axis: int, lag: int) -> HostArray:
    """For each cube, the mean square difference between values that lie so far apart along an axis."""
    values = np.moveaxis(cubes, 1 + axis, 1)
    return np.square(values[:, lag:] - values[:, :-lag]).mean(axis=(1, 2, 3))


def _spacing_along(cubes: HostArray, axis: int, within: int) -> float:
    """White noise adds the same to the differences at every lag, so it need not be known."""
    across = _differences(cubes, axis, 1)
    longest = cubes.shape[1 + within] - 1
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
    checks = np.moveaxis(cubes, 1 + axis, 1)
    for within in (2, 3):
        order = min(2, checks.shape[within] - 1)
        checks = np.diff(checks, order, axis=within) / math.sqrt(math.comb(2 * order, order))
    energies = np.square(checks).mean(axis=(1, 2, 3))
    products = (checks[:, 1:] * checks[:, :-1]).mean(axis=(1, 2, 3))
    is_quiet = energies <= np.median(energies)
    energy = energies[is_quiet].mean()
    if not 1 / _MOST_CHECKS < energy < _MOST_CHECKS:
        return 0.0
    return float(products[is_quiet].mean() / energy)
