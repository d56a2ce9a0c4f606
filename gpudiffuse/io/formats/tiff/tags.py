"""The codes of the TIFF tags that matter here, and the inventory of a file's tags."""

from collections.abc import Iterator, Sequence

import tifffile

from ... import exif
from ...directories import EXIF, GPS, SUB_IMAGES, Directory, Entry
from ...inventory import Inventory
from . import ome

SUBFILE_TYPE = 254
WIDTH = 256
LENGTH = 257
BITS = 258
COMPRESSION = 259
PHOTOMETRIC = 262
FILL_ORDER = 266
DESCRIPTION = 270
SAMPLES = 277
PLANAR = 284
PREDICTOR = 317
COLOUR_MAP = 320
SAMPLE_FORMAT = 339
NODATA = 42113
# The offsets and the byte counts.
STRIPS = (273, 279)
TILES = (324, 325)
OF_CODECS = (292, 293, 347, *range(512, 522), 50674)
OF_YCBCR = (529, 530, 531, 532)
OF_RANGE = (280, 281, 340, 341, 32995, 32996)
# These hold offsets into the file, or describe the type of its pixels in a vendor's own way: free
# space, MetaMorph, FluoView, Olympus, Zeiss, the maker's note, and a raw file's private data.
IMMOVABLE = (288, 289, 33628, 33629, 33630, 33631, 34361, 34362, 33560, 34412, exif.MAKER_NOTE, 50740)

# These follow from the new pixels.
_REBUILT = {
    *(BITS, PHOTOMETRIC, FILL_ORDER, SAMPLES, PLANAR, PREDICTOR, SAMPLE_FORMAT),
    *(*STRIPS, *TILES, *OF_CODECS, *OF_YCBCR),
}
# A `Picture` holds these, or they say only how a TIFF is laid out.
_CARRIED = {
    *(SUBFILE_TYPE, 255, WIDTH, LENGTH, COMPRESSION, 274, 278, 282, 283, 296, 297, 322, 323, 338, 32997, 32998),
    *(34675, NODATA, *OF_RANGE),
}
# What the first directory of an EXIF block may hold without any loss in a new TIFF.
PORTABLE = _REBUILT | _CARRIED | set(exif.DESCRIPTIVE)
_NAMES = {
    COMPRESSION: "the kind of compression",
    COLOUR_MAP: "the palette",
    exif.MAKER_NOTE: "the maker's note",
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 50844), "georeferencing"),
}
_PLAIN_SOFTWARE = b"tifffile.py\0"


def pages_of(chain: Sequence[Directory]) -> Iterator[Directory]:
    """Every directory that has pixels: each of a chain, followed by its sub-images."""
    for directory in chain:
        yield directory
        yield from pages_of(directory.children.get(SUB_IMAGES, ()))


def layout_tags(page: Directory) -> tuple[int, int]:
    """The tags that hold the offsets and the byte counts of a page's pixels."""
    return TILES if page.find(TILES[0]) else STRIPS


def is_ome(description: Entry) -> bool:
    """Whether a description is OME's XML."""
    return description.value.rstrip(b"\0 \t\r\n").endswith(b"OME>")


def list_tags(chain: Sequence[Directory], inventory: Inventory) -> None:
    """Add the size and the tags of every page."""
    for number, page in enumerate(pages_of(chain)):
        inventory.structure.append((page.integers(LENGTH), page.integers(WIDTH)))
        has_exif = not number and bool(page.children.keys() & {EXIF, GPS})
        for entry in page.entries:
            if entry.code in page.children or entry.code in _REBUILT:
                continue
            if entry.code == DESCRIPTION:
                _list_description(entry, inventory)
                continue
            is_carried = entry.code in _CARRIED or entry.value == _PLAIN_SOFTWARE
            is_carried |= has_exif and entry.code in exif.DESCRIPTIVE
            inventory.add(name_of(entry.code), (number, *entry.content[1:]), is_carried=is_carried)
        for code, children in page.children.items():
            for child in children * (code != SUB_IMAGES):
                _list_child(child, name_of(code), inventory, is_carried=has_exif and code in (EXIF, GPS))


def _list_child(child: Directory, name: str, inventory: Inventory, *, is_carried: bool) -> None:
    for directory in child.walk():
        for entry in directory.entries:
            if entry.code == exif.MAKER_NOTE:
                inventory.add(name_of(entry.code), (*entry.content[1:], entry.place))  # moving it breaks it
            elif entry.code not in directory.children:
                inventory.add(name, entry.content, is_carried=is_carried)


def _list_description(entry: Entry, inventory: Inventory) -> None:
    if is_ome(entry):
        inventory.add("OME metadata", ome.without_rebuilt(entry.value))
    elif entry.value.startswith(b"ImageJ="):
        inventory.add("ImageJ metadata", entry.value)
    else:
        inventory.add("the description", entry.value, is_carried=entry.value.startswith(b'{"shape":'))


def name_of(code: int) -> str:
    """A tag as the user is told of it."""
    return _NAMES.get(code) or f"tag {tifffile.TIFF.TAGS.get(code, code)}"
