"""EXIF blocks, which are TIFF files without pixels."""

import copy
import io
import struct

from .directories import EXIF, GPS, Directory, Form, append_chain, read_directories, store
from .picture import FileError

PREFIX = b"Exif\0\0"
ORIENTATION = 274
# The maker's note holds offsets that nobody else can mend, so it cannot be moved.
MAKER_NOTE = 37500
# The tags of the first directory that describe the picture: its title, camera, software, date, artist and rights.
DESCRIPTIVE = (270, 271, 272, 305, 306, 315, 33432, EXIF, GPS)
_RESOLUTIONS = (282, 283)
_RESOLUTION_UNIT = 296
_RATIONAL = 5
UNITS_PER_INCH = {2: 1.0, 3: 2.54}  # by the code of the unit


def directories_of(block: bytes | None) -> list[Directory]:
    """A block's directories; none if it is damaged, as the pixels are sound and the block is kept as it is."""
    try:
        return read_directories(io.BytesIO(block or b""))
    except FileError:
        return []


def orientation(block: bytes | None) -> int:
    """The orientation that a block gives; 1, upright, if it gives none."""
    for directory in directories_of(block)[:1]:
        for value in directory.integers(ORIENTATION)[:1]:
            if 1 <= value <= 8:
                return value
    return 1


def resolution(block: bytes | None) -> tuple[float, float] | None:
    """The dots per inch that a block gives, across and down."""
    for directory in directories_of(block)[:1]:
        [unit, *_] = directory.integers(_RESOLUTION_UNIT) or [2]
        entries = [entry for code in _RESOLUTIONS if (entry := directory.find(code))]
        fractions = [
            struct.unpack(f"{directory.form.order}II", entry.value)
            for entry in entries
            if (entry.type, entry.length) == (_RATIONAL, 1)
        ]
        if unit in UNITS_PER_INCH and len(fractions) == 2 and all(map(all, fractions)):
            across, down = (UNITS_PER_INCH[unit] * dots / units for dots, units in fractions)
            return across, down
    return None


def upright(block: bytes) -> bytes:
    """The block with an orientation of 1. Nothing moves, so the maker's note stays valid."""
    file = io.BytesIO(block)
    for directory in directories_of(block)[:1]:
        if directory.integers(ORIENTATION):
            directory.set_integers(ORIENTATION, [1])
            store(file, directory)
    return file.getvalue()


def movable_part(directory: Directory) -> Directory:
    """A copy with only what describes the picture, and can be written in another place."""
    part = copy.deepcopy(directory)
    part.remove(*(entry.code for entry in part.entries if entry.code not in DESCRIPTIVE))
    for each in part.walk():
        each.remove(MAKER_NOTE)
    return part


def block_of(page: Directory) -> bytes | None:
    """The EXIF of a TIFF's page as a block; None if it has none."""
    if not page.children.keys() & {EXIF, GPS}:
        return None
    form = Form(page.form.order)
    file = io.BytesIO()
    file.write(form.header(first_directory=len(form.header(0))))
    part = movable_part(page)
    part.remove(DESCRIPTIVE[0])  # in a TIFF it may hold megabytes about the layout
    append_chain(file, form, [part])
    return file.getvalue()
