"""BMP. Files of 24 or 32 bits get their new pixels in place; Pillow reads and writes the others."""

import io
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import BmpImagePlugin, Image

from ...backend.arrays import HostArray
from ..disk import Stored
from ..export import as_plane, exported
from ..format import Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import Picture

_FILE_HEADER = 14
_OLDEST_HEADER = 12
_PLAIN_HEADER = 40
_MASKS = 54  # the offset of the masks of red, green, blue and alpha
_RUN_LENGTHS = (1, 2)  # kinds of compression
_BIT_FIELDS = 3
_MOST_RUN_EXPANSION = 256
_INCHES_PER_METRE = 1 / 0.0254


class _Header(NamedTuple):
    pixels_start: int
    size: int
    width: int
    height: int  # negative if the top row comes first
    bits: int
    compression: int = 0
    across: int = 0  # pixels per metre
    down: int = 0

    @classmethod
    def of(cls, content: bytes) -> "_Header":
        start, size = struct.unpack_from("<II", content, _FILE_HEADER - 4)
        fields = "<4xHH2xH" if size == _OLDEST_HEADER else "<4xii2xHI4xii"
        return cls(start, size, *struct.unpack_from(fields, content, _FILE_HEADER))

    @property
    def row_bytes(self) -> int:
        return (self.width * self.bits + 31) // 32 * 4


class Bmp(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        content = path.read_bytes()
        header = _Header.of(content)
        shape = (abs(header.height), header.width)
        expansion = _MOST_RUN_EXPANSION if header.compression in _RUN_LENGTHS else 1
        check_fits(shape, header.pixels_start + shape[0] * header.row_bytes // expansion, len(content))
        options.check(shape, shape[0] * shape[1], streams=False)
        with BmpImagePlugin.BmpImageFile(io.BytesIO(content)) as image:
            data = np.array(image.convert({"1": "L", "P": "RGB"}.get(image.mode, image.mode)))
        has_dpi = header.across > 0 and header.down > 0
        picture = Picture(
            data,
            "YXC"[: data.ndim],
            alpha=(3,) * (data.shape[2:] == (4,)),
            colour="rgb" if data.ndim == 3 else "grey",
            dpi=(header.across / _INCHES_PER_METRE, header.down / _INCHES_PER_METRE) if has_dpi else None,
        )

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            result = arrays[0][...]
            if np.array_equal(result, data):
                target.write_bytes(content)
            elif header.bits >= 24:
                target.write_bytes(_with_pixels(content, header, result))
            else:
                target.write_bytes(_encoded(result, picture.dpi))

        return Opened([picture], rewrite, left={0: "bilevel"} if header.bits == 1 else {})

    def write_new(self, target: Path, picture: Picture) -> None:
        picture = exported(picture, "*ZYXC")
        values = as_plane(picture, "BMP", dtypes=("uint8",), channel_counts=(1, 3))
        target.write_bytes(_encoded(values[..., 0] if values.shape[2] == 1 else values, picture.dpi))

    def inventory(self, path: Path) -> Inventory:
        content = path.read_bytes()
        header = _Header.of(content)
        inventory = Inventory([(abs(header.height), header.width)])
        inventory.add("the depth and compression", (header.bits, header.compression), is_carried=True)
        if header.size > _PLAIN_HEADER:
            inventory.add("the colour space", content[_MASKS : _FILE_HEADER + header.size])
        return inventory


def _with_pixels(content: bytes, header: _Header, values: HostArray) -> bytes:
    result = np.frombuffer(content, np.uint8).copy()
    rows, columns, channels = values.shape
    stored = result[header.pixels_start :][: rows * header.row_bytes].reshape(rows, -1)
    stored = stored[:: -1 if header.height > 0 else 1]
    step = header.bits // 8
    places = [2, 1, 0, 3]
    if header.compression == _BIT_FIELDS and any(masks := struct.unpack_from("<4I", content, _MASKS)[:channels]):
        places = [mask.bit_length() // 8 - 1 for mask in masks]
    for channel in range(channels):
        stored[:, places[channel] : columns * step : step] = values[..., channel]
    return result.tobytes()


def _encoded(values: HostArray, dpi: tuple[float, float] | None) -> bytes:
    encoded = io.BytesIO()
    Image.fromarray(values).save(encoded, "BMP", dpi=dpi or (0, 0))
    return encoded.getvalue()
