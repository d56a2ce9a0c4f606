"""Every call into CuPy. Keep this small: it is the one part of the CUDA path that needs a GPU to test."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import cuda
from .arrays import Array, DType, HostArray, UserArray, is_from


@functools.cache
def _function(expression: str, device_index: int) -> Any:
    """Compile one kernel for the current device, whose index is part of the cache's key."""
    import cupy

    module = cupy.RawModule(code=cuda.source(), options=cuda.OPTIONS, name_expressions=[expression])
    return module.get_function(expression)


@dataclass(frozen=True)
class CupyDevice:
    """A `cuda.Gpu` that CuPy drives."""

    index: int

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        import cupy

        with cupy.cuda.Device(self.index):
            yield

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array:
        import cupy

        return cupy.empty(shape, dtype)

    def address(self, array: Any) -> int:
        if not array.flags.c_contiguous or array.device.id != self.index:
            raise ValueError(f"kernels take C-contiguous arrays on cuda:{self.index} only")
        return array.data.ptr

    def run(self, expression: str, blocks: int, threads: int, structs: tuple[Any, ...]) -> None:
        # CuPy passes a NumPy array of one element by value, whatever its width.
        arguments = tuple(np.frombuffer(bytearray(struct), f"V{len(bytes(struct))}") for struct in structs)
        _function(expression, self.index)((blocks,), (threads,), arguments)

    def put(self, array: HostArray) -> Array:
        import cupy

        return cupy.asarray(array)

    def fetch(self, array: Any) -> HostArray:
        return array.get()

    def memory(self) -> int:
        import cupy

        return cupy.cuda.Device(self.index).mem_info[1]

    def new_stream(self) -> contextlib.AbstractContextManager[Any]:
        import cupy

        return cupy.cuda.Stream(non_blocking=True)

    def pinned(self, size: int) -> HostArray:
        import cupyx

        return cupyx.empty_pinned(size, np.uint8)

    def copy_in(self, pinned: HostArray, array: Any) -> None:
        import cupy

        stream = cupy.cuda.get_current_stream()
        array.set(pinned, stream)
        stream.synchronize()

    def copy_out(self, array: Any, pinned: HostArray) -> None:
        array.get(out=pinned, blocking=True)


def device_of(array: Any) -> cuda.Gpu | None:
    """The GPU that a CuPy array is on; None for anything else."""
    if is_from("cupy", "ndarray", array):
        return CupyDevice(array.device.id)
    return None


def view_of_tensor(tensor: UserArray) -> Array:
    """A CuPy array in a CUDA tensor's memory. CuPy's stream waits for PyTorch's. Raises ImportError without CuPy."""
    import cupy

    return cupy.from_dlpack(tensor)


def tensor_of(array: Array) -> UserArray:
    """A tensor in a CuPy array's memory. PyTorch's stream waits for CuPy's on the current device."""
    return sys.modules["torch"].from_dlpack(array)


def device_count() -> int:
    """How many GPUs this process can see."""
    import cupy

    return cupy.cuda.runtime.getDeviceCount()


def open_device(index: int | None) -> cuda.Gpu:
    """Return a device, the current one by default. Raises ImportError or RuntimeError if there is none."""
    import cupy

    count = device_count()
    if (index or 0) >= count:
        raise RuntimeError(f"there is no cuda:{index or 0}, as {count} CUDA devices were found")
    if index is None:
        index = cupy.cuda.runtime.getDevice()
    return CupyDevice(index)
