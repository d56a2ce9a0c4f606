"""OME's XML, which describes the pages of one TIFF or of a whole set of them."""

import itertools
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from ....backend.arrays import DType
from ...conventions import in_one_unit

PIXEL_TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
PIXEL_TYPES |= {"float32": "float", "float64": "double"}


def companion_of(path: Path, xml: str) -> Path | None:
    """The file beside a TIFF that holds its XML, if its own says that there is one."""
    if match := re.search(r'MetadataFile="([^"/\\]+\.ome)"', xml):
        companion = path.with_name(match[1])
        if companion.is_file():
            return companion
    return None


def file_names(xml: str) -> set[str]:
    """The files that the XML finds pixels in."""
    return set(re.findall(r'<(?:\w+:)?UUID[^>]*FileName="([^"]*)"', xml))


def uuid_of(xml: str) -> str | None:
    """The identifier of the file that the XML is from."""
    match = re.search(r'<(?:\w+:)?OME\s[^>]*UUID="([^"]*)"', xml)
    return match[1] if match else None


def for_one_file(xml: str | bytes, name: str, uuid: str | None) -> str:
    """XML that describes only the planes in one file, so that no other file is ever read in its place."""
    root = ElementTree.fromstring(xml)
    references = list(root.iterfind(".//{*}TiffData/{*}UUID"))
    has_uuid = any(each.text == uuid for each in references)
    is_alone = len({each.get("FileName", each.text) for each in references}) < 2  # it may have been renamed

    def is_ours(data: ElementTree.Element) -> bool:
        reference = data.find("{*}UUID")
        if reference is None or is_alone:
            return True
        if has_uuid:
            return reference.text == uuid
        return reference.get("FileName") == name

    for image in root.findall("{*}Image"):
        for pixels in image.findall("{*}Pixels"):
            every = pixels.findall("{*}TiffData")
            ours = list(filter(is_ours, every))
            for data in ours:
                data[:] = []
            if not ours:
                root.remove(image)
            elif len(ours) < len(every):
                _keep_planes(pixels, ours)
    return ElementTree.tostring(root, encoding="unicode")


def _keep_planes(pixels: ElementTree.Element, ours: list[ElementTree.Element]) -> None:
    """Cut an image down to the slices, channels and times that these elements give."""
    samples = max((int(each.get("SamplesPerPixel", 1)) for each in pixels.iterfind("{*}Channel")), default=1)
    letters = pixels.attrib["DimensionOrder"][:1:-1]  # the slowest first
    factors = {"Z": 1, "C": samples, "T": 1}
    shape = [int(pixels.attrib[f"Size{letter}"]) // factors[letter] for letter in letters]
    places = {}
    for data in ours:
        first = int(np.ravel_multi_index([int(data.get(f"First{letter}", 0)) for letter in letters], shape))
        for step in range(min(int(data.get("PlaneCount", 1)), math.prod(shape) - first, 2**20)):
            places[int(data.get("IFD", 0)) + step] = np.unravel_index(first + step, shape)
    used = [sorted(set(indices)) for indices in zip(*places.values(), strict=True)]
    ranks = [dict(zip(indices, itertools.count())) for indices in used]

    tag = ours[0].tag
    pixels[:] = [child for child in pixels if child.tag != tag]
    for letter, indices in zip(letters, used, strict=True):
        pixels.set(f"Size{letter}", str(len(indices) * factors[letter]))
    for page, place in places.items():
        firsts = {f"First{letter}": str(rank[index]) for letter, rank, index in zip(letters, ranks, place, strict=True)}
        ElementTree.SubElement(pixels, tag, firsts | {"IFD": str(page), "PlaneCount": "1"})


def spacing(xml: str, index: int) -> dict[str, float]:
    """The size of a pixel of one of the images, in micrometres."""
    described = ElementTree.fromstring(xml).findall(".//{*}Pixels")
    attributes: Any = described[min(index, len(described) - 1)].attrib
    sizes = {
        letter: (float(attributes[f"PhysicalSize{letter}"]), attributes.get(f"PhysicalSize{letter}Unit", "µm"))
        for letter in "XYZ"
        if f"PhysicalSize{letter}" in attributes
    }
    return in_one_unit(sizes, "µm")


def renamed(xml: bytes, old: str, new: str) -> bytes:
    """The XML of a file that gets a new name. One that names only one file means its own, by any name."""
    if old == new:
        return xml
    names = file_names(xml.decode(errors="replace"))
    old = names.pop() if len(names) == 1 else escape(old)
    before, after = (f'FileName="{name}"'.encode(errors="replace") for name in (old, escape(new, {'"': "&quot;"})))
    return xml.replace(before, after)


def retyped(xml: bytes, dtype: DType) -> bytes:
    """The XML with another type for its pixels."""

    def mend(element: re.Match[bytes]) -> bytes:
        text = re.sub(rb'(\s(?:Pixel)?Type=")\w+', rb"\g<1>" + PIXEL_TYPES[dtype.name].encode(), element[0])
        return re.sub(rb'\sSignificantBits="\d+"', b"", text)

    return re.sub(rb"<(?:\w+:)?Pixels\s[^>]*>", mend, xml)


def without_rebuilt(xml: bytes) -> bytes:
    """The XML without what `renamed` and `retyped` change."""
    return re.sub(rb'FileName="[^"]*"', b"", retyped(xml, np.dtype(np.uint8)))
