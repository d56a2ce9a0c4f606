"""The `device` argument: finding a GPU, and saying what to do when there is none."""

import contextlib
import functools
import re
from collections.abc import Iterator

import numpy as np

from . import cuda, cupy_device
from .arrays import Array
from .cuda import Gpu
from .launcher import Grid
from .namespace import asarray_like, to_host


def open_gpu(index: int | None = None) -> Gpu:
    """Return a GPU, the current one by default, or raise an error that says how to get one."""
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
def working_gpu() -> tuple[Gpu | None, str]:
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


def gpu_of(array: Array | None) -> Gpu | None:
    """The GPU that holds an array; None if the array is elsewhere."""
    return cupy_device.device_of(array)


def choose(device: str | None, array: Array | None = None) -> Gpu | None:
    """The GPU that the `device` argument asks for, or None to work without one."""
    current = gpu_of(array)
    if device is None:
        return current
    if device == "auto":
        return current or working_gpu()[0]
    if device == "cpu":
        return None
    match = re.fullmatch(r"cuda(?::(\d+)|:all)?", device) if isinstance(device, str) else None
    if not match:
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:N', 'cuda:all', 'auto' or None, got {device!r}")
    if match[1]:
        return open_gpu(int(match[1]))
    return current or open_gpu()


def choose_all(device: str | None) -> list[Gpu]:
    """The GPUs among which the `device` argument lets work from the host be shared; empty for none."""
    gpu = choose(device)
    if gpu is None:
        return []
    if device == "cuda:all":
        return [open_gpu(index) for index in range(cupy_device.device_count())]
    return [gpu]


@contextlib.contextmanager
def working_on(gpu: Gpu | None) -> Iterator[None]:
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


def working_where(array: Array) -> contextlib.AbstractContextManager[None]:
    """Make the GPU that holds an array current for a while; does nothing if it is elsewhere."""
    return working_on(gpu_of(array))


def move(array: Array, gpu: Gpu | None) -> Array:
    """Put an array on a GPU, or take it off one if `gpu` is None."""
    if gpu_of(array) == gpu:
        return array
    host = to_host(array)
    if gpu is None:
        return host
    with working_on(gpu):
        on_gpu = gpu.empty((1,), host.dtype.newbyteorder("="))
        return asarray_like(on_gpu, host)
