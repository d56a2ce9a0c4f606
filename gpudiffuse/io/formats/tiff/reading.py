"""Reads an image of a TIFF, with what its tags say about it."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ....backend.arrays import DType, HostArray, Window
from ....scale.tiles import lengths
from ...conventions import in_one_unit, unit_symbol
from ...disk import PIECE_BYTES, Computed, DiskArray, Stored
from ...exif import UNITS_PER_INCH
from ...format import Options
from ...picture import FileError, Picture, with_stored_mask
from ..palette import look_up
from . import ome
from .images import check, is_decoded_to_rgb

_ALPHA_SAMPLES = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_COLOURS = {
    PHOTOMETRIC.MINISWHITE: "grey",
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.PALETTE: "grey",  # one that only tints
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
# A palette only tints intensities if it is longer than this, and climbs in at least this many steps.
_MOST_NAMED_COLOURS = 16
_FEWEST_RAMP_STEPS = 8


def colour_table(series: Any) -> HostArray | None:
    """The palette; None if there is none, or if it only tints intensities as a look-up table does."""
    page = series.keyframe
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    table = page.colormap.T.astype(int)
    steps = np.diff(table, axis=0)
    is_ramp = ((steps >= 0).all() or (steps <= 0).all()) and len(table) > _MOST_NAMED_COLOURS
    is_smooth = np.abs(steps).max() <= table.max() / _FEWEST_RAMP_STEPS
    if is_smooth and (is_ramp or series.parent.is_imagej or series.parent.is_ome):
        return None
    if table.max() < 256:  # some writers forget to scale to 16 bits
        return table.astype(np.uint8)
    if (table % 257 == 0).all() or (table % 256 == 0).all():  # the two ways to scale 8 bits to 16
        return (table >> 8).astype(np.uint8)
    return table.astype(np.uint16)


def is_inverted(page: Any) -> bool:
    """Whether a page's stored values are turned, to make larger brighter."""
    return page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind in "ub"


def inverted(page: Any, source: Stored, sample_axis: int | None) -> Stored:
    """Turn stored values into brightness, or back. They differ only where the minimum is white."""

    def make(window: Window) -> HostArray:
        values = source[window]
        if not is_inverted(page):
            return values
        turned = 2**page.bitspersample - 1 - values
        if sample_axis is not None:
            samples = np.arange(window[sample_axis].start, window[sample_axis].stop)
            is_alpha = np.isin(samples, _passed_through(page))
            np.moveaxis(turned, sample_axis, 0)[is_alpha] = np.moveaxis(values, sample_axis, 0)[is_alpha]
        return turned

    return Computed(source.shape, source.dtype.newbyteorder("="), make)


def _stored_dtype(series: Any) -> DType:
    """Bilevel pages come as 0 and 1."""
    if series.dtype.kind == "b":
        return np.dtype(np.uint8)
    return series.dtype


def loaded_values(series: Any) -> HostArray:
    """A series' stored values, in memory."""
    return series.asarray().astype(_stored_dtype(series), copy=False)


def _values_on_disk(series: Any, path: Path, scratch: Path | None) -> Stored:
    """A series' stored values: in the file itself if they lie there raw, else unpacked into a scratch file."""
    key = series.keyframe
    dtype = _stored_dtype(series)
    if series.dataoffset is not None:
        return DiskArray.reading(path, series.dataoffset, series.shape, dtype.newbyteorder(series.parent.byteorder))
    unpacked = DiskArray.scratch(scratch, (len(series.pages), *key.shaped), dtype)
    for index, page in enumerate(series.pages):
        for segment, start, shape in page.segments(buffersize=PIECE_BYTES, maxworkers=1):
            if segment is None:  # sparse files omit tiles
                segment = np.full(shape, key.nodata, dtype)
            # Tiles at the border reach beyond the page.
            window = tuple(
                slice(first, min(first + length, total))
                for first, length, total in zip(start, (1, *shape), key.shaped, strict=True)
            )
            _, depth, rows, columns, _ = lengths(window)
            unpacked[(slice(index, index + 1), *window)] = segment[None, None, :depth, :rows, :columns]
    return unpacked.reshape(series.shape)


def picture(path: Path, series: Any, options: Options, siblings: int, exif: bytes | None) -> Picture:
    """Read one series of a file that holds `siblings` of them, which share the memory."""
    check(series, options)
    page = series.keyframe
    palette = colour_table(series)
    size = series.nbytes if palette is None else 3 * series.nbytes
    stays_on_disk = size * siblings > options.most_loaded
    read: Callable[[Any], Stored] = loaded_values
    if stays_on_disk:
        read = functools.partial(_values_on_disk, path=path, scratch=options.scratch)

    stored = read(series)
    axes = series.axes
    bits = None
    alpha = _passed_through(page)
    if palette is None:
        data, nodata = _as_brightness(page, stored, axes)
        colour = "rgb" if is_decoded_to_rgb(page) else _COLOURS.get(page.photometric, "other")
        if isinstance(page.bitspersample, int) and page.bitspersample < 8 * stored.dtype.itemsize:
            bits = page.bitspersample if stored.dtype.kind == "u" else None
    else:
        data, nodata = _as_colours(page, stored, palette)
        colour = "rgb"
        axes = axes.removesuffix("S") + "S"
        alpha = tuple(range(3, data.shape[-1]))
    if "S" in axes:  # a pixel's samples are its channels, and any other channels a batch
        axes = axes.replace("C", "Q").replace("S", "C")

    spacing, unit = _spacing(series)
    described = Picture(
        data if stays_on_disk else data[...],
        axes,
        spacing=spacing,
        unit=unit,
        nodata=nodata,
        alpha=alpha,
        colour=colour,
        bits=bits,
        orientation=int(page.tags.valueof("Orientation", 1)),
        icc=page.iccprofile,
        exif=exif,
        dpi=_dpi(page),
    )
    return with_stored_mask(described, _transparency_mask(series, described, read, options))


def _as_brightness(page: Any, stored: Stored, axes: str) -> tuple[Stored, Any]:
    """The values with larger brighter, and the nodata value among them."""
    nodata = stored_nodata(page)
    if nodata is not None and is_inverted(page):
        nodata = 2**page.bitspersample - 1 - nodata
    return inverted(page, stored, axes.index("S") if "S" in axes else None), nodata


def _as_colours(page: Any, stored: Stored, palette: HostArray) -> tuple[Stored, Any]:
    """The colours that the indices name, followed by any alpha, and the colour that marks holes."""
    has_alpha = page.samplesperpixel > 1
    if has_alpha and (page.samplesperpixel > 2 or page.planarconfig != 1 or page.bitspersample != 8):
        raise FileError("a palette with these extra samples is not supported")

    def make(window: Window) -> HostArray:
        if not has_alpha:
            return look_up(palette, stored[window[:-1]])[..., window[-1]]
        pairs = stored[(*window[:-1], slice(0, 2))]
        alpha = pairs[..., 1:] * palette.dtype.type(alpha_factor(palette))
        return np.concatenate([look_up(palette, pairs[..., 0]), alpha], axis=-1)[..., window[-1]]

    if has_alpha:
        return Computed((*stored.shape[:-1], 4), palette.dtype, make), None
    index = stored_nodata(page)
    nodata = None
    if index is not None and 0 <= index < len(palette):
        nodata = tuple(palette[int(index)].tolist())
    return Computed((*stored.shape, 3), palette.dtype, make), nodata


def alpha_factor(palette: HostArray) -> int:
    """What takes 8 bits of alpha to the depth of a palette's colours."""
    return int(np.iinfo(palette.dtype).max) // 255


def stored_nodata(page: Any) -> float | None:
    """GDAL's nodata value. NaN is a hole anyway."""
    text = page.tags.valueof("GDAL_NODATA")
    if text is None or math.isnan(value := float(str(text).replace(",", "."))):
        return None
    if page.dtype.kind != "f" and value.is_integer():
        return int(value)
    return value


def _passed_through(page: Any) -> tuple[int, ...]:
    """The channels that are not denoised."""
    first_extra = page.samplesperpixel - len(page.extrasamples)
    alpha = tuple(index for index, meaning in enumerate(page.extrasamples, first_extra) if meaning in _ALPHA_SAMPLES)
    if page.photometric == PHOTOMETRIC.CIELAB:  # a* and b* are signed, and would wrap
        return (1, 2, *alpha)
    return alpha


def _dpi(page: Any) -> tuple[float, float] | None:
    if "XResolution" not in page.tags or page.resolutionunit not in UNITS_PER_INCH:
        return None
    across, down = page.resolution
    return across * UNITS_PER_INCH[page.resolutionunit], down * UNITS_PER_INCH[page.resolutionunit]


def _transparency_mask(series: Any, image: Picture, read: Callable[[Any], Stored], options: Options) -> Stored | None:
    """GDAL's transparency mask, a bilevel page of the image's size."""
    plane = (series.keyframe.imagelength, series.keyframe.imagewidth)
    masks = [other for other in series.parent.series if other.keyframe.is_mask and other.shape == plane]
    if not masks or masks[0] is series:
        return None
    check(masks[0], options)
    stored = read(masks[0])
    axes = image.axes
    row_axis = axes.index("Y")
    other_axes = [axis for axis in range(len(axes)) if axis not in (row_axis, row_axis + 1)]

    def make(window: Window) -> HostArray:
        valid = stored[window[row_axis : row_axis + 2]] > 0
        return np.broadcast_to(np.expand_dims(valid, other_axes), lengths(window))

    return Computed(image.data.shape, bool, make)


def _spacing(series: Any) -> tuple[dict[str, float], str]:
    """The size of a pixel along each axis, and its unit, from OME's or ImageJ's metadata."""
    tiff = series.parent
    if series.kind == "ome":
        return ome.spacing(tiff.ome_metadata, tiff.series.index(series)), "µm"
    metadata = tiff.imagej_metadata or {}
    across, down = series.keyframe.resolution
    if not (metadata.keys() & {"spacing", "unit"} and across and down):
        return {}, ""
    unit = str(metadata.get("unit", ""))
    sizes = {
        "X": (1 / across, unit),
        "Y": (1 / down, str(metadata.get("yunit", unit))),
        "Z": (abs(float(metadata.get("spacing", 1.0))), str(metadata.get("zunit", unit))),
    }
    return in_one_unit(sizes, unit), unit_symbol(unit)
