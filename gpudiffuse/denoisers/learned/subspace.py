"""Many bands of one scene, which a few spectra explain.

The components that hold those spectra are diffused. The others are noise nearly everywhere, so they are
kept only where together they stand above it, as they do at a rare spectrum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...backend.arrays import Array, HostArray
from ...backend.launcher import Launcher
from ...backend.namespace import asarray_like, namespace, section, to_host
from ...backend.pyramid import enlarge, halve
from ...noise.stabiliser import Stabiliser
from ...noise.survey import BLOCK, Survey

FEWEST_BANDS = 10
_LEVELS = 4  # a rare spectrum is looked for in squares of 1, 2, 4 and 8 pixels
ALIGNMENT = 2 ** (_LEVELS - 1)
_MOST_FOUND_SHARE = 0.1  # of the components; with more above the noise, it measures better to diffuse them all
_FEWEST_WEAK = 4  # components, to measure the noise in
_FEWEST_PIXELS_PER_BAND = 4
_LEAST_RELATIVE_EIGENVALUE = 1e-3  # below it, some band is a copy or a mixture of others
_REFINEMENTS = 3
# Just under the edge of the noise's eigenvalues lie components whose signal diffusion can still find.
_LEAST_SPARE = 2
_SPARE_GROWTH = 0.04  # times the square of the number above it, since a long series of spectra fades slowly
# The weak components start to be kept at the first of these odds against noise, and are whole at the second.
_ODDS = (1e4, 1e9)
# If a larger share of the pixels passes the first, the noise is not as supposed, and would be kept.
_MOST_STANDING_OUT = 0.005


@dataclass(frozen=True)
class Subspace:
    """Which of one image's components hold its signal."""

    rank: int  # the first so many do
    means: HostArray  # (weak component,)
    noise: float = 1.0  # as the weak components show it; above 1 at a strength below 1

    def denoise(self, image: Array, diffuse: Callable[[Array], Array], launcher: Launcher | None) -> Array:
        """Denoise (1, component, *spatial). `diffuse` is given the components that hold the signal."""
        xp = namespace(image)
        if not len(self.means):
            return diffuse(image)
        strong = diffuse(xp.asarray(section(image, 1, 0, self.rank), copy=True))
        means = asarray_like(image, self.means.reshape(-1, *[1] * (image.ndim - 2)))
        weak = xp.broadcast_to(means, (1, len(self.means), *image.shape[2:]))
        estimate = xp.concat([strong, weak], axis=1)
        # A rare spectrum lies partly in the strong components, so all that was removed is tested together.
        noise = max(self.noise, 1.0)
        estimate += _what_stands_out(image - estimate, noise, launcher)
        if noise > 1:  # a user who names less noise than there is keeps the rest
            estimate[:, self.rank :, ...] += (1 - 1 / noise) * section(image - estimate, 1, self.rank, None)
        return estimate


def find_subspace(stabiliser: Stabiliser, survey: Survey) -> tuple[HostArray, Subspace]:
    """A better `mixing` for one image, and its subspace. Both arguments have a batch of 1."""
    assert stabiliser.mixing is not None
    bands = survey.shape[1]
    everything = (stabiliser.mixing[0], Subspace(bands, np.empty(0)))
    if survey.block_shape != (BLOCK, BLOCK):
        return everything
    whole, _ = survey.without_holes().on_host()
    blocks = to_host(stabiliser.forward_curves.apply(whole, None))[0].astype(np.float64)
    values = _distinct(blocks.reshape(bands, -1))
    if values.shape[1] < _FEWEST_PIXELS_PER_BAND * bands:
        return everything
    measured = _levels_and_rank(np.cov(values), samples=values.shape[1])
    if measured is None:
        return everything
    levels, found = measured
    rank = found + max(_LEAST_SPARE, round(_SPARE_GROWTH * found**2))
    if found > _MOST_FOUND_SHARE * bands or bands - rank < _FEWEST_WEAK:
        return everything

    # In the sums of 2 x 2 squares, a smooth signal stands four times as far above the noise.
    pairs = blocks[..., 1:, :] + blocks[..., :-1, :]
    squares = _distinct((pairs[..., 1:] + pairs[..., :-1]).reshape(bands, -1))
    basis = np.linalg.eigh(np.cov(squares) / np.outer(levels, levels)).eigenvectors.T[::-1]
    # The bands are evened out, but the typical one stays at the level that was found or given.
    noise = float(np.median(levels))
    mixing = basis * (noise / levels)
    weak = mixing[rank:] @ values
    means = weak.mean(axis=1)
    energies = ((weak - means[:, None]) ** 2).sum(axis=0) / noise**2
    if np.mean(energies > _chi_square_bound(len(weak), _ODDS[0])) > _MOST_STANDING_OUT:
        return everything
    return mixing, Subspace(rank, means, noise)


def _levels_and_rank(covariance: HostArray, samples: int) -> tuple[HostArray, int] | None:
    """Each band's noise, and how many components stand above it. None if the bands do not show that.

    Noise alone gives no eigenvalue beyond the edge found by V. A. Marchenko and L. A. Pastur,
    "Distribution of eigenvalues for some sets of random matrices", Math. USSR-Sbornik, 1967.
    """
    bands = len(covariance)
    eigenvalues = np.linalg.eigvalsh(covariance)
    if eigenvalues[0] <= _LEAST_RELATIVE_EIGENVALUE * np.median(eigenvalues):
        return None
    noise_edge = (1 + math.sqrt(bands / samples)) ** 2
    # A first guess is what the other bands cannot predict. A better one is what the strong components leave.
    variances = samples / (samples - bands) / np.diag(np.linalg.inv(covariance))
    for _ in range(_REFINEMENTS):
        eigenvalues, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(variances, variances)))
        is_weak = eigenvalues <= noise_edge
        if is_weak.sum() < _FEWEST_WEAK:
            return None
        shares = vectors[:, is_weak] ** 2
        variances *= shares @ eigenvalues[is_weak] / shares.sum(axis=1)
    return np.sqrt(variances), int(np.count_nonzero(~is_weak))


def _distinct(spectra: HostArray) -> HostArray:
    """Each column of (band, pixel) once. Blocks overlap in a small image, and a blank region repeats one pixel."""
    _, firsts = np.unique(spectra[0] + math.pi * spectra[-1], return_index=True)
    return spectra[:, firsts]


def _what_stands_out(removed: Array, noise: float, launcher: Launcher | None) -> Array:
    """What noise cannot explain in (1, component, *spatial), found in each slice from fine to coarse."""
    xp = namespace(removed)
    count = removed.shape[1]
    some, whole = (noise**2 * _chi_square_bound(count, odds) for odds in _ODDS)
    rest = xp.permute_dims(xp.reshape(removed, (count, -1, *removed.shape[-2:])), (1, 0, 2, 3))
    parts: list[Array] = []
    for level in range(_LEVELS):
        if level:
            rest = halve(rest - parts[-1], launcher)
        down, across = (_variance_when_halved(length, level) for length in removed.shape[-2:])
        energy = xp.sum(rest * rest, axis=1, keepdims=True) / asarray_like(rest, np.outer(down, across))
        share = (energy - some) / (whole - some)
        parts.append(rest * xp.minimum(xp.maximum(share, xp.zeros_like(share)), xp.ones_like(share)))
    kept = parts.pop()
    while parts:
        finer = parts.pop()
        kept = finer + enlarge(kept, finer.shape[2], finer.shape[3], launcher)
    return xp.reshape(xp.permute_dims(kept, (1, 0, 2, 3)), removed.shape)


def _chi_square_bound(count: int, odds: float) -> float:
    """What a sum of so many squares of unit noise exceeds at most once in `odds`.

    B. Laurent and P. Massart, "Adaptive estimation of a quadratic functional by model selection", Annals of
    Statistics, 2000, Lemma 1.
    """
    return count + 2 * math.sqrt(count * math.log(odds)) + 2 * math.log(odds)


def _variance_when_halved(length: int, times: int) -> HostArray:
    """The variance of unit noise at each place along an axis. An odd last value has nothing to be averaged with."""
    variances = np.ones(length)
    for _ in range(times):
        paired = len(variances) // 2 * 2
        variances = np.append(variances[:paired].reshape(-1, 2).sum(axis=1) / 4, variances[paired:])
    return variances
