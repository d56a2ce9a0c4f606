"""How close an image is to a reference. Arrays of any library and dtype are compared in float64."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from . import _checks
from .backend import devices
from .backend.arrays import Array, UserArray, numpy_dtype
from .backend.layout import ChannelAxis, Layout
from .backend.namespace import add_up, as_array, asarray_like, cast, namespace, section, working_dtype

__all__ = ["mae", "psnr", "snr", "ssim"]

_SSIM_WINDOW = 7
# K1 and K2 of the SSIM paper, which keep its two ratios stable in dark and in flat regions.
_SSIM_K1 = 0.01
_SSIM_K2 = 0.03


@contextlib.contextmanager
def _as_float64(reference: UserArray, image: UserArray) -> Iterator[tuple[Array, Array]]:
    """Both images in float64, in the reference's library and on its device, which is made the current one."""
    reference = as_array(reference)
    image = as_array(image)
    working_dtype("reference", numpy_dtype(reference))
    working_dtype("image", numpy_dtype(image))
    if reference.shape != image.shape or 0 in image.shape:
        raise ValueError(f"reference and image must have one shape, not empty; got {reference.shape} and {image.shape}")
    with devices.working_where(reference):
        reference = cast(reference, np.float64)
        yield reference, asarray_like(reference, image)


def _mean(array: Array) -> float:
    return float(namespace(array).mean(array))


def _data_range(reference: UserArray, data_range: float | None) -> float:
    if data_range is not None:
        return _checks.number("data_range", data_range, above=0)
    dtype = numpy_dtype(as_array(reference))
    if dtype.kind == "f" or dtype.itemsize > 2:
        raise ValueError(f"data_range must be given for {dtype} images, such as 1.0 or 255")
    return float(2 ** (8 * dtype.itemsize) - 1)


def _decibels(signal: float, error: float) -> float:
    if error == 0:
        return math.inf
    if signal == 0 or error == math.inf:
        return -math.inf
    return 10 * math.log10(signal / error)


def psnr(reference: UserArray, image: UserArray, data_range: float | None = None) -> float:
    """Return the peak signal-to-noise ratio, 10 log10(data_range^2 / mean squared error), in dB.

    Parameters
    ----------
    reference, image : array
        The truth and the image to score, of one shape.
    data_range : float, optional
        The difference between white and black. For 8-bit and 16-bit integers it defaults to the dtype's.

    Examples
    --------
    >>> import gpudiffuse as gd
    >>> gd.metrics.psnr([0.0, 10.0], [1.0, 9.0], data_range=10)
    20.0
    """
    with _as_float64(reference, image) as (x, y):
        return _decibels(_data_range(reference, data_range) ** 2, _mean((x - y) ** 2))


def snr(reference: UserArray, image: UserArray, data_range: float | None = None) -> float:
    """Return the signal-to-noise ratio, 10 log10(mean of reference^2 / mean squared error), in dB.

    Parameters
    ----------
    reference, image : array
        The truth and the image to score, of one shape.
    data_range : float, optional
        It is not used, and lets all four metrics be called alike.

    References
    ----------
    K. Joo, "Image restoration using partial differential equation", (5.3).
    """
    with _as_float64(reference, image) as (x, y):
        return _decibels(_mean(x**2), _mean((x - y) ** 2))


def mae(reference: UserArray, image: UserArray, data_range: float | None = None) -> float:
    """Return the mean absolute error, mean(|reference - image|), in the image's own units.

    Parameters
    ----------
    reference, image : array
        The truth and the image to score, of one shape.
    data_range : float, optional
        It is not used, and lets all four metrics be called alike.

    References
    ----------
    K. Joo, "Image restoration using partial differential equation", (5.4).
    """
    with _as_float64(reference, image) as (x, y):
        return _mean(abs(x - y))


def ssim(
    reference: UserArray, image: UserArray, data_range: float | None = None, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Return the mean structural similarity, which is 1 for equal images.

    In each window it is (2 mx my + C1) (2 cov + C2) / ((mx^2 + my^2 + C1) (vx + vy + C2)), from the
    means, variances and covariance of the two images, with C1 and C2 the squares of 0.01 and 0.03
    times `data_range`.

    Parameters
    ----------
    reference, image : array
        The truth and the image to score, of one shape.
    data_range : float, optional
        The difference between white and black. For 8-bit and 16-bit integers it defaults to the dtype's.
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length 4 or less as channels, if there are three axes or more.

    Notes
    -----
    As in scikit-image's defaults, the window is uniform and 7 wide, with the sample covariance.
    Along a shorter axis it is the whole axis.

    References
    ----------
    Wang, Bovik, Sheikh and Simoncelli, 2004.
    """
    with _as_float64(reference, image) as (x, y):
        return _ssim(x, y, Layout.of(x.shape, channel_axis), _data_range(reference, data_range))


def _ssim(x: Array, y: Array, layout: Layout, peak: float) -> float:
    widths = {axis: min(_SSIM_WINDOW, x.shape[axis]) for axis in layout.spatial}

    def local_mean(array: Array) -> Array:
        for axis, width in widths.items():
            positions = array.shape[axis] - width + 1
            array = add_up(section(array, axis, tap, tap + positions) for tap in range(width)) / width
        return array

    offset = _mean(x)  # variances about a distant zero would cancel
    x = (x - offset) / peak
    y = (y - offset) / peak
    mean_x = local_mean(x)
    mean_y = local_mean(y)
    count = math.prod(widths.values())
    unbias = count / max(count - 1, 1)
    variances = unbias * (local_mean(x * x + y * y) - mean_x**2 - mean_y**2)
    covariance = unbias * (local_mean(x * y) - mean_x * mean_y)
    mean_x = mean_x + offset / peak
    mean_y = mean_y + offset / peak
    brightness = (2 * mean_x * mean_y + _SSIM_K1**2) / (mean_x**2 + mean_y**2 + _SSIM_K1**2)
    return _mean(brightness * (2 * covariance + _SSIM_K2**2) / (variances + _SSIM_K2**2))
