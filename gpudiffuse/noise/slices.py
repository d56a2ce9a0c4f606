"""Measures how alike a volume's neighbouring slices are, in their signal and in their noise."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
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
_MOST_RANGE = 1e100  # in sigmas, so that its square stays finite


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


@dataclass(frozen=True)
class Shapes:
    """The cubes of one volume that are not blank, as those would pass for perfectly alike slices."""

    # (z, y, x, cube), each less its first value and over its range. NumPy is several times faster on those long rows.
    values: HostArray
    half_ranges: HostArray  # (cube,)
    channels: HostArray  # (cube,)

    @classmethod
    def of(cls, cubes: HostArray, is_whole: HostArray) -> "Shapes":
        """Take (channel, cube, z, y, x), and for each cube whether it has no hole."""
        channels, _ = np.nonzero(is_whole)
        halves = np.ascontiguousarray(np.moveaxis(cubes[is_whole], 0, -1))
        halves /= 2  # so that no difference overflows
        half_ranges = np.ptp(halves, axis=(0, 1, 2))
        halves -= halves[0, 0, 0].copy()
        halves /= np.where(half_ranges > 0, half_ranges, 1)
        return cls(halves.astype(np.float32, copy=False), half_ranges.astype(float), channels).chosen(half_ranges > 0)

    def chosen(self, is_kept: HostArray) -> "Shapes":
        if is_kept.all():
            return self
        return Shapes(self.values.compress(is_kept, axis=-1), self.half_ranges[is_kept], self.channels[is_kept])

    @property
    def are_too_few(self) -> bool:
        return min(self.values.shape) < 2

    @functools.cached_property
    def spacing(self) -> tuple[float, ...]:
        """`Slices.spacing`, from the signal alone."""
        if self.are_too_few:
            return Slices().spacing
        # Each cube counts by its shape and not by its contrast, so that a few bright edges do not decide.
        variances = _mean_product(self.values, self.values) - self.values.mean(axis=(0, 1, 2)) ** 2
        differences = functools.cache(lambda axis, lag: _differences(self.values, axis, lag) / variances)
        # The finest axis is no yardstick, as it may run along fibres.
        _, middle, coarsest = sorted(range(3), key=lambda axis: differences(axis, 1).mean())
        longest_lag = self.values.shape[middle] - 1
        spacing = [1.0] * 3
        spacing[coarsest] = _spacing_from(differences(coarsest, 1), functools.partial(differences, middle), longest_lag)
        return tuple(spacing)


def measure_slices(shapes: Shapes, sigmas: HostArray) -> Slices:
    """Measure the channels that have noise, given the level of each."""
    shapes = shapes.chosen(sigmas[shapes.channels] > 0)
    if shapes.are_too_few:
        return Slices()
    in_sigmas = 2 * (shapes.half_ranges / sigmas[shapes.channels]).clip(max=_MOST_RANGE)
    correlations = [_noise_correlation(shapes.values, in_sigmas, axis) for axis in range(3)]
    least = [
        max((far for start, far in _SPACING_BY_CORRELATION.items() if each > start), default=1.0)
        for each in correlations
    ]
    if least.count(1.0) == 2:
        return Slices(tuple(least), tuple(least))
    return Slices(shapes.spacing)


def _mean_product(first: HostArray, second: HostArray) -> HostArray:
    """For each of some interleaved cubes."""
    return np.einsum("zyxn,zyxn->n", first, second) / math.prod(first.shape[:3])


def _differences(cubes: HostArray, axis: int, lag: int) -> HostArray:
    """For each interleaved cube, the mean square difference between values that lie so far apart along an axis."""
    values = np.moveaxis(cubes, axis, 0)
    steps = values[lag:] - values[:-lag]
    return _mean_product(steps, steps)


def _spacing_from(across: HostArray, within: Callable[[int], HostArray], longest_lag: int) -> float:
    """Compare the differences between slices with those within one, at each lag.

    White noise adds the same to all of them, so it need not be known.
    """
    found = SPACINGS[0]
    for spacing in SPACINGS[1:]:
        lag = min(spacing, longest_lag)
        near = within(math.floor(lag))
        far = within(math.ceil(lag))
        excess = across - (near + far) / 2
        error = excess.std(ddof=1) / np.sqrt(len(excess))
        margin = _LEAST_SIGNIFICANCE * error if found == SPACINGS[0] else -error
        if excess.mean() <= margin:
            break
        found = spacing
    return found


def _noise_correlation(cubes: HostArray, ranges: HostArray, axis: int) -> float:
    """That of the finest checks in neighbouring slices. Only the quieter half of the cubes is mostly noise there."""
    checks = np.moveaxis(cubes, axis, 0)
    scales = ranges**2
    for within in (1, 2):
        order = min(2, checks.shape[within] - 1)
        checks = np.diff(checks, order, axis=within)
        scales = scales / math.comb(2 * order, order)
    energies = scales * _mean_product(checks, checks)
    products = scales * _mean_product(checks[1:], checks[:-1])
    is_quiet = energies <= np.median(energies)
    energy = energies[is_quiet].mean()
    if not 1 / _MOST_CHECKS < energy < _MOST_CHECKS:
        return 0.0
    return float(products[is_quiet].mean() / energy)
