"""Facts about how an image was stored, which can be tested plainly and need no learning."""

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import asarray_like, cast, namespace, to_host
from ..backend.statistics import count
from .sampled import per_image, per_plane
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
    """Whether the images of a survey are grey stored as several channels."""
    return survey.shape[-1] > 1 and bool(_channels_are_equal(survey).all())


@per_image
def _channels_are_equal(survey: Survey) -> Array:
    values = survey.values
    return namespace(values).all(values[:, 1:, ...] == values[:, :1, ...], axis=(1, 2, 3, 4))


def has_unrelated_channels(patches: Survey) -> bool:
    """Whether the patches of one image show separate things, as stains do, rather than colours of one."""
    whole = patches.without_holes()
    return whole.block_count > 0 and bool(_patches_are_unrelated(whole))


@per_image
def _patches_are_unrelated(patches: Survey) -> Array:
    xp = namespace(patches.values)
    across = patches.block_shape[1] // BLOCK
    rows = xp.reshape(patches.values, (*patches.shape, -1, across, BLOCK, across * BLOCK))
    sums = xp.reshape(xp.sum(rows, axis=-2, dtype=xp.float64), (*patches.shape, -1, across**2, BLOCK))
    means = xp.sum(sums, axis=-1) / BLOCK**2
    detail = xp.reshape(means - xp.mean(means, axis=-1, keepdims=True), (*patches.shape, -1))
    return _are_unrelated(detail, some_rows=patches.values[..., ::BLOCK, :])


def has_unrelated_blocks(survey: Survey) -> bool:
    """The same test on the blocks of one image, for a volume, which has no patches."""
    blocks = survey.without_holes().values
    if min(blocks.shape) < 2:
        return False
    xp = namespace(blocks)
    # Blocks that follow each other are mostly neighbours, so their differences leave out the uneven lighting.
    detail = xp.diff(xp.mean(cast(blocks, np.float64), axis=(2, 3))) / 2**0.5
    return bool(to_host(_are_unrelated(detail, some_rows=blocks[..., :1, :])))


def _are_unrelated(detail: Array, some_rows: Array) -> Array:
    """Judge (..., channel, block) deviations of mean brightness, given some rows of each block."""
    xp = namespace(detail)
    steps = xp.mean(xp.abs(xp.diff(cast(some_rows, np.float64))), axis=(-3, -2, -1))
    # Roots keep one lamp from deciding for the whole image.
    tempered = xp.sign(detail) * xp.sqrt(xp.abs(detail))
    sizes = xp.sqrt(xp.sum(xp.abs(detail), axis=-1, keepdims=True))
    correlated = xp.abs(tempered @ tempered.mT) > _LEAST_RELATED_CORRELATION * sizes * sizes.mT
    shows_detail = xp.mean(xp.abs(detail), axis=-1) ** 2 > _LEAST_DETAIL * steps**2 / (2 * BLOCK**2)
    return xp.any(shows_detail, axis=-1) & (count(correlated, axis=(-2, -1)) == detail.shape[-2])


def repeats_in(survey: Survey) -> tuple[int, int]:
    """How many times each pixel is repeated down and across, in the patches of one image; usually (1, 1)."""
    whole = survey.without_holes()
    if not whole.block_count:
        return 1, 1
    down, across = (_repeats(changes, whole.block_shape[0]) for changes in _changes(whole))
    return down, across


def _enough_patches(survey: Survey) -> Array:
    # An odd step does not fall into one column of the lattice.
    return survey.values[..., :: survey.block_count // _ENOUGH_PATCHES * 2 + 1, :, :]


@per_image
def _changes(survey: Survey) -> Array:
    """(image, axis, patch, place): in how many of every other line a pixel differs from the next along an axis."""
    patches = _enough_patches(survey)
    xp = namespace(patches)
    by_axis = [xp.any(lines[..., ::2, 1:] != lines[..., ::2, :-1], axis=1) for lines in (patches.mT, patches)]
    return cast(count(xp.stack(by_axis, axis=1), axis=-2), np.uint8)


def _repeats(changes: HostArray, side: int) -> int:
    """How many times each pixel is repeated along an axis, from its `_changes` in patches of this side."""
    total = changes.sum()
    if total < _FEWEST_CHANGES:
        return 1
    places = np.count_nonzero(changes.any(axis=1)) * (side // 2) * (side - 1)
    for period in range(MOST_PERIOD, 1, -1):
        by_phase = np.stack([changes[:, phase::period].any(axis=1) for phase in range(period)], axis=1)
        if (by_phase.sum(axis=1) <= 1).all() and total * period / places > _LEAST_CHANGING_SHARE:
            return period
    return 1


def is_mosaic(survey: Survey) -> bool:
    """Whether the patches of one image have one channel, and a steady pattern with a period of two pixels."""
    if survey.shape[-1] > 1:
        return False
    whole = survey.without_holes()
    return whole.block_count > 0 and bool(_has_alternating_patches(whole[0]))


@per_plane
def _has_alternating_patches(survey: Survey) -> Array:
    # Second differences take out slopes. What alternates in them is the pattern.
    values = cast(_enough_patches(survey), np.float64)
    xp = namespace(values)
    down = xp.diff(values, n=2, axis=-2)
    across = xp.diff(values, n=2, axis=-1)
    signs = asarray_like(values, (-1) ** np.arange(down.shape[-2]))
    checkerboard = xp.diff(down, n=2, axis=-1) * (signs * signs[:, None])
    is_striped_both_ways = _stands_out(down * signs[:, None]) & _stands_out(across * signs)
    varies = xp.any(checkerboard != 0, axis=(-2, -1))
    return count(_stands_out(checkerboard) | is_striped_both_ways) > _LEAST_MOSAIC_SHARE * count(varies)


def _stands_out(amplitudes: Array) -> Array:
    """For each patch, whether these values have a mean. Noise and detail average out, and a pattern does not."""
    xp = namespace(amplitudes)
    return xp.abs(xp.mean(amplitudes, axis=(-2, -1))) > _LEAST_MOSAIC_CONTRAST * xp.std(amplitudes, axis=(-2, -1))
