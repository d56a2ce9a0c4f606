"""Finds how one frame has moved against another, at every place.

B. D. Lucas and T. Kanade, "An iterative image registration technique with an application to stereo vision",
International Joint Conference on Artificial Intelligence, 1981.
"""

from ..backend.arrays import Array
from ..backend.launcher import Launcher
from ..backend.namespace import clipped, namespace, shifted
from ..backend.pyramid import enlarge_like, pyramid
from .warping import coverage, warp
from .windows import expanded, local_mean, smoothed

_LEVELS = 3  # above the frames; with two steps at each, a motion of about 20 of their pixels is found
_STEPS = 2
_MOST_STEP = 1.0  # in pixels of its level, beyond which a first-order model does not hold
# The flow is solved in windows of 3 * 2**level pixels, for each of these levels. A narrower window counts only
# where it explains more of the difference than noise could, so that a still scene stays still.
_WINDOWS = (4, 2, 1)
_SIGNIFICANCE = 0.4  # a squared difference, summed over the middle ninth of a window
# Where there is little to go by, these hold the flow near its last value. The second keeps an edge solvable.
_DAMPING = 0.003
_RELATIVE_DAMPING = 1e-3
_OUTLIER = 5.0  # a pixel with this squared difference counts half


def find_flow(frame: Array, other: Array, launcher: Launcher | None) -> Array:
    """The flow that `warp` needs to move `other` onto `frame`. Both are planes, in units of their noise."""
    xp = namespace(frame)
    frames = pyramid(frame, _LEVELS, launcher)
    others = pyramid(other, _LEVELS, launcher)
    flow = xp.zeros_like(xp.concat([frames[-1]] * 2, axis=1))
    for level in reversed(range(_LEVELS + 1)):
        windows = sorted({max(1, window - level) for window in _WINDOWS})
        for _ in range(_STEPS):
            terms = _normal_terms(flow, frames[level], others[level], windows[-1], launcher)
            flow = _solved_in_windows(terms, flow, windows, launcher)
        if level:
            flow = enlarge_like(2 * flow, frames[level - 1], launcher)
    return flow


def _normal_terms(flow: Array, frame: Array, other: Array, offset_window: int, launcher: Launcher | None) -> Array:
    """Each pixel's five terms of the normal equations: three of the matrix, and two of the right side."""
    moved = warp(other, flow, launcher)
    both = frame + moved
    down, across = (0.25 * (shifted(both, axis, 1) - shifted(both, axis, -1)) for axis in (-2, -1))
    error = frame - moved
    error -= local_mean(error, offset_window, launcher)  # a change of brightness is no motion
    # The difference as it would be with no flow at all, to first order. A window can then share one flow.
    target = error + down * flow[:, :1, ...] + across * flow[:, 1:, ...]
    weight = coverage(flow) / (1 + error * error / _OUTLIER)
    terms = [down * down, down * across, across * across, down * target, across * target]
    return weight * namespace(frame).concat(terms, axis=1)


def _solved_in_windows(
    terms: Array, flow: Array, windows: list[int], launcher: Launcher | None, pixels: int = 1
) -> Array:
    """A better flow. The windows are levels from narrow to wide, and each of the terms is a mean of `pixels`."""
    window, *wider = windows
    pixels *= 4**window
    means = pyramid(terms, window, launcher)[-1]
    last_flow = pyramid(flow, window, launcher)[-1]
    sums = smoothed(means)
    solution = _solved(sums, smoothed(last_flow))
    if wider:
        wide = _solved_in_windows(means, last_flow, [level - window for level in wider], launcher, pixels)
        solution = wide + _significant_part(solution - wide, sums * pixels)
    return expanded(solution, flow, window, launcher)


def _planes(array: Array) -> list[Array]:
    return [array[:, index : index + 1, ...] for index in range(array.shape[1])]


def _solved(sums: Array, last_flow: Array) -> Array:
    """The damped least-squares flow of each window."""
    down2, product, across2, pull_down, pull_across = _planes(sums)
    last_down, last_across = _planes(last_flow)
    trace = down2 + across2
    damping = _DAMPING + _RELATIVE_DAMPING * trace
    # All is divided by the trace, so that the determinant cannot overflow.
    scale = 1 / (trace + damping)
    pull_down = (pull_down + damping * last_down) * scale
    pull_across = (pull_across + damping * last_across) * scale
    down2, product, across2 = (down2 + damping) * scale, product * scale, (across2 + damping) * scale
    numerators = [across2 * pull_down - product * pull_across, down2 * pull_across - product * pull_down]
    solution = namespace(sums).concat(numerators, axis=1) / (down2 * across2 - product * product)
    return last_flow + clipped(solution - last_flow, -_MOST_STEP, _MOST_STEP)


def _significant_part(change: Array, sums: Array) -> Array:
    """A change of flow, shrunk to nothing where it lowers the squared difference by less than noise would."""
    down2, product, across2, *_ = _planes(sums)
    down, across = _planes(change)
    explained = (down2 * down * down + 2 * product * down * across + across2 * across * across) / _SIGNIFICANCE
    return change * (1 - 1 / (1 + explained * explained))
