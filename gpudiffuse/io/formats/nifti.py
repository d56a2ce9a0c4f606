"""NIfTI-1 and NIfTI-2 in one file, through nibabel. The header and extensions are kept byte for byte."""

import gzip
import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from .. import zipped
from ..conventions import converted, in_one_unit
from ..disk import Stored
from ..export import exported
from ..format import DEFLATE_RATIO, Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import FileError, Picture, with_time_in_doubt

_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}
# The fifth axis holds a vector at each voxel.
_AXES = "XYZTCQQ"
_LONGEST_HEADER = 540  # NIfTI-2's
_LONGEST_NIFTI1_AXIS = 2**15 - 1
# The values name something: labels, NeuroNames or the nodes of a surface.
_LABEL_INTENTS = (1002, 1003, 2002)
_MOST_TRAILING_BYTES = 1 << 26


class Nifti(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        header, prefix, content, trailer = _read(path, options)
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
            values = arrays[0][...]
            start = prefix
            if values.dtype.name != dtype.name:
                if colours:
                    raise FileError(f"NIfTI holds colours as uint8, not {values.dtype.name}; write TIFF instead")
                retyped = header.copy()
                retyped.set_data_dtype(values.dtype.name)
                start = retyped.binaryblock + prefix[header.sizeof_hdr :]
            values = values.astype(values.dtype.newbyteorder(header.endianness), copy=False)
            if colours:
                values = np.moveaxis(values, -1, 0)
            with _open_for_writing(target) as out:
                out.writelines([start, values.tobytes(order="F"), trailer])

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
        holds_labels = header["intent_code"] in _LABEL_INTENTS
        return Opened(
            [with_time_in_doubt(picture, axes == "XYZT")], rewrite, left={0: "labels"} if holds_labels else {}
        )

    def inventory(self, path: Path) -> Inventory:
        with _open_for_reading(path) as file:
            header, prefix = _read_header(file, path)
        inventory = Inventory([header.get_data_shape()])
        header["datatype"] = header["bitpix"] = 0
        inventory.add("the NIfTI affine and header", header.binaryblock)
        if (extensions := prefix[header.sizeof_hdr :]).strip(b"\0"):
            inventory.add("the NIfTI extensions", extensions)
        return inventory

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
        unit = picture.unit
        spacing = picture.spacing
        if unit not in _UNITS.values() and converted(1, unit, "µm"):
            spacing = in_one_unit({letter: (size, unit) for letter, size in spacing.items()}, "µm")
            unit = "µm"
        affine = np.diag([*(spacing.get(letter, 1.0) for letter in "XYZ"), 1.0])
        image = kind(data, affine, dtype=data.dtype)
        image.header.set_xyzt_units({symbol: name for name, symbol in _UNITS.items()}.get(unit))
        with _open_for_writing(target) as out:
            out.write(image.to_bytes())


def _read_header(file: Any, path: Path) -> tuple[Any, bytes]:
    """The parsed header, and all the bytes before the voxels."""
    start = file.read(_LONGEST_HEADER)
    kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    shape = tuple(map(int, header.get_data_shape()))
    most_expansion = DEFLATE_RATIO if zipped.is_zipped(path) else 1
    size = math.prod(shape) * header.get_data_dtype().itemsize
    check_fits(shape, (offset + size) / most_expansion, path.stat().st_size)
    file.seek(0)
    return header, file.read(offset)


def _read(path: Path, options: Options) -> tuple[Any, bytes, bytes, bytes]:
    """The parsed header, and the bytes before the voxels, of them, and after them."""
    with _open_for_reading(path) as file:
        header, prefix = _read_header(file, path)
        shape = tuple(map(int, header.get_data_shape()))
        size = math.prod(shape) * header.get_data_dtype().itemsize
        options.check(shape, math.prod(shape), streams=False)
        content = file.read(size)
        trailer = file.read(_MOST_TRAILING_BYTES)  # reaching the end is what checks gzip's checksum
        if file.read(1):
            raise FileError("it is corrupt: far more follows its voxels than its header accounts for")
    check_fits(shape, size, len(content))
    return header, prefix, content, trailer


def _open_for_reading(path: Path) -> Any:
    if zipped.is_zipped(path):
        return gzip.open(path)
    return path.open("rb")


def _open_for_writing(target: Path) -> Any:
    if zipped.wants_zip(target):
        return gzip.open(target, "wb", compresslevel=zipped.LEVEL)
    return target.open("wb")
