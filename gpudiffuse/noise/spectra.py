"""Measures noise in the flattest of an image's 8 x 8 blocks, by frequency band.

Blocks are chosen by one half of their DCT coefficients and measured by the other. The halves are
independent under Gaussian noise, so choosing quiet blocks does not bias the measurement.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import HostArray
from .survey import BLOCK, Survey

# By the sum of a coefficient's two frequencies: 1-2, 3-4, 5-6, 7-8, 9-14. Sum 1 holds the
# gradients of the image itself, so it helps to choose blocks but is never measured.
BANDS = 5
EVEN_HALVES = np.array([0.5, 0.5])  # a product with it averages a block's two halves
MEDIAN_DEVIATION = 0.6745  # the median of |x| for a standard Gaussian

# Bit 8 * row + column stands for a pixel of a block.
_INTERIOR = np.uint64(0x007E7E7E7E7E7E00)
_TOP_ROW = np.uint64(0x7F)  # each of these four leaves out the pixel that has no next one
_BOTTOM_ROW = np.uint64(0x7F << 56)
_LEFT_COLUMN = np.uint64(0x01010101010101)
_RIGHT_COLUMN = np.uint64(0x80808080808080)
_FEWEST_LONE_PIXELS = 2

# Larger products make BLAS start threads, which would spin beside our own.
_MOST_PRODUCTS = 2**17
_MOST_ROWS = 512
# A half's score may be this many times a quiet block's before it counts against the same half.
_OWN_HALF_SLACK = 20
# The image leaks into the lowest band most, so that band counts for at most this many times the next.
_MOST_LOWEST_BAND = 5


class _Tables(NamedTuple):
    dct: HostArray  # (pixel, coefficient)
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
    members = np.array(groups, np.float32).T
    sizes = members.sum(axis=0)
    return _Tables(np.kron(dct, dct).astype(np.float32), members / sizes, sizes[: 2 * BANDS].reshape(2, BANDS))


@functools.cache
def _band_weights(first: int, last: int) -> HostArray:
    """(half and band, half): averages each half over a range of bands."""
    in_range = (np.arange(BANDS) >= first) & (np.arange(BANDS) <= last)
    sizes = _tables().sizes * in_range
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return (np.eye(2)[:, None] * shares[..., None]).reshape(2 * BANDS, 2)


def _multiply(rows: HostArray, matrix: HostArray) -> HostArray:
    """rows @ matrix, in pieces so small that BLAS starts no threads."""
    inputs, outputs = matrix.shape
    flat = rows.reshape(-1, inputs)
    out = np.empty((len(flat), outputs), rows.dtype)
    piece = min(_MOST_PRODUCTS // matrix.size, _MOST_ROWS)
    in_pieces = len(flat) // piece * piece
    np.matmul(flat[:in_pieces].reshape(-1, piece, inputs), matrix, out=out[:in_pieces].reshape(-1, piece, outputs))
    np.matmul(flat[in_pieces:], matrix, out=out[in_pieces:])
    return out.reshape(*rows.shape[:-1], outputs)


def _show_noise(blocks: HostArray) -> HostArray:
    """False for blocks that reach into a constant region, or are drawn graphics with no lone pixels."""
    flat = blocks.reshape(-1)

    def equal_to_next(gap: int) -> HostArray:
        """For each block, 64 bits that say which pixels equal the one `gap` further on."""
        same = np.zeros(flat.size, bool)
        np.equal(flat[:-gap], flat[gap:], out=same[:-gap])
        return np.packbits(same, bitorder="little").view("<u8").reshape(blocks.shape[:-1])

    right = equal_to_next(1)
    below = equal_to_next(BLOCK)
    has_twin = right | right << 1 | below | below << BLOCK
    noisy = np.bitwise_count(~has_twin & _INTERIOR) >= _FEWEST_LONE_PIXELS
    for bits, edge in ((right, _TOP_ROW), (right, _BOTTOM_ROW), (below, _LEFT_COLUMN), (below, _RIGHT_COLUMN)):
        noisy &= bits & edge != edge
    return noisy


@dataclass(frozen=True)
class Spectra:
    """What is measured in each block of a survey. Leading axes are free; variances are in `unit` squared."""

    means: HostArray  # (..., block), in the image's units
    bands: HostArray  # (..., block, half, band): mean squared coefficient
    directions: HostArray  # (..., block, 2): the same for high frequencies along and across rows
    whole: HostArray  # (..., block): has no holes
    usable: HostArray  # whole, and shows noise
    unit: HostArray  # (...)

    @classmethod
    def of(cls, survey: Survey) -> "Spectra":
        """Transform a survey whose blocks are 8 x 8."""
        blocks = survey.blocks.reshape(*survey.blocks.shape[:-2], BLOCK**2)
        whole: Any = np.ones(blocks.shape[:-1], bool)
        if survey.valid is not None:
            whole = survey.valid.all(axis=(-2, -1))
        # Without its first pixel and at unit scale, float32 serves a block of any offset and size.
        first_pixels = blocks[..., 0].astype(np.float64)
        half_range = np.where(survey.high > survey.low, survey.high / 2 - survey.low / 2, 1.0)
        scale = (1 / half_range).clip(max=np.finfo(blocks.dtype).max).astype(blocks.dtype)
        with np.errstate(all="ignore"):  # blocks with holes may overflow, and are not used
            centred = blocks - blocks[..., :1]
            centred *= scale[..., None, None]
            coefficients = _multiply(centred.astype(np.float32, copy=False), _tables().dct)
            unit = 1 / scale.astype(np.float64)
            means = first_pixels + coefficients[..., 0] * (unit[..., None] / BLOCK)
            energy = _multiply(np.square(coefficients, out=coefficients), _tables().averages).astype(np.float64)
        energy[~whole] = 0
        means[~whole] = 0
        return cls(
            means=means,
            bands=energy[..., : 2 * BANDS].reshape(*whole.shape, 2, BANDS),
            directions=energy[..., 2 * BANDS :],
            whole=whole,
            usable=whole & _show_noise(blocks),
            unit=unit,
        )

    def __getitem__(self, key: Any) -> "Spectra":
        """Index the leading axes."""
        return Spectra(*(value[key] for value in vars(self).values()))

    def energy(self, first: int, last: int = BANDS - 1) -> HostArray:
        """(..., block, half): the mean squared coefficient over a range of bands."""
        return _multiply(self.bands.reshape(*self.whole.shape, 2 * BANDS), _band_weights(first, last))


def spectra_of(survey: Survey) -> Spectra | None:
    """The survey's spectra; None if the image is too small for 8 x 8 blocks, or is a signal."""
    if survey.blocks.shape[-2:] != (BLOCK, BLOCK):
        return None
    return Spectra.of(survey)


def flatness(score: HostArray, usable: HostArray, share: float = 0.1, slack: float = 1.0) -> HostArray:
    """Weights along the last axis: 1 for the `share` of blocks that score lowest, falling fast above.

    `slack` multiplies the score at which they start to fall. They vary smoothly with the data, so that
    rescaling an image cannot tip a block in or out.
    """
    usable = np.broadcast_to(usable, score.shape)
    score = np.where(usable, score, np.inf)
    rank = (usable.sum(axis=-1, keepdims=True) * share).astype(int)
    reference = slack * np.take_along_axis(np.sort(score, axis=-1), rank, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.square(np.square(np.fmin(reference / score, usable)))


def crossed_flatness(scores: HostArray, usable: HostArray, share: float = 0.1) -> HostArray:
    """(half, block): weights for measuring each half, from the other half's score.

    An edge through a block's middle shows in one half only, so a score far beyond noise counts too.
    """
    return flatness(scores[::-1], usable, share) * flatness(scores, usable, share, slack=_OWN_HALF_SLACK)


def weighted_mean(values: HostArray | float, weights: HostArray, axis: int | tuple[int, ...] = -1) -> HostArray:
    """A weighted mean that is 0 where all weights are."""
    return (values * weights).sum(axis=axis) / np.maximum(weights.sum(axis=axis), 1e-300)


def white_sigma(spectra: Spectra) -> HostArray:
    """The level of white noise: high frequencies, in the blocks where low and middle ones are weakest."""
    weights = flatness(spectra.energy(0, 2) @ EVEN_HALVES, spectra.usable)
    return np.sqrt(weighted_mean(spectra.energy(3) @ EVEN_HALVES, weights)) * spectra.unit


def typical_tilt(spectra: Spectra) -> float:
    """How much stronger middle frequencies are than high ones, in one channel's median block."""
    middle = spectra.energy(1, 2).sum(axis=-1)[spectra.usable]
    high = spectra.energy(3).sum(axis=-1)[spectra.usable]
    return float(np.median(middle / np.maximum(high, 1e-300)))


def band_variances(spectra: Spectra) -> HostArray:
    """One channel's noise variance in each band, then in the two directions."""
    weights = crossed_flatness(spectra.energy(0, 2).T, spectra.usable)
    totals = weights.sum(axis=1).clip(min=1e-300)
    even, odd = (weights[half] @ spectra.bands[:, half] for half in (0, 1))
    lowest = even[0] / totals[0]  # its odd half holds the image's gradients
    others = np.concatenate([(even + odd)[1:], weights.sum(axis=0) @ spectra.directions]) / totals.sum()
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
