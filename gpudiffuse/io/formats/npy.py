"""NumPy's .npy. Pickled objects are never loaded."""

import math
from pathlib import Path

from numpy.lib import format as npy

from ...backend.arrays import DType
from ..disk import DiskArray, Stored, loaded_if_small, write_values
from ..export import exported
from ..format import Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import FileError, Picture, bare_picture


class Npy(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        shape, is_fortran, dtype, offset = _header(path)
        if dtype.kind not in "biufc" or not shape or 0 in shape:
            raise FileError(f"it holds {dtype} of shape {shape}, not an image")
        size = math.prod(shape) * dtype.itemsize
        check_fits(shape, offset + size, path.stat().st_size)
        options.check(shape, math.prod(shape), streams=True)
        stored = DiskArray.reading(path, offset, shape, dtype, "F" if is_fortran else "C")
        data = loaded_if_small(stored, options.most_loaded)
        return Opened([bare_picture(data)], rewrite=lambda target, arrays: _save(target, arrays[0]))

    def write_new(self, target: Path, picture: Picture) -> None:
        _save(target, exported(picture, "*").data)

    def inventory(self, path: Path) -> Inventory:
        shape, _, dtype, offset = _header(path)
        inventory = Inventory([shape])
        if path.stat().st_size > offset + math.prod(shape) * dtype.itemsize:
            inventory.add("the arrays after the first")
        return inventory


def _header(path: Path) -> tuple[tuple[int, ...], bool, DType, int]:
    """The shape, whether it is in Fortran order, the dtype, and the offset of the values."""
    with path.open("rb") as file:
        if npy.read_magic(file) == (1, 0):
            return *npy.read_array_header_1_0(file), file.tell()
        return *npy.read_array_header_2_0(file), file.tell()


def _save(target: Path, array: Stored) -> None:
    header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False, "shape": tuple(array.shape)}
    with target.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        write_values(file, array, array.dtype)
