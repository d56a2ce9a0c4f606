"""Decides whether the volumes of a 4-D scan are better denoised as frames in time, or as channels.

A NIfTI file calls its fourth axis time, whether it holds a heartbeat or the directions of a diffusion scan.
Both ways are tried on a part of it, and scored with no truth as in T. Pang, H. Zheng, Y. Quan and H. Ji,
"Recorrupted-to-recorrupted: unsupervised deep learning for image denoising", CVPR, 2021.
"""

import math
from typing import Any

import numpy as np

from ..api import denoise, estimate_sigma
from .picture import Picture, axis_arguments, valid_pixels

# Even the smallest tile must hold all the channels, which for more than these takes gigabytes.
_MOST_CHANNELS = 320
_TRIAL_VALUES = 1 << 19
_MOST_TRIAL_VOLUMES = 40
_ADDED_NOISE = 0.5  # in sigma


def is_better_as_channels(picture: Picture, **arguments: Any) -> bool:
    """Whether the T axis of a picture with no other channels is. The arguments are for `denoise`."""
    axis = picture.axes.index("T")
    if not 1 < picture.data.shape[axis] <= _MOST_CHANNELS:
        return False
    window = _middle_part(picture)
    values = picture.data[window]
    valid = np.isfinite(values)
    if (marked := valid_pixels(picture, values, window)) is not None:
        valid &= marked
    values = np.where(valid, values, 0).astype(np.float64)
    sigmas = estimate_sigma(values, channel_axis=axis, mask=valid)
    shape = [-1 if index == axis else 1 for index in range(values.ndim)]
    noise = np.reshape(sigmas, shape) * np.random.default_rng(0).standard_normal(values.shape)
    # The noise of these two is uncorrelated, so the second can stand for the truth.
    noisier = values + _ADDED_NOISE * noise
    target = values - noise / _ADDED_NOISE

    def error(**axes: Any) -> float:
        result = denoise(noisier, mask=valid, spacing=axis_arguments(picture)["spacing"], **axes, **arguments)
        return float(np.sum((result - target) ** 2, where=valid))

    return error(channel_axis=axis) < error(channel_axis=None, time_axis=axis)


def _middle_part(picture: Picture) -> tuple[slice, ...]:
    """A window on the first volumes, as near to a cube as the shape allows."""
    shape = picture.data.shape
    time = picture.axes.index("T")
    window = [slice(0, _MOST_TRIAL_VOLUMES)] * len(shape)
    allowance = _TRIAL_VALUES / min(shape[time], _MOST_TRIAL_VOLUMES)
    spatial = sorted((axis for axis in range(len(shape)) if axis != time), key=lambda axis: shape[axis])
    for done, axis in enumerate(spatial):
        length = min(shape[axis], math.ceil(allowance ** (1 / (len(spatial) - done))))
        allowance /= length
        start = (shape[axis] - length) // 2
        window[axis] = slice(start, start + length)
    return tuple(window)
