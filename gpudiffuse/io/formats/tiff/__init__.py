"""TIFF. tifffile reads it, and it is rewritten in a copy of itself, so every dialect keeps its metadata."""

import math
from pathlib import Path
from typing import Any

from tifffile import COMPRESSION

from ... import exif
from ...directories import read_directories
from ...disk import PIECE_BYTES, Stored
from ...format import Handler, Opened, Options
from ...inventory import Inventory
from ...picture import FileError, Picture
from . import creating, ome, reading, rewriting, tags
from .images import Image, images_of, opened
from .placing import ghost_block

# These have blocks of their own outside any tag, which only a repacked file loses.
_VENDORS = {"micromanager": "Micro-Manager's index", "scanimage": "ScanImage's header"}
_MASK_FLAG = 4


class Tiff(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        with opened(path) as tiff:
            images = images_of(tiff)
            with path.open("rb") as file:
                pages = {page.offset: page for page in tags.pages_of(read_directories(file))}
            pictures = [
                reading.picture(path, series, options, len(images), exif.block_of(pages[series.keyframe.offset]))
                for series, _ in images
            ]
            left = {index: "bilevel" for index, image in enumerate(images) if image.series.keyframe.bitspersample == 1}
            notes = _notes_on_other_pages(images, pages)
            companion = None
            if description := next(iter(pages.values())).find(tags.DESCRIPTION):
                companion = ome.companion_of(path, description.value.decode(errors="replace"))

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            with opened(path) as tiff:
                together = zip(images_of(tiff), pictures, arrays, strict=True)
                changed = [(image, array) for image, picture, array in together if array is not picture.data]
                rewriting.rewrite(path, target, changed)

        return Opened(pictures, rewrite, left, notes, companion)

    def write_new(self, target: Path, picture: Picture) -> list[str]:
        return creating.create(target, picture)

    def inventory(self, path: Path) -> Inventory:
        inventory = Inventory()
        with path.open("rb") as file:
            chain = read_directories(file)
            if ghost := ghost_block(file, len(chain[0].form.header(0))):
                inventory.add("the cloud-optimised layout", ghost)
        tags.list_tags(chain, inventory)
        with opened(path) as tiff:
            images = images_of(tiff)
            inventory.structure.append(sum(series.size // series.keyframe.samplesperpixel for series, _ in images))
            for series, _ in images:
                _decode_one_segment(series.keyframe)
            for series in tiff.series:
                if series.keyframe.is_mask:
                    continue
                if any(image.levels for image in images):
                    inventory.add("the pyramid")
                if all(series is not image.series for image in images):
                    inventory.add("the pages beside the image")
            for vendor, name in _VENDORS.items():
                if getattr(tiff, f"is_{vendor}") and chain[0].offset > len(chain[0].form.header(0)):
                    inventory.add(name)
        return inventory


def _decode_one_segment(page: Any) -> None:
    """Show that the tags and the coding of a page go together, unless that would take long."""
    if page.databytecounts[0] and math.prod(page.chunks) < PIECE_BYTES and page.compression != COMPRESSION.NONE:
        next(page.segments(maxworkers=1, buffersize=1))


def _notes_on_other_pages(images: list[Image], pages: dict[int, Any]) -> tuple[str, ...]:
    used = [
        page.offset
        for series, levels in images
        for each in (series, *levels)
        for page in each.pages
        if page is not None
    ]
    if len(set(used)) < len(used):
        raise FileError("it is corrupt: it uses one page in two places")
    others = [
        offset for offset in pages.keys() - set(used) if not sum(pages[offset].integers(tags.SUBFILE_TYPE)) & _MASK_FLAG
    ]
    if not others:
        return ()
    return (f"{len(others)} of its pages are thumbnails, labels or no part of an image, and are left as they are",)
