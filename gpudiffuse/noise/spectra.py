"""Measures noise in the flattest of an image's 8 x 8 blocks, by frequency band.

Blocks are chosen by one half of their DCT coefficients and measured by the other. The halves are
independent under Gaussian noise, so choosing quiet blocks does not bias the measurement.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..backend.namespace import Array
from .survey import BLOCK, Survey

# By the sum of a coefficient's two frequencies: 1-2, 3-4, 5-6, 7-8, 9-14. Sum 1 holds the
# gradients of the image itself, so it helps to choose blocks but is never measured.
BANDS = 5
_INTERIOR = np.uint64(0x007E7E7E7E7E7E00)


@functools.cache
def _tables() -> tuple[Array, Array, Array]:
    """The DCT; a matrix that averages squared coefficients by half and band; the bands' sizes."""
    n = np.arange(BLOCK)
    dct = np.cos(np.pi * (n[:, None] + 0.5) * n / BLOCK)
    dct /= np.linalg.norm(dct, axis=0)
    rows, columns = np.divmod(np.arange(BLOCK**2), BLOCK)
    band = np.minimum((rows + columns - 1) // 2, BANDS - 1)
    groups = [(band == b) & ((rows + columns) % 2 == half) for half in (0, 1) for b in range(BANDS)]
    groups += [(rows < 3) & (columns > 4), (rows > 4) & (columns < 3)]
    members = np.array(groups, np.float32).T
    sizes = members.sum(axis=0)
    return np.kron(dct, dct).astype(np.float32), members / sizes, sizes[: 2 * BANDS].reshape(2, BANDS)


@functools.cache
def _band_weights(first: int, last: int) -> Array:
    sizes = _tables()[2] * ((np.arange(BANDS) >= first) & (np.arange(BANDS) <= last))
    return (np.eye(2)[:, None] * (sizes / sizes.sum(axis=1, keepdims=True))[..., None]).reshape(2 * BANDS, 2)


def _multiply(rows: Array, matrix: Array) -> Array:
    """A product in pieces so small that BLAS starts no threads, which would spin beside our own."""
    flat, piece = rows.reshape(-1, len(matrix)), min(2**17 // matrix.size, 512)
    out, whole = np.empty((len(flat), matrix.shape[1]), rows.dtype), len(flat) // piece * piece
    np.matmul(flat[:whole].reshape(-1, piece, len(matrix)), matrix, out=out[:whole].reshape(-1, piece, out.shape[1]))
    np.matmul(flat[whole:], matrix, out=out[whole:])
    return out.reshape(*rows.shape[:-1], matrix.shape[1])


def _noisy(blocks: Array) -> Array:
    """False for blocks that reach into a constant region, or are drawn graphics with no lone pixels."""
    flat = blocks.reshape(-1)

    def equal_to_next(gap: int) -> Array:
        same = np.zeros(flat.size, bool)
        np.equal(flat[:-gap], flat[gap:], out=same[:-gap])
        return np.packbits(same, bitorder="little").view("<u8").reshape(blocks.shape[:-1])

    right, below = equal_to_next(1), equal_to_next(BLOCK)
    noisy = np.bitwise_count(~(right | right << 1 | below | below << BLOCK) & _INTERIOR) >= 2
    for bits, edge in ((right, 0x7F), (right, 0x7F << 56), (below, 0x01010101010101), (below, 0x80808080808080)):
        noisy &= bits & np.uint64(edge) != np.uint64(edge)
    return noisy


@dataclass(frozen=True)
class Spectra:
    """Per-block measurements. Leading axes are free; variances are in units of `unit` squared."""

    means: Array  # (..., block), in the image's units
    bands: Array  # (..., block, half, band): mean squared coefficient
    directions: Array  # (..., block, 2): the same for high frequencies along and across rows
    whole: Array  # (..., block): has no holes
    usable: Array  # whole, and shows noise
    unit: Array  # (...)

    @classmethod
    def of(cls, survey: Survey) -> "Spectra":
        dct, averages, _ = _tables()
        blocks = survey.blocks.reshape(*survey.blocks.shape[:-2], BLOCK**2)
        whole = np.ones(blocks.shape[:-1], bool) if survey.valid is None else survey.valid.all(axis=(-2, -1))
        # Without its first pixel and at unit scale, float32 serves a block of any offset and size.
        first = blocks[..., 0].astype(np.float64)
        unit = np.where(survey.high > survey.low, survey.high / 2 - survey.low / 2, 1.0)
        scale = (1 / unit).clip(max=np.finfo(blocks.dtype).max).astype(blocks.dtype)
        with np.errstate(all="ignore"):  # blocks with holes may overflow, and are not used
            centred = blocks - blocks[..., :1]
            centred *= scale[..., None, None]
            coefficients = _multiply(centred.astype(np.float32, copy=False), dct)
            unit = 1 / scale.astype(np.float64)
            means = first + coefficients[..., 0] * (unit[..., None] / BLOCK)
            energy = _multiply(np.square(coefficients, out=coefficients), averages).astype(np.float64)
        energy[~whole] = means[~whole] = 0
        bands = energy[..., : 2 * BANDS].reshape(*whole.shape, 2, BANDS)
        return cls(means, bands, energy[..., 2 * BANDS :], whole, whole & _noisy(blocks), unit)

    def __getitem__(self, key: Array) -> "Spectra":
        return Spectra(*(value[key] for value in vars(self).values()))

    def energy(self, first: int, last: int = BANDS - 1) -> Array:
        """(..., block, half): the mean squared coefficient over a range of bands."""
        return _multiply(self.bands.reshape(*self.whole.shape, 2 * BANDS), _band_weights(first, last))


def flatness(score: Array, usable: Array, share: float = 0.1, slack: float = 1.0) -> Array:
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


def crossed_flatness(scores: Array, usable: Array, share: float = 0.1) -> Array:
    """(half, block): weights for measuring each half, from the other half's score.

    An edge through a block's middle shows in one half only, so a score far beyond noise counts too.
    """
    return flatness(scores[::-1], usable, share) * flatness(scores, usable, share, slack=20)


def weighted_mean(values: Array, weights: Array, axis: int | tuple[int, ...] = -1) -> Array:
    return (values * weights).sum(axis=axis) / np.maximum(weights.sum(axis=axis), 1e-300)


def white_sigma(spectra: Spectra) -> Array:
    """The level of white noise: high frequencies, where low and middle ones are weakest."""
    weights = flatness(spectra.energy(0, 2) @ [0.5, 0.5], spectra.usable)
    return np.sqrt(weighted_mean(spectra.energy(3) @ [0.5, 0.5], weights)) * spectra.unit


def typical_tilt(spectra: Spectra) -> float:
    """How much stronger middle frequencies are than high ones, in one channel's median block."""
    middle, high = (spectra.energy(*bands).sum(axis=-1)[spectra.usable] for bands in ((1, 2), (3,)))
    return float(np.median(middle / np.maximum(high, 1e-300)))


def band_variances(spectra: Spectra) -> Array:
    """One channel's noise variance in each band, then in the two directions."""
    weights = crossed_flatness(spectra.energy(0, 2).T, spectra.usable)
    even, odd = (weights[half] @ spectra.bands[:, half] for half in (0, 1))
    totals = weights.sum(axis=1).clip(min=1e-300)
    others = np.concatenate([(even + odd)[1:], weights.sum(axis=0) @ spectra.directions]) / totals.sum()
    return np.append(even[0] / totals[0], others) * spectra.unit**2


def pixel_variance(bands: Array) -> Array:
    """The variance of a pixel, from `band_variances`. A block's mean counts as its lowest band."""
    sizes = _tables()[2].sum(axis=0) + np.eye(BANDS)[0]
    return bands[..., :BANDS] @ (sizes / BLOCK**2)


def residuals(survey: Survey) -> Array:
    """(..., value): differences scaled to the noise's variance; NaN where they touch a hole.

    For images too small or too full of holes for whole blocks. The stencil shrinks until enough fit.
    """
    values = survey.blocks.astype(np.float64)
    if survey.valid is not None:
        values = np.where(survey.valid, values, np.nan)
    rows, columns = values.shape[-2:]
    best = np.full((*values.shape[:-3], values[..., 0, 0].shape[-1] * rows * columns), np.nan)
    for down, across in ((0, 1), (0, 2), (1, 1), (2, 2)):
        if rows > down and columns > across:
            gain = np.sqrt([1, 2, 6])[[down, across]].prod()
            found = np.diff(np.diff(values, across, axis=-1), down, axis=-2) / gain
            pad = [(0, 0)] * (values.ndim - 2) + [(0, down), (0, across)]
            found = np.pad(found, pad, constant_values=np.nan).reshape(best.shape)
            enough = np.isfinite(found).sum(axis=-1) >= np.minimum(256, np.isfinite(best).sum(axis=-1) / 5)
            best = np.where(enough[..., None], found, best)
    return best


def difference_sigma(survey: Survey) -> Array:
    """A robust noise level from `residuals`. Zeros come from constant regions, and are left out."""
    sizes = np.abs(residuals(survey))
    counted = sizes > 0
    ordered = np.sort(np.where(counted, sizes, np.inf), axis=-1)
    median = np.take_along_axis(ordered, counted.sum(axis=-1, keepdims=True) // 2, axis=-1)
    # The median alone is coarse on integers. A Gaussian cut at 2.5 sigma keeps 0.955 of its spread.
    kept = counted & (sizes <= 2.5 * median / 0.6745)
    relative = np.divide(sizes, median, out=np.zeros_like(sizes), where=kept)
    sigma = np.sqrt(weighted_mean(relative**2, kept)) / 0.955
    noisy = counted.sum(axis=-1) > 0.25 * np.isfinite(sizes).sum(axis=-1)
    return np.where(noisy, median[..., 0], 0) * sigma
