"""Facts about how an image was stored, which can be tested plainly and need no learning."""

import numpy as np

from ..backend.arrays import HostArray
from .survey import BLOCK, Survey

# The largest enlargement by repeating pixels that is looked for.
MOST_PERIOD = 4
_ENOUGH_PATCHES = 65
_FEWEST_CHANGES = 256  # between neighbours, so that their pattern is no accident
_LEAST_CHANGING_SHARE = 0.1  # fewer changes are a drawing on a grid
# In a colour mosaic, this share of the patches has a pattern of this many times their other fine
# variation. White noise measures 0.06.
_LEAST_MOSAIC_SHARE = 0.4
_LEAST_MOSAIC_CONTRAST = 0.35
# Channels are unrelated if no two have coarse detail that correlates this much. That can be told only
# where the detail has this many times the variance that white noise would give it.
_LEAST_RELATED_CORRELATION = 0.35
_LEAST_DETAIL = 4


def has_equal_channels(survey: Survey) -> bool:
    """Whether the images of a survey, (batch, channel, ...), are grey stored as several channels."""
    blocks = survey.blocks
    return blocks.shape[1] > 1 and all(np.array_equal(blocks[:, 0], blocks[:, c]) for c in range(1, blocks.shape[1]))


def has_unrelated_channels(patches: HostArray) -> bool:
    """Whether (patch, channel, row, column) shows separate things, as stains do, rather than colours of one."""
    count, channels, side, _ = patches.shape
    if not count:
        return False
    across = side // BLOCK
    means = patches.reshape(count, channels, across, BLOCK, across, BLOCK).mean(axis=(3, 5), dtype=float)
    detail = np.moveaxis(means - means.mean(axis=(2, 3), keepdims=True), 1, 0).reshape(channels, -1)
    return _are_unrelated(detail, steps=np.abs(np.diff(patches[:, :, ::BLOCK].astype(float))).mean(axis=(0, 2, 3)))


def has_unrelated_blocks(survey: Survey) -> bool:
    """The same test on the blocks of one image, for a volume, which has no patches."""
    blocks = survey.blocks
    if survey.valid is not None:
        blocks = blocks[:, survey.valid.all(axis=(0, 2, 3))]
    if min(blocks.shape) < 2:
        return False
    # Blocks that follow each other are mostly neighbours, so their differences leave out the uneven lighting.
    detail = np.diff(blocks.mean(axis=(2, 3), dtype=float)) / 2**0.5
    return _are_unrelated(detail, steps=np.abs(np.diff(blocks[:, :, 0].astype(float))).mean(axis=(1, 2)))


def _are_unrelated(detail: HostArray, steps: HostArray) -> bool:
    """Judge (channel, block) deviations of mean brightness, given each channel's mean step between pixels."""
    # Roots keep one lamp from deciding for the whole image.
    tempered = np.sign(detail) * np.sqrt(np.abs(detail))
    products = tempered @ tempered.T
    sizes = np.sqrt(np.diag(products))
    correlated = np.abs(products) > _LEAST_RELATED_CORRELATION * np.outer(sizes, sizes)
    shows_detail = np.abs(detail).mean(axis=1) ** 2 > _LEAST_DETAIL * steps**2 / (2 * BLOCK**2)
    return bool(shows_detail.any() and correlated.sum() == len(detail))


def repeats_in(survey: Survey) -> tuple[int, int]:
    """How many times each pixel is repeated down and across, in the patches of one image; usually (1, 1)."""
    patches = _whole_patches(survey)
    return _repeats(patches.swapaxes(2, 3)), _repeats(patches)


def _whole_patches(survey: Survey) -> HostArray:
    """(patch, channel, row, column), for enough of those without holes."""
    patches = survey.blocks.swapaxes(0, 1)
    if survey.valid is not None:
        patches = patches[survey.valid.all(axis=(0, 2, 3))]
    # An odd step does not fall into one column of the lattice.
    return patches[:: len(patches) // _ENOUGH_PATCHES * 2 + 1]


def _repeats(patches: HostArray) -> int:
    """How many times each pixel is repeated along the last axis."""
    changes = (patches[:, :, ::2, 1:] != patches[:, :, ::2, :-1]).any(axis=1)
    by_column = changes.sum(axis=1)
    if by_column.sum() < _FEWEST_CHANGES:
        return 1
    for period in range(MOST_PERIOD, 1, -1):
        by_phase = np.stack([by_column[:, phase::period].sum(axis=1) for phase in range(period)], axis=1)
        changing_share = by_column.sum() * period / changes[by_column.any(axis=1)].size
        if (np.count_nonzero(by_phase, axis=1) <= 1).all() and changing_share > _LEAST_CHANGING_SHARE:
            return period
    return 1


def is_mosaic(survey: Survey) -> bool:
    """Whether the patches of one image have one channel, and a steady pattern with a period of two pixels."""
    if len(survey.blocks) > 1:
        return False
    # Second differences take out slopes. What alternates in them is the pattern.
    values = _whole_patches(survey)[:, 0].astype(float)
    down = np.diff(values, 2, axis=1)
    across = np.diff(values, 2, axis=2)
    signs = (-1) ** np.arange(down.shape[1])
    checkerboard = np.diff(down, 2, axis=2) * np.outer(signs, signs)
    is_striped_both_ways = _stands_out(down * signs[:, None]) & _stands_out(across * signs)
    varies = checkerboard.any(axis=(1, 2))
    has_pattern = _stands_out(checkerboard) | is_striped_both_ways
    return bool(np.count_nonzero(has_pattern) > _LEAST_MOSAIC_SHARE * np.count_nonzero(varies))


def _stands_out(amplitudes: HostArray) -> HostArray:
    """For each patch, whether these values have a mean. Noise and detail average out, and a pattern does not."""
    return np.abs(amplitudes.mean(axis=(1, 2))) > _LEAST_MOSAIC_CONTRAST * amplitudes.std(axis=(1, 2))
