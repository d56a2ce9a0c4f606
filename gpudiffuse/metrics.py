"""How close an image is to a reference. Arrays of any library and dtype are compared in float64."""

import math

import numpy as np

from . import _checks
from .backend.layout import ChannelAxis, Layout
from .backend.namespace import Array, as_array, beside, cast, namespace, numpy_dtype, section, working_dtype

__all__ = ["mae", "psnr", "snr", "ssim"]


def _pair(reference: Array, image: Array) -> tuple[Array, Array]:
    reference, image = as_array(reference), as_array(image)
    for name, array in (("reference", reference), ("image", image)):
        working_dtype(name, numpy_dtype(array))
    if reference.shape != image.shape or 0 in image.shape:
        raise ValueError(f"reference and image must have one shape, not empty; got {reference.shape} and {image.shape}")
    reference = cast(reference, np.float64)
    return reference, beside(reference, image)


def _mean(array: Array) -> float:
    return float(namespace(array).mean(array))


def _data_range(reference: Array, data_range: float | None) -> float:
    if data_range is not None:
        return _checks.number("data_range", data_range, above=0)
    dtype = numpy_dtype(as_array(reference))
    if dtype.kind == "f" or dtype.itemsize > 2:
        raise ValueError(f"data_range must be given for {dtype} images, such as 1.0 or 255")
    return float(2 ** (8 * dtype.itemsize) - 1)


def _decibels(signal: float, error: float) -> float:
    return (
        math.inf if error == 0 else -math.inf if signal == 0 or error == math.inf else 10 * math.log10(signal / error)
    )


def psnr(reference: Array, image: Array, data_range: float | None = None) -> float:
    """Peak signal-to-noise ratio, 10 log10(data_range^2 / mean squared error), in dB.

    `data_range` may be left out for 8-bit and 16-bit integers, and is then the dtype's.

    Examples
    --------
    >>> import gpudiffuse as gd
    >>> gd.metrics.psnr([0.0, 10.0], [1.0, 9.0], data_range=10)
    20.0
    """
    x, y = _pair(reference, image)
    return _decibels(_data_range(reference, data_range) ** 2, _mean((x - y) ** 2))


def snr(reference: Array, image: Array, data_range: float | None = None) -> float:
    """Signal-to-noise ratio in dB, Joo (5.3). It does not depend on `data_range`."""
    x, y = _pair(reference, image)
    return _decibels(_mean(x**2), _mean((x - y) ** 2))


def mae(reference: Array, image: Array, data_range: float | None = None) -> float:
    """Mean absolute error in the image's own units, Joo (5.4). It does not depend on `data_range`."""
    x, y = _pair(reference, image)
    return _mean(abs(x - y))


def ssim(
    reference: Array, image: Array, data_range: float | None = None, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Mean structural similarity (Wang, Bovik, Sheikh and Simoncelli, 2004).

    As in scikit-image's defaults, the window is uniform and 7 wide, with the sample covariance.
    Along a shorter axis it is the whole axis.
    """
    x, y = _pair(reference, image)
    layout, peak = Layout.of(x.shape, channel_axis), _data_range(reference, data_range)
    widths = {axis: min(7, x.shape[axis]) for axis in layout.spatial}

    def local_mean(array: Array) -> Array:
        for axis, width in widths.items():
            n = array.shape[axis] - width + 1
            array = sum(section(array, axis, i, i + n) for i in range(width)) / width
        return array

    offset = _mean(x)  # variances about a distant zero would cancel
    x, y = (x - offset) / peak, (y - offset) / peak
    mean_x, mean_y, count = local_mean(x), local_mean(y), math.prod(widths.values())
    unbias = count / max(count - 1, 1)
    variances = unbias * (local_mean(x * x + y * y) - mean_x**2 - mean_y**2)
    covariance = unbias * (local_mean(x * y) - mean_x * mean_y)
    mean_x, mean_y = mean_x + offset / peak, mean_y + offset / peak
    brightness = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return _mean(brightness * (2 * covariance + 0.03**2) / (variances + 0.03**2))
