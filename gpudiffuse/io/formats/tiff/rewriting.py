"""Writes a TIFF again with new pixels.

Pixels travel here as stacks, of shape (page, separate sample, row, column, sample).
"""

import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ....backend.arrays import DType
from ....scale.tiles import windows
from ...disk import PIECE_BYTES, Computed, Stored, reduced
from ..palette import indices_in
from . import reading
from .creating import BIGTIFF_BYTES, GDAL_NODATA_TAG, raw_bytes
from .exif import POINTERS, copy_directories, placeholder

_DESCRIPTION_TAG = 270
_X_RESOLUTION_TAG = 282
_Y_RESOLUTION_TAG = 283
_SOFTWARE_TAG = 305
# Tags that describe how the pixels are laid out, or hold offsets into the old file.
_LAYOUT_TAGS = {
    254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 282, 283, 284, 288, 289, 292, 293, 296, 305, 317,
    320, 322, 323, 324, 325, 330, 338, 339, 347, 400, *range(512, 522), 32997, 32998, 40965, 50674, *POINTERS,
}  # fmt: skip
_YCBCR_TAGS = {529, 530, 531, 532}
_DIRECTORY_TYPES = (13, 18)  # tags of these types point into the old file too
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)
_LARGE_BYTES = 4 * PIECE_BYTES  # a larger page is written piece by piece
_TILE = (256, 256)
_TILE_MULTIPLE = 16  # the standard requires it of a tile's sides


def rewrite(target: Path, tiff: Any, arrays: list[Stored]) -> None:
    """Write every page of `tiff` in its old place, those of its images from `arrays`."""
    images = reading.images(tiff)
    stacks = [_as_stack(series, array) for series, array in zip(images, arrays, strict=True)]
    first = images[0]
    if first.kind == "imagej" and first.dataoffset is not None and len(images) == 1:
        # ImageJ finds slices by counting bytes, so they must follow one another. Past 4 GB it has one header.
        with tifffile.TiffWriter(target, bigtiff=tiff.is_bigtiff, byteorder=tiff.byteorder, ome=False) as writer:
            _write(writer, first.keyframe, stacks[0], target.name, as_one_run=True, truncate=first.is_truncated)
        return

    # By the offset of a page: its new pixels, or those of all slices if it is the only header that they have.
    planes: dict[int, Stored] = {}
    truncated: dict[int, Stored] = {}
    for series, stack in zip(images, stacks, strict=True):
        if series.is_truncated:
            truncated[series.keyframe.offset] = stack
        for level in series.levels:
            planes |= {page.offset: _one_page(stack, index) for index, page in enumerate(level.pages)}

    size = sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
    bigtiff = tiff.is_bigtiff or size > BIGTIFF_BYTES
    with tifffile.TiffWriter(target, bigtiff=bigtiff, byteorder=tiff.byteorder, ome=False) as writer:
        for page in (frame.aspage() for frame in tiff.pages):
            if page.offset in truncated:
                _write(writer, page, truncated[page.offset], target.name, as_one_run=True, truncate=True)
                continue
            children = [child.aspage() for child in page.pages or ()]
            _write(writer, page, _fitted(page, planes.get(page.offset)), target.name, subifds=len(children) or None)
            for child in children:
                _write(writer, child, _fitted(child, planes.get(child.offset)), target.name)
    copy_directories(tiff, target)
    if any(series.keyframe.photometric == PHOTOMETRIC.PALETTE for series in tiff.series):
        _trim_palettes(target)


def _trim_palettes(target: Path) -> None:
    """tifffile writes a colour for every value of the dtype, and readers want one for every index."""
    with tifffile.TiffFile(target, mode="r+b") as tiff:
        for page in (frame.aspage() for frame in tiff.pages):
            if page.photometric == PHOTOMETRIC.PALETTE and page.colormap.shape[1] > 2**page.bitspersample:
                page.tags["ColorMap"].overwrite(page.colormap[:, : 2**page.bitspersample].ravel().tolist())


def _as_stack(series: Any, array: Any) -> Stored:
    """An image's values as they are stored. Colours that its palette lacks stay RGB."""
    page = series.keyframe
    separate, _, rows, columns, samples = page.shaped
    palette = reading.colour_table(series)
    if palette is not None:
        indices = None
        if isinstance(array, np.ndarray):
            indices = indices_in(palette, array, reading.loaded_values(series))
        if indices is None:
            samples = 3
        else:
            array = indices
    page_shape = (separate, rows, columns, samples)
    stack = array.reshape((math.prod(array.shape) // math.prod(page_shape), *page_shape))
    return Computed(stack.shape, stack.dtype, lambda window: reading.inverted(page, stack[window]))


def _one_page(stack: Stored, index: int) -> Stored:
    return Computed((1, *stack.shape[1:]), stack.dtype, lambda window: stack[(slice(index, index + 1), *window[1:])])


def _fitted(page: Any, plane: Stored | None) -> Stored:
    """The new plane at this page's size; the page's own pixels if it is no part of an image."""
    separate, _, rows, columns, samples = page.shaped
    if plane is None:
        return page.asarray().reshape(1, separate, rows, columns, samples)
    shape = (*plane.shape[:2], rows, columns, plane.shape[4])
    if shape == plane.shape:
        return plane
    return reduced(plane, shape)


class _Encoding(NamedTuple):
    """How a stack is stored in the place of an old page."""

    leaves_palette: bool  # it had a palette, and is now RGB
    is_indexed: bool
    photometric: int
    bits: int
    dtype: DType
    is_packed: bool  # several values to a byte, or bytes shared between values
    compression: int
    is_large: bool
    tile: tuple[int, int] | None


def _encoding(page: Any, stack: Stored) -> _Encoding:
    had_palette = page.photometric == PHOTOMETRIC.PALETTE
    leaves_palette = had_palette and stack.shape[4] == 3
    is_indexed = had_palette and not leaves_palette
    photometric = page.photometric
    if leaves_palette or reading.is_decoded_to_rgb(page):
        photometric = PHOTOMETRIC.RGB

    bits = page.bitspersample
    if leaves_palette or isinstance(bits, tuple):
        bits = 8 * stack.dtype.itemsize
    dtype = stack.dtype.newbyteorder(page.parent.byteorder)
    if bits == 1 and not is_indexed:
        dtype = np.dtype(bool)
    has_spare_bits = bits < 8 * dtype.itemsize
    is_packed = has_spare_bits and dtype.kind == "u"

    if is_packed:  # tifffile packs odd bit depths without compression only
        compression = COMPRESSION.NONE
    elif page.compression in _LOSSLESS:
        compression = page.compression
    else:  # a lossy codec would add noise of its own
        compression = COMPRESSION.ADOBE_DEFLATE

    is_large = math.prod(stack.shape) * dtype.itemsize > _LARGE_BYTES
    tile = None
    if page.is_tiled and page.tilelength % _TILE_MULTIPLE == 0 and page.tilewidth % _TILE_MULTIPLE == 0:
        tile = (page.tilelength, page.tilewidth)
    elif is_large and (compression != COMPRESSION.NONE or has_spare_bits):
        tile = _TILE  # only tiles can be encoded piece by piece
    return _Encoding(
        leaves_palette=leaves_palette,
        is_indexed=is_indexed,
        photometric=photometric,
        bits=bits,
        dtype=dtype,
        is_packed=is_packed,
        compression=compression,
        is_large=is_large,
        tile=tile,
    )


def _write(writer: Any, page: Any, stack: Stored, new_name: str, *, as_one_run: bool = False, **settings: Any) -> None:
    """Write a stack with the tags of an old page. `as_one_run` keeps all its bytes together."""
    encoding = _encoding(page, stack)
    dtype = encoding.dtype
    count, separate, rows, columns, samples = stack.shape
    shape = [length for length in (count, separate) if length > 1] + [rows, columns]
    if samples > 1:
        shape.append(samples)
        settings["planarconfig"] = "contig"
    if separate > 1:
        settings["planarconfig"] = "separate"

    data: Any
    if encoding.tile:
        tiles = windows(stack.shape, (1, 1, *encoding.tile, samples))
        data = (stack[window][0, 0].astype(dtype, copy=False) for window in tiles)
    elif encoding.is_large:
        data = raw_bytes(stack, dtype)
    else:
        data = stack[...].reshape(shape).astype(dtype, copy=False)
        if not as_one_run:
            settings["rowsperstrip"] = page.rowsperstrip or None

    if encoding.is_indexed:
        settings["colormap"] = np.pad(page.colormap, ((0, 0), (0, 256**dtype.itemsize - 2**encoding.bits)))
    if encoding.is_packed:
        settings["bitspersample"] = encoding.bits
    takes_predictor = encoding.compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS) and encoding.bits > 1
    writer.write(
        data,
        shape=tuple(shape),
        dtype=dtype,
        photometric=encoding.photometric,
        extrasamples=page.extrasamples or None,
        compression=encoding.compression,
        predictor=page.predictor > 1 and takes_predictor,
        tile=encoding.tile,
        subfiletype=page.subfiletype or None,
        extratags=_copied_tags(page, encoding, new_name, with_exif=not as_one_run),
        metadata=None,
        buffersize=PIECE_BYTES,
        **_tags_that_tifffile_writes(page),
        **settings,
    )


def _tags_that_tifffile_writes(page: Any) -> dict[str, Any]:
    """The old page's resolution and software, as tifffile's keywords."""
    keywords: dict[str, Any] = {"software": False}
    if _SOFTWARE_TAG in page.tags:
        keywords["software"] = page.tags[_SOFTWARE_TAG].astuple()[3].rstrip(b"\0")
    fractions = [page.tags.valueof(code) for code in (_X_RESOLUTION_TAG, _Y_RESOLUTION_TAG)]
    if all(fraction and isinstance(fraction, tuple) and fraction[1] for fraction in fractions):
        keywords["resolution"] = fractions
    if fractions[0]:
        keywords["resolutionunit"] = page.resolutionunit
    return keywords


def _copied_tags(page: Any, encoding: _Encoding, new_name: str, *, with_exif: bool) -> list[tuple[Any, ...]]:
    dropped = set(_LAYOUT_TAGS)
    if encoding.photometric != page.photometric:
        dropped |= _YCBCR_TAGS
    if encoding.leaves_palette:  # the value was an index
        dropped.add(GDAL_NODATA_TAG)
    tags = [tag.astuple() for tag in page.tags if tag.code not in dropped and tag.dtype not in _DIRECTORY_TYPES]
    if with_exif:
        tags += [placeholder(code) for code in POINTERS if code in page.tags]
    describes_old_shape = encoding.leaves_palette and (page.is_shaped or page.is_ome)
    if _DESCRIPTION_TAG in page.tags and not describes_old_shape:
        tags.append((_DESCRIPTION_TAG, "s", 0, _description(page, new_name), True))
    return tags


def _description(page: Any, new_name: str) -> bytes:
    """The description as it is stored, which tifffile would strip. OME's names its own file."""
    file = page.parent.filehandle
    tag = page.tags[_DESCRIPTION_TAG]
    file.seek(tag.valueoffset)
    text = file.read(tag.count).rstrip(b"\0")
    if not page.is_ome:
        return text
    old, new = (f'FileName="{escape(name)}"'.encode(errors="replace") for name in (page.parent.filename, new_name))
    return text.replace(old, new)
