"""PNG. libpng does the pixels; chunks are handled here, since no library keeps them all at 16 bits."""

import shutil
import struct
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from ...backend.arrays import HostArray
from .. import exif
from ..disk import Stored
from ..export import as_plane, exported
from ..format import DEFLATE_RATIO, Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import FileError, Picture, origin_of
from .palette import indices_in, look_up

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# Colour types, and the channels that each stores.
_GREY = 0
_PALETTE = 3
_CHANNELS = {_GREY: 1, 2: 3, _PALETTE: 1, 4: 2, 6: 4}
_WITH_ALPHA = (2, 4)  # numbers of channels
# These chunks speak of the palette, so they go when it does.
_PALETTE_CHUNKS = (b"PLTE", b"tRNS", b"hIST", b"bKGD", b"sBIT")
_CRITICAL_CHUNKS = (b"IHDR", b"PLTE", b"IDAT", b"IEND")
_APPLE_OFFSETS = b"iDOT"  # they point into the old pixels
_CARRIED_CHUNKS = (b"iCCP", b"pHYs", b"eXIf", b"tRNS")
_NAMES = {
    b"PLTE": "the palette",
    **dict.fromkeys((b"gAMA", b"cHRM"), "gamma and chromaticities"),
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "text"),
}
_PER_METRE = 1  # the unit in a pHYs chunk
_METRES_PER_INCH = 0.0254
_MOST_ICC_BYTES = 1 << 26
_LARGEST_INTEGER = 2**31 - 1
_DEFLATE_LEVEL = 4


class _Chunk(NamedTuple):
    name: bytes
    body: bytes


_PIXELS = _Chunk(b"IDAT", b"")


class _Header(NamedTuple):
    width: int
    height: int
    depth: int
    colour_type: int
    compression: int = 0
    filtering: int = 0
    interlacing: int = 0

    @classmethod
    def of(cls, chunk: _Chunk) -> "_Header":
        if chunk.name == b"IHDR" and len(chunk.body) == struct.calcsize(">IIBBBBB"):
            header = cls(*struct.unpack(">IIBBBBB", chunk.body))
            if header.colour_type in _CHANNELS:
                return header
        raise FileError("it is corrupt: the PNG has no valid header")

    def as_chunk(self, colour_type: int) -> _Chunk:
        """The IHDR chunk, with this colour type in place of its own."""
        return _Chunk(b"IHDR", struct.pack(">IIBBBBB", *self[:3], colour_type, *self[4:]))


class Png(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        chunks, trailer = _split(path.read_bytes())
        named = dict(chunks)
        header = _Header.of(chunks[0])
        if b"acTL" in named:
            raise FileError("it is an animated PNG, whose frames would be lost; convert it to TIFF")
        if unknown := [name for name in named if name[:1].isupper() and name not in _CRITICAL_CHUNKS]:
            raise FileError(f"its pixels depend on the chunk {unknown[0].decode('latin-1')!r}, which is not supported")
        values = _decode(header, chunks, options)
        # One empty IDAT marks the place of the pixels among the other chunks.
        first_data = [name for name, _ in chunks].index(b"IDAT")
        chunks[first_data] = _PIXELS
        extras = [chunk for chunk in chunks[1:-1] if chunk is _PIXELS or chunk.name not in (b"IDAT", _APPLE_OFFSETS)]
        palette = _palette(named) if header.colour_type == _PALETTE else None
        if palette is None:
            bits = header.depth if header.depth < 8 else None
            picture = _picture(values, named, nodata=_transparent_value(header, named), bits=bits)
        else:
            picture = _picture(look_up(palette, values), named)

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            if arrays[0] is picture.data:
                shutil.copyfile(path, target)
                return
            result = arrays[0][...]
            if palette is None and header.depth >= 8:
                content = _encoded(result, extras)
            elif palette is None:
                content = _packed(result, extras, header)
            elif (indices := indices_in(palette, result, values)) is not None:
                content = _packed(indices, extras, header)
            else:
                content = _encoded(result, _without_palette(extras, palette))
            target.write_bytes(content + trailer)

        return Opened([picture], rewrite, left={0: "bilevel"} if header.depth == 1 else {})

    def inventory(self, path: Path) -> Inventory:
        chunks, trailer = _split(path.read_bytes())
        inventory = Inventory([_Header.of(chunks[0])[:2]])
        for name, body in chunks[1:-1]:
            if name != b"IDAT":
                known = _NAMES.get(name, f"chunk {name.decode('latin-1')}")
                inventory.add(known, body, is_carried=name in _CARRIED_CHUNKS)
        if trailer:
            inventory.add("the data after the image", trailer)
        return inventory

    def write_new(self, target: Path, picture: Picture) -> list[str]:
        picture = exported(picture, "*ZYXC")
        values = as_plane(picture, "PNG", dtypes=("uint8", "uint16"), channel_counts=(1, 2, 3, 4))
        channels = values.shape[2]
        # A bare array's last channel may well be alpha, but a file has said whether its own is.
        lacks_alpha = channels in _WITH_ALPHA and origin_of(picture) and not picture.alpha
        if picture.colour == "cmyk" or lacks_alpha:
            raise FileError(f"PNG would show the last of these {channels} channels as transparency; write TIFF instead")
        extras = []
        if picture.icc:
            extras.append(_Chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
        if picture.dpi:
            per_metre = [min(round(dpi / _METRES_PER_INCH), _LARGEST_INTEGER) for dpi in picture.dpi]
            extras.append(_Chunk(b"pHYs", struct.pack(">IIB", *per_metre, _PER_METRE)))
        if picture.exif:
            extras.append(_Chunk(b"eXIf", picture.exif))
        lost = []
        if picture.nodata is not None:
            transparent = np.broadcast_to(picture.nodata, channels)
            if channels not in _WITH_ALPHA and ((transparent >= 0) & (transparent <= np.iinfo(values.dtype).max)).all():
                extras.append(_Chunk(b"tRNS", transparent.astype(">u2").tobytes()))
            else:
                lost.append("the nodata value")
        if channels == 1:
            values = values[..., 0]
        target.write_bytes(_encoded(values, [*extras, _PIXELS]))
        return lost


def _split(content: bytes) -> tuple[list[_Chunk], bytes]:
    """A file's chunks, and what follows them. Each is stored as a length, a name, a body and a checksum."""
    chunks: list[_Chunk] = []
    start = len(_SIGNATURE)
    while not chunks or chunks[-1].name != b"IEND":
        end = start + 8 + int.from_bytes(content[start : start + 4], "big")
        if end + 4 > len(content):
            raise FileError("it is truncated: the PNG ends before its last chunk")
        name = content[start + 4 : start + 8]
        if zlib.crc32(content[start + 4 : end]) != int.from_bytes(content[end : end + 4], "big"):
            raise FileError(f"it is corrupt: PNG chunk {name.decode('latin-1')!r} fails its checksum")
        chunks.append(_Chunk(name, content[start + 8 : end]))
        start = end + 4
    return chunks, content[start:]


def _joined(chunks: list[_Chunk]) -> bytes:
    framed = (
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)) for name, body in chunks
    )
    return _SIGNATURE + b"".join(framed)


def _decode(header: _Header, chunks: list[_Chunk], options: Options) -> HostArray:
    """The values as they are stored; for a palette image, its indices."""
    shape = (header.height, header.width)
    pixels = header.height * header.width
    compressed = [chunk for chunk in chunks if chunk.name == b"IDAT"]
    raw_bytes = pixels * _CHANNELS[header.colour_type] * header.depth / 8
    check_fits(shape, raw_bytes / DEFLATE_RATIO, sum(len(chunk.body) for chunk in compressed))
    options.check(shape, pixels, streams=False)
    # Decoded as grey, a palette image gives its indices. Without the other chunks, nothing is converted.
    colour_type = _GREY if header.colour_type == _PALETTE else header.colour_type
    values = imagecodecs.png_decode(_joined([header.as_chunk(colour_type), *compressed, chunks[-1]]))
    if header.depth < 8:  # libpng has stretched them to 8 bits
        values //= 255 // (2**header.depth - 1)
    return values


def _picture(data: HostArray, named: dict[bytes, bytes], nodata: Any = None, bits: int | None = None) -> Picture:
    channels = data.shape[2] if data.ndim == 3 else 1
    icc = None
    if b"iCCP" in named:
        _, _, method_and_profile = named[b"iCCP"].partition(b"\0")
        icc = zlib.decompressobj().decompress(method_and_profile[1:], _MOST_ICC_BYTES)
    dpi = None
    if b"pHYs" in named:
        across, down, unit = struct.unpack(">IIB", named[b"pHYs"])
        if unit == _PER_METRE:
            dpi = (across * _METRES_PER_INCH, down * _METRES_PER_INCH)
    return Picture(
        data,
        axes="YXC"[: data.ndim],
        nodata=nodata,
        alpha=(channels - 1,) if channels in _WITH_ALPHA else (),
        colour="rgb" if channels >= 3 else "grey",
        bits=bits,
        orientation=exif.orientation(named.get(b"eXIf")),
        icc=icc,
        exif=named.get(b"eXIf"),
        dpi=dpi,
    )


def _transparent_value(header: _Header, named: dict[bytes, bytes]) -> int | tuple[int, ...] | None:
    if b"tRNS" not in named:
        return None
    colour = struct.unpack(f">{_CHANNELS[header.colour_type]}H", named[b"tRNS"])
    if len(colour) == 1:
        return colour[0]
    return colour


def _palette(named: dict[bytes, bytes]) -> HostArray:
    if b"PLTE" not in named:
        raise FileError("it is corrupt: the PNG has no palette")
    colours = np.frombuffer(named[b"PLTE"], np.uint8).reshape(-1, 3)
    if b"tRNS" not in named:
        return colours
    alpha = named[b"tRNS"].ljust(len(colours), b"\xff")[: len(colours)]  # colours that it leaves out are opaque
    return np.column_stack([colours, np.frombuffer(alpha, np.uint8)])


def _without_palette(extras: list[_Chunk], palette: HostArray) -> list[_Chunk]:
    """The chunks for a palette image that becomes RGB."""
    kept = [chunk for chunk in extras if chunk.name not in _PALETTE_CHUNKS]
    if background := dict(extras).get(b"bKGD"):
        colour = palette[min(background[0], len(palette) - 1), :3]
        kept.insert(kept.index(_PIXELS), _Chunk(b"bKGD", colour.astype(">u2").tobytes()))
    return kept


def _around(pixels: list[_Chunk], header: _Chunk, extras: list[_Chunk]) -> bytes:
    """A whole file, with the pixels in their place among the other chunks."""
    place = extras.index(_PIXELS)
    return _joined([header, *extras[:place], *pixels, *extras[place + 1 :], _Chunk(b"IEND", b"")])


def _encoded(values: HostArray, extras: list[_Chunk]) -> bytes:
    native = np.ascontiguousarray(values, values.dtype.name)
    [header, *rest], _ = _split(bytes(imagecodecs.png_encode(native, level=_DEFLATE_LEVEL)))
    return _around([chunk for chunk in rest if chunk.name == b"IDAT"], header, extras)


def _packed(values: HostArray, extras: list[_Chunk], like: _Header) -> bytes:
    """Encode indices, or grey of under 8 bits, which the codec cannot."""
    bits = np.unpackbits(values[..., None], axis=-1)[..., 8 - like.depth :].reshape(len(values), -1)
    rows = np.pad(np.packbits(bits, axis=1), ((0, 0), (1, 0)))  # each row starts with filter type 0
    header = _Header(like.width, like.height, like.depth, like.colour_type).as_chunk(like.colour_type)
    return _around([_Chunk(b"IDAT", zlib.compress(rows.tobytes()))], header, extras)
