"""NumPy's .npy. Pickled objects are never loaded."""

import math
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..disk import DiskArray, Stored, pieces
from ..export import exported
from ..format import Handler, Limits, Opened, check_fits
from ..picture import FileError, Picture, bare_picture


class Npy(Handler):
    def open(self, path: Path, limits: Limits) -> Opened:
        with path.open("rb") as file:
            if npy.read_magic(file) == (1, 0):
                shape, is_fortran, dtype = npy.read_array_header_1_0(file)
            else:
                shape, is_fortran, dtype = npy.read_array_header_2_0(file)
            offset = file.tell()
        if dtype.kind not in "biufc" or not shape or 0 in shape:
            raise FileError(f"it holds {dtype} of shape {shape}, not an image")
        size = math.prod(shape) * dtype.itemsize
        check_fits(shape, offset + size, path.stat().st_size)
        limits.check(shape, math.prod(shape), streams=True)
        data: Stored = DiskArray.reading(path, offset, shape, dtype, "F" if is_fortran else "C")
        if size <= limits.most_loaded:
            data = data[...]
        return Opened([bare_picture(data)], rewrite=lambda target, arrays: _save(target, arrays[0]))

    def write_new(self, target: Path, picture: Picture) -> None:
        _save(target, exported(picture, "*").data)


def _save(target: Path, array: Stored) -> None:
    header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False, "shape": tuple(array.shape)}
    with target.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        for piece in pieces(array):
            file.write(np.ascontiguousarray(piece).tobytes())
