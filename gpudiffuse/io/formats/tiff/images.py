"""Finds the images of a TIFF and their pyramids, and checks that they are all there."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...format import DEFLATE_RATIO, Options, check_fits
from ...picture import FileError
from . import ome

_MOST_EXPANSION = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 128,
    COMPRESSION.ADOBE_DEFLATE: DEFLATE_RATIO,
    COMPRESSION.DEFLATE: DEFLATE_RATIO,
    COMPRESSION.LZW: 4096,
    COMPRESSION.JPEG: 4096,
}
_DAMAGE = re.compile(r"invalid (page )?offset|corrupted|invalid value offset|failed to read|invalid first")
_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
# Series of these kinds were put together by their shapes alone.
_GUESSED_KINDS = ("generic", "uniform", "shaped")
# Slide scanners add these beside the slide.
_ASSOCIATED = ("thumbnail", "label", "macro", "overview", "map")
_MOST_TILE_OVERHANG = 2**24  # pixels by which one tile may exceed its page


class Image(NamedTuple):
    """A series of pages to denoise, and the smaller copies of it that are made again."""

    series: Any
    levels: list[Any]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a TIFF. tifffile logs a broken chain of pages and reads what it can; here that is an error."""
    thread = threading.get_ident()
    complaints = []

    def listen(record: logging.LogRecord) -> bool:
        if record.thread == thread and _DAMAGE.search(record.getMessage()):
            complaints.append(record.getMessage().rpartition("> ")[2])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        with _alone(path) as tiff:
            if not len(tiff.pages) or not tiff.series:
                complaints.append("it has no pages")
            if complaints:
                raise FileError(f"it is truncated or corrupt: {complaints[0]}")
            yield tiff
    finally:
        logger.removeFilter(listen)


@contextlib.contextmanager
def _alone(path: Path) -> Iterator[Any]:
    """Open a TIFF so that its series hold only its own pages. tifffile would gather those of a whole set."""
    with tifffile.TiffFile(path) as tiff:
        xml = (len(tiff.pages) and tiff.ome_metadata) or ""
    is_in_a_set = len(ome.file_names(xml)) > 1
    settings: dict[str, Any] = {"is_ndtiff": False}
    if companion := ome.companion_of(path, xml):
        is_in_a_set = True
        settings["omexml"] = ome.for_one_file(companion.read_bytes(), path.name, ome.uuid_of(xml))
    elif ome.file_names(xml):
        settings["omexml"] = ome.for_one_file(xml, path.name, ome.uuid_of(xml))

    def open_with(**more: Any) -> Any:
        file.seek(0)
        # Micro-Manager's sets are found by their names.
        return tifffile.TiffFile(file, name="alone.tif", _multifile=False, **(settings | more))

    with path.open("rb") as file:
        tiff = open_with()
        has_gaps = any(page is None for series in tiff.series for page in series.pages)
        if has_gaps and (is_in_a_set or tiff.is_mmstack):  # its pages are scattered over the set's axes
            tiff = open_with(omexml=None, is_ome=False, is_mmstack=False, is_imagej=False)
        with tiff:
            yield tiff


def images_of(tiff: Any) -> list[Image]:
    """The images to denoise. Masks, thumbnails and the labels of slides are not among them."""
    images: list[Image] = []
    for series in tiff.series:
        for level in series.levels:
            page = level.keyframe
            is_stated = level is not series and (series.kind not in _GUESSED_KINDS or page.is_subifd)
            if page.is_mask or (images and str(level.name).lower() in _ASSOCIATED):
                continue
            if not (is_stated or page.is_reduced):
                images.append(Image(level, []))
                continue
            parents = [image for image in images if _could_be_level(level, image.series)]
            earlier = [image for image in parents if image.series.keyframe.treeindex < page.treeindex]
            if own := [image for image in parents if image.series is series] or earlier:
                own[-1].levels.append(level)
    return images or [Image(tiff.series[0], [])]


def _could_be_level(level: Any, series: Any) -> bool:
    """Whether it holds the same kind of values, and is smaller by one factor along both axes."""
    small, large = level.keyframe, series.keyframe
    is_alike = (level.dtype, len(level.pages), small.shaped[0], small.shaped[4], small.bitspersample) == (
        series.dtype,
        len(series.pages),
        large.shaped[0],
        large.shaped[4],
        large.bitspersample,
    )
    if not is_alike or not (0 < small.imagewidth <= large.imagewidth and 0 < small.imagelength <= large.imagelength):
        return False
    if _colour_space(small) != _colour_space(large):
        return False
    # Each side may have been rounded either way.
    skew = abs(small.imagewidth * large.imagelength - small.imagelength * large.imagewidth)
    return skew <= large.imagewidth + large.imagelength


def is_decoded_to_rgb(page: Any) -> bool:
    """Whether a page is YCbCr in JPEG, which the codec converts."""
    codecs = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
    return page.photometric == PHOTOMETRIC.YCBCR and page.compression in codecs and page.planarconfig == 1


def _colour_space(page: Any) -> int:
    return PHOTOMETRIC.RGB if is_decoded_to_rgb(page) else page.photometric


def check(series: Any, options: Options) -> None:
    """Refuse a series that is unsupported, truncated or too large."""
    key = series.keyframe
    file_size = series.parent.filehandle.size
    is_odd = key.dtype is None or key.dtype.kind == "c" or key.imagedepth > 1 or series.transform is not None
    is_odd |= not all(isinstance(code, int) for code in (key.photometric, key.compression, key.predictor))
    if is_odd or key.photometric in _RAW or key.is_ndpi or key.compression == COMPRESSION.APERIO_JP2000_YCBC:
        raise FileError(f"TIFF pages of this kind are not supported: {key!s}".replace("\n", " "))
    if math.prod(key.chunks) > key.size + _MOST_TILE_OVERHANG:
        raise FileError(f"it is corrupt: its header claims tiles of {key.chunks} for shape {key.shape}")
    if series.dataoffset is None:
        if series.size != len(series.pages) * key.size:
            raise FileError(
                f"it is truncated or corrupt: its header claims shape {series.shape}, but parts are missing"
            )
        for page in series.pages:
            _check_page(series, page)
    else:
        check_fits(series.shape, series.dataoffset + series.nbytes, file_size)
    options.check(series.shape, series.size // key.samplesperpixel, streams=True, present=file_size)


def _check_page(series: Any, page: Any) -> None:
    key = series.keyframe
    if page is None or min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(key.chunked):
        raise FileError(f"it is truncated or corrupt: its header claims shape {series.shape}, but parts are missing")
    counts = np.array(page.databytecounts, float)
    check_fits(series.shape, (page.dataoffsets + counts).max(), series.parent.filehandle.size)
    is_sparse = not counts.all()
    if key.compression in _MOST_EXPANSION and not is_sparse and not key.is_subsampled:
        raw_bytes = key.size * np.mean(key.bitspersample) / 8
        check_fits(series.shape, raw_bytes / _MOST_EXPANSION[key.compression], int(counts.sum()))
