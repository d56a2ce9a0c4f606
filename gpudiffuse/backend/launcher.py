"""What the CPU and CUDA launchers share: arguments packed by name, and checked."""

import abc
import contextlib
import functools
import math
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import progress
from .arrays import Array, DType, Field, numpy_dtype
from .per_image import Numbers, Rows
from .signatures import structure

_LONGEST = 2**31 - 2**16  # coordinates are 32-bit, with room for a block's overhang
_FOR_EACH_IMAGE = (Numbers, Rows)
_NUMBERS = ("T", "int", "Index")
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Grid:
    """The pixels that a kernel runs over; see `Grid` in kernels/fields.h."""

    shape: tuple[int, ...]  # (batch, channel, *spatial)
    dtype: DType
    spacing: tuple[float, ...] = ()
    origin: tuple[int, ...] = ()  # of this tile in the whole image
    valid: Array | None = None  # 0 in holes, 1 elsewhere
    counted: Array | None = None  # 1 where a pixel enters reductions
    count: Array | None = None  # of such pixels, per image
    active: Array | None = None  # 0 for an image that has stopped
    interleaved: int = 1  # how many frames share each row; see interleaving.py

    @property
    def ndim(self) -> int:
        """The number of spatial axes, 2 or 3."""
        return len(self.shape) - 2

    @functools.cached_property
    def double(self) -> bool:
        return self.dtype.itemsize == 8

    @functools.cached_property
    def size(self) -> tuple[int, ...]:
        """The depth, height and width."""
        return as_zyx(self.shape[2:], missing=1)


def as_zyx(values: Sequence[_Value], missing: _Value) -> tuple[_Value, ...]:
    """Kernels take a value for each of three axes. Fill in for the leading ones that an image lacks."""
    return (missing,) * (3 - len(values)) + tuple(values)


class Launcher(abc.ABC):
    """Runs the kernels of kernels/catalogue.h on arrays of one device."""

    _last_grid: tuple[Grid, Any] | None = None

    @abc.abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Allocate a C-contiguous array, without clearing it."""

    @abc.abstractmethod
    def address(self, array: Array) -> int:
        """Where a C-contiguous array starts; any other array is refused."""

    @abc.abstractmethod
    def _start(self, kernel: str, grid: Grid, packed: Any, statistic: Array | None) -> None:
        """Run a kernel whose arguments are packed."""

    def lanes(self, dtype: DType) -> int:
        """How many frames it can run interleaved."""
        return 1

    def activate(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which this launcher's device is the current one."""
        return contextlib.nullcontext()

    def launch(self, kernel: str, grid: Grid, totals: Array | None = None, **arguments: Any) -> None:
        """Run a kernel. `totals`, float64 of shape (2, batch), receives each image's mean and peak."""
        self._start(kernel, grid, self.pack(kernel, grid, arguments), totals)
        progress.pulse()

    def pack(self, name: str, grid: Grid, values: Mapping[str, Any]) -> Any:
        """Fill a struct by member name. Members left out are zero; nested structs are given as dicts."""
        packed = structure(name, grid.double)()
        packed.varying = {}  # for each member that differs between images, its values by its offset
        for member, value in values.items():
            if value is None:
                continue
            declared = packed.declared[member]
            if type(value) in _FOR_EACH_IMAGE:
                self._set_for_each_image(packed, member, value, grid)
            elif declared == "Field<T>":
                self._set_field(getattr(packed, member), value, grid)
            elif declared in _NUMBERS:
                setattr(packed, member, value)
            elif declared == "Statistic<T>":
                getattr(packed, member).data = self._typed_address(value, np.float64)
            elif declared.endswith("<T>"):
                inner = self.pack(declared.removesuffix("<T>"), grid, value)
                setattr(packed, member, inner)
                for offset, each in inner.varying.items():
                    packed.varying[getattr(type(packed), member).offset + offset] = each
            elif declared.endswith("double*"):
                setattr(packed, member, self._typed_address(value, np.float64))
            else:
                setattr(packed, member, self._typed_address(value, grid.dtype))
        return packed

    def _set_for_each_image(self, packed: Any, member: str, value: Numbers | Rows, grid: Grid) -> None:
        offset = getattr(type(packed), member).offset
        if isinstance(value, Rows):
            row_bytes = math.prod(value.array.shape[1:]) * grid.dtype.itemsize
            first = self._typed_address(value.array, grid.dtype)
            packed.varying[offset] = first + row_bytes * np.arange(value.array.shape[0], dtype=np.uint64)
            return
        if packed.declared[member] == "Field<T>":
            offset += structure("Field", grid.double).fill.offset
        packed.varying[offset] = np.array(value, grid.dtype)

    def pack_grid(self, grid: Grid) -> Any:
        """Fill the struct that every kernel takes first. A run uses one grid again and again, so the last is kept."""
        if self._last_grid is None or self._last_grid[0] is not grid:
            self._last_grid = (grid, self._packed_grid(grid))
        return self._last_grid[1]

    def _packed_grid(self, grid: Grid) -> Any:
        depth, height, width = grid.size
        if max(depth * height, width, grid.shape[0]) > _LONGEST:
            raise ValueError(f"shape {grid.shape} has too many rows or columns for one run; use a Dask array")
        members = {
            "batch": grid.shape[0],
            "channels": grid.shape[1],
            "ndim": grid.ndim,
            "interleaved": grid.interleaved,
            "size": grid.size,
            "origin": as_zyx(grid.origin, missing=0),
            "inverse_spacing": tuple(1 / distance for distance in as_zyx(grid.spacing, missing=1.0)),
            "valid": grid.valid,
            "counted": 1.0 if grid.counted is None else grid.counted,
            "count": grid.count,
            "active": grid.active,
        }
        return self.pack("Grid", grid, members)

    def _set_field(self, field: Any, value: Field, grid: Grid) -> None:
        if isinstance(value, float):
            field.fill = value
            return
        shape = value.shape
        if shape[2:] != grid.shape[2:] or shape[0] not in (1, grid.shape[0]):
            raise ValueError(f"a kernel over {grid.shape} was given an array of shape {shape}")
        field.data = self._typed_address(value, grid.dtype)
        if shape[0] > 1:  # otherwise the stride stays 0, and all images share the array
            field.batch_stride = math.prod(shape[1:])

    def _typed_address(self, array: Array, dtype: Any) -> int:
        known = self._addresses.get(id(array))
        if known is None or known.array() is not array:
            known = self._addresses[id(array)] = _Located(weakref.ref(array), numpy_dtype(array), self.address(array))
        if known.dtype != dtype:
            raise TypeError(f"a kernel that takes {np.dtype(dtype)} was given {array.dtype}")
        return known.address

    @functools.cached_property
    def _addresses(self) -> dict[int, "_Located"]:
        """By the array's id. A run passes the same few arrays again and again."""
        return {}


class _Located(NamedTuple):
    array: "weakref.ref[Array]"
    dtype: DType
    address: int
