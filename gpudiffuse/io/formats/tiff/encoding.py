"""Encodes new pixels into the strips or tiles that a page has, and says so in its tags.

Pixels travel here as stacks, of shape (page, separate sample, row, column, sample).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PREDICTOR

from ....backend.arrays import DType, HostArray, Window
from ....scale.tiles import lengths, windows
from ...directories import Directory
from ...disk import PIECE_BYTES, Stored
from . import tags
from .images import is_decoded_to_rgb

_LOSSLESS: dict[int, Callable[[Any], Any]] = {
    COMPRESSION.LZW: lambda rows: imagecodecs.lzw_encode(rows),
    COMPRESSION.ADOBE_DEFLATE: lambda rows: imagecodecs.deflate_encode(rows),
    COMPRESSION.DEFLATE: lambda rows: imagecodecs.deflate_encode(rows),
    COMPRESSION.PACKBITS: lambda rows: imagecodecs.packbits_encode(rows, axis=-1),
    COMPRESSION.ZSTD: lambda rows: imagecodecs.zstd_encode(rows),
    COMPRESSION.LZMA: lambda rows: imagecodecs.lzma_encode(rows),
}
_SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3}
_MOST_PACKED_BITS = 16


@dataclass(frozen=True)
class Encoding:
    """How a stack is stored in the place of an old page."""

    dtype: DType  # in the file's byte order
    bits: int
    samples: int
    photometric: int
    compression: int
    predictor: int
    block: tuple[int, int]  # the rows and columns of a strip or tile
    is_tiled: bool
    is_retyped: bool  # whether a pixel has another size or meaning than it had

    @classmethod
    def of(cls, page: Any, stack: Stored) -> "Encoding":
        dtype = stack.dtype.newbyteorder(page.parent.byteorder)
        samples = stack.shape[1] * stack.shape[4]
        old_type = "uint8" if page.dtype.kind == "b" else page.dtype.name
        bits = 8 * dtype.itemsize
        can_be_packed = dtype.kind == "u" and isinstance(page.bitspersample, int) and bits <= _MOST_PACKED_BITS
        has_same_values = dtype.name == old_type and samples == page.samplesperpixel
        if has_same_values and can_be_packed:
            bits = page.bitspersample

        photometric = page.photometric
        if samples != page.samplesperpixel or is_decoded_to_rgb(page):
            photometric = PHOTOMETRIC.RGB
        elif photometric == PHOTOMETRIC.PALETTE and not has_same_values:
            photometric = PHOTOMETRIC.MINISBLACK

        compression = page.compression
        if compression != COMPRESSION.NONE and compression not in _LOSSLESS:
            compression = COMPRESSION.ADOBE_DEFLATE  # a lossy codec would add noise of its own
        predictor = PREDICTOR.NONE
        takes_predictor = compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS) and bits == 8 * dtype.itemsize
        if page.predictor > PREDICTOR.NONE and takes_predictor:
            predictor = PREDICTOR.FLOATINGPOINT if dtype.kind == "f" else PREDICTOR.HORIZONTAL

        block = (min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth)
        if page.is_tiled:
            block = (page.tilelength, page.tilewidth)
        return cls(
            dtype=dtype,
            bits=bits,
            samples=samples,
            photometric=photometric,
            compression=compression,
            predictor=predictor,
            block=block,
            is_tiled=page.is_tiled,
            is_retyped=not has_same_values or bits != page.bitspersample,
        )

    def windows(self, stack: Stored, index: int) -> Iterator[Window]:
        """The window of each strip or tile of one page, in their order."""
        for window in windows(stack.shape[1:], (1, *self.block, stack.shape[4])):
            yield (slice(index, index + 1), *window)

    def raw_size(self, window: Window) -> int:
        """The bytes that a strip or tile takes without compression."""
        *_, rows, columns, samples = lengths(window)
        if self.is_tiled:
            rows, columns = self.block
        return rows * math.ceil(columns * samples * self.bits / 8)

    def encode(self, stack: Stored, window: Window) -> Iterator[bytes]:
        """The bytes of one strip or tile. A large plain strip comes in pieces, which are read as they are taken."""
        if self.compression != COMPRESSION.NONE:
            return iter([bytes(_LOSSLESS[self.compression](self._rows(stack, window)))])
        if self.is_tiled:
            return iter([self._rows(stack, window).tobytes()])
        page, separate, rows, *across = window
        step = max(1, PIECE_BYTES * (rows.stop - rows.start) // self.raw_size(window))
        bands = (slice(top, min(top + step, rows.stop)) for top in range(rows.start, rows.stop, step))
        return (self._rows(stack, (page, separate, band, *across)).tobytes() for band in bands)

    def _rows(self, stack: Stored, window: Window) -> HostArray:
        """(row, byte)."""
        values = stack[window][0, 0].astype(self.dtype.newbyteorder("="), order="C")
        if self.is_tiled:
            overhang = [(0, full - part) for full, part in zip(self.block, values.shape, strict=False)]
            values = np.pad(values, [*overhang, (0, 0)])
        if self.bits < 8 * self.dtype.itemsize:
            return _packed(values.reshape(len(values), -1), self.bits)
        if self.predictor == PREDICTOR.FLOATINGPOINT:  # its bytes have one order in any file
            return imagecodecs.floatpred_encode(values, axis=-2).reshape(len(values), -1).view(np.uint8)
        if self.predictor == PREDICTOR.HORIZONTAL:
            values[:, 1:] = np.diff(values, axis=1)
        return values.astype(self.dtype, copy=False).reshape(len(values), -1).view(np.uint8)

    def describe_in(self, directory: Directory) -> None:
        """Change the tags that say how the pixels are stored, where they now say something else."""

        def state(code: int, values: list[int], default: int | None) -> bool:
            is_new = (directory.integers(code) or (default,)) != tuple(values)
            if is_new:
                directory.set_integers(code, values)
            return is_new

        if state(tags.COMPRESSION, [self.compression], default=COMPRESSION.NONE):
            directory.remove(*tags.OF_CODECS, *tags.OF_YCBCR * (self.photometric != PHOTOMETRIC.YCBCR))
        if directory.find(tags.PHOTOMETRIC) and state(tags.PHOTOMETRIC, [self.photometric], default=None):
            directory.remove(*tags.OF_YCBCR, tags.COLOUR_MAP)
        state(tags.PREDICTOR, [self.predictor], default=PREDICTOR.NONE)
        state(tags.FILL_ORDER, [1], default=1)
        if self.is_retyped:
            if state(tags.SAMPLES, [self.samples], default=1):  # it had a palette
                directory.set_integers(tags.PLANAR, [1])
                directory.remove(tags.NODATA)  # the value was an index
            directory.set_integers(tags.BITS, [self.bits] * self.samples)
            directory.set_integers(tags.SAMPLE_FORMAT, [_SAMPLE_FORMATS[self.dtype.kind]] * self.samples)
            directory.remove(*tags.OF_RANGE)


def _packed(rows: HostArray, bits: int) -> HostArray:
    """Values of an odd depth, highest bit first. Each row starts on a byte."""
    every_bit = np.unpackbits(rows.astype(">u2")[..., None].view(np.uint8), axis=-1)
    return np.packbits(every_bit[..., -bits:].reshape(len(rows), -1), axis=1)
