"""Writes a TIFF again with new pixels, or a new one."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...backend.namespace import Array
from ..disk import PIECE_BYTES, Computed, pieces, reduced, windows
from ..palette import indices_in
from ..picture import Picture
from . import reading
from .exif import POINTERS, copy_directories, placeholder

# Tags that describe how the pixels are laid out, or hold offsets into the old file.
_LAYOUT_TAGS = {
    254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 282, 283, 284, 288, 289, 292, 293, 296, 305, 317,
    320, 322, 323, 324, 325, 330, 338, 339, 347, 400, *range(512, 522), 32997, 32998, 40965, 50674, *POINTERS,
}  # fmt: skip
_YCBCR_TAGS = {529, 530, 531, 532}
_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
)
_BIGTIFF_BYTES = 2**31  # with room for pyramids, and for data that compression enlarges
_TILE = (256, 256)


def rewrite(target: Path, tiff: Any, arrays: list[Array]) -> None:
    """Write every page of `tiff` in its old place, those of its images from `arrays`."""
    images = reading.images(tiff)
    stacks = [_as_pages(series, array) for series, array in zip(images, arrays, strict=True)]
    big = tiff.is_bigtiff or sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays) > _BIGTIFF_BYTES
    if images[0].kind == "imagej" and images[0].dataoffset is not None and len(images) == 1:
        # ImageJ finds slices by counting bytes, so they must follow one another. Past 4 GB it has one header.
        with tifffile.TiffWriter(target, bigtiff=tiff.is_bigtiff, byteorder=tiff.byteorder, ome=False) as writer:
            truncate = images[0].is_truncated
            _write_page(writer, images[0].keyframe, stacks[0], target.name, truncate=truncate, stream=True)
        return
    planes: dict[int, Array] = {}
    for series, stack in zip(images, stacks, strict=True):
        for level in series.levels:
            planes |= {page.offset: _one_page(stack, index) for index, page in enumerate(level.pages)}
    with tifffile.TiffWriter(target, bigtiff=big, byteorder=tiff.byteorder, ome=False) as writer:
        for frame in tiff.pages:
            page = frame.aspage()
            plane = planes.get(page.offset)
            if plane is not None and any(
                series.is_truncated and series.keyframe.offset == page.offset for series in images
            ):
                _write_page(
                    writer,
                    page,
                    stacks[[s.keyframe.offset for s in images].index(page.offset)],
                    target.name,
                    truncate=True,
                    stream=True,
                )
                continue
            children = [child.aspage() for child in page.pages or ()]
            _write_page(writer, page, _fitted(page, plane), target.name, subifds=len(children) or None)
            for child in children:
                _write_page(writer, child, _fitted(child, planes.get(child.offset)), target.name)
    copy_directories(tiff, target)
    if any(series.keyframe.photometric == PHOTOMETRIC.PALETTE for series in tiff.series):
        _trim_palettes(target)


def _trim_palettes(target: Path) -> None:
    """tifffile writes a colour for every value of the dtype, and readers want one for every index."""
    with tifffile.TiffFile(target, mode="r+b") as tiff:
        for page in (frame.aspage() for frame in tiff.pages):
            if page.photometric == PHOTOMETRIC.PALETTE and page.colormap.shape[1] > 2**page.bitspersample:
                page.tags["ColorMap"].overwrite(page.colormap[:, : 2**page.bitspersample].ravel().tolist())


def _as_pages(series: Any, array: Array) -> Array:
    """As stored, shaped (page, separate sample, row, column, sample). Colours a palette lacks stay RGB."""
    key, table = series.keyframe, reading.colour_table(series)
    if table is not None and isinstance(array, np.ndarray):
        indices = indices_in(table, array, reading.stored_values(series))
        array, table = (array, table) if indices is None else (indices, None)
    separate, _, rows, columns, samples = key.shaped
    page_shape = (separate, rows, columns, samples if table is None else 3)
    stack = array.reshape((math.prod(array.shape) // math.prod(page_shape), *page_shape))
    return Computed(stack.shape, stack.dtype, lambda window: reading.inverted(key, stack[window]))


def _one_page(stack: Array, index: int) -> Array:
    return Computed((1, *stack.shape[1:]), stack.dtype, lambda window: stack[(slice(index, index + 1), *window[1:])])


def _fitted(page: Any, plane: Array) -> Array:
    """The new plane at this page's size; the page's own pixels if it is no part of an image."""
    separate, _, rows, columns, samples = page.shaped
    if plane is None:
        return page.asarray().reshape(1, separate, rows, columns, samples)
    shape = (*plane.shape[:2], rows, columns, plane.shape[4])
    return plane if shape == plane.shape else reduced(plane, shape)


def _description(page: Any, new_name: str) -> bytes:
    file, tag = page.parent.filehandle, page.tags[270]
    file.seek(tag.valueoffset)
    text = file.read(tag.count).rstrip(b"\0")  # as stored: tifffile strips it
    old, new = (f'FileName="{escape(name)}"'.encode(errors="replace") for name in (page.parent.filename, new_name))
    return text.replace(old, new) if page.is_ome else text


def _write_page(writer: Any, page: Any, stack: Array, name: str, stream: bool = False, **settings: Any) -> None:
    count, separate, rows, columns, samples = stack.shape
    expanded = page.photometric == PHOTOMETRIC.PALETTE and samples == 3
    to_rgb = expanded or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    )
    dropped = _LAYOUT_TAGS | (_YCBCR_TAGS if to_rgb else set()) | ({42113} if expanded else set())
    tags = [tag.astuple() for tag in page.tags if tag.code not in dropped and tag.dtype not in (13, 18)]
    tags += [placeholder(code) for code in POINTERS if code in page.tags and not stream]
    if 270 in page.tags and not (expanded and (page.is_shaped or page.is_ome)):
        tags.append((270, "s", 0, _description(page, name), True))
    bits = 8 * stack.dtype.itemsize if expanded or isinstance(page.bitspersample, tuple) else page.bitspersample
    indexed = page.photometric == PHOTOMETRIC.PALETTE and not expanded
    dtype = np.dtype(bool) if bits == 1 and not indexed else stack.dtype.newbyteorder(page.parent.byteorder)
    packed = bits < 8 * dtype.itemsize and dtype.kind == "u"
    # A lossy codec would add noise of its own. tifffile packs odd bit depths without compression only.
    compression = (
        COMPRESSION.NONE if packed else page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    )
    tile = (
        (page.tilelength, page.tilewidth)
        if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0
        else None
    )
    large = math.prod(stack.shape) * dtype.itemsize > 4 * PIECE_BYTES
    if large and not tile and (compression != COMPRESSION.NONE or bits < 8 * dtype.itemsize):
        tile = _TILE  # only tiles can be encoded piece by piece
    shape = (*(count,) * (count > 1), *(separate,) * (separate > 1), rows, columns, *(samples,) * (samples > 1))
    data: Any
    if tile:
        data = (
            stack[window][0, 0].astype(dtype, copy=False) for window in windows(stack.shape, (1, 1, *tile, samples))
        )
    else:
        data = _raw_bytes(stack, dtype) if large else stack[...].reshape(shape).astype(dtype, copy=False)
    resolution = [page.tags.valueof(code) for code in (282, 283)]
    writer.write(
        data,
        shape=shape,
        dtype=dtype,
        photometric=PHOTOMETRIC.RGB if to_rgb else page.photometric,
        planarconfig="separate" if separate > 1 else "contig" if samples > 1 else None,
        extrasamples=page.extrasamples or None,
        colormap=np.pad(page.colormap, ((0, 0), (0, 256**dtype.itemsize - 2**bits))) if indexed else None,
        bitspersample=bits if packed else None,
        compression=compression,
        predictor=page.predictor > 1 and compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS) and bits > 1,
        tile=tile,
        rowsperstrip=None if tile or stream or large else page.rowsperstrip or None,
        resolution=resolution if all(pair and isinstance(pair, tuple) and pair[1] for pair in resolution) else None,
        resolutionunit=page.resolutionunit if resolution[0] else None,
        subfiletype=page.subfiletype or None,
        software=page.tags[305].astuple()[3].rstrip(b"\0") if 305 in page.tags else False,
        extratags=tags,
        metadata=None,
        buffersize=PIECE_BYTES,
        **settings,
    )


def _raw_bytes(array: Array, dtype: np.dtype[Any]) -> Iterator[bytes]:
    return (piece.astype(dtype, copy=False).tobytes() for piece in pieces(array))


def write_new(target: Path, picture: Picture) -> None:
    """OME-TIFF if there are named axes or a voxel size to keep, else plain TIFF."""
    channels = dict(zip(picture.axes, picture.data.shape, strict=True)).get("C", 0)
    interleaved = channels > 1 and (picture.axes.endswith("C") or picture.colour != "grey")
    picture = picture._exported("*ZYXC" if interleaved else "*ZCYX")
    data, axes = picture.data, picture.axes.replace("C", "S") if interleaved else picture.axes
    photometric = {"rgb": "rgb", "cmyk": "separated"}.get(picture.colour, "minisblack") if interleaved else "minisblack"
    extra = range({"rgb": 3, "separated": 4}.get(photometric, 1), channels) if interleaved else ()
    metadata: dict[str, Any] = {"axes": axes}
    ome = bool(picture.spacing) and set(axes) <= set("TZCYXS") and data.dtype.name not in ("float16", "int64", "uint64")
    for letter, size in picture.spacing.items() if ome else ():
        metadata |= {f"PhysicalSize{letter}": size} | (
            {f"PhysicalSize{letter}Unit": picture.unit} if picture.unit else {}
        )
    nodata = (
        picture.nodata[0] if isinstance(picture.nodata, tuple) and len(set(picture.nodata)) == 1 else picture.nodata
    )
    dtype = data.dtype.newbyteorder("=")
    tifffile.imwrite(
        target,
        data.astype(dtype, copy=False) if isinstance(data, np.ndarray) else _raw_bytes(data, dtype),
        shape=data.shape,
        dtype=dtype,
        bigtiff=math.prod(data.shape) * dtype.itemsize > _BIGTIFF_BYTES,
        ome=ome,
        photometric=photometric,
        planarconfig="contig" if interleaved else None,
        extrasamples=["unassalpha" if c in picture.alpha else "unspecified" for c in extra] or None,
        resolution=picture.dpi,
        iccprofile=picture.icc,
        metadata=metadata,
        extratags=[] if nodata is None or isinstance(nodata, tuple) else [(42113, "s", 0, str(nodata), True)],
    )
