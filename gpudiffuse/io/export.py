"""Prepares a picture for a format other than the one it came from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..backend.arrays import HostArray
from . import exif as exif_blocks
from .disk import mapped
from .picture import FileError, Picture, stored_mask

# For each EXIF orientation, whether Y and X change places, and then which of them are reversed.
_TURNS = {
    2: (False, "X"),
    3: (False, "YX"),
    4: (False, "Y"),
    5: (True, ""),
    6: (True, "X"),
    7: (True, "YX"),
    8: (True, "Y"),
}


def exported(picture: Picture, order: str) -> Picture:
    """The picture upright and in physical values, with its axes in `order`, where "*" is every other axis."""
    return _reordered(_upright(_in_whole_bytes(in_physical_values(picture))), order)


def not_held_by(picture: Picture, holds: Sequence[str]) -> list[str]:
    """The names of the picture's attributes that a format which `holds` these would lose."""
    present = {
        "spacing": ("the pixel size", picture.spacing),
        "nodata": ("the nodata value", picture.nodata is not None),
        "mask": ("the mask", stored_mask(picture) is not None),
        "alpha": ("which channel is alpha", picture.alpha),
        "icc": ("the ICC profile", picture.icc),
        "exif": ("EXIF", picture.exif),
        "dpi": ("the print resolution", picture.dpi),
    }
    return [name for attribute, (name, value) in present.items() if value and attribute not in holds]


def in_physical_values(picture: Picture) -> Picture:
    """The picture with its scaling applied."""
    if picture.scaling == (1.0, 0.0):
        return picture
    slope, intercept = picture.scaling
    dtype = np.float32 if picture.data.dtype.itemsize < 4 else np.float64
    if picture.data.dtype.name == "float32":
        dtype = np.float32
    nodata = picture.nodata
    if nodata is not None:
        nodata = float(dtype(nodata * slope + intercept))
    data = mapped(picture.data, dtype, lambda values: values.astype(np.float64) * slope + intercept)
    return replace(picture, data=data, nodata=nodata, bits=None, scaling=(1.0, 0.0))


def _in_whole_bytes(picture: Picture) -> Picture:
    """Stretch values of under 8 bits, which other formats would show as black."""
    if not picture.bits or picture.bits >= 8 or picture.data.dtype.name != "uint8":
        return picture
    factor = 255 // (2**picture.bits - 1)
    nodata = picture.nodata
    if nodata is not None:
        nodata = nodata * factor
    return replace(picture, data=picture.data[...] * np.uint8(factor), bits=None, nodata=nodata)


def _upright(picture: Picture) -> Picture:
    if picture.orientation not in _TURNS:
        return replace(picture, orientation=1)
    swaps, reversed_letters = _TURNS[picture.orientation]
    data = picture.data[...]
    dpi = picture.dpi
    spacing = picture.spacing
    if swaps:
        spacing = {{"X": "Y", "Y": "X"}.get(letter, letter): size for letter, size in spacing.items()}
        data = np.swapaxes(data, picture.axes.index("Y"), picture.axes.index("X"))
        dpi = dpi and (dpi[1], dpi[0])
    data = np.flip(data, tuple(picture.axes.index(letter) for letter in reversed_letters))
    exif = picture.exif and exif_blocks.upright(picture.exif)
    return replace(picture, data=data, spacing=spacing, dpi=dpi, exif=exif, orientation=1)


def _reordered(picture: Picture, order: str) -> Picture:
    def rank(axis: int) -> int:
        letter = picture.axes[axis]
        return order.find(letter if letter in order else "*")

    axes = sorted(range(len(picture.axes)), key=rank)
    if axes == sorted(axes):
        return picture
    return replace(picture, data=np.transpose(picture.data[...], axes), axes="".join(picture.axes[i] for i in axes))


def as_plane(picture: Picture, title: str, *, dtypes: Sequence[str], channel_counts: Sequence[int]) -> HostArray:
    """The data as (row, column, channel), for a format that holds one plain 2-D image of these kinds."""
    data = picture.data
    if data.dtype.name not in dtypes:
        raise FileError(f"{title} holds {' or '.join(dtypes)}, not {data.dtype.name}; write TIFF instead")
    sizes = [(letter, n) for letter, n in zip(picture.axes, data.shape, strict=True) if n > 1 or letter in "YX"]
    letters = "".join(letter for letter, _ in sizes)
    size_of = dict(sizes)
    channels = size_of.get("C", 1)
    if letters not in ("YX", "YXC") or channels not in channel_counts:
        raise FileError(f"{title} cannot hold shape {data.shape} with axes {picture.axes}; write TIFF instead")
    return np.ascontiguousarray(data[...], data.dtype.name).reshape(size_of["Y"], size_of["X"], channels)
