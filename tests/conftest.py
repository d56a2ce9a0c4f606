import os
from dataclasses import dataclass
from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cpu, devices
from gpudiffuse.backend.namespace import to_host


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("GPUDIFFUSE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the test images; set GPUDIFFUSE_DATA to their folder")
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def emulator(monkeypatch):
    pytest.importorskip("fcntl")
    from tests.emulator import device

    if not device.AVAILABLE:
        pytest.skip("the CUDA emulator needs g++ on x86-64 Linux")
    yield device.Emulator().install(monkeypatch)
    devices.working_gpu.cache_clear()


@pytest.fixture
def cupy(request):
    gpu, reason = devices.working_gpu()
    if gpu is None:
        (pytest.fail if request.config.getoption("--require-gpu") else pytest.skip)(f"no working GPU: {reason}")
    return pytest.importorskip("cupy")


@dataclass
class Place:
    """An array library and an engine. Its calls take and return NumPy arrays."""

    put: object
    engine: str

    def fetch(self, result, given):
        assert type(result) is type(given)
        assert result.device == given.device
        return to_host(result)

    def denoise(self, image, *arguments, **keywords):
        given = self.put(image)
        return self.fetch(gd.denoise(given, *arguments, engine=self.engine, **keywords), given)

    def solution(self, image, *arguments, **keywords):
        return gd.solve(self.put(image), *arguments, engine=self.engine, **keywords)

    def solve(self, image, *arguments, **keywords):
        return self.fetch(self.solution(image, *arguments, **keywords).image, self.put(image))


def _read_only(array):
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def _place(request):
    name = request.param
    if name in ("numpy", "cpu"):
        if name == "cpu" and not cpu.extension():
            pytest.skip("the C++ extension was not built")
        return Place(_read_only, "array" if name == "numpy" else "compiled")
    if name.startswith("cupy"):
        return Place(request.getfixturevalue("cupy").asarray, "array" if name == "cupy-array" else "compiled")
    if name == "emulated":
        request.getfixturevalue("emulator")
    return Place(
        lambda array: strict.asarray(np.array(array), device=strict.Device("device1")),
        "array" if name == "strict" else "compiled",
    )


_OTHERS = [
    "strict",
    "cpu",
    pytest.param("emulated", marks=pytest.mark.emulated),
    pytest.param("cupy", marks=pytest.mark.gpu),
    pytest.param("cupy-array", marks=pytest.mark.gpu),
]


@pytest.fixture(params=["numpy", *_OTHERS])
def place(request):
    return _place(request)


@pytest.fixture(params=_OTHERS)
def other_place(request):
    """Every place but the array engine on NumPy, which is the definition."""
    return _place(request)
