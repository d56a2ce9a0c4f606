"""The commands that look at the installation: methods, info and selftest."""

import argparse
import textwrap

import numpy as np

from .. import __version__
from ..api import denoise
from ..backend import cpu, devices, engine
from ..denoisers import registry
from ..noise import gaussian

_NAME_WIDTH = 22
_LINE_WIDTH = 110

_AGREEMENT = 2e-3  # of the noise level, in float32
# Between them, these run the kernels of the default and of the two usual papers' methods.
# The method, the shape, and the time axis.
_SELFTEST_CASES = [
    ("learned", (45, 70), None),
    ("learned", (30, 37, 3), None),
    ("learned", (3, 21, 26), 0),
    ("learned-fast", (30, 37, 3), None),
    ("learned-best", (45, 70), None),
    ("end-ccad", (150, 70), None),
    ("end-ccad", (5, 17, 23), None),
    ("perona-malik", (45, 70), None),
]


def list_methods(arguments: argparse.Namespace) -> int:
    """Print every method with the names of its options, or one method with what its options mean."""
    if arguments.method:
        method = registry.find(arguments.method)
        print(f"{method.name:{_NAME_WIDTH}}{method.summary}")
        for option in method.options:
            print(f"  {option.name:{_NAME_WIDTH}}{option.describe()}")
        return 0
    indent = " " * (_NAME_WIDTH + 2)
    for method in registry.METHODS.values():
        print(f"{method.name:{_NAME_WIDTH}}{method.summary}")
        if names := method.options_with({}):
            print(textwrap.fill(", ".join(names), _LINE_WIDTH, initial_indent=indent, subsequent_indent=indent))
    return 0


def info(arguments: argparse.Namespace) -> int:
    """Print which engines are in use."""
    print(f"gpudiffuse {__version__}")
    print(f"array engine: NumPy {np.__version__}")
    if cpu.extension():
        print(f"compiled CPU engine: instruction set {cpu.instruction_set()}, {cpu.get_threads()} threads")
        if cpu.has_moved():
            print(engine.MOVED)
    else:
        print("compiled CPU engine: not built, so the slow array engine is in use; reinstall with GCC or Clang present")
    gpu, reason = devices.working_gpu()
    if gpu:
        print(f"compiled CUDA engine: cuda:{gpu.index}")
    else:
        print(f"compiled CUDA engine: not in use. {reason}")
    return 0


def selftest(arguments: argparse.Namespace) -> int:
    """Compare each compiled engine with the array engine. Returns 1 if one differs, or if there is none."""
    gpu = devices.choose(arguments.device)
    tested = []
    if cpu.extension():
        tested.append("cpu")
    if gpu:
        tested.append(f"cuda:{gpu.index}")
    failures = 0
    for method, shape, time_axis in _SELFTEST_CASES:
        diagonal_stripes = np.indices(shape).sum(axis=0) // 16 % 2 * 8
        noisy = gaussian(diagonal_stripes.astype(np.float32), sigma=1.0, seed=0)
        expected = denoise(noisy, method, sigma=1.0, time_axis=time_axis, engine="array")
        for device in tested:
            result = denoise(noisy, method, sigma=1.0, time_axis=time_axis, engine="compiled", device=device)
            error = float(np.abs(result - expected).max())
            agrees = error < _AGREEMENT  # NaN does not
            failures += not agrees
            verdict = "ok" if agrees else "FAILED"
            print(f"{device:8}{method:14}{shape!s:14}differs by {error:.1e} sigma: {verdict}")
    if not gpu and arguments.device == "auto":
        _, reason = devices.working_gpu()
        print(f"No GPU was tested. {reason}")
    return int(failures > 0 or not tested)
