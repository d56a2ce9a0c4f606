"""Writes a new TIFF, for a picture that came from an array or from another format."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ... import exif
from ...directories import Directory, append_chain, read_directories
from ...disk import pieces
from ...export import exported
from ...picture import FileError, Picture
from . import ome, tags

_BIGTIFF_BYTES = 2**31  # half of the limit
# By a picture's colour: the photometric interpretation, and the channels that it accounts for.
_PHOTOMETRICS = {"rgb": ("rgb", 3), "cmyk": ("separated", 4)}
_GREY = ("minisblack", 1)
_OME_AXES = "TZCYXS"


def create(target: Path, picture: Picture) -> list[str]:
    """Write OME-TIFF if the name asks for it or there is a voxel size to keep. Returns what is not kept."""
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
    is_named_ome = target.stem.lower().endswith(".ome")
    if is_named_ome and "T" not in axes and axes[0] not in _OME_AXES:  # OME has no other batch than time
        axes = "T" + axes[1:]
    can_be_ome = {"Y", "X"} <= set(axes) <= set(_OME_AXES) and dtype.name in ome.PIXEL_TYPES
    if is_named_ome and not can_be_ome:
        raise FileError(f"OME-TIFF cannot hold {dtype.name} with axes {picture.axes}; name the output .tif")
    is_ome = can_be_ome and (is_named_ome or bool(picture.spacing))
    metadata = {"axes": axes}
    if is_ome:
        metadata |= _physical_sizes(picture)

    exif_directories = exif.directories_of(picture.exif)
    order = exif_directories[0].form.order if exif_directories else "<"  # EXIF's values are copied as they are
    dtype = dtype.newbyteorder(order)
    nodata_tags = _nodata_tags(picture.nodata)
    tifffile.imwrite(
        target,
        data if isinstance(data, np.ndarray) else (piece.astype(dtype).tobytes() for piece in pieces(data)),
        shape=data.shape,
        dtype=dtype,
        byteorder=order,
        bigtiff=math.prod(data.shape) * dtype.itemsize > _BIGTIFF_BYTES,
        ome=is_ome,
        resolution=picture.dpi,
        iccprofile=picture.icc,
        metadata=metadata,
        extratags=nodata_tags,
        **samples,
    )
    losses = {
        "the pixel size": picture.spacing and not is_ome,
        "the nodata value": picture.nodata is not None and not nodata_tags,
        "EXIF": picture.exif and not exif_directories,
    }
    lost = [name for name, is_lost in losses.items() if is_lost]
    if exif_directories:
        lost += _add_exif(target, exif_directories)
    return lost


def _add_exif(target: Path, directories: list[Directory]) -> list[str]:
    """Give the first page the tags of an EXIF block. Returns what is not kept."""
    part = exif.movable_part(directories[0])
    with target.open("rb+") as file:
        first = read_directories(file)[0]
        following = first.following
        for entry in part.entries:
            if entry.code == tags.DESCRIPTION:  # the first one says how the pages are laid out
                first.entries.insert(sum(other.code <= entry.code for other in first.entries), entry)
            else:
                first.put(entry)
        first.children = part.children
        append_chain(file, first.form, [first], following)
        file.seek(0)
        file.write(first.form.header(first.offset))
    lost = ["the EXIF thumbnail"] * (len(directories) > 1)
    if any(each.find(exif.MAKER_NOTE) for each in directories[0].walk()):
        lost.append("the maker's note")
    return lost + [tags.name_of(entry.code) for entry in directories[0].entries if entry.code not in tags.PORTABLE]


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
    return [(tags.NODATA, "s", 0, str(nodata), True)]
