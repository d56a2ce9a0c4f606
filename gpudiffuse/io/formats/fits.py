"""FITS, through Astropy. Every unit is copied as it is, but for the images' pixels and a few of their cards."""

import contextlib
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from astropy.io import fits

from ...backend.arrays import DType
from ..disk import PIECE_BYTES, Computed, DiskArray, Stored, loaded_if_small, mapped, read_range, write_values
from ..export import exported, in_physical_values
from ..format import Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import FileError, Picture
from .fits_cards import BLOCK, Cards, with_checksums

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BITPIX = {np.dtype(name).name: bitpix for bitpix, name in _DTYPES.items()}
# By convention, these types are stored as the one of the other sign, with an offset.
_SHIFTED = {"uint16": "int16", "uint32": "int32", "uint64": "int64", "int8": "uint8"}
# Extensions by these names say how good the image's pixels are, or what they belong to.
_ANCILLARY = re.compile(
    r"(.*[_ -])?(DQ|MASK|FLAGS?|BPM|QUAL(ITY)?|ERR(OR)?|UNC(ERT)?|I?VAR(IANCE)?|STAT|RMS|WHT|WEIGHTS?|CON|CTX|"
    r"SAMP|TIME|EXP(OSURE)?|AREA|SEG(MAP|MENTATION)?|WAVE(LENGTH)?|WCSDVARR|D2IMARR|PSF)([_ -].*)?|(PIXEL|GROUP)DQ"
)
_OF_VALUES = ("BITPIX", "BSCALE", "BZERO", "BLANK")
_REBUILT = {*_OF_VALUES, "CHECKSUM", "DATASUM", "HISTORY", "DATAMIN", "DATAMAX", "EXTEND", "PCOUNT", "GCOUNT"}
_OF_LAYOUT = re.compile(r"SIMPLE|XTENSION|NAXIS\d*|")
_LOSSLESS_FOR_INTEGERS = ("RICE_1", "GZIP_1", "GZIP_2")
_EXTENSION = b"XTENSION"


class _Unit(NamedTuple):
    """Where a header and its data lie in the file."""

    start: int
    data_start: int
    stop: int


class Fits(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        with _open(path) as hdus:
            units = [_unit(hdu, path) for hdu in hdus]
            indices = _image_indices(hdus)
            pictures = [_picture(path, hdus, index, units[index], options, len(indices)) for index in indices]
            ancillary = {
                number: f"the extension {hdus[index].name}"
                for number, index in enumerate(indices)
                if _ANCILLARY.fullmatch(hdus[index].name.upper())
            }

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            together = zip(indices, pictures, arrays, strict=True)
            changed = {index: (picture, array) for index, picture, array in together if array is not picture.data}
            with _open(path) as hdus, path.open("rb") as old, target.open("wb+") as new:
                for index, unit in enumerate(units):
                    if index not in changed:
                        new.writelines(read_range(old, unit.start, unit.stop))
                    elif isinstance(hdus[index], fits.CompImageHDU):
                        _write_compressed(new, hdus[index], *changed[index], options.history)
                    else:
                        cards = Cards.of(b"".join(read_range(old, unit.start, unit.data_start)))
                        _write_image(new, cards, *changed[index], options.history)
                new.writelines(read_range(old, units[-1].stop, path.stat().st_size))

        return Opened(pictures, rewrite, ancillary)

    def write_new(self, target: Path, picture: Picture) -> list[str]:
        picture = exported(picture, "*CZYX")
        data = picture.data
        header = fits.PrimaryHDU().header
        header["NAXIS"] = data.ndim
        for axis, length in enumerate(reversed(data.shape), 1):
            header.insert(2 + axis, (f"NAXIS{axis}", length))
        cards = Cards.of(header.tostring().encode())
        nodata = None if isinstance(picture.nodata, tuple) else picture.nodata
        stored = _retyped(cards, Picture(data, picture.axes, nodata=nodata), data)
        with target.open("wb+") as file:
            _write_unit(file, cards, stored)
        return ["the nodata value"] * isinstance(picture.nodata, tuple)

    def inventory(self, path: Path) -> Inventory:
        inventory = Inventory()
        with _open(path) as hdus:
            images = _image_indices(hdus)
            for index, hdu in enumerate(hdus):
                unit = _unit(hdu, path)
                inventory.structure.append((type(hdu).__name__, hdu.shape if hdu.is_image else unit.stop - unit.start))
                if index not in images and hdu.size:
                    inventory.add("the tables and other extensions")
                if isinstance(hdu, fits.CompImageHDU):
                    inventory.add("the kind of compression", hdu.compression_type, is_carried=True)
                for card in hdu.header.cards:
                    if card.keyword not in _REBUILT and not _OF_LAYOUT.fullmatch(card.keyword):
                        inventory.add("the FITS header with its WCS", (index, card.keyword, card.image))
        return inventory


@contextlib.contextmanager
def _open(path: Path) -> Iterator[Any]:
    with (
        path.open("rb") as file,
        fits.open(file, do_not_scale_image_data=True, memmap=False, lazy_load_hdus=False) as hdus,
    ):
        # Astropy stops with a mere warning at a header that it cannot read.
        last = hdus[-1].fileinfo()
        file.seek(last["datLoc"] + last["datSpan"])
        following = file.read(len(_EXTENSION))
        if following and _EXTENSION.startswith(following):
            raise FileError("it is truncated or corrupt: the header of an extension cannot be read")
        yield hdus


def _unit(hdu: Any, path: Path) -> _Unit:
    place = hdu.fileinfo()
    unit = _Unit(place["hdrLoc"], place["datLoc"], place["datLoc"] + place["datSpan"])
    needed = unit.stop - BLOCK + 1  # some writers leave the last padding out
    if not isinstance(hdu, fits.CompImageHDU):
        needed = unit.data_start + hdu.size
    check_fits(getattr(hdu, "shape", ()), needed, path.stat().st_size)
    return unit


def _image_indices(hdus: Any) -> list[int]:
    """The units with two axes or more; or, if there are none, those with one."""
    arrays = [index for index, hdu in enumerate(hdus) if hdu.is_image and hdu.shape and min(hdu.shape) > 0]
    if not arrays:
        raise FileError("it holds no image")
    return [index for index in arrays if len(hdus[index].shape) > 1] or arrays


def _picture(path: Path, hdus: Any, index: int, unit: _Unit, options: Options, siblings: int) -> Picture:
    header = hdus[index].header
    shape = hdus[index].shape
    dtype = np.dtype(_DTYPES[header["BITPIX"]])
    options.check(shape, math.prod(shape), streams=True, present=unit.stop - unit.data_start)
    stored: Stored
    if isinstance(hdus[index], fits.CompImageHDU):
        stored = _decompressed(hdus[index], dtype, options, siblings)
    else:
        stored = DiskArray.reading(path, unit.data_start, shape, dtype)
    scaling = (float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)))
    nodata = header.get("BLANK") if dtype.kind != "f" else None
    native = np.dtype(dtype.name)
    data = mapped(stored, native, lambda values: values)
    for name, stored_name in _SHIFTED.items():
        if stored_name == dtype.name and scaling == (1, _offset_of(np.dtype(name))):
            data = _shifted(data, np.dtype(name))
            nodata = None if nodata is None else nodata + _offset_of(np.dtype(name))
            scaling = (1.0, 0.0)
    # A third axis is wavelength, velocity or time, so each plane is an image of its own.
    axes = ("Q" * len(shape) + "YX")[-len(shape) :]
    return Picture(loaded_if_small(data, options.most_loaded / siblings), axes, nodata=nodata, scaling=scaling)


def _decompressed(hdu: Any, dtype: DType, options: Options, siblings: int) -> Stored:
    if math.prod(hdu.shape) * dtype.itemsize * siblings <= options.most_loaded:
        return hdu.data
    unpacked = DiskArray.scratch(options.scratch, hdu.shape, dtype)
    step = hdu.tile_shape[0] * max(1, PIECE_BYTES // dtype.itemsize // math.prod(hdu.shape[1:]) // hdu.tile_shape[0])
    for first in range(0, hdu.shape[0], step):
        unpacked[first : first + step] = hdu.section[first : first + step]
    return unpacked


def _offset_of(dtype: DType) -> int:
    """The BZERO by which FITS holds a type that it lacks."""
    return int(np.iinfo(dtype).min) - int(np.iinfo(_SHIFTED[dtype.name]).min)


def _shifted(array: Stored, dtype: DType) -> Stored:
    """Between a type and its stand-in. Flipping the highest bit adds or takes away the offset."""
    unsigned = np.dtype(f"u{dtype.itemsize}")
    highest_bit = unsigned.type(1 << (8 * dtype.itemsize - 1))
    return mapped(array, dtype, lambda values: (values.astype(unsigned) ^ highest_bit).view(dtype))


def _as_stored(array: Stored) -> Stored:
    if array.dtype.name in _SHIFTED:
        return _shifted(array, np.dtype(_SHIFTED[array.dtype.name]))
    return array


def _retyped(cards: Any, like: Picture, array: Stored) -> Stored:
    """Say in the cards what type the array has, and return it as it is stored. Floats hold physical values."""
    for keyword in _OF_VALUES[1:]:
        cards.pop(keyword, None)
    slope, intercept = like.scaling
    if array.dtype.kind == "f":
        holes = like.nodata
        array = Computed(array.shape, array.dtype, array.__getitem__)  # so that no whole copy is made
        if holes is not None:
            array = mapped(array, array.dtype, lambda values: np.where(values == holes, np.nan, values))
        array = in_physical_values(Picture(array, like.axes, scaling=like.scaling)).data
    else:
        offset = _offset_of(array.dtype) if array.dtype.name in _SHIFTED else 0
        if (slope, intercept, offset) != (1, 0, 0):
            cards["BSCALE"] = slope
            cards["BZERO"] = offset if like.scaling == (1, 0) else intercept + slope * offset
        if like.nodata is not None:
            cards["BLANK"] = int(like.nodata) - offset
    stored = _as_stored(array)
    if stored.dtype.name not in _BITPIX:
        raise FileError(f"FITS cannot hold {stored.dtype.name}")
    cards["BITPIX"] = _BITPIX[stored.dtype.name]
    return stored


def _write_image(file: IO[bytes], cards: Cards, like: Picture, array: Stored, history: str) -> None:
    stored = _as_stored(array) if array.dtype.name == like.data.dtype.name else _retyped(cards, like, array)
    cards.add_history(history)
    _write_unit(file, cards, stored)


def _write_unit(file: IO[bytes], cards: Cards, stored: Stored) -> None:
    start = file.tell()
    file.write(cards.encoded())
    write_values(file, stored, stored.dtype.newbyteorder(">"))
    file.write(bytes(-file.tell() % BLOCK))
    with_checksums(file, start, cards)


def _write_compressed(file: IO[bytes], old: Any, like: Picture, array: Stored, history: str) -> None:
    """Compress without loss. Astropy needs the whole image in memory for that."""
    values = {keyword: old.header[keyword] for keyword in _OF_VALUES if keyword in old.header}
    stored = _as_stored(array) if array.dtype.name == like.data.dtype.name else _retyped(values, like, array)
    is_lossless = stored.dtype.kind != "f" and old.compression_type in _LOSSLESS_FOR_INTEGERS
    header = old.header.copy()
    for keyword in (*_OF_VALUES[1:], "CHECKSUM", "DATASUM"):
        header.remove(keyword, ignore_missing=True)
    new = fits.CompImageHDU(
        stored[...],
        header,
        compression_type=old.compression_type if is_lossless or old.compression_type == "GZIP_1" else "GZIP_2",
        tile_shape=old.tile_shape,
        quantize_level=0,
        do_not_scale_image_data=True,
    )
    new.header.update(values)
    new.header.add_history(history)
    content = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), new]).writeto(content, output_verify="ignore", checksum="CHECKSUM" in old.header)
    file.write(content.getbuffer()[BLOCK:])  # without the empty unit that must come first
