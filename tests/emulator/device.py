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
import threading
from dataclasses import dataclass
from pathlib import Path

import array_api_strict as strict
import numpy as np

from gpudiffuse.backend import cuda, cupy_device
from gpudiffuse.backend.signatures import loops

AVAILABLE = sys.platform == "linux" and platform.machine() == "x86_64" and shutil.which("g++")
ORDERS = ("forward", "reverse", "random")
FAULTS = {1: "wrong argument widths", 2: "threads disagree on a barrier"}
DEVICES = (strict.Device("device1"), strict.Device("device2"))
SANITIZE = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all", "--param=asan-stack=0", "-O0")


def expressions(precisions=(False, True), kernels=None):
    names = ["finish", *(kernels or loops())]
    return tuple(
        sorted({cuda.expression(name, double, ndim) for name in names for double in precisions for ndim in (2, 3)})
    )


@functools.cache
def build(source, names, flags=("-O1",), preamble=""):
    """Returns the library's path. Builds are shared between test processes."""
    cases = "".join(f"case {i}: return emulator::launch({name}, *request);\n" for i, name in enumerate(names))
    text = f"""{preamble}{Path(__file__).with_name("runtime.h").read_text()}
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


class _Current(threading.local):
    """As in CUDA, each thread has its own."""

    device = None  # until one is activated, array operations go to the first
    stream = None


class Emulator:
    """`counts` has the syncs, allocations and bytes copied back. `copies` has each pinned copy's card and stream."""

    def __init__(self, library=None, names=None):
        self.names = names or expressions()
        self.library = ctypes.PyDLL(str(library or build(cuda.source(), self.names)))
        self.order = "random"
        self.only_last_blocks = None
        self.memory = 2**33
        self.dirt = 0xFF  # each byte of new memory; NaN, in a float
        self.thread = _Current()
        self.launches = []
        self.copies = []
        self.counts = collections.Counter()

    @property
    def current(self):
        return self.thread.device

    def install(self, monkeypatch):
        def device_of(array):
            device = getattr(array, "device", None)
            if isinstance(device, strict.Device) and device in DEVICES:
                return Device(DEVICES.index(device), self)
            return None

        def open_device(index):
            if (index or 0) >= len(DEVICES):
                raise RuntimeError(f"there is no cuda:{index}")
            return Device((self.current or 0) if index is None else index, self)

        monkeypatch.setattr(cupy_device, "device_of", device_of)
        monkeypatch.setattr(cupy_device, "open_device", open_device)
        monkeypatch.setattr(cupy_device, "device_count", lambda: len(DEVICES))
        kind = type(strict.asarray(0))
        for name in ("__bool__", "__float__", "__int__", "__index__", "to_device"):
            monkeypatch.setattr(kind, name, self._reading_back(getattr(kind, name)))
        monkeypatch.setattr(kind, "_new", self._on_the_current_device(kind._new))
        monkeypatch.setattr(strict, "clip", self._reading_back(strict.clip))  # CuPy's assigns through a mask
        return self

    def put(self, array, index=0):
        """The array on a card, in the same memory."""
        with Device(index, self).activate():
            return strict.asarray(array, device=DEVICES[index])

    def note_array(self, values):
        """Called with each array whose address a kernel may be given."""

    def launch(self, expression, blocks, threads, structs):
        first = max(0, blocks - (self.only_last_blocks or blocks))
        self.run_blocks(expression, range(first, blocks), threads, structs)

    def run_blocks(self, expression, blocks, threads, structs):
        contents = tuple(map(bytes, structs))
        sizes = tuple(map(len, contents))
        request = Request(blocks.start, blocks.stop, threads, ORDERS.index(self.order), len(contents), contents, sizes)
        if expression in self.names:
            status = self.library.run(self.names.index(expression), ctypes.byref(request))
        else:  # as in CuPy, what is seldom needed is compiled when it is
            status = ctypes.PyDLL(str(build(cuda.source(), (expression,)))).run(0, ctypes.byref(request))
        if status:
            raise RuntimeError(f"{expression}: {FAULTS[status]}")

    def _require_current(self, device, action):
        if device != DEVICES[self.current or 0]:
            raise RuntimeError(f"an array of cuda:{DEVICES.index(device)} was {action} on another device's stream")

    def _reading_back(self, method):
        def checked(array, *arguments, **keywords):
            if array.device in DEVICES:
                self._require_current(array.device, "read")
                self.counts["syncs"] += 1
                self.counts["bytes_to_host"] += array._array.nbytes
            return method(array, *arguments, **keywords)

        return checked

    def _on_the_current_device(self, new):
        def checked(values, device):
            is_view = isinstance(values, np.ndarray) and values.base is not None
            if device in DEVICES and not is_view:
                self._require_current(device, "computed")
            return new(values, device=device)

        return staticmethod(checked)


class Stream:
    def __init__(self, device):
        self.device = device

    def __enter__(self):
        assert self.device.emulator.current == self.device.index, "the stream belongs to another device"
        self.device.emulator.thread.stream = self

    def __exit__(self, *error):
        self.device.emulator.thread.stream = None


class Pinned(np.ndarray):
    """Host memory that `Device.pinned` gave."""


@dataclass(frozen=True)
class Device:
    index: int
    emulator: Emulator

    @contextlib.contextmanager
    def activate(self):
        before = self.emulator.current
        self.emulator.thread.device = self.index
        try:
            yield
        finally:
            self.emulator.thread.device = before

    def empty(self, shape, dtype):
        assert self.emulator.current == self.index, "memory would be allocated on another device"
        self.emulator.counts["allocations"] += 1
        dirty = np.full((*shape, dtype.itemsize), self.emulator.dirt, np.uint8).view(dtype)[..., 0]
        return strict.asarray(dirty, device=DEVICES[self.index])

    def address(self, array):
        if not array._array.flags.c_contiguous or array.device != DEVICES[self.index]:
            raise ValueError(f"kernels take C-contiguous arrays on cuda:{self.index} only")
        self.emulator.note_array(array._array)
        return array._array.ctypes.data

    def put(self, array):
        assert self.emulator.current == self.index, "memory would be allocated on another device"
        return strict.asarray(array, device=DEVICES[self.index], copy=True)

    def fetch(self, array):
        return np.array(array.to_device(strict.Device("CPU_DEVICE")))

    def memory(self):
        return self.emulator.memory

    def new_stream(self):
        assert self.emulator.current == self.index, "the stream would be made on another device"
        return Stream(self)

    def pinned(self, size):
        return np.empty(size, np.uint8).view(Pinned)

    def copy_in(self, pinned, array):
        self._note_copy(pinned, array)
        array._array[...] = pinned

    def copy_out(self, array, pinned):
        self._note_copy(pinned, array)
        pinned[...] = self.fetch(array)

    def _note_copy(self, pinned, array):
        stream = self.emulator.thread.stream
        assert isinstance(pinned, Pinned)
        assert (pinned.shape, pinned.dtype) == (array.shape, array._array.dtype)
        assert stream.device == self
        self.address(array)
        self.emulator.copies.append((self.index, stream))

    def run(self, expression, blocks, threads, structs):
        assert self.emulator.current == self.index, "the kernel would run on another device"
        assert 0 < blocks < 2**31
        assert 0 < threads <= 1024
        self.emulator.launches.append((expression, blocks, threads))
        self.emulator.launch(expression, blocks, threads, structs)
