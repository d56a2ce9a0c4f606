"""The `device` argument: finding a GPU, and saying what to do when there is none."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import cuda, cupy_device
from .launcher import Grid
from .namespace import Array, beside, to_host


def open_gpu(index: int | None = None) -> Any:
    try:
        return cupy_device.open_device(index)
    except ImportError as error:
        raise RuntimeError(
            "CUDA needs CuPy, which could not be imported. Install gpudiffuse with the extra cuda12 or cuda13, "
            "to match the CUDA version that nvidia-smi shows, or use device='cpu'"
        ) from error
    except RuntimeError as error:
        raise RuntimeError(
            f"CUDA is not usable: {error}. Check that nvidia-smi lists the GPU and that the driver is recent "
            "enough for the installed CuPy, or use device='cpu'"
        ) from error


@functools.cache
def working_gpu() -> tuple[Any, str]:
    """The current GPU if a kernel compiles and runs on it; otherwise None, and why."""
    try:
        device = open_gpu()
        with device.activate():
            out = device.empty((1, 1, 1, 1), np.dtype(np.float32))
            grid = Grid(out.shape, np.dtype(np.float32))
            cuda.CudaLauncher(device).launch("Combine", grid, x=2.0, a=3.0, out=out)
            if to_host(out).item() != 6:
                return None, "a trial kernel gave a wrong result"
    except Exception as error:  # CuPy's compiler and loader errors share no other base class
        return None, str(error)
    return device, ""


def choose(device: str | None, array: Array) -> Any:
    """The GPU to work on, or None to work without one."""
    current = cupy_device.device_of(array)
    if device is None:
        return current
    if device == "auto":
        return current or working_gpu()[0]
    if device == "cpu":
        return None
    match = re.fullmatch(r"cuda(?::(\d+))?", device) if isinstance(device, str) else None
    if not match:
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:N', 'auto' or None, got {device!r}")
    return open_gpu(int(match[1])) if match[1] else current or open_gpu()


@contextlib.contextmanager
def working_on(gpu: Any) -> Iterator[None]:
    """Make a GPU current for a while; does nothing for None."""
    if gpu is None:
        yield
        return
    try:
        with gpu.activate():
            yield
    except MemoryError as error:
        raise MemoryError(
            f"cuda:{gpu.index} ran out of memory ({error}). Work in tiles, with a Dask array or the "
            "command's --memory, or use device='cpu'"
        ) from error


def move(array: Array, gpu: Any) -> Array:
    """Put an array on a GPU, or take it off one if `gpu` is None."""
    if cupy_device.device_of(array) == gpu:
        return array
    host = to_host(array)
    if gpu is None:
        return host
    with working_on(gpu):
        return beside(gpu.empty((1,), host.dtype.newbyteorder("=")), host)
