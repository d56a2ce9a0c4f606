"""JPEG, through Pillow."""

import io
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin

from ..backend.namespace import Array
from .picture import FileError, Limits, Opened, Picture, check_fits, exif_orientation

_PIXELS_PER_BYTE = 1024  # twice what one bit for each 8 x 8 block would give
_EXIF = b"Exif\0\0"


def open_file(path: Path, limits: Limits) -> Opened:
    # Not Image.open, whose own pixel limit would override ours.
    with JpegImagePlugin.JpegImageFile(path) as image:
        shape = image.size[::-1]
        check_fits(shape, image.width * image.height / _PIXELS_PER_BYTE, path.stat().st_size)
        limits.check(shape, image.width * image.height, streams=False)
        data, info = np.array(image), image.info
        iptc = b"".join(
            b"\xff\xed" + (len(body) + 2).to_bytes(2, "big") + body for name, body in image.applist if name == "APP13"
        )
        colour = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}[image.mode]
    exif = info.get("exif", b"").removeprefix(_EXIF) or None
    dpi = tuple(map(float, info["dpi"])) if info.get("jfif_unit") in (1, 2) or (exif and "dpi" in info) else None
    picture = Picture(
        data,
        "YXC"[: data.ndim],
        colour=colour,
        orientation=exif_orientation(exif),
        icc=info.get("icc_profile"),
        exif=exif,
        dpi=dpi,  # type: ignore[arg-type]
    )
    pristine = data.copy()

    def rewrite(target: Path, arrays: list[Array]) -> None:
        if np.array_equal(arrays[0][...], pristine):  # encoding again would only lose more
            shutil.copyfile(path, target)
        else:
            _encode(
                target, replace(picture, data=arrays[0]), extra=iptc, xmp=info.get("xmp"), comment=info.get("comment")
            )

    return Opened([picture], rewrite)


def _encode(target: Path, picture: Picture, **settings: Any) -> None:
    values = picture._flat("JPEG", ("uint8",), (4,) if picture.colour == "cmyk" else (1, 3))
    if max(values.shape) > 65500:
        raise FileError(f"JPEG holds at most 65500 rows and columns, not {values.shape[:2]}; write TIFF instead")
    settings |= {"icc_profile": picture.icc, "dpi": picture.dpi, "exif": picture.exif and _EXIF + picture.exif}
    image = Image.frombytes({1: "L", 3: "RGB", 4: "CMYK"}[values.shape[2]], values.shape[1::-1], values.tobytes())
    encoded = io.BytesIO()  # given a file, Pillow overlooks a short write to a full disk
    image.save(encoded, "JPEG", quality=95, subsampling=0, **{name: value for name, value in settings.items() if value})
    target.write_bytes(encoded.getbuffer())


def write_new(target: Path, picture: Picture) -> None:
    if picture.nodata is not None or picture._mask is not None:
        raise FileError("JPEG cannot hold transparency or nodata; write PNG or TIFF instead")
    _encode(target, picture._exported("*ZYXC"))
