"""What the scientific formats have in common: names of axes, units of length, and attributes of arrays."""

import base64
import contextlib
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .disk import Stored
from .inventory import in_words
from .picture import FileError, Picture, bare_picture

_NAMES_BY_LETTER = {
    "X": "x lon longitude rlon easting col column columns width",
    "Y": "y lat latitude rlat northing row rows height",
    "Z": "z depth slice",
    "C": "c channel channels band bands rgb",
    "T": "t time frame frames",
}
_LETTERS = {name: letter for letter, names in _NAMES_BY_LETTER.items() for name in names.split()}

# Each unit's size in micrometres, and its other spellings. The first of those is OME-Zarr's.
_UNITS = {
    "pm": (1e-6, "picometer"),
    "Å": (1e-4, "angstrom angstroms A \u212b \\u00C5 \\u212B"),
    "nm": (1e-3, "nanometer nanometers nanometre"),
    "µm": (1.0, "micrometer micrometers micrometre micron microns um \u03bcm \\u00B5m \\u03BCm"),
    "mm": (1e3, "millimeter millimeters millimetre"),
    "cm": (1e4, "centimeter centimeters centimetre"),
    "dm": (1e5, "decimeter"),
    "in": (25400.0, "inch inches"),
    "m": (1e6, "meter meters metre"),
    "km": (1e9, "kilometer"),
}
_SYMBOLS = {name: symbol for symbol, (_, names) in _UNITS.items() for name in (symbol, *names.split())}
_SHORTEST_SIDE = 8  # an array that is narrower is a table


def letters_of(names: Sequence[Any]) -> str:
    """The letter for each of some axes' names; Q, a batch, for one that is not known."""
    return "".join(_LETTERS.get(str(name).lower(), "Q") for name in names)


def names_of(axes: str) -> list[str]:
    """The letters in lower case, with a number where one is repeated."""
    return [letter.lower() + (str(axis) if axes.count(letter) > 1 else "") for axis, letter in enumerate(axes)]


def unit_symbol(name: str) -> str:
    """The symbol of a unit of length; any other name as it is."""
    return _SYMBOLS.get(name, name)


def unit_name(symbol: str) -> str | None:
    """The word for a unit of length."""
    if symbol not in _UNITS:
        return None
    return _UNITS[symbol][1].split()[0]


def converted(size: float, unit: str, wanted: str) -> float | None:
    """A length in another unit; None if either unit is unknown."""
    unit, wanted = unit_symbol(unit), unit_symbol(wanted)
    if unit == wanted:
        return size
    if unit in _UNITS and wanted in _UNITS:
        return size * _UNITS[unit][0] / _UNITS[wanted][0]
    return None


def in_one_unit(sizes: Mapping[str, tuple[float, str]], wanted: str) -> dict[str, float]:
    """Spacing, from each axis's size and unit. An axis whose unit cannot be converted is left out."""
    lengths = {letter: converted(size, unit, wanted) for letter, (size, unit) in sizes.items()}
    return {letter: length for letter, length in lengths.items() if length is not None}


def labelled_picture(data: Stored, names: Sequence[Any], attributes: Mapping[str, Any], fill_value: Any) -> Picture:
    """The picture of an array with named axes, and with the attributes of the CF conventions."""
    picture = bare_picture(data)
    letters = letters_of(names)
    if len(letters) == data.ndim and set(letters) != {"Q"}:
        picture = Picture(data, _with_a_plane(letters))
    marks = [_number(attributes.get(name)) for name in ("_FillValue", "missing_value")]
    marks.append(_number(fill_value) or None)  # 0 is merely the default
    nodata = next((mark for mark in marks if mark is not None), None)
    scaling = (_number(attributes.get("scale_factor")) or 1.0, _number(attributes.get("add_offset")) or 0.0)
    return replace(picture, nodata=nodata, scaling=scaling)


def _with_a_plane(letters: str) -> str:
    """Axes with each letter once. If X and Y are not named, the last axes without a letter are taken for them."""
    found = ["Q" if letter in letters[index + 1 :] else letter for index, letter in enumerate(letters)]
    for letter in "XY":
        if letter not in found and "Q" in found:
            found["".join(found).rindex("Q")] = letter
    return "".join(found)


def _number(value: Any) -> Any:
    if isinstance(value, str):  # xarray stores a float in Zarr 3 as base64
        with contextlib.suppress(ValueError, struct.error):
            return struct.unpack("<d", base64.b64decode(value))[0]
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf":
        return None
    return array.item()


def could_be_an_image(array: Any) -> bool:
    """Whether an array holds numbers, and is wide along two axes."""
    return array.dtype.kind in "iuf" and sum(length >= _SHORTEST_SIDE for length in array.shape or ()) >= 2


def only_image(names: Sequence[str]) -> str:
    """The one dataset that could be an image. If there is any doubt, the user must choose."""
    if not names:
        raise FileError("it has no dataset that looks like an image; name one with --dataset")
    if len(names) > 1:
        raise FileError(f"it has several images, {in_words(names)}; name one with --dataset")
    return names[0]


def steps_in_chunks(shape: Sequence[int], chunks: Sequence[int], most_values: int) -> list[int]:
    """The shape of a window of whole chunks: one, or as many as make up `most_values`."""
    steps = list(chunks)
    for axis in reversed(range(len(shape))):
        chunks_along = math.ceil(shape[axis] / steps[axis])
        steps[axis] *= max(1, min(chunks_along, most_values // math.prod(steps)))
    return steps
