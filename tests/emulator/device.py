"""A stand-in for backend/cupy_device.py. The shipped CUDA source and launch code run on it unchanged.

Its arrays are array-api-strict's, on devices that NumPy refuses to read.
"""

import collections
import contextlib
import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import array_api_strict as strict
import numpy as np

from gpudiffuse.backend import cuda, cupy_device
from gpudiffuse.backend.signatures import loops

AVAILABLE = sys.platform == "linux" and platform.machine() == "x86_64" and shutil.which("g++")
ORDERS = ("forward", "reverse", "random")
DEVICES = (strict.Device("device1"), strict.Device("device2"))
SANITIZE = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all", "--param=asan-stack=0", "-O0")


def expressions(precisions=(False, True), kernels=None):
    names = ["finish", *(kernels or loops())]
    return tuple(
        sorted({cuda.expression(name, double, ndim) for name in names for double in precisions for ndim in (2, 3)})
    )


@functools.cache
def build(source, names, flags=("-O1",)):
    """Returns the library's path. Builds are shared between test processes."""
    cases = "".join(f"case {i}: return emulator::launch({name}, *request);\n" for i, name in enumerate(names))
    text = f"""{Path(__file__).with_name("runtime.h").read_text()}
        namespace {{\n{source}\n}}
        extern "C" int run(int kernel, const emulator::Request* request) {{
            switch (kernel) {{ {cases} }}
            return -1;
        }}"""
    folder = Path(tempfile.gettempdir(), f"gpudiffuse-emulator-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    library = folder / f"emulated-kernels-{hashlib.sha256((text + str(flags)).encode()).hexdigest()[:16]}.so"
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            command = ["g++", "-std=c++17", "-shared", "-fPIC", *flags, "-x", "c++", "-", "-o", f"{library}.part"]
            subprocess.run(command, input=text, text=True, check=True)
            Path(f"{library}.part").rename(library)
    return library


class Request(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint) for name in ("first_block", "last_block", "threads", "order", "count")),
        ("arguments", ctypes.c_char_p * 3),
        ("sizes", ctypes.c_size_t * 3),
    )


class Emulator:
    def __init__(self, library=None, names=None):
        self.names = names or expressions()
        self.library = ctypes.PyDLL(str(library or build(cuda.source(), self.names)))
        self.order, self.current = "random", None
        self.only_last_blocks = None
        self.launches, self.counts = [], collections.Counter()

    def install(self, monkeypatch):
        def device_of(array):
            device = getattr(array, "device", None)
            return (
                Device(DEVICES.index(device), self) if isinstance(device, strict.Device) and device in DEVICES else None
            )

        def open_device(index):
            if (index or 0) >= len(DEVICES):
                raise RuntimeError(f"there is no cuda:{index}")
            return Device(index or 0, self)

        monkeypatch.setattr(cupy_device, "device_of", device_of)
        monkeypatch.setattr(cupy_device, "open_device", open_device)
        kind = type(strict.asarray(0))
        for name in ("__bool__", "__float__", "__int__", "__index__", "to_device"):
            monkeypatch.setattr(kind, name, self._counting_syncs(getattr(kind, name)))
        return self

    def _counting_syncs(self, method):
        def counted(array, *arguments, **keywords):
            self.counts["syncs"] += array.device in DEVICES
            return method(array, *arguments, **keywords)

        return counted


@dataclass(frozen=True)
class Device:
    index: int
    emulator: Emulator

    @contextlib.contextmanager
    def activate(self):
        before, self.emulator.current = self.emulator.current, self.index
        try:
            yield
        finally:
            self.emulator.current = before

    def empty(self, shape, dtype):
        assert self.emulator.current == self.index, "memory would be allocated on another device"
        self.emulator.counts["allocations"] += 1
        dirty = np.full((*shape, dtype.itemsize), 0xFF, np.uint8).view(dtype)[..., 0]  # NaN, in a float
        return strict.asarray(dirty, device=DEVICES[self.index])

    def address(self, array):
        if not array._array.flags.c_contiguous or array.device != DEVICES[self.index]:
            raise ValueError(f"kernels take C-contiguous arrays on cuda:{self.index} only")
        return array._array.ctypes.data

    def run(self, expression, blocks, threads, structs):
        emulator, contents = self.emulator, tuple(map(bytes, structs))
        assert emulator.current == self.index, "the kernel would run on another device"
        assert 0 < blocks < 2**31
        assert 0 < threads <= 1024
        emulator.launches.append((expression, blocks, threads))
        first = max(0, blocks - (emulator.only_last_blocks or blocks))
        request = Request(
            first, blocks, threads, ORDERS.index(emulator.order), len(contents), contents, tuple(map(len, contents))
        )
        status = emulator.library.run(emulator.names.index(expression), ctypes.byref(request))
        if status:
            raise RuntimeError(
                f"{expression}: {['', 'wrong argument widths', 'threads disagree on a barrier'][status]}"
            )
