"""Keeps the mean brightness under skewed noise, for models that are not in divergence form.

They drift towards the median. The drift is measured on the survey's blocks, and the stabiliser's
inverse undoes it.
"""

from dataclasses import replace

import numpy as np

from ...backend import engine as engines
from ...backend.arrays import HostArray
from ...backend.namespace import to_host
from ...models.domain import Domain
from ...noise.curves import Curves
from ...noise.stabiliser import Stabiliser
from ...noise.survey import BLOCK, Survey
from ...stepping.loop import Problem, integrate
from ..base import Settings

_SIDE = 4  # blocks across the mosaic
_MOST_BLOCKS = 1024
_GROUPS = 8  # ranges of brightness, each with its own correction


def without_drift(stabiliser: Stabiliser, survey: Survey, problem: Problem, settings: Settings) -> Stabiliser:
    """Correct the stabiliser of one image, whose survey holds just the channels that have noise."""
    blocks = survey.blocks[0]
    if survey.valid is not None:
        blocks = blocks[:, survey.valid[0].all(axis=(0, 2, 3))]
    channels = len(blocks)
    count = min(blocks.shape[1], _MOST_BLOCKS) // _SIDE**2 * _SIDE**2
    if not count or blocks.shape[2:] != (BLOCK, BLOCK):
        return stabiliser

    # In order of brightness, the blocks make a gentle ramp with the image's own noise.
    order = np.argsort(blocks.mean(axis=(0, 2, 3), dtype=float), kind="stable")
    blocks = blocks[:, order[np.linspace(0, len(order) - 1, count).astype(int)]]
    rows = blocks.reshape(channels, -1, _SIDE, BLOCK, BLOCK).swapaxes(2, 3)
    cross_section = (_SIDE * BLOCK,) * (len(settings.space.shape) - 1)
    mosaic = stabiliser.forward(rows.reshape(1, channels, -1, *cross_section), None)

    outcome = integrate(mosaic, Domain.of(mosaic, settings.space), problem, engines.relaxed(settings.engine))
    result = to_host(stabiliser.inverse(outcome.state.u, None))
    before = blocks.mean(axis=(2, 3), dtype=float)
    after = result.reshape(rows.shape).mean(axis=(2, 4), dtype=float).reshape(channels, -1)
    inverse = stabiliser.inverse_curves
    x, y = zip(*map(_corrected, inverse.x[0], inverse.y[0], before, after), strict=True)
    return replace(stabiliser, inverse_curves=Curves(np.array([x]), np.array([y]), inverse.anchor))


def _corrected(x: HostArray, y: HostArray, before: HostArray, after: HostArray) -> tuple[HostArray, HostArray]:
    """The curve (x, y), followed by one that takes blocks' means from `after` to `before`."""
    groups = np.argsort(before + after, kind="stable").reshape(_GROUPS, -1)

    def rising_knots(means: HostArray) -> HostArray:
        knots = [y[0], *means[groups].mean(axis=1), y[-1]]
        return np.maximum.accumulate(np.clip(knots, y[0], y[-1]))

    drifted = rising_knots(after)
    wanted = rising_knots(before)
    knots = np.sort(np.concatenate([x, np.interp(drifted[1:-1], y, x)]))
    return knots, np.interp(np.interp(knots, x, y), drifted, wanted)
