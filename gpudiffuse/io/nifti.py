"""NIfTI-1 and NIfTI-2 in one file, through nibabel. The header and extensions are kept byte for byte."""

import gzip
import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ..backend.namespace import Array
from .picture import DEFLATE_RATIO, FileError, Limits, Opened, Picture, check_fits

_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}


def _writing(target: Path) -> Any:
    return gzip.open(target, "wb", compresslevel=4) if target.suffix.lower() == ".gz" else target.open("wb")


def open_file(path: Path, limits: Limits) -> Opened:
    with path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
    with (gzip.open if zipped else open)(path, "rb") as file:
        start = file.read(540)
        kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
        offset, size = max(header.get_data_offset(), kind.single_vox_offset), math.prod(shape) * dtype.itemsize
        check_fits(shape, (offset + size) / (DEFLATE_RATIO if zipped else 1), path.stat().st_size)
        limits.check(shape, math.prod(shape), streams=False)
        file.seek(0)
        prefix, content = file.read(offset), file.read(size)
        file.read(1)  # reaching the end is what checks gzip's checksum
    check_fits(shape, size, len(content))
    # The fifth axis of NIfTI holds a vector at each voxel, and RGB is a dtype of its own.
    axes, channels = "XYZTCQQ"[: len(shape)], len(dtype.names or ())
    stored = np.frombuffer(content, np.uint8 if channels else dtype)
    if channels:
        data, axes = np.moveaxis(stored.reshape((channels, *shape), order="F"), 0, -1), axes.replace("C", "Q") + "C"
    else:
        data = stored.reshape(shape, order="F")

    def rewrite(target: Path, arrays: list[Array]) -> None:
        values = np.asarray(arrays[0][...], stored.dtype)
        with _writing(target) as out:
            out.write(prefix)
            out.write((np.moveaxis(values, -1, 0) if channels else values).tobytes(order="F"))

    slope, intercept = header.get_slope_inter()
    picture = Picture(
        data.copy(order="K"),
        axes,
        spacing={letter: abs(float(h)) for letter, h in zip("XYZ", header.get_zooms(), strict=False)},
        unit=_UNITS.get(header.get_xyzt_units()[0], ""),
        alpha=(3,) if channels == 4 else (),
        colour="rgb" if channels else "grey",
        scaling=(slope or 1.0, intercept or 0.0),
    )
    return Opened([picture], rewrite, "the NIfTI affine")


def write_new(target: Path, picture: Picture) -> None:
    picture = picture._exported("XYZ*C")
    data, axes = picture.data[...], picture.axes
    batch = [n for letter, n in zip(axes, data.shape, strict=True) if letter not in "XYZC"]
    if len(batch) > 1 or data.dtype.name in ("float16", "bool"):
        raise FileError(f"NIfTI cannot hold {data.dtype.name} with axes {axes}; write TIFF instead")
    sizes = dict(zip(axes, data.shape, strict=True)) | ({"T": batch[0]} if batch else {})
    last = max("XYZTC".find(letter) for letter in sizes)
    data = data.reshape([sizes.get(letter, 1) for letter in "XYZTC"[: last + 1]])
    kind = nibabel.Nifti1Image if max(data.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(data, np.diag([*(picture.spacing.get(letter, 1.0) for letter in "XYZ"), 1.0]), dtype=data.dtype)
    image.header.set_xyzt_units({unit: name for name, unit in _UNITS.items()}.get(picture.unit))
    with _writing(target) as out:
        out.write(image.to_bytes())
