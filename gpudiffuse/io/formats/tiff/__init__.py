"""TIFF, through tifffile. A file is rewritten page by page, so every dialect keeps its metadata."""

from pathlib import Path
from typing import Any

from ...disk import Stored
from ...format import Handler, Limits, Opened
from ...picture import Picture
from . import creating, reading, rewriting


class Tiff(Handler):
    def open(self, path: Path, limits: Limits) -> Opened:
        with reading.opened(path) as tiff:
            images = reading.images(tiff)
            pictures = [reading.picture(path, image, limits, siblings=len(images)) for image in images]
            special = _special_metadata(tiff)

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            with reading.opened(path) as tiff:
                rewriting.rewrite(target, tiff, arrays)

        return Opened(pictures, rewrite, special)

    def write_new(self, target: Path, picture: Picture) -> None:
        creating.create(target, picture)


def _special_metadata(tiff: Any) -> str:
    if tiff.is_geotiff:
        return "georeferencing"
    if tiff.is_ome:
        return "OME metadata"
    return ""
