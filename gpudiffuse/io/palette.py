"""Indexed colour. Indices are names of colours, so the colours are what gets denoised."""

import numpy as np

from ..backend.namespace import Array
from .picture import FileError


def look_up(palette: Array, indices: Array) -> Array:
    if indices.max() >= len(palette):
        raise FileError(f"it is corrupt: a pixel names colour {indices.max()} of a palette of {len(palette)}")
    return palette[indices]


def indices_in(palette: Array, colours: Array, original: Array) -> Array:
    """The indices that give these colours, keeping the original ones where they do; None if none do."""
    if (palette[original] == colours).all():
        return original
    weights = 65536 ** np.arange(palette.shape[1], dtype=np.uint64)
    keys, wanted = palette.astype(np.uint64) @ weights, colours.astype(np.uint64) @ weights
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return found.astype(original.dtype) if (keys[found] == wanted).all() else None
