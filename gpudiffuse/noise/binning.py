"""Sorts blocks into bins of brightness, and measures the flattest ones of each bin."""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import cast, clipped, namespace
from ..backend.statistics import at_places, count
from .sampled import per_plane
from .spectra import Spectra, crossed_flatness

_MOST_BINS = 12
_FEWEST_BLOCKS_IN_A_BIN = 4
_FLAT_SHARE = 0.15  # of a bin's blocks


class Flattest(NamedTuple):
    """Each is (bin,). All but the first are means over the flattest blocks."""

    weight: HostArray  # how many blocks' halves those come to
    brightness: HostArray
    noise: HostArray  # the energy at the frequencies that show noise best
    structure: HostArray  # and at those just below


def flattest_by_brightness(spectra: Spectra, white: bool) -> Flattest:
    """Measure one channel."""
    sums = _sums_by_bin(spectra, white)
    weight, *others = sums[sums[:, 0] > 0].T
    return Flattest(weight, *(total / weight for total in others))


@per_plane
def _sums_by_bin(spectra: Spectra, white: bool) -> Array:
    """(..., bin, field of `Flattest`), not yet divided by the weight. The last bins may be empty."""
    xp = namespace(spectra.usable)
    usable = spectra.usable | ~xp.any(spectra.usable, axis=-1, keepdims=True)
    bins = _bin_of_each_block(spectra.means, usable)
    members = bins[..., None, :] == xp.arange(_MOST_BINS, dtype=bins.dtype, device=bins.device)[:, None]

    scores = spectra.energy(0, 2)
    weights = crossed_flatness(_flat_score_of_own_bin(scores, bins, count(members)), scores, usable[..., None, :])
    # Correlated noise is weak at high frequencies, so it is measured further down.
    noise, structure = ((3, 4), (1, 2)) if white else ((1, 4), (0, 0))
    measured = [1.0, spectra.means[..., None, :], spectra.energy(*noise), spectra.energy(*structure)]
    by_block = xp.stack([xp.sum(weights * values, axis=-2) for values in measured], axis=-2)
    return xp.vecdot(cast(members, np.float64)[..., None, :], by_block[..., None, :, :])


def _bin_of_each_block(means: Array, usable: Array) -> Array:
    """(..., block): the number of its bin; _MOST_BINS for a block that is not usable.

    Bins of equal width would starve, and bins of equal count would miss small bright objects. These
    are equal in the sum of a block's rank and its brightness, each from 0 to 1.
    """
    xp = namespace(means)
    ordered = xp.sort(xp.where(usable, means, np.inf), axis=-1, stable=False)
    number = count(usable)[..., None]
    darkest = ordered[..., :1]
    span = at_places(ordered, number - 1) - darkest
    ranks = xp.arange(means.shape[-1], dtype=xp.float64, device=means.device)
    place = ranks / number + (ordered - darkest) / xp.where(span > 0, span, 1.0)

    wanted = xp.floor(clipped(xp.sqrt(number) / 4, 2.0, float(_MOST_BINS)))
    borders = xp.arange(_MOST_BINS + 1, dtype=xp.float64, device=means.device) * (2 / wanted)
    edges = count(place[..., None, :] < borders[..., None])
    sizes = xp.diff(edges, axis=-1)
    # A bin with too few blocks joins the one before it, or else the first that has enough.
    has_enough = sizes >= clipped(xp.max(sizes, axis=-1, keepdims=True), high=float(_FEWEST_BLOCKS_IN_A_BIN))
    is_later = has_enough & (xp.cumulative_sum(cast(has_enough, np.int64), axis=-1) > 1)
    starts = xp.where(is_later, at_places(ordered, xp.minimum(edges[..., :-1], number - 1)), np.inf)
    bins = xp.sum(cast(means[..., None, :] >= starts[..., None], np.int8), axis=-2, dtype=xp.int8)
    return xp.where(usable, bins, _MOST_BINS)


def _flat_score_of_own_bin(scores: Array, bins: Array, sizes: Array) -> Array:
    """(..., half, block): the score that the flat share of each block's bin lies below."""
    xp = namespace(scores)
    bins = xp.broadcast_to(bins[..., None, :], scores.shape)
    by_score = xp.argsort(scores, axis=-1, stable=False)
    by_bin_then_score = at_places(by_score, xp.argsort(at_places(bins, by_score), axis=-1, stable=True))
    places = xp.cumulative_sum(sizes, axis=-1) - sizes + xp.floor(sizes * _FLAT_SHARE)
    places = clipped(places, high=scores.shape[-1] - 1.0)[..., None, :]  # an empty bin lies beyond the last block
    references = at_places(scores, at_places(by_bin_then_score, places))
    return at_places(references, clipped(bins, high=_MOST_BINS - 1))
