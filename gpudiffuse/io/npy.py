"""NumPy's .npy. Pickled objects are never loaded."""

import math
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..backend.namespace import Array
from .disk import DiskArray, pieces
from .picture import FileError, Limits, Opened, Picture, check_fits


def open_file(path: Path, limits: Limits) -> Opened:
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "biufc" or not shape or 0 in shape:
        raise FileError(f"it holds {dtype} of shape {shape}, not an image")
    size = math.prod(shape) * dtype.itemsize
    check_fits(shape, offset + size, path.stat().st_size)
    limits.check(shape, math.prod(shape), streams=True)
    data = DiskArray.reading(path, offset, shape, dtype, "F" if fortran else "C")
    picture = Picture._bare(data if size > limits.most_loaded else data[...])
    return Opened([picture], lambda target, arrays: _save(target, arrays[0]))


def _save(target: Path, array: Array) -> None:
    with target.open("wb") as file:
        header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False, "shape": tuple(array.shape)}
        npy.write_array_header_1_0(file, header)
        for piece in pieces(array):
            file.write(np.ascontiguousarray(piece).tobytes())


def write_new(target: Path, picture: Picture) -> None:
    _save(target, picture._exported("*").data)
