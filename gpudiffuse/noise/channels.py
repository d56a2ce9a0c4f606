"""Bases in which the channels of an image are decorrelated."""

import numpy as np

from ..backend.namespace import Array

# Brightness, then two colour differences. It is also the DCT of three slices of a volume.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def decorrelating_basis(blocks: Array, valid: Array) -> Array:
    """(batch, component, channel), orthonormal, from blocks in units of their noise.

    Three channels are taken as RGB. Any other number get their principal components.
    """
    batch, channels = blocks.shape[:2]
    if channels in (1, 3):
        return np.broadcast_to(OPPONENT if channels == 3 else np.eye(1), (batch, channels, channels))
    values = blocks.reshape(*blocks.shape[:3], -1).astype(np.float64)
    good = np.ones_like(values[:, :1]) if valid is None else valid.reshape(values.shape).all(axis=1, keepdims=True)
    means = (values * good).sum(axis=-1, keepdims=True) / np.maximum(good.sum(axis=-1, keepdims=True), 1)
    detail = ((values - means) * good).reshape(batch, channels, -1)
    return np.linalg.eigh(detail @ detail.mT)[1].mT[:, ::-1]
