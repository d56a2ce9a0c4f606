"""WebP. Pillow codes the pixels, always without loss, and the other chunks are kept here."""

import io
import struct
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from ...backend.arrays import HostArray
from .. import exif
from ..disk import Stored
from ..export import as_plane, exported
from ..format import Handler, Opened, Options
from ..inventory import Inventory
from ..picture import FileError, Picture

_HEADER_BYTES = 12
_LOSSY = b"VP8 "
_LOSSLESS = b"VP8L"
_LOSSY_ALPHA = b"ALPH"
_CARRIED = (b"VP8X", b"ICCP", b"EXIF")
_LONGEST_SIDE = 16383
_SIDE_BITS = 14
_EFFORT = {"method": 2, "quality": 30}  # more takes far longer for a few percent


class _Chunk(NamedTuple):
    name: bytes
    body: bytes


class WebP(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        content = path.read_bytes()
        chunks, trailer = _split(content)
        named = dict(chunks)
        if b"ANMF" in named:
            raise FileError("it is an animated WebP, whose frames would be lost; convert it to TIFF")
        shape = _shape(named)
        options.check(shape, shape[0] * shape[1], streams=False, present=len(content))
        data = imagecodecs.webp_decode(content)
        block = named.get(b"EXIF", b"").removeprefix(exif.PREFIX) or None
        picture = Picture(
            data,
            "YXC",
            alpha=(3,) * (data.shape[2] == 4),
            colour="rgb",
            orientation=exif.orientation(block),
            icc=named.get(b"ICCP"),
            exif=block,
        )

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            if np.array_equal(arrays[0][...], data):
                target.write_bytes(content)
                return
            pixels = _Chunk(_LOSSLESS, dict(_split(_encoded(arrays[0][...]))[0])[_LOSSLESS])
            kept = [chunk for chunk in chunks if chunk.name != _LOSSY_ALPHA]
            target.write_bytes(
                _joined([pixels if each.name in (_LOSSY, _LOSSLESS) else each for each in kept]) + trailer
            )

        return Opened([picture], rewrite)

    def write_new(self, target: Path, picture: Picture) -> None:
        picture = exported(picture, "*ZYXC")
        channel_counts = (1, 3, 4) if picture.alpha else (1, 3)
        values = as_plane(picture, "WebP", dtypes=("uint8",), channel_counts=channel_counts)
        if max(values.shape) > _LONGEST_SIDE:
            raise FileError(f"WebP holds at most {_LONGEST_SIDE} rows and columns; write TIFF instead")
        values = values[..., 0] if values.shape[2] == 1 else values
        target.write_bytes(_encoded(values, icc_profile=picture.icc or b"", exif=picture.exif or b""))

    def inventory(self, path: Path) -> Inventory:
        chunks, trailer = _split(path.read_bytes())
        inventory = Inventory([_shape(dict(chunks))])
        for name, body in chunks:
            if name == _LOSSY:
                inventory.add("the lossy compression", is_carried=True)
            elif name not in (_LOSSLESS, _LOSSY_ALPHA):
                inventory.add(f"chunk {name.decode('latin-1').strip()}", body, is_carried=name in _CARRIED)
        if trailer:
            inventory.add("the data after the image", trailer)
        return inventory


def _split(content: bytes) -> tuple[list[_Chunk], bytes]:
    """A file's chunks, and what follows them. Each has a name and a length, and is padded to an even one."""
    end = 8 + int.from_bytes(content[4:8], "little")
    chunks = []
    start = _HEADER_BYTES
    while start < end:
        stop = start + 8 + int.from_bytes(content[start + 4 : start + 8], "little")
        if stop > min(end, len(content)):
            raise FileError("it is truncated or corrupt: a WebP chunk runs past its end")
        chunks.append(_Chunk(content[start : start + 4], content[start + 8 : stop]))
        start = stop + stop % 2
    return chunks, content[end:]


def _joined(chunks: list[_Chunk]) -> bytes:
    content = b"".join(name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for name, body in chunks)
    return b"RIFF" + struct.pack("<I", len(content) + 4) + b"WEBP" + content


def _shape(named: dict[bytes, bytes]) -> tuple[int, int]:
    if _LOSSLESS in named:
        [sides] = struct.unpack_from("<xI", named[_LOSSLESS])
        return (sides >> _SIDE_BITS & _LONGEST_SIDE) + 1, (sides & _LONGEST_SIDE) + 1
    if _LOSSY not in named:
        raise FileError("it is corrupt: the WebP has no pixels")
    width, height = struct.unpack_from("<6xHH", named[_LOSSY])
    return height & _LONGEST_SIDE, width & _LONGEST_SIDE


def _encoded(values: HostArray, **metadata: Any) -> bytes:
    encoded = io.BytesIO()
    # Without `exact`, the colours of transparent pixels are thrown away.
    Image.fromarray(values).save(encoded, "WEBP", lossless=True, exact=True, **_EFFORT, **metadata)
    return encoded.getvalue()
