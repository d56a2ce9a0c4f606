"""TIFF, through tifffile. A file is rewritten page by page, so every dialect keeps its metadata."""

from pathlib import Path

from ...backend.namespace import Array
from ..picture import Limits, Opened
from . import reading, writing
from .writing import write_new

__all__ = ["open_file", "write_new"]


def open_file(path: Path, limits: Limits) -> Opened:
    with reading.opened(path) as tiff:
        images = reading.images(tiff)
        pictures = [reading.picture(path, image, limits, len(images)) for image in images]
        special = "georeferencing" if tiff.is_geotiff else "OME metadata" if tiff.is_ome else ""

    def rewrite(target: Path, arrays: list[Array]) -> None:
        with reading.opened(path) as tiff:
            writing.rewrite(target, tiff, arrays)

    return Opened(pictures, rewrite, special)
