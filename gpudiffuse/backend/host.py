"""Passes over large NumPy images that NumPy itself is slow at. kernels/host.h has their kernels."""

import math
from typing import TypeGuard

import numpy as np

from . import cpu
from .arrays import Array, HostArray
from .launcher import Grid
from .namespace import contiguous

_FEWEST_VALUES = 1 << 16  # below it, starting a kernel costs more than it saves
_RUN = 1 << 15  # pixels that a thread takes at a time
_COLOURS = 3


def _has_kernels(image: Array) -> TypeGuard[HostArray]:
    if not isinstance(image, np.ndarray) or image.size < _FEWEST_VALUES or not image.flags.aligned:
        return False
    return image.dtype in (np.float32, np.float64) and cpu.extension() is not None


def _as_stored_with_colours_last(image: HostArray) -> HostArray | None:
    """A contiguous view of (image, colour, *spatial), if that is how it lies in memory."""
    stored = np.moveaxis(image, 1, -1)
    if image.shape[1] == _COLOURS and stored.flags.c_contiguous:
        return stored
    return None


def in_planes(image: Array) -> Array:
    """Images of the internal layout in C order, which are copied only if they need to be."""
    if not _has_kernels(image) or (stored := _as_stored_with_colours_last(image)) is None:
        return contiguous(image)
    launcher = cpu.CpuLauncher()
    planes = launcher.empty(image.shape, image.dtype)
    launcher.launch("Separate", Grid(image.shape, image.dtype), pixels=stored, planes=planes)
    return planes


def range_by_kernel(image: Array) -> tuple[HostArray, HostArray] | None:
    """Each channel's least and greatest value, or NaN if it has one that is not finite. None if no kernel applies."""
    if not _has_kernels(image):
        return None
    images, channels, *spatial = image.shape
    stored: HostArray | None = image
    shape = (images * channels, 1, *spatial)
    if not image.flags.c_contiguous:
        stored = _as_stored_with_colours_last(image)
        shape = image.shape
    if stored is None:
        return None
    out = np.empty((2, shape[0], math.ceil(math.prod(spatial) / _RUN), shape[1]), image.dtype)
    cpu.CpuLauncher().launch("Range", Grid(shape, image.dtype), pixels=stored, out=out, length=_RUN)
    return out[0].min(axis=1).reshape(images, channels), out[1].max(axis=1).reshape(images, channels)
