"""Local means of (image, channel, row, column), made of the pyramid's two kernels."""

from ..backend.arrays import Array
from ..backend.launcher import Launcher
from ..backend.namespace import shifted
from ..backend.pyramid import enlarge, pyramid


def smoothed(image: Array) -> Array:
    """The image under the filter (1, 2, 1) / 4, down and across."""
    for axis in (-2, -1):
        image = 0.25 * (shifted(image, axis, -1) + shifted(image, axis, 1)) + 0.5 * image
    return image


def reduced(image: Array, levels: int, launcher: Launcher | None) -> Array:
    """Local means, so many levels up. Each is over about 2.7 x 2.7 pixels of that level."""
    return smoothed(pyramid(image, levels, launcher)[-1])


def expanded(coarse: Array, like: Array, levels: int, launcher: Launcher | None) -> Array:
    """Interpolate down so many levels, to the height and width of another image."""
    height, width = like.shape[2:]
    for level in reversed(range(levels)):
        coarse = enlarge(coarse, -(-height >> level), -(-width >> level), launcher)
    return coarse


def local_mean(image: Array, levels: int, launcher: Launcher | None) -> Array:
    """The mean around each pixel, over a window that is about 3 * 2**levels pixels wide."""
    return expanded(reduced(image, levels, launcher), image, levels, launcher)
