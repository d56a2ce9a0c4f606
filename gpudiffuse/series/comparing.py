"""Compares a frame with a neighbour that has been moved onto it.

Differences are (image, channel, row, column). Variances and weights have half their resolution.
"""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from ..backend.namespace import asarray_like, clipped, namespace
from ..backend.pyramid import halve
from .windows import expanded, local_mean, reduced, smoothed

_WIDE = 3  # the surroundings of a place, as a level above the variances: about 50 pixels
_MOST_DEVIATION = 1e3  # in sigma; beyond it all differences are alike, and their powers cannot overflow
_LEAST_WEIGHT = 1e-6
# Correlation is taken to fall with this power of distance: between an exponential and a Gaussian.
_CORRELATION_POWER = 1.3
# Differences with less than the first share of the expected energy show that the frames have noise in common.
# From the second down, all that is missing is put down to that.
_SHARING_ENERGIES = (0.85, 0.7)


class _Test(NamedTuple):
    """A neighbour's weight is 1 / (1 + sum of steepness * (energy - threshold)^2), over the tests that it fails."""

    threshold: float  # noise alone has an energy of 1
    steepness: float

    def penalty(self, energy: Array) -> Array:
        excess = clipped(energy - self.threshold, low=0)
        return self.steepness * excess * excess


# The constants were chosen on series made from the training photographs.
_SPOT = _Test(2.7, 2.0)  # squares of 2 pixels, pooled over about 5
_TEXTURE = _Test(1.1, 3.0)  # the same squares, pooled over about 12
_BLOBS = (_Test(2.25, 2.0), _Test(1.95, 1.0))  # squares of 4 and of 8 pixels
_LEAST_AGREEMENT = 0.15  # less counts as none, or the faint weights of many neighbours would dim a flash
_CONTEXT = 200.0  # a weight halves where 27% of the surroundings disagree
_THRESHOLD_PER_LOG_CHANNEL = 0.7  # the largest of several energies is larger by chance


class Verdict(NamedTuple):
    """Two planes, from 0 to 1."""

    agreement: Array  # 1 where noise explains the difference
    shared: Array  # the share of the noise that both frames have, as with a fixed pattern or a repeated frame


def compare(
    difference: Array, variance: Array, correlations: HostArray, usable: Array, launcher: Launcher | None
) -> Verdict:
    """Judge a difference whose noise has this variance, and for each image this correlation between pixels."""
    xp = namespace(difference)
    plane = difference.shape[2:]
    means = clipped(halve(difference, launcher) / xp.sqrt(variance), -_MOST_DEVIATION, _MOST_DEVIATION)
    energies = []
    for level in range(1 + len(_BLOBS)):
        if level:
            means = halve(means, launcher)
        expected = _variance_of_mean(2 << level, plane, correlations)
        energies.append(means * means / asarray_like(means, expected[:, None, None, None]))

    def in_any_channel(test: _Test, energy: Array) -> Array:
        raised = _Test(test.threshold + _THRESHOLD_PER_LOG_CHANNEL * float(np.log(energy.shape[1])), test.steepness)
        energy = smoothed(energy)
        if energy.shape[1] == 1:
            return test.penalty(energy)
        return raised.penalty(xp.max(energy, axis=1, keepdims=True)) + test.penalty(_over_channels(energy))

    finest = _over_channels(energies[0])
    penalty = in_any_channel(_SPOT, energies[0]) + _TEXTURE.penalty(local_mean(finest, 1, launcher))
    penalty = smoothed(penalty)  # so that a spot keeps its faint rim
    for level, test in enumerate(_BLOBS, start=1):
        penalty += expanded(in_any_channel(test, energies[level]), finest, level, launcher)
    agreement = clipped((1 / (1 + penalty) - _LEAST_AGREEMENT) / (1 - _LEAST_AGREEMENT), low=0)
    # Where much around it disagrees, a flat patch agrees only by chance.
    context = local_mean(usable * (1 - agreement), _WIDE, launcher)
    agreement *= usable / (1 + _CONTEXT * context**4)

    counted = reduced(agreement, _WIDE, launcher) + _LEAST_WEIGHT
    energy = (reduced(agreement * finest, _WIDE, launcher) + _LEAST_WEIGHT) / counted
    some, all_of_it = _SHARING_ENERGIES
    shared = (1 - energy) * clipped((some - energy) / (some - all_of_it), 0, 1)
    return Verdict(agreement, expanded(shared, finest, _WIDE, launcher))


def _over_channels(energy: Array) -> Array:
    return namespace(energy).mean(energy, axis=1, keepdims=True)


def _variance_of_mean(side: int, plane: tuple[int, ...], correlations: HostArray) -> HostArray:
    """For each image, the variance of the mean of unit noise over a square."""
    variance = np.ones(len(correlations))
    for length in plane:
        places = np.arange(min(side, length))
        distances = np.abs(places[:, None] - places) ** _CORRELATION_POWER
        variance *= (correlations.clip(min=0)[:, None, None] ** distances).mean(axis=(1, 2))
    return variance
