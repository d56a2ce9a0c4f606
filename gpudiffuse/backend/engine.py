"""The `engine` argument: compiled kernels where they apply, the array engine elsewhere."""

import functools
import warnings

import numpy as np

from .. import _checks
from . import cpu, cupy_device
from .arrays import Array
from .cuda import CudaLauncher
from .launcher import Launcher

ENGINES = ("auto", "array", "compiled")
_NOT_BUILT = "the C++ extension was not built; reinstall gpudiffuse with GCC or Clang and Python's headers present"
_ON_ARRAYS = f"gpudiffuse is using its slow array engine: {_NOT_BUILT}"
MOVED = (
    "gpudiffuse was installed on a processor with wider vectors than this one's, and some methods are many times "
    "slower for it; reinstall it here, or with GPUDIFFUSE_BUILD=all"
)


def choose(engine: str, array: Array, obstacle: str | None = None, algorithm: str = "auto") -> Launcher | None:
    """Return a launcher, or None for the array engine. `obstacle` says why the work has no kernels."""
    if _checks.choice("engine", engine, ENGINES) == "array":
        return None
    if obstacle is None:
        if gpu := cupy_device.device_of(array):
            return CudaLauncher(gpu, algorithm)
        if not isinstance(array, np.ndarray):
            obstacle = f"it takes NumPy and CuPy arrays, got {type(array).__module__}.{type(array).__name__}"
        elif cpu.extension():
            if cpu.has_moved():
                _warn_once(MOVED)
            return cpu.CpuLauncher()
        else:
            obstacle = _NOT_BUILT
    if engine == "compiled":
        raise ValueError(f"engine='compiled' cannot apply: {obstacle}. Use engine='auto' or 'array'")
    if obstacle == _NOT_BUILT:
        _warn_once(_ON_ARRAYS)
    return None


def relaxed(engine: str) -> str:
    """The engine for side work, which may be compiled but must not fail where it cannot be."""
    if engine == "array":
        return "array"
    return "auto"


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
