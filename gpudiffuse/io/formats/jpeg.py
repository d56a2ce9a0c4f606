"""JPEG, through Pillow."""

import io
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin

from ..disk import Stored
from ..export import EXIF_PREFIX, as_plane, exif_orientation, exported
from ..format import Handler, Limits, Opened, check_fits
from ..picture import FileError, Picture, stored_mask

_PIXELS_PER_BYTE = 1024  # twice what one bit for each 8 x 8 block would give
_LONGEST_SIDE = 65500  # libjpeg's limit
# High, and with chroma at full resolution, so that encoding adds little noise of its own.
_ENCODING = {"quality": 95, "subsampling": 0}
_COLOUR_BY_MODE = {"L": "grey", "RGB": "rgb", "CMYK": "cmyk"}
_MODE_BY_CHANNELS = {1: "L", 3: "RGB", 4: "CMYK"}
_IPTC_MARKER = b"\xff\xed"  # APP13
_JFIF_INCH_OR_CENTIMETRE = (1, 2)


class Jpeg(Handler):
    def open(self, path: Path, limits: Limits) -> Opened:
        # Not Image.open, whose own pixel limit would override ours.
        with JpegImagePlugin.JpegImageFile(path) as image:
            shape = (image.height, image.width)
            pixels = image.height * image.width
            check_fits(shape, pixels / _PIXELS_PER_BYTE, path.stat().st_size)
            limits.check(shape, pixels, streams=False)
            data = np.array(image)
            info: dict[Any, Any] = image.info
            iptc = b"".join(_segment(_IPTC_MARKER, body) for name, body in image.applist if name == "APP13")
            colour = _COLOUR_BY_MODE[image.mode]
        exif = info.get("exif", b"").removeprefix(EXIF_PREFIX) or None
        dpi = None
        if info.get("jfif_unit") in _JFIF_INCH_OR_CENTIMETRE or (exif and "dpi" in info):
            dpi = (float(info["dpi"][0]), float(info["dpi"][1]))
        picture = Picture(
            data,
            axes="YXC"[: data.ndim],
            colour=colour,
            orientation=exif_orientation(exif),
            icc=info.get("icc_profile"),
            exif=exif,
            dpi=dpi,
        )
        pristine = data.copy()

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            [result] = arrays
            if np.array_equal(result[...], pristine):  # encoding again would only lose more
                shutil.copyfile(path, target)
                return
            _encode(target, replace(picture, data=result), extra=iptc, xmp=info.get("xmp"), comment=info.get("comment"))

        return Opened([picture], rewrite)

    def write_new(self, target: Path, picture: Picture) -> None:
        if picture.nodata is not None or stored_mask(picture) is not None:
            raise FileError("JPEG cannot hold transparency or nodata; write PNG or TIFF instead")
        _encode(target, exported(picture, "*ZYXC"))


def _segment(marker: bytes, body: bytes) -> bytes:
    return marker + (len(body) + 2).to_bytes(2, "big") + body  # the length counts its own two bytes


def _encode(target: Path, picture: Picture, **metadata: Any) -> None:
    channel_counts = (4,) if picture.colour == "cmyk" else (1, 3)
    values = as_plane(picture, "JPEG", dtypes=("uint8",), channel_counts=channel_counts)
    rows, columns, channels = values.shape
    if max(rows, columns) > _LONGEST_SIDE:
        raise FileError(
            f"JPEG holds at most {_LONGEST_SIDE} rows and columns, not {(rows, columns)}; write TIFF instead"
        )
    metadata |= {"icc_profile": picture.icc, "dpi": picture.dpi, "exif": picture.exif and EXIF_PREFIX + picture.exif}
    present = {name: value for name, value in metadata.items() if value}
    image = Image.frombytes(_MODE_BY_CHANNELS[channels], (columns, rows), values.tobytes())
    encoded = io.BytesIO()  # given a file, Pillow overlooks a short write to a full disk
    image.save(encoded, "JPEG", **_ENCODING, **present)
    target.write_bytes(encoded.getbuffer())
