"""JPEG. Pillow codes the pixels; the segments of metadata, and whatever follows the image, are kept here."""

import contextlib
import io
import re
import shutil
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin

from .. import exif
from ..disk import Stored
from ..export import as_plane, exported
from ..format import Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import FileError, Picture, stored_mask

_PIXELS_PER_BYTE = 1024  # twice what one bit for each 8 x 8 block would give
_LONGEST_SIDE = 65500  # libjpeg's limit
# High, and with chroma at full resolution, so that encoding adds little noise of its own.
_ENCODING = {"quality": 95, "subsampling": 0}
_COLOUR_BY_MODE = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}
_MODE_BY_CHANNELS = {1: "L", 3: "RGB", 4: "CMYK"}

_START = b"\xff\xd8"
_END = 0xD9
_COMMENT = 0xFE
_APPLICATIONS = range(0xE0, 0xF0)
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
# In coded data, 0xFF is followed by 0 or by a restart marker. Anything else starts a segment.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_HEAD_BYTES = 4  # a segment's marker and length

# What a segment's body starts with.
_JFIF = b"JFIF\0"
_ICC = b"ICC_PROFILE\0"
_ADOBE = b"Adobe"
_INDEX = b"MPF\0"  # of the further images in the file
_CARRIED = (_JFIF, _ICC, _ADOBE, exif.PREFIX)
_NAMES = {b"http://ns.adobe.com/x": "XMP", b"Photoshop": "IPTC", _INDEX: "the index of its images"}
_ADOBE_TRANSFORM = 11  # the place of the byte that says whether the colours are YCbCr
_JFIF_UNITS_PER_INCH = {1: 1.0, 2: 2.54}
_INDEX_ENTRIES = 0xB002
_INDEX_ENTRY_BYTES = 16


@dataclass(frozen=True)
class _Segment:
    marker: int
    body: bytes

    def encoded(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body  # the length counts itself


@dataclass(frozen=True)
class _Parts:
    metadata: list[_Segment]
    coding: bytes  # tables, frame and scans, up to the marker that ends the image
    frame: bytes  # the height, the width and the number of channels
    trailer: bytes  # further images, a gain map or a video
    index_start: int  # the offset that the index of images counts from; 0 if there is none

    def body_after(self, prefix: bytes) -> bytes | None:
        """The first segment of one kind, without the prefix that marks it."""
        return next((each.body.removeprefix(prefix) for each in self.metadata if each.body.startswith(prefix)), None)


def _split(content: bytes) -> _Parts:
    metadata = []
    coding = []
    frame = b""
    index_start = 0
    position = taken = len(_START)
    end = len(content)  # some cameras leave the last marker out; the decoder finds out if more is missing
    while match := _MARKER.search(content, position):
        start = match.start()
        marker = content[start + 1]
        if marker == _END:
            end = match.end()
            break
        position = match.end() + int.from_bytes(content[match.end() : start + _HEAD_BYTES], "big")
        if not start + _HEAD_BYTES <= position <= len(content):
            raise FileError("it is truncated or corrupt: a JPEG segment runs past its end")
        body = content[start + _HEAD_BYTES : position]
        if marker in _FRAMES:
            frame = frame or body[1:6]
        if marker in _APPLICATIONS or marker == _COMMENT:
            metadata.append(_Segment(marker, body))
            coding.append(content[taken:start])
            taken = position
            if body.startswith(_INDEX) and not index_start:
                index_start = start + _HEAD_BYTES + len(_INDEX)
    if not frame:
        raise FileError("it is truncated or corrupt: the JPEG has no frame")
    return _Parts(metadata, b"".join([*coding, content[taken:end]]), frame, content[end:], index_start)


def _joined(metadata: list[_Segment], coding: bytes) -> bytes:
    return b"".join([_START, *(segment.encoded() for segment in metadata), coding])


class Jpeg(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        content = path.read_bytes()
        parts = _split(content)
        # Pillow is shown only what says how the colours are coded, so damaged metadata cannot stop it.
        plain = _joined([each for each in parts.metadata if each.body.startswith((_JFIF, _ADOBE))], parts.coding)
        # Not Image.open, whose own pixel limit would override ours.
        with JpegImagePlugin.JpegImageFile(io.BytesIO(plain)) as image:
            shape = (image.height, image.width)
            pixels = image.height * image.width
            check_fits(shape, pixels / _PIXELS_PER_BYTE, len(parts.coding))
            options.check(shape, pixels, streams=False)
            data = np.array(image)
            colour = _COLOUR_BY_MODE[image.mode]
        block = parts.body_after(exif.PREFIX) or None
        picture = Picture(
            data,
            axes="YXC"[: data.ndim],
            colour=colour,
            orientation=exif.orientation(block),
            icc=_profile(parts),
            exif=block,
            dpi=_jfif_resolution(parts) or exif.resolution(block),
        )
        old_end = len(content) - len(parts.trailer)
        parts = replace(parts, coding=b"")

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            if np.array_equal(arrays[0][...], data):  # encoding again would only lose more
                shutil.copyfile(path, target)
                return
            new = _split(_encoded(Picture(arrays[0], picture.axes, colour=colour)))
            metadata = [_for_new_coding(segment, colour) for segment in parts.metadata]
            primary = bytearray(_joined(metadata, new.coding))
            if parts.index_start:
                _mend_index(primary, old_start=parts.index_start, old_end=old_end)
            target.write_bytes(primary + parts.trailer)

        if parts.trailer.strip(b"\0\xff\n"):
            return Opened([picture], rewrite, notes=("what follows its first image is left as it is",))
        return Opened([picture], rewrite)

    def write_new(self, target: Path, picture: Picture) -> None:
        if picture.nodata is not None or stored_mask(picture) is not None:
            raise FileError("JPEG cannot hold transparency or nodata; write PNG or TIFF instead")
        target.write_bytes(_encoded(exported(picture, "*ZYXC")))

    def inventory(self, path: Path) -> Inventory:
        parts = _split(path.read_bytes())
        inventory = Inventory([parts.frame])
        for segment in parts.metadata:
            marker = segment.marker
            body = segment.body
            name = "the comment" if marker == _COMMENT else f"segment APP{marker - _APPLICATIONS.start}"
            name = next((known for prefix, known in _NAMES.items() if body.startswith(prefix)), name)
            is_carried = body.startswith(_CARRIED)
            content = b"" if body.startswith((_INDEX, _ADOBE)) else body
            inventory.add("basic metadata" if is_carried else name, content, is_carried=is_carried)
        if parts.trailer.strip(b"\0\xff\n"):
            inventory.add("the images or video after the first image", parts.trailer)
        return inventory


def _profile(parts: _Parts) -> bytes | None:
    """A long profile is cut into segments, each with its number and their count."""
    pieces = sorted(each.body.removeprefix(_ICC) for each in parts.metadata if each.body.startswith(_ICC))
    return b"".join(piece[2:] for piece in pieces) or None


def _jfif_resolution(parts: _Parts) -> tuple[float, float] | None:
    with contextlib.suppress(struct.error):
        unit, across, down = struct.unpack_from(">2xBHH", parts.body_after(_JFIF) or b"")
        if unit in _JFIF_UNITS_PER_INCH:
            return across * _JFIF_UNITS_PER_INCH[unit], down * _JFIF_UNITS_PER_INCH[unit]
    return None


def _for_new_coding(segment: _Segment, colour: str) -> _Segment:
    """Adobe's segment says how the colours are coded. We code RGB as YCbCr, and anything else as it is."""
    if not segment.body.startswith(_ADOBE) or len(segment.body) <= _ADOBE_TRANSFORM:
        return segment
    body = bytearray(segment.body)
    body[_ADOBE_TRANSFORM] = colour == "rgb"
    return replace(segment, body=bytes(body))


def _mend_index(primary: bytearray, *, old_start: int, old_end: int) -> None:
    """Give the index the first image's new size, and the new offsets of the others."""
    parts = _split(bytes(primary))
    for directory in exif.directories_of(parts.body_after(_INDEX))[:1]:
        entries = directory.find(_INDEX_ENTRIES)
        if entries is None or not entries.place:
            continue
        form = struct.Struct(f"{directory.form.order}4xII")
        for place in range(entries.place, entries.place + len(entries.value) - form.size, _INDEX_ENTRY_BYTES):
            size, offset = form.unpack_from(primary, parts.index_start + place)
            if offset:
                offset += (len(primary) - parts.index_start) - (old_end - old_start)
            else:
                size = len(primary)
            struct.pack_into(f"{directory.form.order}II", primary, parts.index_start + place + 4, size, offset % 2**32)


def _encoded(picture: Picture) -> bytes:
    channel_counts = (4,) if picture.colour == "cmyk" else (1, 3)
    values = as_plane(picture, "JPEG", dtypes=("uint8",), channel_counts=channel_counts)
    rows, columns, channels = values.shape
    if max(rows, columns) > _LONGEST_SIDE:
        raise FileError(
            f"JPEG holds at most {_LONGEST_SIDE} rows and columns, not {(rows, columns)}; write TIFF instead"
        )
    metadata: dict[str, Any] = {"icc_profile": picture.icc, "dpi": picture.dpi}
    metadata["exif"] = picture.exif and exif.PREFIX + picture.exif
    present = {name: value for name, value in metadata.items() if value}
    image = Image.frombytes(_MODE_BY_CHANNELS[channels], (columns, rows), values.tobytes())
    encoded = io.BytesIO()  # given a file, Pillow overlooks a short write to a full disk
    image.save(encoded, "JPEG", **_ENCODING, **present)
    return encoded.getvalue()
