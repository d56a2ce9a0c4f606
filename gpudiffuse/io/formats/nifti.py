"""NIfTI-1 and NIfTI-2 in one file, through nibabel. The header and extensions are kept byte for byte."""

import gzip
import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ..disk import Stored
from ..export import exported
from ..format import DEFLATE_RATIO, Handler, Limits, Opened, check_fits
from ..picture import FileError, Picture

_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
# The fifth axis holds a vector at each voxel.
_AXES = "XYZTCQQ"
_LONGEST_HEADER = 540  # NIfTI-2's
_LONGEST_NIFTI1_AXIS = 2**15 - 1
_GZIP_LEVEL = 4


class Nifti(Handler):
    def open(self, path: Path, limits: Limits) -> Opened:
        header, prefix, content = _read(path, limits)
        shape = tuple(map(int, header.get_data_shape()))
        dtype = header.get_data_dtype()
        axes = _AXES[: len(shape)]
        colours = len(dtype.names or ())  # RGB and RGBA are dtypes of their own
        if colours:
            dtype = np.dtype(np.uint8)
            data = np.moveaxis(np.frombuffer(content, dtype).reshape((colours, *shape), order="F"), 0, -1)
            axes = axes.replace("C", "Q") + "C"
        else:
            data = np.frombuffer(content, dtype).reshape(shape, order="F")

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            values = np.asarray(arrays[0][...], dtype)
            if colours:
                values = np.moveaxis(values, -1, 0)
            with _open_for_writing(target) as out:
                out.write(prefix)
                out.write(values.tobytes(order="F"))

        slope, intercept = header.get_slope_inter()
        picture = Picture(
            data.copy(order="K"),
            axes,
            spacing={letter: abs(float(size)) for letter, size in zip("XYZ", header.get_zooms(), strict=False)},
            unit=_UNITS.get(header.get_xyzt_units()[0], ""),
            alpha=(3,) if colours == 4 else (),
            colour="rgb" if colours else "grey",
            scaling=(slope or 1.0, intercept or 0.0),
        )
        return Opened([picture], rewrite, special="the NIfTI affine")

    def write_new(self, target: Path, picture: Picture) -> None:
        picture = exported(picture, "XYZ*C")
        data = picture.data[...]
        sizes = dict(zip(picture.axes, data.shape, strict=True))
        batch = [length for letter, length in zip(picture.axes, data.shape, strict=True) if letter not in "XYZC"]
        if len(batch) > 1 or data.dtype.name in ("float16", "bool"):
            raise FileError(f"NIfTI cannot hold {data.dtype.name} with axes {picture.axes}; write TIFF instead")
        if batch:
            sizes["T"] = batch[0]
        # Each axis has a fixed place, so those that are missing before the last get a length of 1.
        last = max("XYZTC".find(letter) for letter in sizes)
        data = data.reshape([sizes.get(letter, 1) for letter in _AXES[: last + 1]])
        kind = nibabel.Nifti1Image if max(data.shape) <= _LONGEST_NIFTI1_AXIS else nibabel.Nifti2Image
        affine = np.diag([*(picture.spacing.get(letter, 1.0) for letter in "XYZ"), 1.0])
        image = kind(data, affine, dtype=data.dtype)
        image.header.set_xyzt_units({unit: name for name, unit in _UNITS.items()}.get(picture.unit))
        with _open_for_writing(target) as out:
            out.write(image.to_bytes())


def _read(path: Path, limits: Limits) -> tuple[Any, bytes, bytes]:
    """The parsed header, the bytes before the voxels, and the voxels' bytes."""
    with path.open("rb") as raw:
        is_zipped = raw.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if is_zipped else open
    with opener(path, "rb") as file:
        start = file.read(_LONGEST_HEADER)
        kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape = tuple(map(int, header.get_data_shape()))
        offset = max(header.get_data_offset(), kind.single_vox_offset)
        size = math.prod(shape) * header.get_data_dtype().itemsize
        most_expansion = DEFLATE_RATIO if is_zipped else 1
        check_fits(shape, (offset + size) / most_expansion, path.stat().st_size)
        limits.check(shape, math.prod(shape), streams=False)
        file.seek(0)
        prefix = file.read(offset)
        content = file.read(size)
        file.read(1)  # reaching the end is what checks gzip's checksum
    check_fits(shape, size, len(content))
    return header, prefix, content


def _open_for_writing(target: Path) -> Any:
    if target.suffix.lower() == ".gz":
        return gzip.open(target, "wb", compresslevel=_GZIP_LEVEL)
    return target.open("wb")
