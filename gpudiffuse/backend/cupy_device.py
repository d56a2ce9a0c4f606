"""Every call into CuPy. Keep this small: it is the one part of the CUDA path that needs a GPU to test."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import cuda
from .namespace import Array, is_from


@functools.cache
def _function(expression: str, device_index: int) -> Any:
    import cupy

    module = cupy.RawModule(code=cuda.source(), options=cuda.OPTIONS, name_expressions=[expression])
    return module.get_function(expression)


@dataclass(frozen=True)
class CupyDevice:
    index: int

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        import cupy

        with cupy.cuda.Device(self.index):
            yield

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        import cupy

        return cupy.empty(shape, dtype)

    def address(self, array: Array) -> int:
        if not array.flags.c_contiguous or array.device.id != self.index:
            raise ValueError(f"kernels take C-contiguous arrays on cuda:{self.index} only")
        return array.data.ptr

    def run(self, expression: str, blocks: int, threads: int, structs: tuple[Any, ...]) -> None:
        # CuPy passes a NumPy array of one element by value, whatever its width.
        arguments = tuple(np.frombuffer(bytearray(s), f"V{len(bytes(s))}") for s in structs)
        _function(expression, self.index)((blocks,), (threads,), arguments)


def device_of(array: Array) -> CupyDevice | None:
    return CupyDevice(array.device.id) if is_from("cupy", "ndarray", array) else None


def open_device(index: int | None) -> CupyDevice:
    """Return a device, the current one by default. Raises ImportError or RuntimeError if there is none."""
    import cupy

    count = cupy.cuda.runtime.getDeviceCount()
    if (index or 0) >= count:
        raise RuntimeError(f"there is no cuda:{index or 0}, as {count} CUDA devices were found")
    return CupyDevice(cupy.cuda.runtime.getDevice() if index is None else index)
