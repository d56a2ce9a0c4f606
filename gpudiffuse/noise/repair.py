"""Finding impulses, and filling in missing values from their neighbours in the last two axes."""

import numpy as np

from ..backend import engine as engines
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import Array, beside, cast, contiguous, namespace, numpy_dtype, shifted
from .estimate import plain_sigmas, spectra_of
from .survey import Survey

HOLE_REACH = 8  # pixels that filling reaches into a hole
_ROUNDS, _PASSES = 2, 2
IMPULSE_REACH = _ROUNDS * (1 + _PASSES)


def _ring(image: Array) -> list[Array]:
    rows = (shifted(image, -2, -1), image, shifted(image, -2, 1))
    square = [neighbour for row in rows for neighbour in (shifted(row, -1, -1), row, shifted(row, -1, 1))]
    return square[:4] + square[5:]


def fill(image: Array, known: Array, passes: int, launcher: Launcher | None) -> Array:
    """Each pass gives unknown pixels the mean of their known neighbours. `known` holds 0 and 1."""
    xp, dtype = namespace(image), numpy_dtype(image)
    if launcher:
        image, known = contiguous(image), contiguous(known)
        buffers = [[launcher.empty(image.shape, dtype) for _ in range(2)] for _ in range(2)]
        for index in range(passes):
            out, now_known = buffers[index % 2]
            launcher.launch("Fill", Grid(image.shape, dtype), source=image, known=known, out=out, now_known=now_known)
            image, known = out, now_known
        return image
    for _ in range(passes):
        total, count = sum(_ring(image * known)), sum(_ring(known))
        reached = (known == 0) & (count > 0)
        image, known = xp.where(reached, total / xp.clip(count, 1.0, None), image), known + cast(reached, dtype)
    return image


def _sound(image: Array, context: Array, tables: Array, launcher: Launcher | None) -> Array:
    """0 at impulses and 1 elsewhere, judging each pixel against its eight neighbours in `context`."""
    xp, dtype = namespace(image), numpy_dtype(image)
    if launcher:
        known = launcher.empty(image.shape, dtype)
        launcher.launch(
            "FindImpulses", Grid(image.shape, dtype), source=image, context=context, known=known, tables=tables
        )
        return known
    shape = (*image.shape[:2], *(1,) * (image.ndim - 2))
    low, high, saturated_margin, stray_margin = (xp.reshape(column, shape) for column in xp.unstack(tables, axis=-1))
    ring = _ring(context)
    around = xp.unstack(xp.sort(xp.stack(ring), axis=0))
    # Salt or pepper: at an end of the range, away from the median, and not part of a saturated region.
    alone = sum(cast(neighbour == image, dtype) for neighbour in ring) < 4
    saturated = (
        alone & ((image <= low) | (image >= high)) & (xp.abs(image - 0.5 * (around[3] + around[4])) > saturated_margin)
    )
    # Any other value: well beyond all neighbours but one, which may be an impulse too.
    stray = xp.maximum(around[1] - image, image - around[6]) - stray_margin - 0.75 * (around[5] - around[2]) > 0
    return cast(~(saturated | stray), dtype)


def remove_impulses(image: Array, tables: Array, launcher: Launcher | None) -> tuple[Array, Array]:
    """Return the image with impulses filled in, and 0 where they were.

    `tables` is (batch, channel, 4): the lowest value, the highest, and the margins of the two tests.
    """
    image, tables = contiguous(image), contiguous(beside(image, tables))
    repaired = image
    for _ in range(_ROUNDS):  # clusters hide each other at first
        known = _sound(image, repaired, tables, launcher)
        repaired = fill(image, known, _PASSES, launcher)
    return repaired, known


def without_impulses(survey: Survey, sigmas: Array, engine: str) -> tuple[Survey, Array, Array]:
    """The survey with its impulses filled in, the level of the other noise, and the tables to use.

    `sigmas`, (batch, channel), is that level if it is known, else None.
    """
    launcher = engines.choose("array" if engine == "array" else "auto", survey.blocks)
    valid = np.ones(survey.blocks.shape, bool) if survey.valid is None else survey.valid
    stack = fill(survey.blocks, valid.astype(survey.blocks.dtype), 1, launcher)  # blocks as a volume's slices
    span, axes, found = survey.high - survey.low, (2, 3, 4), np.zeros(survey.low.shape)
    extreme = (stack == survey.low[..., None, None, None]) | (stack == survey.high[..., None, None, None])
    salt_and_pepper = np.zeros(span.shape, bool)
    for _ in range(3):
        level = found if sigmas is None else sigmas
        # Where impulses take extreme values only, looking for others would just cost fine detail.
        stray_margin = np.where(salt_and_pepper, span, np.maximum(2.5 * level, 0.04 * span))
        tables = np.stack([survey.low, survey.high, 2 * level, stray_margin], axis=-1)
        repaired, known = remove_impulses(stack, tables, launcher)
        far = (np.abs(repaired - stack) > 0.3 * span[..., None, None, None]) & valid
        salt_and_pepper = (far & extreme).sum(axis=axes) > 0.6 * far.sum(axis=axes)
        sound = Survey(repaired, valid & (known > 0), survey.low, survey.high)
        found = plain_sigmas(sound, spectra_of(sound))
    return Survey(repaired, survey.valid, survey.low, survey.high), found if sigmas is None else sigmas, tables
