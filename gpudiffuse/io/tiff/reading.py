"""Finds a TIFF's images, checks that they are all there, and reads them."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...backend.namespace import Array
from ..disk import PIECE_BYTES, Computed, DiskArray
from ..palette import look_up
from ..picture import DEFLATE_RATIO, FileError, Limits, Picture, check_fits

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


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """tifffile logs a broken chain of pages and reads what it can; here that is an error."""
    thread, complaints = threading.get_ident(), []

    def listen(record: logging.LogRecord) -> bool:
        if record.thread == thread and _DAMAGE.search(record.getMessage()):
            complaints.append(record.getMessage().rpartition("> ")[2])
            return False
        return True

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        with tifffile.TiffFile(path) as first:
            # One file of an OME set describes the others too, but holds only its own pages.
            is_part = (
                len(set(re.findall(r'FileName="([^"]*)"', first.ome_metadata or ""))) > 1 if len(first.pages) else False
            )
        with tifffile.TiffFile(path, is_ome=False if is_part else None) as tiff:
            if not len(tiff.pages) or not tiff.series or complaints:
                raise FileError(f"it is truncated or corrupt: {complaints[0] if complaints else 'it has no pages'}")
            yield tiff
    finally:
        logger.removeFilter(listen)


def images(tiff: Any) -> list[Any]:
    """The series to denoise. Masks and thumbnails go along with them."""
    return [
        series for series in tiff.series if not (series.keyframe.is_mask or series.keyframe.is_reduced)
    ] or tiff.series[:1]


def colour_table(series: Any) -> Array:
    """The palette; None if there is none, or if it only tints intensities as a look-up table does."""
    page = series.keyframe
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    table = page.colormap.T.astype(int)
    steps = np.diff(table, axis=0)
    is_ramp = ((steps >= 0).all() or (steps <= 0).all()) and len(table) > 16
    if (is_ramp or series.parent.is_imagej or series.parent.is_ome) and np.abs(steps).max() <= table.max() / 8:
        return None
    if table.max() < 256:  # some writers forget to scale to 16 bits
        return table.astype(np.uint8)
    is_8_bit = (table % 257 == 0).all() or (table % 256 == 0).all()
    return (table >> 8).astype(np.uint8) if is_8_bit else table.astype(np.uint16)


def inverted(page: Any, values: Array) -> Array:
    """Between stored values and brightness, either way."""
    if page.photometric != PHOTOMETRIC.MINISWHITE or values.dtype.kind != "u":
        return values
    return values ^ values.dtype.type(2**page.bitspersample - 1)


def _check(series: Any, limits: Limits) -> None:
    size, key = series.parent.filehandle.size, series.keyframe
    if key.dtype is None or key.photometric == PHOTOMETRIC.CFA or key.imagedepth > 1:
        raise FileError(f"TIFF pages of this kind are not supported: {key!s}".replace("\n", " "))
    if series.dataoffset is not None:
        check_fits(series.shape, series.dataoffset + series.nbytes, size)
    for page in [] if series.dataoffset is not None else series.pages:
        if page is None or len(page.dataoffsets) < math.prod(key.chunked):
            raise FileError(
                f"it is truncated or corrupt: its header claims shape {series.shape}, but parts are missing"
            )
        counts = np.array(page.databytecounts, float)
        check_fits(series.shape, (page.dataoffsets + counts).max(), size)
        if counts.all() and key.compression in _MOST_EXPANSION and not key.is_subsampled:  # sparse files omit tiles
            check_fits(
                series.shape,
                key.size * np.mean(key.bitspersample) / 8 / _MOST_EXPANSION[key.compression],
                int(counts.sum()),
            )
    limits.check(series.shape, series.size // key.samplesperpixel, streams=True)


def stored_values(series: Any, path: Path | None = None, scratch: Path | None = None) -> Array:
    """In memory; or, given the file's path, on disk. Bilevel pages come as 0 and 1."""
    key = series.keyframe
    dtype = np.dtype(np.uint8) if series.dtype.kind == "b" else series.dtype
    if path is None:
        return series.asarray().astype(dtype, copy=False)
    if series.dataoffset is not None:
        return DiskArray.reading(path, series.dataoffset, series.shape, dtype.newbyteorder(series.parent.byteorder))
    unpacked = DiskArray.scratch(scratch, (len(series.pages), *key.shaped), dtype)
    for index, page in enumerate(series.pages):
        for segment, start, shape in page.segments(buffersize=PIECE_BYTES, maxworkers=1):
            sizes = [min(n, total - first) for n, total, first in zip((1, *shape), key.shaped, start, strict=True)]
            values = np.full(shape, key.nodata, dtype) if segment is None else segment
            window = tuple(slice(first, first + n) for first, n in zip((index, *start), (1, *sizes), strict=True))
            unpacked[window] = values[None, None, : sizes[1], : sizes[2], : sizes[3]]
    return unpacked.reshape(series.shape)


def picture(path: Path, series: Any, limits: Limits, siblings: int) -> Picture:
    _check(series, limits)
    page, table = series.keyframe, colour_table(series)
    on_disk = series.nbytes * siblings * (1 if table is None else 3) > limits.most_loaded
    stored = stored_values(series, path if on_disk else None, limits.scratch)
    axes = series.axes if table is None else series.axes + "S"
    axes = axes.replace("C", "Q").replace("S", "C") if "S" in axes else axes
    nodata, mask = _nodata(page), _stored_mask(series, axes, path if on_disk else None, limits)
    if table is None:
        data = Computed(stored.shape, stored.dtype.newbyteorder("="), lambda window: inverted(page, stored[window]))
        if nodata is not None and page.photometric == PHOTOMETRIC.MINISWHITE and stored.dtype.kind == "u":
            nodata = 2**page.bitspersample - 1 - nodata
    else:
        data = Computed(
            (*stored.shape, 3), table.dtype, lambda window: look_up(table, stored[window[:-1]])[..., window[-1]]
        )
        nodata = tuple(table[int(nodata)].tolist()) if nodata is not None and 0 <= nodata < len(table) else None
    first_extra = page.samplesperpixel - len(page.extrasamples)
    alpha = tuple(first_extra + i for i, meaning in enumerate(page.extrasamples) if meaning in (1, 2))
    colours = {
        PHOTOMETRIC.RGB: "rgb",
        PHOTOMETRIC.YCBCR: "rgb" if page.compression in (6, 7) else "other",
        PHOTOMETRIC.SEPARATED: "cmyk",
    }
    spacing, unit = _spacing(series)
    inches = {2: 1.0, 3: 2.54}.get(page.resolutionunit) if "XResolution" in page.tags else None
    return Picture(
        data if on_disk else data[...],
        axes,
        spacing,
        unit,
        nodata,
        alpha=(1, 2, *alpha)
        if page.photometric == PHOTOMETRIC.CIELAB
        else alpha,  # a* and b* are signed, and would wrap
        colour="rgb"
        if table is not None
        else colours.get(page.photometric, "grey" if page.photometric <= 3 else "other"),
        bits=page.bitspersample if table is None and np.max(page.bitspersample) < 8 * stored.dtype.itemsize else None,
        orientation=int(page.tags.valueof("Orientation", 1)),
        icc=page.iccprofile,
        dpi=inches and (page.resolution[0] * inches, page.resolution[1] * inches),  # type: ignore[arg-type]
        _mask=mask,
    )


def _nodata(page: Any) -> Any:
    text = page.tags.valueof("GDAL_NODATA")
    if text is None or math.isnan(value := float(str(text).replace(",", "."))):
        return None
    return int(value) if page.dtype.kind != "f" and value.is_integer() else value


def _stored_mask(series: Any, axes: str, path: Path | None, limits: Limits) -> Array:
    """GDAL's transparency mask, a bilevel page of the image's size."""
    plane = (series.keyframe.imagelength, series.keyframe.imagewidth)
    masks = [other for other in series.parent.series if other.keyframe.is_mask and other.shape == plane]
    if not masks or masks[0] is series:
        return None
    _check(masks[0], limits)
    stored, y = stored_values(masks[0], path, limits.scratch), axes.index("Y")

    def make(window: tuple[slice, ...]) -> Array:
        valid = np.expand_dims(
            stored[window[y : y + 2]] > 0, [axis for axis in range(len(axes)) if axis not in (y, y + 1)]
        )
        return np.broadcast_to(valid, [part.stop - part.start for part in window])

    return Computed((*series.shape, 3)[: len(axes)], bool, make)


def _spacing(series: Any) -> tuple[dict[str, float], str]:
    tiff, page = series.parent, series.keyframe
    if series.kind == "ome":
        pixels = [
            node.attrib for node in ElementTree.fromstring(tiff.ome_metadata).iter() if node.tag.endswith("Pixels")
        ]
        sizes = pixels[min(tiff.series.index(series), len(pixels) - 1)]
        return {
            letter: float(sizes[f"PhysicalSize{letter}"])
            * _MICROMETRES.get(sizes.get(f"PhysicalSize{letter}Unit", "µm"), 1)
            for letter in "XYZ"
            if f"PhysicalSize{letter}" in sizes
        }, "µm"
    metadata = tiff.imagej_metadata or {}
    if not (metadata.keys() & {"spacing", "unit"}) or not all(page.resolution):
        return {}, ""
    unit = str(metadata.get("unit", ""))
    spacing = {"X": 1 / page.resolution[0], "Y": 1 / page.resolution[1], "Z": abs(float(metadata.get("spacing", 1.0)))}
    return spacing, "µm" if unit in ("micron", "microns", "um", "\\u00B5m") else unit
