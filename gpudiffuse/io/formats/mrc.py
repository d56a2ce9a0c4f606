"""MRC and CCP4 maps, through mrcfile. The header is kept, but for its statistics and one more label."""

import math
from pathlib import Path
from typing import IO, Any

import mrcfile
import numpy as np
from mrcfile import dtypes, utils

from ...backend.arrays import DType
from ..conventions import in_one_unit
from ..disk import DiskArray, Stored, loaded_if_small, pieces, read_range
from ..export import exported
from ..format import Handler, Opened, Options, check_fits
from ..inventory import Inventory
from ..picture import FileError, Picture

_HEADER_BYTES = 1024
_LABELS = 10
_LABEL_BYTES = 80
_MODES = {"int8": 0, "int16": 1, "float32": 2, "uint16": 6, "float16": 12}
# Space groups that mean a stack of images, and a stack of volumes.
_IMAGES = 0
_VOLUMES = range(401, 631)
# IMOD marks its files, and its bytes are unsigned unless the lowest of its flags is set.
_IMOD_STAMP = 1146047817
_IMOD_STAMP_OFFSET = 152
_REBUILT_FIELDS = ("mode", "dmin", "dmax", "dmean", "rms", "nlabl")


class Mrc(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        header = _header(path)
        dtype = _dtype(header)
        shape = tuple(map(int, utils.data_shape_from_header(header)))
        start, stop = _data_range(header)
        check_fits(shape, stop, path.stat().st_size)
        options.check(shape, math.prod(shape), streams=True)
        data = loaded_if_small(DiskArray.reading(path, start, shape, dtype), options.most_loaded)
        axes = "QYX" if header.ispg == _IMAGES else "QZYX"
        axes = axes[-len(shape) :]
        spacing = {letter: size for letter, size in _spacing(header).items() if letter in axes}

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            with path.open("rb") as old, target.open("wb") as new:
                new.writelines(read_range(old, 0, start))
                new_header = header.copy()
                if arrays[0].dtype.name != dtype.name:
                    new_header.mode = _mode(arrays[0].dtype)
                if arrays[0] is not data:
                    _add_label(new_header, options.history)
                _write_data(new, new_header, arrays[0], with_statistics=arrays[0] is not data)
                new.writelines(read_range(old, stop, path.stat().st_size))

        return Opened([Picture(data, axes, spacing, unit="Å" * bool(spacing))], rewrite)

    def write_new(self, target: Path, picture: Picture) -> list[str]:
        picture = exported(picture, "*ZYX")
        data = picture.data
        if not 2 <= data.ndim <= 3 or "C" in picture.axes:
            raise FileError(f"MRC cannot hold shape {data.shape} with axes {picture.axes}; write TIFF instead")
        # MRC has no unsigned bytes.
        mode = _MODES["uint16"] if data.dtype.name == "uint8" else _mode(data.dtype)
        with mrcfile.new(target) as empty:
            header = empty.header.copy()
        header.mode = mode
        header.nx, header.ny, header.nz = (*data.shape[::-1], 1)[:3]
        header.ispg = int("Z" in picture.axes)
        header.mx, header.my, header.mz = header.nx, header.ny, header.nz if header.ispg else 1
        sizes = in_one_unit({letter: (size, picture.unit) for letter, size in picture.spacing.items()}, "Å")
        header.cella = tuple(sizes.get(axis, 0) * header[f"m{axis.lower()}"] for axis in "XYZ")
        with target.open("wb") as file:
            file.seek(_HEADER_BYTES)
            _write_data(file, header, data, with_statistics=True)
        return ["the pixel size"] * (len(sizes) < len(picture.spacing))

    def inventory(self, path: Path) -> Inventory:
        header = _header(path)
        start, stop = _data_range(header)
        inventory = Inventory([utils.data_shape_from_header(header)])
        with path.open("rb") as file:
            for name, part in (("extended header", (_HEADER_BYTES, start)), ("trailer", (stop, path.stat().st_size))):
                for piece in read_range(file, *part):
                    inventory.add(f"the MRC {name}", piece)
        fields = [name for name in header.dtype.names if name not in (*_REBUILT_FIELDS, "label")]
        inventory.add("the MRC origin, cell and labels", b"".join(header[name].tobytes() for name in fields))
        return inventory


def _header(path: Path) -> Any:
    """mrcfile checks the header, but would allocate whatever extended header it claims."""
    with path.open("rb") as file:
        content = file.read(_HEADER_BYTES)
    check_fits((), _HEADER_BYTES, len(content))
    for order in "<>":
        header = np.frombuffer(content, dtypes.HEADER_DTYPE.newbyteorder(order)).reshape(()).view(np.recarray).copy()
        # The stamp that should give the byte order is often wrong, and only one order gives a mode and an axis.
        if 0 <= header.mode < 256 and 0 <= header.mapc <= 3 and 0 < header.nx < 2**24:
            if header.mode not in _MODES.values():
                raise FileError(f"MRC mode {header.mode}, of complex, packed or colour values, is not supported")
            if min(header.ny, header.nz, header.nsymbt + 1) > 0 and (header.ispg not in _VOLUMES or header.mz > 0):
                return header
    raise FileError("it is corrupt: the MRC has no valid header")


def _dtype(header: Any) -> DType:
    dtype = utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_OFFSET)
    is_unsigned = (stamp == _IMOD_STAMP and not flags & 1) or header.dmax > np.iinfo(np.int8).max
    if dtype.name == "int8" and is_unsigned:
        return np.dtype(np.uint8)
    return dtype


def _mode(dtype: DType) -> int:
    if dtype.name not in _MODES:
        raise FileError(f"MRC holds {' or '.join(_MODES)}, not {dtype.name}")
    return _MODES[dtype.name]


def _data_range(header: Any) -> tuple[int, int]:
    start = _HEADER_BYTES + int(header.nsymbt)
    return start, start + math.prod(map(int, utils.data_shape_from_header(header))) * _dtype(header).itemsize


def _spacing(header: Any) -> dict[str, float]:
    """By the array's axes, which a crystallographic map may store in any order."""
    spacing = {}
    for letter, axis in zip("XYZ", (header.mapc, header.mapr, header.maps), strict=True):
        name = "xyz"[axis - 1] if 1 <= axis <= 3 else letter.lower()
        if header.cella[name] > 0 and header[f"m{name}"] > 0:
            spacing[letter] = float(header.cella[name] / header[f"m{name}"])
    return spacing


def _add_label(header: Any, text: str) -> None:
    if 0 <= header.nlabl < _LABELS and not header.label[header.nlabl].strip():
        header.label[header.nlabl] = text.encode("ascii", "replace")[:_LABEL_BYTES].ljust(_LABEL_BYTES)
        header.nlabl += 1


def _write_data(file: IO[bytes], header: Any, array: Stored, *, with_statistics: bool) -> None:
    """Write the values where the file stands, and the header at its start."""
    dtype = _dtype(header)
    rows = []
    for piece in pieces(array):
        file.write(piece.astype(dtype).tobytes())
        values = piece[np.isfinite(piece)].astype(np.float64)
        if values.size:
            rows.append((values.size, values.min(), values.max(), values.mean(), values.var()))
    if with_statistics and rows:
        sizes, lows, highs, means, variances = np.array(rows).T
        mean = np.average(means, weights=sizes)
        header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), mean
        header.rms = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
    end = file.tell()
    file.seek(0)
    file.write(header.tobytes())
    file.seek(end)
