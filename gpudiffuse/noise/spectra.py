"""Measures noise in the flattest of an image's 8 x 8 blocks, by frequency band.

Blocks are chosen by one half of their DCT coefficients and measured by the other. The halves are
independent under Gaussian noise, so choosing quiet blocks does not bias the measurement.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import cpu
from ..backend.arrays import Array, HostArray, numpy_dtype
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import asarray_like, cast, clipped, contiguous, namespace
from ..backend.statistics import count, median, ranked, weighted_mean
from .sampled import Sampled, per_plane
from .survey import BLOCK, Survey

# By the sum of a coefficient's two frequencies: 1-2, 3-4, 5-6, 7-8, 9-14. Sum 1 holds the
# gradients of the image itself, so it helps to choose blocks but is never measured.
BANDS = 5
MEDIAN_DEVIATION = 0.6745  # the median of |x| for a standard Gaussian

# Bit 8 * row + column stands for a pixel of a block.
_INTERIOR = 0x007E7E7E7E7E7E00
_TOP_ROW = 0x7F  # each of these four leaves out the pixel that has no next one
_BOTTOM_ROW = 0x7F << 56
_LEFT_COLUMN = 0x01010101010101
_RIGHT_COLUMN = 0x80808080808080
_FLAT_SHARE = 0.1  # of the blocks

# A half's score may be this many times a quiet block's before it counts against the same half.
_OWN_HALF_SLACK = 20
# The image leaks into the lowest band most, so that band counts for at most this many times the next.
_MOST_LOWEST_BAND = 5


class _Tables(NamedTuple):
    dct: HostArray  # (pixel, frequency), along one axis
    averages: HostArray  # (coefficient, group): averages by half and band, then by the two directions
    sizes: HostArray  # (half, band): how many coefficients each has


@functools.cache
def _tables() -> _Tables:
    index = np.arange(BLOCK)
    dct = np.cos(np.pi * (index[:, None] + 0.5) * index / BLOCK)
    dct /= np.linalg.norm(dct, axis=0)
    down, across = np.divmod(np.arange(BLOCK**2), BLOCK)
    band_of = np.minimum((down + across - 1) // 2, BANDS - 1)
    half_of = (down + across) % 2
    groups = [(band_of == band) & (half_of == half) for half in (0, 1) for band in range(BANDS)]
    groups += [(down < 3) & (across > 4), (down > 4) & (across < 3)]
    members = np.array(groups, float).T
    sizes = members.sum(axis=0)
    return _Tables(dct, members / sizes, sizes[: 2 * BANDS].reshape(2, BANDS))


@functools.cache
def _band_weights(first: int, last: int) -> HostArray:
    """(group, half): averages each half over a range of bands."""
    in_range = (np.arange(BANDS) >= first) & (np.arange(BANDS) <= last)
    sizes = _tables().sizes * in_range
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    by_half = (np.eye(2)[:, None] * shares[..., None]).reshape(2 * BANDS, 2)
    return np.pad(by_half, [(0, 2), (0, 0)])


def _as_bits(flags: Array) -> Array:
    """One integer for each 64 flags along the last axis, with the first as its lowest bit."""
    xp = namespace(flags)
    bits = asarray_like(flags, 2 ** np.arange(BLOCK**2, dtype=np.uint64), xp.uint64)
    return xp.sum(xp.astype(flags, xp.uint64) * bits, axis=-1)


def _show_noise(blocks: Array) -> Array:
    """False for blocks that reach into a constant region, or are drawn graphics with under two lone pixels."""
    xp = namespace(blocks)
    flat = xp.reshape(blocks, (-1,))

    def equal_to_next(gap: int) -> Any:
        """For each block, 64 bits that say which pixels equal the one `gap` further on."""
        same = xp.zeros(flat.shape, dtype=xp.bool, device=flat.device)
        same[:-gap] = flat[:-gap] == flat[gap:]
        return _as_bits(xp.reshape(same, (*blocks.shape[:-2], BLOCK**2)))

    right = equal_to_next(1)
    below = equal_to_next(BLOCK)
    lone = ~(right | right << 1 | below | below << BLOCK) & _INTERIOR
    noisy = lone & (lone - 1) != 0  # a second bit is left once the lowest is cleared
    for bits, edge in ((right, _TOP_ROW), (right, _BOTTOM_ROW), (below, _LEFT_COLUMN), (below, _RIGHT_COLUMN)):
        noisy &= bits & edge != edge
    return noisy


def _measured_by_arrays(survey: Survey) -> tuple[Array, Array, Array]:
    """Each block's energies, how far its mean is above its first pixel, and whether it shows noise."""
    values = survey.values
    xp = namespace(values)
    centred = xp.reshape(survey.centred(numpy_dtype(values)), (*values.shape[:-2], BLOCK**2))
    coefficients = centred @ asarray_like(centred, np.kron(_tables().dct, _tables().dct))
    energies = (coefficients * coefficients) @ asarray_like(centred, _tables().averages)
    rises = xp.sum((values - values[..., :1, :1]) / BLOCK**2, axis=(-2, -1))
    return energies.mT, rises, _show_noise(values)


def _measured_by_kernel(survey: Survey, launcher: Launcher) -> tuple[Array, Array, Array]:
    """The same, by `BlockSpectra` in kernels/survey.h."""
    values = contiguous(survey.values)
    grid = Grid((math.prod(survey.shape), 1, 1, survey.block_count), numpy_dtype(values))
    groups = _tables().averages.shape[1]
    out = launcher.empty((*survey.shape, groups + 2, survey.block_count), grid.dtype)
    scales, dct = (contiguous(asarray_like(values, each)) for each in (1 / survey.unit.ravel(), _tables().dct))
    launcher.launch("BlockSpectra", grid, blocks=values, scales=scales, dct=dct, out=out)
    return out[..., :groups, :], out[..., groups, :], out[..., groups + 1, :] > 0


class Spectra(Sampled):
    """What is measured in each block of a survey. Variances are in `unit` squared."""

    def __init__(self, *, means: Array, energies: Array, whole: Array, usable: Array, unit: HostArray) -> None:
        arrays = {"means": means, "energies": energies, "whole": whole, "usable": usable, "unit": unit}
        super().__init__(unit.shape, arrays)

    @classmethod
    def of(cls, survey: Survey) -> "Spectra":
        """Transform a survey whose blocks are 8 x 8."""
        xp = namespace(survey.values)
        whole = survey.whole_blocks()
        with np.errstate(all="ignore"):  # blocks with holes may overflow, and are not used
            # A GPU would launch the kernel again for each image's components, so it uses array operations.
            if isinstance(survey.values, np.ndarray) and cpu.extension():
                energies, rises, show_noise = _measured_by_kernel(survey, cpu.CpuLauncher())
            else:
                energies, rises, show_noise = _measured_by_arrays(survey)
            # This is exact for whole numbers, so blocks that are equally bright fall into one bin on any device.
            means = cast(survey.values[..., 0, 0], np.float64) + rises
        energies = cast(energies, np.float64)
        if survey.known is not None:
            energies = xp.where(whole[..., None, :], energies, 0.0)
            means = xp.where(whole, means, 0.0)
        return cls(means=means, energies=energies, whole=whole, usable=whole & show_noise, unit=survey.unit)

    def replaced(self, **arrays: Array) -> "Spectra":
        """The spectra with some of their arrays changed."""
        kept = {name: self._array(name) for name in ("means", "energies", "whole", "usable")}
        return Spectra(**kept | arrays, unit=self.unit)

    @property
    def means(self) -> Array:
        """(..., block), in the image's units."""
        return self._array("means")

    @property
    def energies(self) -> Array:
        """(..., group, block): the mean squared coefficient in each band of each half, then in the two directions."""
        return self._array("energies")

    @property
    def whole(self) -> Array:
        """(..., block): has no holes."""
        return self._array("whole")

    @property
    def usable(self) -> Array:
        """(..., block): is whole, and shows noise."""
        return self._array("usable")

    @property
    def unit(self) -> HostArray:
        return self._array("unit")

    def energy(self, first: int, last: int = BANDS - 1) -> Array:
        """(..., half, block): the mean squared coefficient over a range of bands."""
        key = f"energy {first} to {last}"
        if key not in self._arrays:
            self._arrays[key] = asarray_like(self.energies, _band_weights(first, last).T) @ self.energies
        return self._arrays[key]

    def mean_energy(self, first: int, last: int = BANDS - 1) -> Array:
        """(..., block): the same, over both halves."""
        halves = self.energy(first, last)
        return 0.5 * (halves[..., 0, :] + halves[..., 1, :])


def spectra_of(survey: Survey) -> Spectra | None:
    """The survey's spectra; None if the image is too small for 8 x 8 blocks, or is a signal."""
    if survey.block_shape != (BLOCK, BLOCK):
        return None
    return Spectra.of(survey)


@per_plane
def _counts(spectra: Spectra) -> Array:
    return namespace(spectra.whole).stack([count(spectra.whole), count(spectra.usable)], axis=-1)


def whole_count(spectra: Spectra) -> HostArray:
    return _counts(spectra)[..., 0]


def usable_count(spectra: Spectra) -> HostArray:
    return _counts(spectra)[..., 1]


def falling_above(reference: Array, score: Array, usable: Array) -> Array:
    """Weights that are 1 up to a reference score, and fall fast above it.

    They vary smoothly with the data, so that rescaling an image cannot tip a block in or out.
    """
    xp = namespace(score)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = xp.where(score > reference, reference / score, 1.0)
    return xp.square(xp.square(xp.where(usable, ratio, 0.0)))


def flatness(score: Array, usable: Array, share: float = _FLAT_SHARE) -> Array:
    """Weights along the last axis, which are 1 for the `share` of blocks that score lowest."""
    return falling_above(ranked(score, usable, share), score, usable)


def crossed_flatness(references: Array, scores: Array, usable: Array) -> Array:
    """(..., half, block): weights for measuring each half, from the other half's score.

    An edge through a block's middle shows in one half only, so a score far beyond noise counts too.
    """
    by_other_half = namespace(scores).flip(falling_above(references, scores, usable), axis=-2)
    return by_other_half * falling_above(_OWN_HALF_SLACK * references, scores, usable)


@per_plane
def _white_variance(spectra: Spectra) -> Array:
    return weighted_mean(spectra.mean_energy(3), flatness(spectra.mean_energy(0, 2), spectra.usable))


def white_sigma(spectra: Spectra) -> HostArray:
    """The level of white noise: high frequencies, in the blocks where low and middle ones are weakest."""
    return np.sqrt(_white_variance(spectra)) * spectra.unit


@per_plane
def typical_tilt(spectra: Spectra) -> Array:
    """How much stronger middle frequencies are than high ones, in the median block."""
    return median(spectra.mean_energy(1, 2) / clipped(spectra.mean_energy(3), low=1e-300), spectra.usable)


@per_plane
def _quiet_sums(spectra: Spectra) -> Array:
    """(..., half, group): the energies, summed with each half's weights; and then the sum of those weights."""
    xp = namespace(spectra.usable)
    scores = spectra.energy(0, 2)
    usable = spectra.usable[..., None, :]
    weights = crossed_flatness(ranked(scores, usable, _FLAT_SHARE), scores, usable)
    return xp.concat([weights @ spectra.energies.mT, xp.sum(weights, axis=-1, keepdims=True)], axis=-1)


def band_variances(spectra: Spectra) -> HostArray:
    """One channel's noise variance in each band, then in the two directions."""
    even, odd = _quiet_sums(spectra)
    totals = np.maximum([even[-1], odd[-1]], 1e-300)
    lowest = even[0] / totals[0]  # its odd half holds the image's gradients
    others = np.concatenate([even[1:BANDS] + odd[BANDS + 1 : 2 * BANDS], (even + odd)[2 * BANDS : -1]]) / totals.sum()
    return np.append(lowest, others) * spectra.unit**2


def pixel_variance(bands: HostArray) -> HostArray:
    """The variance of a pixel, from `band_variances`. A block's mean counts as its lowest band."""
    sizes = _tables().sizes.sum(axis=0) + np.eye(BANDS)[0]
    return bands[..., :BANDS] @ (sizes / BLOCK**2)


def capped_pixel_variance(bands: HostArray) -> float:
    """The variance of a pixel, from `band_variances`, with a limit on what the lowest band adds."""
    lowest = min(bands[0], _MOST_LOWEST_BAND * bands[1])
    return float(pixel_variance(np.concatenate([[lowest], bands[1:]])))


def mean_above_lowest_band(bands: HostArray) -> float:
    """What `Spectra.energy(1)` averages to, from `band_variances`."""
    sizes = _tables().sizes.sum(axis=0).astype(int)
    return float(np.average(bands[1:BANDS], weights=sizes[1:]))
