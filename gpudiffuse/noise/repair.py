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
        launcher.launch("FindImpulses", Grid(image.shape, dtype), source=image, context=context, known=known, tables=tables)
        return known
    shape = (*image.shape[:2], *(1,) * (image.ndim - 2))
    low, high, sigma = (xp.reshape(column, shape) for column in xp.unstack(tables, axis=-1))
    ring = _ring(context)
    around = xp.unstack(xp.sort(xp.stack(ring), axis=0))
    # Salt or pepper: at an end of the range, away from the median, and not part of a saturated region.
    alone = sum(cast(neighbour == image, dtype) for neighbour in ring) < 4
    saturated = alone & ((image <= low) | (image >= high)) & (xp.abs(image - 0.5 * (around[3] + around[4])) > 2 * sigma)
    # Any other value: well beyond all neighbours but one, which may be an impulse too.
    stray = xp.maximum(around[1] - image, image - around[6]) - 2.5 * sigma - 0.75 * (around[5] - around[2]) > 0
    return cast(~(saturated | stray), dtype)


def remove_impulses(image: Array, tables: Array, launcher: Launcher | None) -> tuple[Array, Array]:
    """Return the image with impulses filled in, and 0 where they were.

    `tables` is (batch, channel, 3): the lowest value, the highest, and the level of other noise.
    """
    image, tables = contiguous(image), contiguous(beside(image, tables))
    repaired = image
    for _ in range(_ROUNDS):  # clusters hide each other at first
        known = _sound(image, repaired, tables, launcher)
        repaired = fill(image, known, _PASSES, launcher)
    return repaired, known


def without_impulses(survey: Survey, engine: str) -> tuple[Survey, Array]:
    """The survey with its impulses filled in, and (batch, channel) levels of the noise that remains."""
    batch, channels, _, *block = survey.blocks.shape
    launcher = engines.choose("array" if engine == "array" else "auto", survey.blocks)
    stack = survey.blocks.reshape(batch, channels, -1, *block)  # the blocks as the slices of a volume
    valid = np.ones(stack.shape, bool) if survey.valid is None else survey.valid
    stack, sigmas = fill(stack, valid.astype(stack.dtype), 1, launcher), np.zeros((batch, channels))
    for _ in range(2):
        repaired, known = remove_impulses(stack, np.stack([survey.low, survey.high, sigmas], axis=-1), launcher)
        sound = Survey(repaired, valid & (known > 0), survey.low, survey.high)
        sigmas = plain_sigmas(sound, spectra_of(sound))
    return Survey(repaired, survey.valid, survey.low, survey.high), sigmas
