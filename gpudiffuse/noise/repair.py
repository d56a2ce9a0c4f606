"""Finding impulses, and filling in missing values from their neighbours in the last two axes."""

from typing import NamedTuple

import numpy as np

from ..backend import engine as engines
from ..backend.arrays import Array, HostArray, numpy_dtype
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import add_up, asarray_like, cast, clipped, contiguous, namespace, section, shifted, to_host
from .curves import table_columns
from .levels import white_levels
from .spectra import spectra_of
from .survey import Survey

# Clusters of impulses hide each other at first, so they are looked for twice.
_ROUNDS = 2
_FILL_PASSES = 2
# A signal's eight neighbours are the four on either side.
_RING_REACH_IN_SIGNALS = 4

# kernels/repair.h has these two as well.
_TWINS_OF_A_REGION = 4  # a pixel equal to so many of its neighbours is part of a saturated region
_MARGIN_PER_SPREAD = 0.75  # where the neighbours differ, an impulse must stand further out

# The margins of the two tests, in units of the other noise, and the least share of the range for the second.
_SATURATED_MARGIN = 2
_STRAY_MARGIN = 2.5
_LEAST_STRAY_SHARE = 0.04
# Impulses are salt and pepper if, of the pixels that moved by this share of the range, this share was extreme.
_FAR_SHARE = 0.3
_EXTREME_SHARE = 0.6
# The margins depend on the other noise, which shows only without the impulses, so the two take turns.
_TURNS = 3
# The margins that are tried against fine detail, as shares of the range, and how many times as often
# impulses may be found in the busier half of the blocks.
_TRIED_SHARES = (0.02, 0.04, 0.08, 0.16)
_MOST_BUSY_EXCESS = 3
_CEILING_SIGMAS = 10


def impulse_reach(is_signal: bool) -> int:
    """How far away the result of `remove_impulses` at a pixel looks."""
    ring = _RING_REACH_IN_SIGNALS if is_signal else 1
    return _ROUNDS * (ring + _FILL_PASSES) + 2 * _FILL_PASSES


def _ring(image: Array) -> list[Array]:
    """Each pixel's eight neighbours."""
    rows = (shifted(image, -2, -1), image, shifted(image, -2, 1))
    square = [neighbour for row in rows for neighbour in (shifted(row, -1, -1), row, shifted(row, -1, 1))]
    return square[:4] + square[5:]


def fill(image: Array, known: Array, passes: int, launcher: Launcher | None) -> Array:
    """Each pass gives unknown pixels the mean of their known neighbours. `known` holds 0 and 1."""
    if launcher:
        return _launch_fill(contiguous(image), contiguous(known), passes, launcher)
    xp = namespace(image)
    for _ in range(passes):
        total = add_up(_ring(image * known))
        count = add_up(_ring(known))
        reached = (known == 0) & (count > 0)
        image = xp.where(reached, total / clipped(count, low=1.0), image)
        known = known + cast(reached, numpy_dtype(image))
    return image


def _launch_fill(image: Array, known: Array, passes: int, launcher: Launcher) -> Array:
    grid = Grid(image.shape, numpy_dtype(image))
    pairs = [[launcher.empty(grid.shape, grid.dtype) for _ in range(2)] for _ in range(2)]
    for index in range(passes):
        out, now_known = pairs[index % 2]
        launcher.launch("Fill", grid, source=image, known=known, out=out, now_known=now_known)
        image = out
        known = now_known
    return image


def _not_impulses(image: Array, context: Array, tables: Array, launcher: Launcher | None) -> Array:
    """0 at impulses and 1 elsewhere, judging each pixel against its eight neighbours in `context`."""
    if image.shape[-2] == 1:
        folded = _not_impulses(_folded(image), _folded(context), tables, launcher)
        return contiguous(section(folded, -2, 1, 2))
    dtype = numpy_dtype(image)
    if launcher:
        known = launcher.empty(image.shape, dtype)
        grid = Grid(image.shape, dtype)
        launcher.launch("FindImpulses", grid, source=image, context=context, known=known, tables=tables)
        return known
    xp = namespace(image)
    low, high, saturated_margin, stray_margin = table_columns(tables, image)
    ring = _ring(context)
    ranked = xp.unstack(xp.sort(xp.stack(ring), axis=0))
    # Salt or pepper: at an end of the range, away from the median, and not part of a saturated region.
    median = 0.5 * (ranked[3] + ranked[4])
    alone = add_up(cast(neighbour == image, dtype) for neighbour in ring) < _TWINS_OF_A_REGION
    saturated = alone & ((image <= low) | (image >= high)) & (xp.abs(image - median) > saturated_margin)
    # Any other value: well beyond all neighbours but one, which may be an impulse too.
    beyond = xp.maximum(ranked[1] - image, image - ranked[6])
    stray = beyond - stray_margin - _MARGIN_PER_SPREAD * (ranked[5] - ranked[2]) > 0
    return cast(~(saturated | stray), dtype)


def _folded(signal: Array) -> Array:
    """Three rows, in which the ring around a middle pixel holds its four neighbours on either side."""
    xp = namespace(signal)
    length = signal.shape[-1]
    shift = _RING_REACH_IN_SIGNALS - 1
    mirrored = np.pad(np.arange(length), shift, mode="reflect")
    padded = xp.take(signal, xp.asarray(mirrored, device=signal.device), axis=signal.ndim - 1)
    rows = [section(padded, -1, start, start + length) for start in (0, shift, 2 * shift)]
    return contiguous(xp.concat(rows, axis=-2))


def _without_spots(image: Array, ceilings: HostArray, launcher: Launcher | None) -> Array:
    """Fill in the spots above the ceiling that are small enough to be filled whole. Larger ones are left."""
    dtype = numpy_dtype(image)
    [ceiling] = table_columns(asarray_like(image, ceilings), image)
    below = cast(image <= ceiling, dtype)
    # Filling the mask itself shows where filling reaches. What it cannot reach is the middle of a large spot.
    middles = 1 - fill(below, below, _FILL_PASSES, launcher)
    large = fill(middles, middles, _FILL_PASSES, launcher)
    return contiguous(fill(image, namespace(image).maximum(below, large), _FILL_PASSES, launcher))


def remove_impulses(image: Array, tables: HostArray, launcher: Launcher | None) -> tuple[Array, Array]:
    """Return the image with impulses filled in, and an array that is 0 where they were.

    `tables` is (batch, channel, 5): the lowest value, the highest, the margins of the two tests, and the
    ceiling above which small spots are impulses too.
    """
    image = contiguous(image)
    if (tables[..., -1] < tables[..., 1]).any():
        image = _without_spots(image, tables[..., -1:], launcher)
    on_device = contiguous(asarray_like(image, tables[..., :-1]))
    repaired = image
    for _ in range(_ROUNDS):
        known = _not_impulses(image, repaired, on_device, launcher)
        repaired = fill(image, known, _FILL_PASSES, launcher)
    return repaired, known


class Impulses(NamedTuple):
    """What a survey shows about impulses."""

    survey: Survey  # with them filled in
    sigmas: HostArray  # (batch, channel): the level of the other noise
    tables: HostArray  # for `remove_impulses`


def without_impulses(survey: Survey, tables: HostArray, launcher: Launcher | None) -> Survey:
    """The survey with the impulses in its blocks filled in."""
    repaired, _ = remove_impulses(_with_holes_filled(survey.values, survey.known, launcher), tables, launcher)
    return Survey(repaired, survey.known, survey.low, survey.high)


def _with_holes_filled(blocks: Array, known: Array | None, launcher: Launcher | None) -> Array:
    """The blocks, which from here on pass for the slices of a volume."""
    if known is None:
        return blocks
    return fill(blocks, cast(known, numpy_dtype(blocks)), 1, launcher)


def survey_impulses(survey: Survey, sigmas: HostArray | None, engine: str, *, adapts: bool) -> Impulses:
    """Choose the margins that find an image's impulses. `sigmas` is the level of the other noise, if known.

    If it `adapts`, the margins also follow the image's detail, and spots of several pixels are looked for.
    """
    values, without_holes = survey.on_host()
    launcher = engines.choose(engines.relaxed(engine), values)
    valid = np.ones(values.shape, bool) if without_holes is None else without_holes
    blocks = to_host(_with_holes_filled(values, without_holes, launcher))
    span = survey.high - survey.low
    extreme = (blocks == survey.low[..., None, None, None]) | (blocks == survey.high[..., None, None, None])
    level = np.zeros(span.shape) if sigmas is None else sigmas
    salt_and_pepper = np.zeros(span.shape, bool)
    least_margin = _LEAST_STRAY_SHARE * span
    ceiling = survey.high
    for _ in range(_TURNS):
        # Where impulses take extreme values only, looking for others would just cost fine detail.
        stray_margin = np.where(salt_and_pepper, span, np.maximum(_STRAY_MARGIN * level, least_margin))
        tables = np.stack([survey.low, survey.high, _SATURATED_MARGIN * level, stray_margin, ceiling], axis=-1)
        repaired, known = map(to_host, remove_impulses(blocks, tables, launcher))
        moved = np.abs(repaired - blocks) * valid
        far = moved > _FAR_SHARE * span[..., None, None, None]
        salt_and_pepper = (far & extreme).sum(axis=(2, 3, 4)) > _EXTREME_SHARE * far.sum(axis=(2, 3, 4))
        if sigmas is None:
            was_kept: HostArray = valid & (known > 0)
            untouched = Survey(repaired, was_kept, survey.low, survey.high)
            level = white_levels(untouched, spectra_of(untouched)).sigmas
        if adapts:
            least_margin = np.maximum(least_margin, _margin_above_detail(repaired, moved, span))
            ceiling = _ceiling(blocks, valid, level, survey.high)
    return Impulses(Survey(repaired, without_holes, survey.low, survey.high), level, tables)


def _margin_above_detail(repaired: HostArray, moved: HostArray, span: HostArray) -> HostArray:
    """The least margin beyond which pixels were moved about as often in quiet blocks as in busy ones.

    Impulses fall anywhere, and fine detail only where the image is busy.
    """
    spreads = repaired.std(axis=(3, 4))
    busy = spreads > np.median(spreads, axis=2, keepdims=True)
    margins = np.zeros(span.shape)
    for share in _TRIED_SHARES:
        counts = (moved > share * span[..., None, None, None]).sum(axis=(3, 4))
        is_detail = (counts * busy).sum(axis=2) > _MOST_BUSY_EXCESS * ((counts * ~busy).sum(axis=2) + 1)
        margins = np.where(is_detail, 2 * share * span, margins)
    return margins


def _ceiling(blocks: HostArray, valid: HostArray, sigmas: HostArray, high: HostArray) -> HostArray:
    """A value that only hot spots exceed: well above that of any block as a whole."""
    medians = np.median(blocks, axis=(3, 4))
    counted = valid.any(axis=(3, 4))
    top = medians.max(axis=2, where=counted, initial=-np.inf)
    bottom = medians.min(axis=2, where=counted, initial=np.inf)
    with np.errstate(invalid="ignore"):
        return np.fmin(np.where(top >= bottom, top + (top - bottom) + _CEILING_SIGMAS * sigmas, high), high)
