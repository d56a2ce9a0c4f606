"""What the quiet blocks of a whole image look like. It is found once, from patches, and all tiles share it.

Every weight here varies smoothly with the data, so that rescaling an image cannot tip a block in or out.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend.arrays import Array, Field, HostArray
from ...backend.launcher import Launcher
from ...backend.namespace import asarray_like, cast, clipped, namespace, to_host
from ...backend.pyramid import pyramid
from ...backend.statistics import at_places, count, median, quantiles
from ..channels import OPPONENT, mix
from ..survey import BLOCK
from .blocks import ENERGIES, FEATURES, LEAST_ENERGY, MEAN, SHAPE_FEATURES, loudness, measure_blocks

PATCH = 32  # one block at the coarsest of the scales
SCALES = 3
BINS = 6  # of brightness
# For each component, a bin holds its quiet blocks' energies at two scales, and then their loudness.
TABLE_COLUMNS = 2 * ENERGIES + 1

# Colour channels share one unit, except for as far as their own differ by more than this factor.
_MOST_SHARED_RATIO = 1.5
_LEAST_VALID_SHARE = 0.9  # of a block's pixels
_DARK_AND_BRIGHT = [0.005, 0.995]  # quantiles of the blocks' means
# Blocks are ranked from 0, the quietest, to 1. Each group is a bump around a rank, as wide as the second number.
_QUIET_GROUP = (0.1, 0.1)
_GROUPS = [(0.0, 0.04), (0.12, 0.1), (0.45, 0.25), (0.9, 0.15)]
_ENOUGH_PATCHES = 64  # training saw no more, and more hardly change the summary


@dataclass(frozen=True, eq=False)
class Summary:
    """The units that an image is sensed in, and its quiet blocks in those units.

    Brightness is log(1 + (first component - dark) / soft), which is how Poisson noise and speckle grow.
    """

    middles: HostArray  # (channel,): the intensity that becomes 0
    units: HostArray  # (channel,): the step in intensity that becomes 1
    dark: float
    soft: float
    brightest: float  # the brightness of the last bin; the first is at 0
    shares: HostArray  # (bin,): of the blocks
    table: HostArray  # (bin, component, column)
    overall: HostArray  # (feature,): for the whole image

    @property
    def basis(self) -> HostArray:
        """(component, channel)."""
        return _basis(len(self.units))

    def brightness(self, first_component: HostArray) -> HostArray:
        return np.log1p(np.maximum(first_component - self.dark, 0) / self.soft)


def _basis(channels: int) -> HostArray:
    return OPPONENT if channels == 3 else np.eye(1)


class _Scale(NamedTuple):
    """The blocks of some images at one scale."""

    features: Array  # (image, block, component, feature)
    whole: Array  # (image, block): has few holes
    varying: Array  # whole, and not constant


def summarise(patches: Array, valid: Array | None, launcher: Launcher | None) -> list[Summary | None]:
    """Summarise each image of (image, patch, 1 or 3 channels, 32, 32), whose holes are filled.

    `valid` is (image, patch, 32, 32). An image in which no block varies has no summary. The work is done
    where the patches are.
    """
    xp = namespace(patches)
    whole = [_whole_blocks(patches, valid, BLOCK << scale) for scale in range(SCALES)]
    with np.errstate(all="ignore"):  # an image may have nothing to measure
        middles, units = _middles_and_units(patches, whole[0])
        scales = _measured(patches, whole, middles, units, launcher)
        finest = scales[0]
        means = finest.features[..., 0, MEAN]
        dark, bright = xp.unstack(quantiles(means, finest.varying, _DARK_AND_BRIGHT)[..., None], axis=1)
        soft = xp.exp(quantiles(xp.mean(finest.features[..., 0, 1:4], axis=-1), finest.varying, [0.25]) / 2)
        brightest = xp.log1p((bright - dark) / soft) + 0.1

        bins = []
        for scale in scales:
            brightness = xp.log1p(clipped(scale.features[..., 0, MEAN] - dark, low=0.0) / soft)
            bins.append(xp.where(scale.varying[:, None, :], bin_weights(brightness, brightest).mT, 0.0))
        quiet = [_quiet_in_each_bin(scale, weights) for scale, weights in zip(scales[:2], bins, strict=False)]
        quiet_loudness = loudness(quiet[0])[..., :1]
        groups = [_groups(scale, weights.mT @ quiet_loudness) for scale, weights in zip(scales, bins, strict=True)]
        counts = [count(each)[:, None] for each in (finest.whole, *(scale.varying for scale in scales))]
        scalars = xp.concat([dark, soft, brightest, *counts], axis=1)
        found = (scalars, xp.sum(bins[0], axis=-1), xp.stack(quiet, axis=1), xp.stack(groups, axis=1))
    return list(map(_summary, middles, units, *map(to_host, found)))


def _summary(
    middles: HostArray, units: HostArray, scalars: HostArray, bins: HostArray, quiet: HostArray, groups: HostArray
) -> Summary | None:
    """Put together what was measured of one image. `quiet` and `groups` have a first axis of scales."""
    dark, soft, brightest, whole, *varying = scalars.tolist()
    if not (np.isfinite(units).all() and varying[0]):
        return None
    # Where holes leave no whole block at a coarse scale, the finer one stands in.
    if not varying[1]:
        quiet[1] = quiet[0]
    for scale in range(1, SCALES):
        if not varying[scale]:
            groups[scale] = groups[scale - 1]

    quiet_loudness = to_host(loudness(quiet[0]))
    table = np.concatenate([quiet[0][..., :ENERGIES], quiet[1][..., :ENERGIES], quiet_loudness[..., None]], axis=-1)
    shares = bins / varying[0]
    typical = shares @ quiet_loudness[:, 0]
    facts = [
        typical,
        np.log(soft),
        brightest,
        4 * (1 - varying[0] / whole),
        np.log(min(varying[0] * BLOCK**2 / PATCH**2 / _ENOUGH_PATCHES, 1)),
    ]
    overall = [groups.ravel(), (quiet_loudness - typical).ravel(), np.log(shares * BINS + 0.01), np.array(facts)]
    return Summary(middles, units, dark, soft, brightest, shares, table, np.concatenate(overall))


def bin_weights(brightness: Array, brightest: Field) -> Array:
    """(..., bin): each brightness is shared between the two bins that it lies between."""
    place = clipped(brightness / brightest, high=1.0) * (BINS - 1)
    return clipped(1 - abs(place[..., None] - asarray_like(place, np.arange(BINS))), low=0.0)


def _whole_blocks(patches: Array, valid: Array | None, side: int) -> Array:
    """(image, block): which blocks of this side have few holes."""
    xp = namespace(patches)
    across = PATCH // side
    images = patches.shape[0]
    if valid is None:
        return xp.ones((images, patches.shape[1] * across**2), dtype=xp.bool, device=patches.device)
    known = count(xp.reshape(valid, (images, -1, across, side, across, side)), axis=(3, 5))
    return xp.reshape(known / side**2 >= _LEAST_VALID_SHARE, (images, -1))


def _middles_and_units(patches: Array, whole: Array) -> tuple[HostArray, HostArray]:
    """(image, channel): the median block mean, and the median standard deviation of the blocks that vary."""
    xp = namespace(patches)
    images, _, channels = patches.shape[:3]
    across = PATCH // BLOCK
    # Every other row and column is enough for a unit.
    blocks = xp.reshape(patches, (images, -1, channels, across, BLOCK, across, BLOCK))[..., ::2, :, ::2]
    blocks = xp.reshape(xp.permute_dims(blocks, (4, 6, 0, 2, 1, 3, 5)), (BLOCK**2 // 4, images, channels, -1))
    blocks = cast(blocks, np.float64)
    spreads = xp.max(blocks, axis=0) - xp.min(blocks, axis=0)
    whole = whole[:, None, :]
    medians = [median(xp.mean(blocks, axis=0), whole), median(spreads, whole & (spreads > 0))]
    middles, typical = to_host(xp.stack(medians))
    logs = np.log(typical / 3.5)  # 16 values span 3.5 sigma
    apart = logs - logs.mean(axis=1, keepdims=True)
    return middles, np.exp(logs - np.clip(apart, -np.log(_MOST_SHARED_RATIO), np.log(_MOST_SHARED_RATIO)))


def _measured(
    patches: Array, whole: list[Array], middles: HostArray, units: HostArray, launcher: Launcher | None
) -> list[_Scale]:
    """Take the patches to their components and units, and measure their blocks at each scale."""
    xp = namespace(patches)
    images, _, channels = patches.shape[:3]
    scaled = patches - asarray_like(patches, middles[:, None, :, None, None], xp.float64)
    scaled /= asarray_like(scaled, units[:, None, :, None, None])
    scaled = xp.reshape(xp.astype(scaled, patches.dtype), (-1, channels, PATCH, PATCH))
    if channels > 1:
        scaled = mix(scaled, np.broadcast_to(_basis(channels), (scaled.shape[0], channels, channels)), launcher)
    scales = []
    for image, is_whole in zip(pyramid(scaled, SCALES - 1, launcher), whole, strict=True):
        features = xp.reshape(xp.moveaxis(measure_blocks(image, launcher), 1, 3), (images, -1, channels, FEATURES))
        features = cast(features, np.float64)
        varies = xp.max(features[..., 0, :ENERGIES], axis=-1) > math.log(2 * LEAST_ENERGY)
        scales.append(_Scale(features, is_whole, is_whole & varies))
    return scales


def _near_rank(scores: Array, weights: Array, centres: HostArray, widths: HostArray) -> Array:
    """(image, set, block): the weights, narrowed to a bump around a rank from 0 to 1 within each set. They sum to 1."""
    xp = namespace(scores)
    order = xp.argsort(scores, axis=-1, stable=True)[:, None, :]
    ordered = at_places(weights, order)
    ranks = (xp.cumulative_sum(ordered, axis=-1) - ordered / 2) / xp.sum(ordered, axis=-1, keepdims=True)
    distances = (ranks - asarray_like(ranks, centres[:, None])) / asarray_like(ranks, widths[:, None])
    narrowed = ordered * (xp.exp(-distances * distances) + 1e-9)
    return at_places(narrowed / xp.sum(narrowed, axis=-1, keepdims=True), xp.argsort(order, axis=-1, stable=False))


def _weighted(weights: Array, features: Array) -> Array:
    """(image, set, component, feature), from weights of (image, set, block)."""
    xp = namespace(features)
    sums = weights[:, None, ...] @ xp.moveaxis(features, 2, 1)
    return xp.moveaxis(sums, 1, 2)


def _quiet_in_each_bin(scale: _Scale, bins: Array) -> Array:
    """(image, bin, component, feature): the mean of the quiet blocks. An empty bin borrows from its neighbours."""
    distance = np.abs(np.arange(BINS)[:, None] - np.arange(BINS))
    weights = asarray_like(bins, 0.005**distance) @ bins
    scores = loudness(scale.features[..., 0, :])
    return _weighted(_near_rank(scores, weights, *np.transpose([_QUIET_GROUP])), scale.features)


def _groups(scale: _Scale, quiet_loudness: Array) -> Array:
    """The mean features of each group of blocks, with energies relative to the quiet ones of their brightness."""
    is_energy = asarray_like(quiet_loudness, np.arange(SHAPE_FEATURES) < ENERGIES)
    relative = scale.features[..., :SHAPE_FEATURES] - quiet_loudness[..., None] * is_energy
    counted = cast(scale.varying, np.float64)[:, None, :]
    return _weighted(_near_rank(loudness(relative[..., 0, :]), counted, *np.transpose(_GROUPS)), relative)
