"""Finds a TIFF's images, checks that they are all there, and reads them."""

import contextlib
import functools
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ....backend.arrays import DType, HostArray, Window
from ....scale.tiles import lengths
from ...disk import PIECE_BYTES, Computed, DiskArray, Stored
from ...format import DEFLATE_RATIO, Limits, check_fits
from ...picture import FileError, Picture, with_stored_mask
from ..palette import look_up

_MOST_EXPANSION = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 128,
    COMPRESSION.ADOBE_DEFLATE: DEFLATE_RATIO,
    COMPRESSION.DEFLATE: DEFLATE_RATIO,
    COMPRESSION.LZW: 4096,
    COMPRESSION.JPEG: 4096,
}
_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_DAMAGE = re.compile(r"invalid (page )?offset|corrupted|invalid value offset|failed to read|invalid first")
_IMAGEJ_MICROMETRES = ("micron", "microns", "um", "\\u00B5m")
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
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


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a TIFF. tifffile logs a broken chain of pages and reads what it can; here that is an error."""
    thread = threading.get_ident()
    complaints = []

    def listen(record: logging.LogRecord) -> bool:
        if record.thread == thread and _DAMAGE.search(record.getMessage()):
            complaints.append(record.getMessage().rpartition("> ")[2])
            return False
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        # One file of an OME set describes the others too, but holds only its own pages.
        is_ome = False if _is_part_of_a_set(path) else None
        with tifffile.TiffFile(path, is_ome=is_ome) as tiff:
            if not len(tiff.pages) or not tiff.series:
                complaints.append("it has no pages")
            if complaints:
                raise FileError(f"it is truncated or corrupt: {complaints[0]}")
            yield tiff
    finally:
        logger.removeFilter(listen)


def _is_part_of_a_set(path: Path) -> bool:
    with tifffile.TiffFile(path) as tiff:
        if not len(tiff.pages):
            return False
        return len(set(re.findall(r'FileName="([^"]*)"', tiff.ome_metadata or ""))) > 1


def images(tiff: Any) -> list[Any]:
    """The series to denoise. Masks and thumbnails go along with them."""
    full = [series for series in tiff.series if not (series.keyframe.is_mask or series.keyframe.is_reduced)]
    return full or tiff.series[:1]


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


def _is_inverted(page: Any, dtype: DType) -> bool:
    return page.photometric == PHOTOMETRIC.MINISWHITE and dtype.kind == "u"


def inverted(page: Any, values: HostArray) -> HostArray:
    """Turn stored values into brightness, or back. They differ only where the minimum is white."""
    if not _is_inverted(page, values.dtype):
        return values
    return values ^ values.dtype.type(2**page.bitspersample - 1)


def is_decoded_to_rgb(page: Any) -> bool:
    """Whether a page is YCbCr in JPEG, which the codec converts."""
    return page.photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def _check(series: Any, limits: Limits) -> None:
    """Refuse a series that is unsupported, truncated or too large."""
    key = series.keyframe
    if key.dtype is None or key.photometric == PHOTOMETRIC.CFA or key.imagedepth > 1:
        raise FileError(f"TIFF pages of this kind are not supported: {key!s}".replace("\n", " "))
    if series.dataoffset is None:
        for page in series.pages:
            _check_page(series, page)
    else:
        check_fits(series.shape, series.dataoffset + series.nbytes, series.parent.filehandle.size)
    limits.check(series.shape, series.size // key.samplesperpixel, streams=True)


def _check_page(series: Any, page: Any) -> None:
    key = series.keyframe
    if page is None or len(page.dataoffsets) < math.prod(key.chunked):
        raise FileError(f"it is truncated or corrupt: its header claims shape {series.shape}, but parts are missing")
    counts = np.array(page.databytecounts, float)
    check_fits(series.shape, (page.dataoffsets + counts).max(), series.parent.filehandle.size)
    is_sparse = not counts.all()
    if key.compression in _MOST_EXPANSION and not is_sparse and not key.is_subsampled:
        raw_bytes = key.size * np.mean(key.bitspersample) / 8
        check_fits(series.shape, raw_bytes / _MOST_EXPANSION[key.compression], int(counts.sum()))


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


def picture(path: Path, series: Any, limits: Limits, siblings: int) -> Picture:
    """Read one series of a file that holds `siblings` of them, which share the memory."""
    _check(series, limits)
    page = series.keyframe
    palette = colour_table(series)
    size = series.nbytes if palette is None else 3 * series.nbytes
    stays_on_disk = size * siblings > limits.most_loaded
    read: Callable[[Any], Stored] = loaded_values
    if stays_on_disk:
        read = functools.partial(_values_on_disk, path=path, scratch=limits.scratch)

    stored = read(series)
    axes = series.axes
    bits = None
    if palette is None:
        data, nodata = _as_brightness(page, stored)
        colour = "rgb" if is_decoded_to_rgb(page) else _COLOURS.get(page.photometric, "other")
        if np.max(page.bitspersample) < 8 * stored.dtype.itemsize:
            bits = page.bitspersample
    else:
        data, nodata = _as_colours(page, stored, palette)
        colour = "rgb"
        axes += "S"
    if "S" in axes:  # a pixel's samples are its channels, and any other channels a batch
        axes = axes.replace("C", "Q").replace("S", "C")

    spacing, unit = _spacing(series)
    described = Picture(
        data if stays_on_disk else data[...],
        axes,
        spacing=spacing,
        unit=unit,
        nodata=nodata,
        alpha=_passed_through(page),
        colour=colour,
        bits=bits,
        orientation=int(page.tags.valueof("Orientation", 1)),
        icc=page.iccprofile,
        dpi=_dpi(page),
    )
    return with_stored_mask(described, _transparency_mask(series, axes, read, limits))


def _as_brightness(page: Any, stored: Stored) -> tuple[Stored, Any]:
    """The values with larger brighter, and the nodata value among them."""
    nodata = _nodata(page)
    if nodata is not None and _is_inverted(page, stored.dtype):
        nodata = 2**page.bitspersample - 1 - nodata
    return Computed(stored.shape, stored.dtype.newbyteorder("="), lambda window: inverted(page, stored[window])), nodata


def _as_colours(page: Any, indices: Stored, palette: HostArray) -> tuple[Stored, Any]:
    """The colours that the indices name, and the one that marks holes."""

    def make(window: Window) -> HostArray:
        return look_up(palette, indices[window[:-1]])[..., window[-1]]

    index = _nodata(page)
    nodata = None
    if index is not None and 0 <= index < len(palette):
        nodata = tuple(palette[int(index)].tolist())
    return Computed((*indices.shape, 3), palette.dtype, make), nodata


def _nodata(page: Any) -> float | None:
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
    if "XResolution" not in page.tags or page.resolutionunit not in _UNITS_PER_INCH:
        return None
    across, down = page.resolution
    return across * _UNITS_PER_INCH[page.resolutionunit], down * _UNITS_PER_INCH[page.resolutionunit]


def _transparency_mask(series: Any, axes: str, read: Callable[[Any], Stored], limits: Limits) -> Stored | None:
    """GDAL's transparency mask, a bilevel page of the image's size."""
    plane = (series.keyframe.imagelength, series.keyframe.imagewidth)
    masks = [other for other in series.parent.series if other.keyframe.is_mask and other.shape == plane]
    if not masks or masks[0] is series:
        return None
    _check(masks[0], limits)
    stored = read(masks[0])
    row_axis = axes.index("Y")
    other_axes = [axis for axis in range(len(axes)) if axis not in (row_axis, row_axis + 1)]

    def make(window: Window) -> HostArray:
        valid = stored[window[row_axis : row_axis + 2]] > 0
        return np.broadcast_to(np.expand_dims(valid, other_axes), lengths(window))

    return Computed((*series.shape, 3)[: len(axes)], bool, make)  # a palette adds an axis of 3


def _spacing(series: Any) -> tuple[dict[str, float], str]:
    """The size of a pixel along each axis, and its unit, from OME's or ImageJ's metadata."""
    if series.kind == "ome":
        return _ome_spacing(series), "µm"
    metadata = series.parent.imagej_metadata or {}
    across, down = series.keyframe.resolution
    if not (metadata.keys() & {"spacing", "unit"} and across and down):
        return {}, ""
    spacing = {"X": 1 / across, "Y": 1 / down, "Z": abs(float(metadata.get("spacing", 1.0)))}
    unit = str(metadata.get("unit", ""))
    if unit in _IMAGEJ_MICROMETRES:
        unit = "µm"
    return spacing, unit


def _ome_spacing(series: Any) -> dict[str, float]:
    tiff = series.parent
    described = [
        node.attrib for node in ElementTree.fromstring(tiff.ome_metadata).iter() if node.tag.endswith("Pixels")
    ]
    attributes = described[min(tiff.series.index(series), len(described) - 1)]
    spacing = {}
    for letter in "XYZ":
        name = f"PhysicalSize{letter}"
        if name in attributes:
            spacing[letter] = float(attributes[name]) * _MICROMETRES.get(attributes.get(f"{name}Unit", "µm"), 1)
    return spacing
