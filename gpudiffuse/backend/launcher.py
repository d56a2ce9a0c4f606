"""What the CPU and CUDA launchers share: arguments packed by name, and checked."""

import abc
import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .namespace import Array, numpy_dtype
from .signatures import structure

_LONGEST = 2**31 - 2**16  # coordinates are 32-bit, with room for a block's overhang


@dataclass(frozen=True)
class Grid:
    """The pixels that a kernel runs over; see `Grid` in kernels/fields.h."""

    shape: tuple[int, ...]  # (batch, channel, *spatial)
    dtype: np.dtype[Any]
    spacing: tuple[float, ...] = ()
    origin: tuple[int, ...] = ()
    valid: Array = None
    counted: Array = None
    count: Array = None
    active: Array = None

    @property
    def double(self) -> bool:
        return self.dtype.itemsize == 8

    @property
    def size(self) -> tuple[int, ...]:
        return (1, *self.shape[2:])[-3:]


class Launcher(abc.ABC):
    """Runs the kernels of kernels/catalogue.h on arrays of one device."""

    @abc.abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array: ...

    @abc.abstractmethod
    def address(self, array: Array) -> int:
        """Where a C-contiguous array starts; any other array is refused."""

    @abc.abstractmethod
    def _start(self, kernel: str, grid: Grid, packed: Any, statistic: Array) -> None: ...

    def activate(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which this launcher's device is the current one."""
        return contextlib.nullcontext()

    def launch(self, kernel: str, grid: Grid, totals: Array = None, **arguments: Any) -> None:
        """Run a kernel. `totals`, float64 of shape (2, batch), receives each image's mean and peak."""
        self._start(kernel, grid, self.pack(kernel, grid, arguments), totals)

    def pack(self, name: str, grid: Grid, values: Mapping[str, Any]) -> Any:
        """Fill a struct by member name. Members left out are zero; nested structs are given as dicts."""
        packed = structure(name, grid.double)()
        for member, value in values.items():
            declared = packed.declared[member]
            if value is None:
                continue
            if declared == "Field<T>":
                self._point(getattr(packed, member), value, grid)
            elif declared == "Statistic<T>":
                getattr(packed, member).data = self._typed_address(value, np.float64)
            elif declared.endswith("<T>"):
                setattr(packed, member, self.pack(declared.removesuffix("<T>"), grid, value))
            elif declared.endswith("*"):
                setattr(packed, member, self._typed_address(value, np.float64 if "double" in declared else grid.dtype))
            else:
                setattr(packed, member, value)
        return packed

    def pack_grid(self, grid: Grid) -> Any:
        depth, height, width = grid.size
        if max(depth * height, width, grid.shape[0]) > _LONGEST:
            raise ValueError(f"shape {grid.shape} has too many rows or columns for one run; use a Dask array")
        return self.pack(
            "Grid",
            grid,
            {
                "batch": grid.shape[0],
                "channels": grid.shape[1],
                "ndim": len(grid.shape) - 2,
                "size": grid.size,
                "origin": (0, 0, 0, *grid.origin)[-3:],
                "inverse_spacing": tuple(1 / h for h in (1, 1, 1, *grid.spacing)[-3:]),
                "valid": grid.valid,
                "counted": 1.0 if grid.counted is None else grid.counted,
                "count": grid.count,
                "active": grid.active,
            },
        )

    def _point(self, field: Any, value: Array | float, grid: Grid) -> None:
        if isinstance(value, float):
            field.fill = value
            return
        if value.shape[2:] != grid.shape[2:] or value.shape[0] not in (1, grid.shape[0]):
            raise ValueError(f"a kernel over {grid.shape} was given an array of shape {value.shape}")
        field.data = self._typed_address(value, grid.dtype)
        field.batch_stride = math.prod(value.shape[1:]) if value.shape[0] > 1 else 0

    def _typed_address(self, array: Array, dtype: Any) -> int:
        if numpy_dtype(array) != dtype:
            raise TypeError(f"a kernel that takes {np.dtype(dtype)} was given {array.dtype}")
        return self.address(array)
