"""What the quiet blocks of a whole image look like. It is found once, from patches, and all tiles share it.

Every weight here varies smoothly with the data, so that rescaling an image cannot tip a block in or out.
"""

from dataclasses import dataclass

import numpy as np

from ...backend.arrays import HostArray
from ...backend.launcher import Launcher
from ...backend.namespace import to_host
from ...backend.pyramid import halve
from ..channels import OPPONENT
from ..survey import BLOCK
from .blocks import ENERGIES, LEAST_ENERGY, MEAN, SHAPE_FEATURES, loudness, measure_blocks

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


def summarise(patches: HostArray, valid: HostArray | None, launcher: Launcher | None) -> Summary | None:
    """Summarise (patch, 1 or 3 channels, 32, 32), whose holes are filled. None if no block varies.

    `valid` is (patch, 32, 32).
    """
    count, channels = patches.shape[:2]
    whole = [_whole_blocks(valid, count, BLOCK << scale) for scale in range(SCALES)]
    scaling = _middles_and_units(patches, whole[0])
    if scaling is None:
        return None
    middles, units = scaling
    scaled = ((patches - middles[:, None, None]) / units[:, None, None]).astype(patches.dtype)
    image = np.einsum("kc,nc...->nk...", _basis(channels).astype(patches.dtype), scaled)

    scales = []
    for scale in range(SCALES):
        features = np.moveaxis(to_host(measure_blocks(image, launcher)), 1, 3)[whole[scale]]
        scales.append(features.astype(np.float64))  # (block, component, feature)
        image = to_host(halve(image, launcher))
    varying = [features[features[:, 0, :ENERGIES].max(axis=-1) > np.log(2 * LEAST_ENERGY)] for features in scales]
    if not len(varying[0]):
        return None
    # Where holes leave no whole block at a coarse scale, the finer one stands in.
    for scale in range(1, SCALES):
        if not len(varying[scale]):
            varying[scale] = varying[scale - 1]

    dark, bright = np.quantile(varying[0][:, 0, MEAN], _DARK_AND_BRIGHT)
    soft = float(np.exp(np.quantile(varying[0][:, 0, 1:4].mean(axis=-1), 0.25) / 2))
    brightest = float(np.log1p((bright - dark) / soft)) + 0.1

    def bins_of(features: HostArray) -> HostArray:
        return bin_weights(np.log1p(np.maximum(features[:, 0, MEAN] - dark, 0) / soft), brightest)

    bins = [bins_of(features) for features in varying]
    quiet = [_quiet_in_each_bin(features, weights) for features, weights in zip(varying, bins, strict=True)]
    quiet_loudness = to_host(loudness(quiet[0]))
    table = np.concatenate([quiet[0][..., :ENERGIES], quiet[1][..., :ENERGIES], quiet_loudness[..., None]], axis=-1)

    shares = bins[0].mean(axis=0)
    typical = shares @ quiet_loudness[:, 0]
    facts = [
        typical,
        np.log(soft),
        brightest,
        4 * (1 - len(varying[0]) / len(scales[0])),
        np.log(min(len(varying[0]) * BLOCK**2 / PATCH**2 / _ENOUGH_PATCHES, 1)),
    ]
    overall = [
        *(_groups(features, weights @ quiet_loudness[:, 0]) for features, weights in zip(varying, bins, strict=True)),
        (quiet_loudness - typical).ravel(),
        np.log(shares * BINS + 0.01),
        np.array(facts),
    ]
    return Summary(middles, units, float(dark), soft, brightest, shares, table, np.concatenate(overall))


def bin_weights(brightness: HostArray, brightest: float) -> HostArray:
    """(..., bin): each brightness is shared between the two bins that it lies between."""
    place = np.minimum(brightness / brightest, 1) * (BINS - 1)
    return np.maximum(1 - np.abs(place[..., None] - np.arange(BINS)), 0)


def _whole_blocks(valid: HostArray | None, count: int, side: int) -> HostArray:
    """(patch, row, column): which blocks of this side have few holes."""
    across = PATCH // side
    if valid is None:
        return np.ones((count, across, across), bool)
    return valid.reshape(count, across, side, across, side).mean(axis=(2, 4)) >= _LEAST_VALID_SHARE


def _middles_and_units(patches: HostArray, whole: HostArray) -> tuple[HostArray, HostArray] | None:
    """Each channel's median block mean, and the median standard deviation of its blocks that vary."""
    count, channels = patches.shape[:2]
    across = PATCH // BLOCK
    # Every other row and column is enough for a unit.
    blocks = patches.reshape(count, channels, across, BLOCK, across, BLOCK)[:, :, :, ::2, :, ::2]
    blocks = blocks.transpose(1, 0, 2, 4, 3, 5)[:, whole].reshape(channels, -1, BLOCK**2 // 4).astype(np.float64)
    spreads = np.ptp(blocks, axis=-1)
    if not spreads.any(axis=-1).all():
        return None
    logs = np.array([np.log(np.median(row[row > 0]) / 3.5) for row in spreads])  # 16 values span 3.5 sigma
    apart = logs - logs.mean()
    shared = np.clip(apart, -np.log(_MOST_SHARED_RATIO), np.log(_MOST_SHARED_RATIO))
    return np.median(blocks.mean(axis=-1), axis=-1), np.exp(logs - shared)


def _ranks(scores: HostArray, weights: HostArray) -> HostArray:
    """(block, set): each block's rank from 0 to 1 within each weighted set of blocks."""
    order = np.argsort(scores, kind="stable")
    ordered = weights[order]
    ranks = np.empty_like(weights)
    ranks[order] = (np.cumsum(ordered, axis=0) - ordered / 2) / ordered.sum(axis=0)
    return ranks


def _bump(ranks: HostArray, centre: float, width: float) -> HostArray:
    return np.exp(-(((ranks - centre) / width) ** 2)) + 1e-9


def _quiet_in_each_bin(features: HostArray, bins: HostArray) -> HostArray:
    """(bin, component, feature): the mean of the quiet blocks. An empty bin borrows from its neighbours."""
    distance = np.abs(np.arange(BINS)[:, None] - np.arange(BINS))
    weights = bins @ 0.005**distance
    weights = weights * _bump(_ranks(to_host(loudness(features[:, 0])), weights), *_QUIET_GROUP)
    return np.einsum("nb,nkf->bkf", weights / weights.sum(axis=0), features)


def _groups(features: HostArray, quiet_loudness: HostArray) -> HostArray:
    """The mean features of each group of blocks, with energies relative to the quiet ones of their brightness."""
    relative = features[..., :SHAPE_FEATURES].copy()
    relative[..., :ENERGIES] -= quiet_loudness[:, None, None]
    ranks = _ranks(to_host(loudness(relative[:, 0])), np.ones((len(relative), 1)))
    weights = np.concatenate([_bump(ranks, *group) for group in _GROUPS], axis=1)
    return np.einsum("ng,nkf->gkf", weights / weights.sum(axis=0), relative).ravel()
