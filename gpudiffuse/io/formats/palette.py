"""Indexed colour. Indices are names of colours, so the colours are what gets denoised."""

import numpy as np

from ...backend.arrays import HostArray
from ..picture import FileError


def look_up(palette: HostArray, indices: HostArray) -> HostArray:
    """The colours that the indices name, along an added last axis."""
    if indices.max() >= len(palette):
        raise FileError(f"it is corrupt: a pixel names colour {indices.max()} of a palette of {len(palette)}")
    return palette[indices]


def indices_in(palette: HostArray, colours: HostArray, original: HostArray) -> HostArray | None:
    """The indices that give these colours, which are the original ones if those do; None if none do."""
    if (palette[original] == colours).all():
        return original
    # Up to four channels of 16 bits make one number to search for.
    place_values = 65536 ** np.arange(palette.shape[1], dtype=np.uint64)
    keys = palette.astype(np.uint64) @ place_values
    wanted = colours.astype(np.uint64) @ place_values
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    if (keys[found] != wanted).any():
        return None
    return found.astype(original.dtype)
