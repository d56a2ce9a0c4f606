"""JPEG 2000, bare or in JP2's boxes. OpenJPEG codes the pixels, always without loss, and the boxes are kept."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np

from ...backend.arrays import HostArray
from ..disk import Stored
from ..export import as_plane, exported
from ..format import Handler, Opened, Options
from ..inventory import Inventory
from ..picture import FileError, Picture

_STREAM = b"jp2c"
_STREAM_START = b"\xff\x4f"
_STREAM_END = b"\xff\xd9"
# Markers in the stream's main header.
_SIZE = 0xFF51
_CODING = 0xFF52
_COMMENT = 0xFF64
_FIRST_TILE = 0xFF90
_WAVELET = 9  # the place, in the coding segment, of the byte that is 1 for the reversible one
_MOST_TILES = 65535
_PLAIN_BOXES = (b"jP  ", b"ftyp", b"ihdr", b"cdef")
_BY_PROFILE = 2  # a method of the colour box
_OPACITY = (1, 2)  # types of channel
_SRGB_AND_GREY = (16, 17)


class _Box(NamedTuple):
    name: bytes
    body: bytes


class _Size(NamedTuple):
    shape: tuple[int, int, int]
    bits: int
    has_origin: bool


class Jpeg2000(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        content = path.read_bytes()
        boxes = _boxes(content)
        stream = _stream(boxes)
        header = dict(_split(dict(boxes).get(b"jp2h", b"")))
        if b"pclr" in header:
            raise FileError("JPEG 2000 with a palette is not supported")
        size = _size(stream)
        options.check(size.shape, size.shape[0] * size.shape[1], streams=False, present=len(stream))
        data = imagecodecs.jpeg2k_decode(stream, planar=False)  # without the boxes, nothing is converted
        colour = header.get(b"colr", b"")
        is_rgb = size.shape[2] >= 3 and (not colour or _is_plain(colour) or colour[0] == _BY_PROFILE)
        picture = Picture(
            data,
            "YXC"[: data.ndim],
            alpha=_alpha(header.get(b"cdef", b"")),
            colour="grey" if size.shape[2] < 3 else "rgb" if is_rgb else "other",
            bits=size.bits if data.dtype.kind == "u" and size.bits < 8 * data.itemsize else None,
            icc=colour[3:] if colour[:1] == bytes([_BY_PROFILE]) else None,
        )

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            if np.array_equal(arrays[0][...], data):
                target.write_bytes(content)
                return
            new = _with_comments(_encoded(arrays[0][...], "J2K", size.bits), _comments(stream))
            if content.startswith(_STREAM_START):
                target.write_bytes(new)
            else:
                target.write_bytes(b"".join(_framed(name, new if name == _STREAM else body) for name, body in boxes))

        return Opened([picture], rewrite, left={0: "bilevel"} if size.bits == 1 else {})

    def write_new(self, target: Path, picture: Picture) -> None:
        picture = exported(picture, "*ZYXC")
        channel_counts = (2, 4) if picture.alpha else (1, 3)
        values = as_plane(
            picture, "JPEG 2000", dtypes=("uint8", "uint16", "int8", "int16"), channel_counts=channel_counts
        )
        container = "JP2" if target.suffix.lower() == ".jp2" else "J2K"
        target.write_bytes(_encoded(values, container, picture.bits or 8 * values.itemsize))

    def inventory(self, path: Path) -> Inventory:
        boxes = _boxes(path.read_bytes())
        stream = _stream(boxes)
        size = _size(stream)
        inventory = Inventory([(size.shape, size.bits)])
        for name, body in [*boxes, *_split(dict(boxes).get(b"jp2h", b""))]:
            if name not in (_STREAM, b"jp2h"):
                is_carried = name in _PLAIN_BOXES or (name == b"colr" and _is_plain(body))
                inventory.add(f"box {name.decode('latin-1').strip()}", body, is_carried=is_carried)
        for comment in _comments(stream):
            inventory.add("the comments", comment, is_carried=b"Created by OpenJPEG" in comment)
        if dict(_segments(stream))[_CODING][_WAVELET] != 1:
            inventory.add("the lossy compression", is_carried=True)
        if len(boxes) == 1:
            inventory.add("the bare stream", is_carried=True)
        if size.has_origin:
            inventory.add("the origin of its grid")
        return inventory


def _is_plain(colour_box: bytes) -> bool:
    return colour_box[0] == 1 and int.from_bytes(colour_box[3:7], "big") in _SRGB_AND_GREY


def _alpha(definitions: bytes) -> tuple[int, ...]:
    return tuple(index for index, kind, _ in struct.iter_unpack(">HHH", definitions[2:]) if kind in _OPACITY)


def _boxes(content: bytes) -> list[_Box]:
    if content.startswith(_STREAM_START):
        return [_Box(_STREAM, content)]
    return list(_split(content))


def _split(content: bytes) -> Iterator[_Box]:
    """Each box has a length and a name. A length of 1 says that a longer one follows, and 0 means the rest."""
    start = 0
    while start < len(content):
        length, name = struct.unpack_from(">I4s", content, start)
        body = start + 8
        if length == 1:
            [length] = struct.unpack_from(">Q", content, body)
            body += 8
        stop = start + length if length else len(content)
        if not body <= stop <= len(content):
            raise FileError("it is truncated or corrupt: a box runs past its end")
        yield _Box(name, content[body:stop])
        start = stop


def _framed(name: bytes, body: bytes) -> bytes:
    if len(body) + 8 < 2**32:
        return struct.pack(">I4s", len(body) + 8, name) + body
    return struct.pack(">I4sQ", 1, name, len(body) + 16) + body


def _stream(boxes: list[_Box]) -> bytes:
    streams = [body for name, body in boxes if name == _STREAM]
    if len(streams) != 1:
        raise FileError(f"it is truncated, or not supported: it has {len(streams)} streams of pixels")
    if not streams[0].rstrip(b"\0").endswith(_STREAM_END):  # the decoder would give a blurred picture
        raise FileError("it is truncated: the JPEG 2000 ends before its last marker")
    return streams[0]


def _segments(stream: bytes) -> Iterator[tuple[int, bytes]]:
    """The marker and body of each segment in the main header."""
    start = len(_STREAM_START)
    while True:
        marker, length = struct.unpack_from(">HH", stream, start)
        if marker == _FIRST_TILE:
            return
        yield marker, stream[start + 4 : start + 2 + length]
        start += 2 + length


def _size(stream: bytes) -> _Size:
    body = dict(_segments(stream))[_SIZE]
    right, bottom, left, top, tile_width, tile_height = struct.unpack_from(">2x6I", body)
    channels = set(struct.iter_unpack("BBB", body[36:]))
    if len(channels) != 1 or next(iter(channels))[1:] != (1, 1):
        raise FileError("JPEG 2000 whose channels are subsampled, or differ in depth, is not supported")
    if right * bottom > _MOST_TILES * tile_width * tile_height:
        raise FileError("it is corrupt: the JPEG 2000 has too many tiles")
    [(depth, _, _)] = channels
    return _Size((bottom - top, right - left, len(body[36:]) // 3), bits=depth % 128 + 1, has_origin=bool(left or top))


def _comments(stream: bytes) -> list[bytes]:
    return [body for marker, body in _segments(stream) if marker == _COMMENT]


def _with_comments(stream: bytes, comments: list[bytes]) -> bytes:
    """The stream with these comments in place of the encoder's."""
    segments = list(_segments(stream))
    header_bytes = len(_STREAM_START) + sum(4 + len(body) for _, body in segments)
    segments = [each for each in segments if each[0] != _COMMENT] + [(_COMMENT, body) for body in comments]
    header = b"".join(struct.pack(">HH", marker, len(body) + 2) + body for marker, body in segments)
    return _STREAM_START + header + stream[header_bytes:]


def _encoded(values: HostArray, container: str, bits: int) -> bytes:
    native = np.ascontiguousarray(values, values.dtype.name)
    return bytes(
        imagecodecs.jpeg2k_encode(native, codecformat=container, reversible=True, bitspersample=bits, planar=False)
    )
