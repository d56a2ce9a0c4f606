"""Keeps the mean brightness under skewed noise, for models that are not in divergence form.

They drift towards the median. The drift is measured on the survey's blocks, and undone on the way back.
"""

from dataclasses import replace

import numpy as np

from ..backend.namespace import Array
from ..models.domain import Domain
from ..noise.curves import Curves
from ..noise.stabiliser import Stabiliser
from ..noise.survey import BLOCK, Survey
from ..stepping.loop import Problem, march
from .request import Request

_SIDE = 4  # blocks across the mosaic
_MOST_BLOCKS, _GROUPS = 1024, 8


def without_drift(stabiliser: Stabiliser, survey: Survey, problem: Problem, request: Request) -> Stabiliser:
    """For one image, whose survey holds just the channels that have noise."""
    blocks = survey.blocks[0] if survey.valid is None else survey.blocks[0][:, survey.valid[0].all(axis=(0, 2, 3))]
    channels, count = len(blocks), min(blocks.shape[1], _MOST_BLOCKS) // _SIDE**2 * _SIDE**2
    if not count or blocks.shape[2:] != (BLOCK, BLOCK):
        return stabiliser
    # In order of brightness, the blocks make a gentle ramp with the image's own noise.
    order = np.argsort(blocks.mean(axis=(0, 2, 3), dtype=float), kind="stable")
    blocks = blocks[:, order[np.linspace(0, len(order) - 1, count).astype(int)]]
    rows = blocks.reshape(channels, -1, _SIDE, BLOCK, BLOCK).swapaxes(2, 3)
    mosaic = rows.reshape(1, channels, -1, *(_SIDE * BLOCK,) * (len(request.spacing) - 1))
    start = stabiliser.forward(mosaic, None)
    domain = Domain(start, request.spacing, (0,) * len(request.spacing))
    result = march(start, domain, problem, "array" if request.engine == "array" else "auto").state.u
    after = stabiliser.inverse(result, None).reshape(rows.shape).mean(axis=(2, 4), dtype=float).reshape(channels, -1)
    before, back = blocks.mean(axis=(2, 3), dtype=float), stabiliser.back
    x, y = zip(*map(_corrected, back.x[0], back.y[0], before, after), strict=True)
    return replace(stabiliser, back=Curves(np.array([x]), np.array([y]), back.anchor))


def _corrected(x: Array, y: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """The curve (x, y), followed by one that takes blocks' means from `after` to `before`."""
    groups = np.argsort(before + after, kind="stable").reshape(_GROUPS, -1)
    got, wanted = (
        np.maximum.accumulate(np.clip([y[0], *means[groups].mean(axis=1), y[-1]], y[0], y[-1]))
        for means in (after, before)
    )
    knots = np.sort(np.concatenate([x, np.interp(got[1:-1], y, x)]))
    return knots, np.interp(np.interp(knots, x, y), got, wanted)
