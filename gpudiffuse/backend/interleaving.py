"""Puts small frames across the lanes of the CPU's vectors, one in each.

In a narrow frame, most vectors of a row touch a border. Interleaved, a group of frames has the long rows of one
wider image, and its lines need no transposing to be solved.
"""

import math
from collections.abc import Callable

from .arrays import Array, numpy_dtype
from .launcher import Grid, Launcher
from .namespace import contiguous

_WIDEST = 96  # pixels; beyond it, moving the frames there and back costs more than it saves


def pays(frames: Array, launcher: Launcher) -> bool:
    """Whether (frame, channel, *spatial) are narrow enough, and enough to fill a vector."""
    return frames.shape[-1] <= _WIDEST and 1 < launcher.lanes(numpy_dtype(frames)) <= frames.shape[0]


def through_lanes(frames: Array, launcher: Launcher, run: Callable[[Array, int], Array]) -> Array:
    """Call `run` with the groups of frames and the number in each, and overwrite the frames with its result."""
    frames = contiguous(frames)
    dtype = numpy_dtype(frames)
    lanes = launcher.lanes(dtype)
    count, channels, *spatial = frames.shape
    grid = Grid(frames.shape, dtype)
    groups = launcher.empty((math.ceil(count / lanes), channels, *spatial[:-1], spatial[-1] * lanes), dtype)
    launcher.launch("Interleave", grid, frames=frames, groups=groups)
    launcher.launch("Interleave", grid, frames=frames, groups=run(groups, lanes), back=True)
    return frames
