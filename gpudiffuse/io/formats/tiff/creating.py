"""Writes a new TIFF, for a picture that came from an array or from another format."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ....backend.arrays import DType
from ...disk import Stored, pieces
from ...export import exported
from ...picture import Picture

GDAL_NODATA_TAG = 42113
BIGTIFF_BYTES = 2**31  # half of the limit, with room for pyramids, and for data that compression enlarges

# By a picture's colour: the photometric interpretation, and the channels that it accounts for.
_PHOTOMETRICS = {"rgb": ("rgb", 3), "cmyk": ("separated", 4)}
_GREY = ("minisblack", 1)
_DTYPES_THAT_OME_LACKS = ("float16", "int64", "uint64")


def raw_bytes(array: Stored, dtype: DType) -> Iterator[bytes]:
    """The array's bytes in this dtype, a few megabytes at a time."""
    return (piece.astype(dtype, copy=False).tobytes() for piece in pieces(array))


def create(target: Path, picture: Picture) -> None:
    """Write OME-TIFF if there is a voxel size to keep, and otherwise plain TIFF."""
    channels = dict(zip(picture.axes, picture.data.shape, strict=True)).get("C", 0)
    # Colours are stored side by side in each pixel, and other channels as pages.
    if channels > 1 and (picture.axes.endswith("C") or picture.colour != "grey"):
        picture = exported(picture, "*ZYXC")
        axes = picture.axes.replace("C", "S")
        samples = _interleaved_samples(picture, channels)
    else:
        picture = exported(picture, "*ZCYX")
        axes = picture.axes
        samples = {"photometric": "minisblack"}

    data = picture.data
    dtype = data.dtype.newbyteorder("=")
    is_ome = bool(picture.spacing) and set(axes) <= set("TZCYXS") and dtype.name not in _DTYPES_THAT_OME_LACKS
    metadata = {"axes": axes}
    if is_ome:
        metadata |= _physical_sizes(picture)
    tifffile.imwrite(
        target,
        data.astype(dtype, copy=False) if isinstance(data, np.ndarray) else raw_bytes(data, dtype),
        shape=data.shape,
        dtype=dtype,
        bigtiff=math.prod(data.shape) * dtype.itemsize > BIGTIFF_BYTES,
        ome=is_ome,
        resolution=picture.dpi,
        iccprofile=picture.icc,
        metadata=metadata,
        extratags=_nodata_tags(picture.nodata),
        **samples,
    )


def _interleaved_samples(picture: Picture, channels: int) -> dict[str, Any]:
    photometric, colours = _PHOTOMETRICS.get(picture.colour, _GREY)
    extras = ["unassalpha" if channel in picture.alpha else "unspecified" for channel in range(colours, channels)]
    return {"photometric": photometric, "planarconfig": "contig", "extrasamples": extras or None}


def _physical_sizes(picture: Picture) -> dict[str, Any]:
    sizes: dict[str, Any] = {}
    for letter, size in picture.spacing.items():
        sizes[f"PhysicalSize{letter}"] = size
        if picture.unit:
            sizes[f"PhysicalSize{letter}Unit"] = picture.unit
    return sizes


def _nodata_tags(nodata: Any) -> list[tuple[Any, ...]]:
    """GDAL's tag holds one value for all channels, so it can mark a colour only if that is a grey."""
    if isinstance(nodata, tuple) and len(set(nodata)) == 1:
        nodata = nodata[0]
    if nodata is None or isinstance(nodata, tuple):
        return []
    return [(GDAL_NODATA_TAG, "s", 0, str(nodata), True)]
