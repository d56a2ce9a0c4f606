"""Bases in which the channels of an image are decorrelated, and changing to one."""

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import asarray_like, contiguous, namespace, numpy_dtype

# Brightness, then two colour differences. It is also the DCT of three slices of a volume.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_FIXED_BASES = {1: np.eye(1), 3: OPPONENT}


def decorrelating_basis(blocks: HostArray, valid: HostArray | None) -> HostArray:
    """An orthonormal basis, (batch, component, channel), from a survey's blocks in units of their noise.

    Three channels are taken as RGB. Any other number get their principal components.
    """
    batch, channels = blocks.shape[:2]
    if channels in _FIXED_BASES:
        return np.broadcast_to(_FIXED_BASES[channels], (batch, channels, channels))
    values = blocks.reshape(*blocks.shape[:3], -1).astype(np.float64)
    counted = np.ones_like(values[:, :1])
    if valid is not None:
        counted = np.asarray(valid.reshape(values.shape).all(axis=1, keepdims=True))
    means = (values * counted).sum(axis=-1, keepdims=True) / np.maximum(counted.sum(axis=-1, keepdims=True), 1)
    detail = ((values - means) * counted).reshape(batch, channels, -1)
    weakest_first = np.linalg.eigh(detail @ detail.mT).eigenvectors.mT
    return weakest_first[:, ::-1]


def mix(image: Array, matrices: HostArray, launcher: Launcher | None) -> Array:
    """Multiply each pixel's channels by its image's matrix; `matrices` is (batch, channel, channel)."""
    on_device = contiguous(asarray_like(image, matrices))
    if launcher:
        grid = Grid(image.shape, numpy_dtype(image))
        out = launcher.empty(grid.shape, grid.dtype)
        launcher.launch("Mix", grid, source=contiguous(image), out=out, matrices=on_device)
        return out
    xp = namespace(image)
    return xp.reshape(on_device @ xp.reshape(image, (*image.shape[:2], -1)), image.shape)
