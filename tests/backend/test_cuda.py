"""The CUDA path under the host emulator. Tests that take `place` run there too."""

import ctypes
import mmap
import os
import subprocess

import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cuda, devices
from gpudiffuse.backend.launcher import Grid
from gpudiffuse.backend.namespace import to_host
from tests.scenes import noisy, python, shapes

emulation = pytest.importorskip("tests.emulator.device")
pytestmark = [pytest.mark.emulated, pytest.mark.usefixtures("emulator")]

KIM = gd.Model(gd.CCAD(), gd.END(0.8, 2), gd.ResidualAdaptive())
IMAGE = (noisy(shapes((150, 41))) / 255).astype(np.float32)  # tall enough for two segments


def on_gpu(array, index=0):
    return devices.open_gpu(index).emulator.put(array, index)


def kim(image, **keywords):
    return to_host(gd.solve(image, KIM, gd.ThetaADI(), steps=2, **keywords).image)


def test_thread_order_changes_no_bit(emulator):
    results = []
    for emulator.order in emulation.ORDERS:
        results.append([kim(on_gpu(IMAGE)), to_host(gd.denoise(on_gpu(IMAGE[:40]), sigma=0.06))])
    np.testing.assert_equal(results[1:], [results[0]] * 2)
    np.testing.assert_allclose(results[0][0], kim(IMAGE, engine="array"), atol=1e-5)


@pytest.mark.parametrize("algorithm", ["thomas", "cyclic"])
def test_both_solvers_on_long_lines_of_both_axes(emulator, rng, algorithm):
    parts = [-np.ones((9, 2300)), 2.01 + rng.random((9, 2300)) / 100, -np.ones((9, 2300)), rng.random((9, 2300))]
    for system, axis in ((parts, 1), ([part.T for part in parts], 0)):
        result = gd.solve_tridiagonal(*map(on_gpu, system), axis=axis, algorithm=algorithm)
        np.testing.assert_allclose(to_host(result), gd.solve_tridiagonal(*system, axis=axis, engine="array"), atol=1e-9)


def test_the_solver_is_chosen_by_shape():
    def parts(shape, axis):
        return cuda.line_shape(Grid(shape, np.dtype(np.float32)), axis).parts

    assert parts((1, 1, 512, 512, 512), 0) == 1
    assert parts((1, 1, 2048, 2048), 1) == 32
    assert parts((1, 1, 2, 65536), 2) == 256


@pytest.mark.parametrize(
    "constraint", [gd.ResidualAdaptive(), gd.ODOP(), gd.GradientWeighted(gd.TFR()), gd.NoiseMatched(0.1)], ids=repr
)
@pytest.mark.parametrize("stepper", [gd.ThetaADI(), gd.Explicit(0.005)], ids=repr)
def test_the_loop_neither_waits_nor_allocates(emulator, constraint, stepper):
    def counts(**stopping):
        emulator.counts.clear()
        image = np.where(IMAGE > 0.9, np.nan, IMAGE)[:16]
        gd.solve(on_gpu(image), gd.Model(gd.CCAD(), gd.END(0.8, 1), constraint), stepper, **stopping)
        return {name: emulator.counts[name] for name in ("syncs", "allocations")}

    short, long = counts(steps=4), counts(steps=9)
    assert short == long
    assert short["syncs"] > 0  # the counter works
    assert counts(tol=1e-12, max_steps=9) == {"syncs": long["syncs"] + 9, "allocations": long["allocations"] + 1}


def test_a_batch_takes_no_more_launches_than_an_image(emulator):
    kim(on_gpu(IMAGE[:16]))
    single = len(emulator.launches)
    kim(on_gpu(np.stack([IMAGE[:16]] * 3)), batch_axis=0)
    assert len(emulator.launches) == 2 * single


def test_numpy_goes_to_the_named_device_and_back(emulator):
    image = (IMAGE[:40] * 4000).astype(">u2")
    result = gd.denoise(image, "end-ccad", device="cuda:1")
    assert (type(result), result.dtype) == (np.ndarray, image.dtype)
    assert emulator.launches
    assert emulator.current is None
    np.testing.assert_allclose(result, gd.denoise(image, "end-ccad"), atol=1)


@pytest.mark.parametrize("device", [None, "cuda", "cuda:0", "cpu", "auto"])
def test_a_gpu_array_returns_to_its_own_device(emulator, device):
    assert gd.denoise(on_gpu(IMAGE[:20], 1), "heat", device=device).device == emulation.DEVICES[1]
    assert bool(emulator.launches) == (device != "cpu")


def test_the_commands_use_a_gpu_that_works(emulator, tmp_path, capsys):
    from gpudiffuse.cli import main

    devices.working_gpu.cache_clear()
    np.save(tmp_path / "in.npy", IMAGE)
    assert (
        main(
            [
                "denoise",
                str(tmp_path / "in.npy"),
                "-o",
                str(tmp_path / "out.npy"),
                "--method",
                "end-ccad",
                "--memory",
                "400K",
            ]
        )
        == 0
    )
    assert any("AdiSweep" in name for name, *_ in emulator.launches)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), gd.denoise(IMAGE, "end-ccad"), atol=0.003)
    assert main(["selftest"]) == 0
    assert capsys.readouterr().out.count("cuda:0") == 8


def test_running_out_of_memory_says_what_to_do(monkeypatch):
    def refuse(*_):
        raise MemoryError("Out of memory allocating 8 bytes")

    monkeypatch.setattr(emulation.Device, "empty", refuse)
    with pytest.raises(MemoryError, match=r"cuda:0 ran out of memory .* --memory"):
        gd.denoise(on_gpu(IMAGE))


def test_wrong_arguments_are_refused():
    gpu, grid = devices.open_gpu(), Grid((1, 1, 4, 4), np.dtype(np.float32))
    launcher, good = cuda.CudaLauncher(gpu), on_gpu(np.zeros(grid.shape, np.float32))
    with gpu.activate():
        with pytest.raises(ValueError, match="contiguous"):
            launcher.launch("Combine", grid, out=good.mT)
        with pytest.raises(TypeError, match="float32"):
            launcher.launch("Combine", grid, out=on_gpu(np.zeros(grid.shape)))
        with pytest.raises(RuntimeError, match="argument widths"):
            gpu.run(cuda.expression("finish", False, 2), 1, 256, (launcher.pack_grid(grid), ctypes.c_double()))


def test_offsets_beyond_32_bits(emulator):
    """Only the last blocks run, on an array of which only the last pages exist."""
    shape = (3, 1, 2**15 + 8, 2**16)
    try:
        memory = mmap.mmap(-1, 4 * int(np.prod(shape)), flags=mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
    except OSError:
        pytest.skip("cannot reserve 24 GB of address space")
    values = np.frombuffer(memory, np.float32).reshape(shape)
    values[-1, 0, -8:, -32:] = np.arange(32)
    emulator.only_last_blocks, gpu = 1, devices.open_gpu()
    with gpu.activate():
        cuda.CudaLauncher(gpu).launch("Combine", Grid(shape, values.dtype), x=on_gpu(values), a=2.0, out=on_gpu(values))
    np.testing.assert_array_equal(values[-1, 0, -8:, -32:], [2 * np.arange(32)] * 8)


SOLVER = emulation.expressions([False], ["Tridiagonal"])


@pytest.mark.parametrize(
    ("sound", "broken"),
    [
        ("        __syncthreads();\n        solve_segment", "        solve_segment"),
        ("place.thread(line, part + 1)", "place.thread(line, part)"),
    ],
    ids=["dropped barrier", "shifted index"],
)
def test_the_emulator_notices_a_fault(monkeypatch, rng, sound, broken):
    assert cuda.source().count(sound) == 1
    emulation.Emulator(emulation.build(cuda.source().replace(sound, broken), SOLVER, ("-O0",)), SOLVER).install(
        monkeypatch
    )
    parts = [
        part.astype(np.float32)
        for part in (-np.ones((3, 99)), 2.5 + rng.random((3, 99)), -np.ones((3, 99)), rng.random((3, 99)))
    ]
    assert not np.allclose(to_host(gd.solve_tridiagonal(*map(on_gpu, parts))), gd.solve_tridiagonal(*parts), atol=1e-3)


SANITIZED_RUN = """
import sys, numpy as np, pytest, gpudiffuse as gd
from tests.emulator import device
from tests.scenes import noisy, shapes
names = device.expressions([False])
emulator = device.Emulator(sys.argv[1], names).install(pytest.MonkeyPatch())
for method in ("end-ccad", "etvm", "nsad", "charbonnier-smoothed", "directed", "learned", "learned-fast"):
    for shape in ((3, 261), (261, 2), (9, 11, 3), (3, 5, 7)):
        image = noisy(shapes(shape)).astype("f")
        image.flat[5] = np.nan if len(shape) > 2 else image.flat[5]
        options = {} if method.startswith("learned") else {"steps": 3}
        gd.denoise(image, method, sigma=15, noise="impulse", device="cuda", **options)
for method, options in (("coherence-enhancing", {"steps": 1}), ("srad", {"steps": 1}), ("tgv", {"steps": 1})):
    for shape in ((3, 35), (3, 2, 5)):
        gd.denoise(noisy(shapes(shape)).astype("f"), method, sigma=15, device="cuda", **options)
gd.denoise(noisy(shapes((3, 5))).astype("f"), "learned-best", sigma=15, device="cuda")
gd.denoise(noisy(shapes((3, 5, 7))).astype("f"), sigma=15, time_axis=0, device="cuda")
print(len({name for name, *_ in emulator.launches}))
"""


@pytest.mark.slow
def test_address_and_undefined_behaviour_sanitizers(request):
    preload = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, preload)):
        pytest.skip("g++ has no sanitizer runtime")
    library = emulation.build(cuda.source(), emulation.expressions([False]), emulation.SANITIZE)
    environment = os.environ | {"LD_PRELOAD": " ".join(preload), "ASAN_OPTIONS": "detect_leaks=0"}
    assert int(python(SANITIZED_RUN, library, env=environment, cwd=request.config.rootpath).stdout) > 20
