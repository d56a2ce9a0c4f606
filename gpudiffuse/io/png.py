"""PNG. libpng does the pixels; chunks are handled here, since no library keeps them all at 16 bits."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np

from ..backend.namespace import Array
from .palette import indices_in, look_up
from .picture import DEFLATE_RATIO, FileError, Limits, Opened, Picture, check_fits, exif_orientation

SIGNATURE = b"\x89PNG\r\n\x1a\n"
Chunks = list[tuple[bytes, bytes]]
_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
_PALETTE = 3
_INCH = 0.0254


def _split(content: bytes) -> Chunks:
    chunks: Chunks = []
    at = len(SIGNATURE)
    while not chunks or chunks[-1][0] != b"IEND":
        end = at + 8 + int.from_bytes(content[at : at + 4], "big")
        if end + 4 > len(content):
            raise FileError("it is truncated: the PNG ends before its last chunk")
        kind = content[at + 4 : at + 8]
        if zlib.crc32(content[at + 4 : end]) != int.from_bytes(content[end : end + 4], "big"):
            raise FileError(f"it is corrupt: PNG chunk {kind.decode('latin-1')!r} fails its checksum")
        chunks.append((kind, content[at + 8 : end]))
        at = end + 4
    return chunks


def _joined(chunks: Chunks) -> bytes:
    framed = (
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)) for kind, body in chunks
    )
    return SIGNATURE + b"".join(framed)


def open_file(path: Path, limits: Limits) -> Opened:
    chunks = _split(path.read_bytes())
    named = dict(chunks)
    if chunks[0][0] != b"IHDR" or len(named[b"IHDR"]) != 13 or named[b"IHDR"][9] not in _CHANNELS:
        raise FileError("it is corrupt: the PNG has no valid header")
    if b"acTL" in named:
        raise FileError("it is an animated PNG, whose frames would be lost; convert it to TIFF")
    width, height, depth, kind = struct.unpack(">IIBB", named[b"IHDR"][:10])
    stored = sum(len(body) for name, body in chunks if name == b"IDAT")
    check_fits((height, width), height * width * _CHANNELS[kind] * depth / 8 / DEFLATE_RATIO, stored)
    limits.check((height, width), height * width, streams=False)
    extras = [chunk for chunk in chunks if chunk[0] not in (b"IHDR", b"IDAT", b"IEND")]

    # Decoded as grey, a palette image gives its indices; without other chunks, nothing is converted.
    header = named[b"IHDR"][:9] + bytes([0 if kind == _PALETTE else kind]) + named[b"IHDR"][10:]
    values = imagecodecs.png_decode(_joined([(b"IHDR", header), *(c for c in chunks if c[0] == b"IDAT"), chunks[-1]]))
    if depth < 8:
        values //= 255 // (2**depth - 1)
    data, nodata = values, None
    if kind == _PALETTE:
        palette = _palette(named)
        data = look_up(palette, values)
    elif b"tRNS" in named:
        key = struct.unpack(f">{_CHANNELS[kind]}H", named[b"tRNS"])
        nodata = key if len(key) > 1 else key[0]

    def rewrite(target: Path, arrays: list[Array]) -> None:
        result = arrays[0][...]
        if kind != _PALETTE:
            _encode(target, result, extras, min(depth, 8), kind)
        elif (indices := indices_in(palette, result, values)) is not None:
            _encode(target, indices, extras, depth, kind)
        else:
            kept = [chunk for chunk in extras if chunk[0] not in (b"PLTE", b"tRNS", b"hIST", b"bKGD", b"sBIT")]
            if b"bKGD" in named:
                kept.append((b"bKGD", palette[named[b"bKGD"][0], :3].astype(">u2").tobytes()))
            _encode(target, result, kept)

    channels = data.shape[2] if data.ndim == 3 else 1
    density = struct.unpack(">IIB", named[b"pHYs"]) if b"pHYs" in named else (0, 0, 0)
    picture = Picture(
        data,
        "YXC"[: data.ndim],
        nodata=nodata,
        alpha=(channels - 1,) if channels in (2, 4) else (),
        colour="rgb" if channels >= 3 else "grey",
        bits=depth if depth < 8 and kind != _PALETTE else None,
        orientation=exif_orientation(named.get(b"eXIf")),
        icc=zlib.decompressobj().decompress(named[b"iCCP"].partition(b"\0")[2][1:], 1 << 26)
        if b"iCCP" in named
        else None,
        exif=named.get(b"eXIf"),
        dpi=(density[0] * _INCH, density[1] * _INCH) if density[2] == 1 else None,
    )
    return Opened([picture], rewrite, "gamma and chromaticities" if named.keys() & {b"gAMA", b"cHRM"} else "")


def _palette(named: dict[bytes, bytes]) -> Array:
    if b"PLTE" not in named:
        raise FileError("it is corrupt: the PNG has no palette")
    colours = np.frombuffer(named[b"PLTE"], np.uint8).reshape(-1, 3)
    if b"tRNS" not in named:
        return colours
    return np.column_stack(
        [colours, np.frombuffer(named[b"tRNS"].ljust(len(colours), b"\xff")[: len(colours)], np.uint8)]
    )


def _encode(target: Path, values: Array, extras: Chunks, depth: int = 8, kind: int = 0) -> None:
    """Below 8 bits, or for indices, `depth` and `kind` say what the values are."""
    if depth == 8 and kind != _PALETTE:
        header, *body = _split(bytes(imagecodecs.png_encode(np.ascontiguousarray(values), level=4)))
    else:
        bits = np.unpackbits(values[..., None], axis=-1)[..., 8 - depth :].reshape(len(values), -1)
        rows = np.pad(np.packbits(bits, axis=1), ((0, 0), (1, 0)))  # each row starts with filter type 0
        header = (b"IHDR", struct.pack(">IIBBBBB", *values.shape[::-1], depth, kind, 0, 0, 0))
        body = [(b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b"")]
    target.write_bytes(_joined([header, *extras, *body]))


def write_new(target: Path, picture: Picture) -> None:
    picture = picture._exported("*ZYXC")
    values = picture._flat("PNG", ("uint8", "uint16"), (1, 2, 3, 4))
    channels = values.shape[2]
    if picture.colour == "cmyk" or (channels in (2, 4) and picture._source and not picture.alpha):
        raise FileError(f"PNG would show the last of these {channels} channels as transparency; write TIFF instead")
    extras: Chunks = []
    if picture.icc:
        extras.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.dpi:
        extras.append((b"pHYs", struct.pack(">IIB", *(min(round(dpi / _INCH), 2**31 - 1) for dpi in picture.dpi), 1)))
    if picture.exif:
        extras.append((b"eXIf", picture.exif))
    if picture.nodata is not None and channels in (1, 3):
        key = np.broadcast_to(picture.nodata, channels)
        if ((key >= 0) & (key <= np.iinfo(values.dtype).max)).all():
            extras.append((b"tRNS", key.astype(">u2").tobytes()))
    _encode(target, values[..., 0] if channels == 1 else values, extras)
