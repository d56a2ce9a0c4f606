"""Keeps the mean brightness under skewed noise, for models that are not in divergence form.

They drift towards the median. The drift is measured on the survey's blocks, and the stabiliser's
inverse undoes it.
"""

from dataclasses import replace

import numpy as np

from ...backend import engine as engines
from ...backend.arrays import Array, HostArray
from ...backend.namespace import namespace, to_host
from ...backend.statistics import at_places
from ...models.domain import Domain
from ...noise.curves import Curves
from ...noise.stabiliser import Stabiliser
from ...noise.survey import BLOCK, Survey, pick
from ...stepping.loop import Problem, integrate
from ..base import Settings

_SIDE = 4  # blocks across the mosaic
_MOST_BLOCKS = 1024
_GROUPS = 8  # ranges of brightness, each with its own correction


def without_drift(stabiliser: Stabiliser, survey: Survey, problem: Problem, settings: Settings) -> Stabiliser:
    """Correct the stabiliser of one image, whose survey holds just the channels that have noise."""
    whole = survey[0].without_holes()
    count = min(whole.block_count, _MOST_BLOCKS) // _SIDE**2 * _SIDE**2
    if not count or whole.block_shape != (BLOCK, BLOCK):
        return stabiliser

    # In order of brightness, the blocks make a gentle ramp with the image's own noise.
    xp = namespace(whole.values)
    (channels,) = whole.shape
    order = xp.argsort(xp.sum(whole.values, axis=(0, 2, 3), dtype=xp.float64), stable=True)
    chosen = pick(order, [np.linspace(0, whole.block_count - 1, count).astype(int)], first_axis=0)
    blocks = xp.take(whole.values, chosen, axis=1)
    rows = xp.permute_dims(xp.reshape(blocks, (channels, -1, _SIDE, BLOCK, BLOCK)), (0, 1, 3, 2, 4))
    cross_section = (_SIDE * BLOCK,) * (len(settings.space.shape) - 1)
    mosaic = stabiliser.forward(xp.reshape(rows, (1, channels, -1, *cross_section)), None)

    outcome = integrate(mosaic, Domain.of(mosaic, settings.space), problem, engines.relaxed(settings.engine))
    result = xp.reshape(stabiliser.inverse(outcome.state.u, None), rows.shape)
    before, after = map(to_host, _group_means(rows, result))
    inverse = stabiliser.inverse_curves
    x, y = zip(*map(_corrected, inverse.x[0], inverse.y[0], before, after), strict=True)
    return replace(stabiliser, inverse_curves=Curves(np.array([x]), np.array([y]), inverse.anchor))


def _group_means(before: Array, after: Array) -> list[Array]:
    """For each of two mosaics, (channel, group): the mean of its blocks in each range of brightness."""
    xp = namespace(before)
    channels = before.shape[0]
    sums = [xp.reshape(xp.sum(each, axis=(2, 4), dtype=xp.float64), (channels, -1)) for each in (before, after)]
    order = xp.argsort(sums[0] + sums[1], axis=-1, stable=True)
    return [xp.mean(xp.reshape(at_places(each, order), (channels, _GROUPS, -1)), axis=-1) / BLOCK**2 for each in sums]


def _corrected(x: HostArray, y: HostArray, before: HostArray, after: HostArray) -> tuple[HostArray, HostArray]:
    """The curve (x, y), followed by one that takes the groups' means from `after` to `before`."""

    def rising_knots(means: HostArray) -> HostArray:
        knots = [y[0], *means, y[-1]]
        return np.maximum.accumulate(np.clip(knots, y[0], y[-1]))

    drifted = rising_knots(after)
    wanted = rising_knots(before)
    knots = np.sort(np.concatenate([x, np.interp(drifted[1:-1], y, x)]))
    return knots, np.interp(np.interp(knots, x, y), drifted, wanted)
