"""What the two filters share: differences along any number of axes, and when a kernel can run."""

import math

import numpy as np

from ..backend import engine
from ..backend.arrays import Array, numpy_dtype
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import namespace, section


def forward_difference(field: Array, axis: int) -> Array:
    """field[i + 1] - field[i], and 0 at the last place."""
    xp = namespace(field)
    return xp.concat([xp.diff(field, axis=axis), xp.zeros_like(section(field, axis, 0, 1))], axis=axis)


def backward_difference(flux: Array, axis: int) -> Array:
    """flux[i] - flux[i - 1], with nothing before the first place."""
    xp = namespace(flux)
    return xp.concat([section(flux, axis, 0, 1), xp.diff(flux, axis=axis)], axis=axis)


def launcher_for(image: Array) -> Launcher | None:
    """None if the kernels cannot take it. They have up to three axes."""
    if not 1 <= image.ndim <= 3:
        return None
    return engine.choose("auto", image)


def grid_of(image: Array) -> Grid:
    """The grid of one plane. A signal becomes a row."""
    shape = (1, 1, *[1] * (image.ndim == 1), *image.shape)
    count = namespace(image).asarray(np.array([float(math.prod(shape))]), device=image.device)
    return Grid(shape, numpy_dtype(image), count=count)
