"""Allows for bleaching and flicker, so that averaging over time keeps each frame's own brightness.

Frames are (image, channel, row, column). Variances and weights have half their resolution.
"""

from typing import NamedTuple

from ..backend.arrays import Array
from ..backend.launcher import Launcher
from ..backend.namespace import clipped, namespace
from ..backend.pyramid import enlarge_like, halve
from .windows import expanded, local_mean, reduced

_WIDE = 4  # a gain and an offset hold over about 100 pixels, which is so many levels above the variances
_BRIGHTNESS_OUTLIER = 4.0  # a squared difference, in variances, that counts half in their fit
_REWEIGHTINGS = 2
_SLOPE_DAMPING = 0.25  # in variances
_MOST_SLOPE = 0.4  # of the difference against the mean, so a ratio of 3 / 2 between the frames
_LEAST_WEIGHT = 1e-6


class Matched(NamedTuple):
    """A neighbour, brought to a frame's brightness."""

    difference: Array  # neighbour less frame
    variance: Array  # of the neighbour


def match_brightness(
    frame: Array, neighbour: Array, variances: tuple[Array, Array], usable: Array, launcher: Launcher | None
) -> Matched:
    """Bring a neighbour to the frame's brightness, by a gain and an offset that outliers hardly move."""
    difference = neighbour - frame
    # The noise of their mean is unrelated to that of their difference, so it does not bias the slope.
    mean = frame + 0.5 * difference
    x = halve(mean, launcher)
    y = halve(difference, launcher)
    variance = (variances[0] + variances[1]) / 4
    misfit = y - local_mean(y, _WIDE, launcher)
    for _ in range(_REWEIGHTINGS):
        weight = (usable + _LEAST_WEIGHT) / (variance + misfit * misfit / _BRIGHTNESS_OUTLIER)
        slope, offset = _fitted_line(x, y, variance, weight, launcher)
        misfit = y - expanded(offset, x, _WIDE, launcher) - expanded(slope, x, _WIDE, launcher) * x
    gain = expanded((2 - slope) / (2 + slope), x, _WIDE, launcher)
    scale = 2 / (2 + slope)
    difference *= expanded(scale, frame, _WIDE + 1, launcher)
    difference -= expanded(offset * scale, frame, _WIDE + 1, launcher)
    difference -= expanded(slope * scale, frame, _WIDE + 1, launcher) * mean
    return Matched(difference, variances[1] * gain * gain)


def with_own_brightness(mean: Array, frame: Array, variances: tuple[Array, Array], launcher: Launcher | None) -> Array:
    """Correct a mean over time by the gain and offset that fit it to the frame. The variances are theirs.

    A flow can pass off a small change of brightness as growth, which `match_brightness` then misses.
    """
    averaged_away = clipped(1 - variances[0] / variances[1], low=0)
    x = halve(mean, launcher)
    y = halve(frame - mean, launcher)
    slope, offset = _fitted_line(x, y, variances[1], averaged_away + _LEAST_WEIGHT, launcher)
    # A fit to a few averaged patches is mostly their noise.
    share = averaged_away * local_mean(averaged_away, _WIDE, launcher)
    correction = expanded(offset, mean, _WIDE + 1, launcher) + expanded(slope, mean, _WIDE + 1, launcher) * mean
    return mean + enlarge_like(share, mean, launcher) * correction


def _fitted_line(x: Array, y: Array, variance: Array, weight: Array, launcher: Launcher | None) -> tuple[Array, Array]:
    """The slope and the offset in each wide window. The slope goes to 0 where x varies no more than y's noise."""
    total = reduced(weight, _WIDE, launcher)

    def mean_of(values: Array) -> Array:
        return reduced(weight * values, _WIDE, launcher) / total

    mean_x = mean_of(x)
    mean_y = mean_of(y)
    spread = namespace(x).abs(mean_of(x * x) - mean_x * mean_x) + _SLOPE_DAMPING * mean_of(variance)
    slope = clipped((mean_of(x * y) - mean_x * mean_y) / spread, -_MOST_SLOPE, _MOST_SLOPE)
    return slope, mean_y - slope * mean_x
