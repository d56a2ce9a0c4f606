import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cpu, devices, engine
from tests.scenes import noisy, python, shapes

IMAGE = noisy(shapes((300, 333))).astype(np.float32)
needs_extension = pytest.mark.skipif(not cpu.extension(), reason="the C++ extension was not built")


@pytest.fixture(autouse=True)
def _default_threads_afterwards():
    yield
    gd.set_threads(None)


@pytest.mark.parametrize("method", ["end-ccad", "etvm", "learned", "learned-best"])
def test_same_bits_for_any_thread_count_and_from_many_threads(method):
    results = []
    for count in (1, 2, 7):
        gd.set_threads(count)
        results.append(gd.denoise(IMAGE, method))
    with ThreadPoolExecutor(4) as pool:
        results += pool.map(gd.denoise, [IMAGE] * 4, [method] * 4)
    assert all(np.array_equal(result, results[0]) for result in results)


@needs_extension
@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
def test_every_build_agrees_with_the_array_engine(monkeypatch, instruction_set):
    if cpu.INSTRUCTION_SETS.index(instruction_set) > cpu.INSTRUCTION_SETS.index(cpu.extension().widest()):
        pytest.skip(f"this processor has no {instruction_set}")
    monkeypatch.setenv("GPUDIFFUSE_ISA", instruction_set)
    monkeypatch.setattr(cpu, "extension", cpu.extension.__wrapped__)
    assert cpu.instruction_set() == instruction_set
    colour = noisy(shapes((21, 37, 3)))
    colour[4, 5] = np.nan
    for method in ("end-ccad", "variable-p", "perona-malik", "stochastic", "learned", "learned-fast"):
        for image in (IMAGE[:23, :53].astype(float), colour):
            expected = gd.denoise(image, method, sigma=15, noise="impulse", engine="array")
            for dtype, tolerance in ((np.float64, 1e-9), (np.float32, 1e-4)):
                result = gd.denoise(image.astype(dtype), method, sigma=15, noise="impulse", engine="compiled")
                np.testing.assert_allclose(result / 255, expected / 255, rtol=0, atol=tolerance)


@needs_extension
def test_an_install_that_was_moved_to_a_plainer_processor_says_so(monkeypatch):
    monkeypatch.delenv("GPUDIFFUSE_ISA", raising=False)
    monkeypatch.setattr(cpu.extension(), "is_spare", lambda: True)
    engine._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="GPUDIFFUSE_BUILD=all") as caught:
        gd.denoise(IMAGE, "perona-malik")
    assert len(caught) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="fork is the default on Linux only")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_works_after_fork():
    gd.set_threads(3)
    expected = gd.denoise(IMAGE, "end-ccad")
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.starmap_async(gd.denoise, [(IMAGE, "end-ccad")] * 3).get(timeout=120)
    assert all(np.array_equal(result, expected) for result in results)


@needs_extension
def test_a_kernel_releases_the_gil():
    parts, in_kernel, seen = [np.full((1500, 1500), value) for value in (1.0, 4.0, 1.0, 1.0)], [False], []

    def note(frame, event, function):
        if getattr(function, "__name__", "") == "launch":
            in_kernel[0] = event == "c_call"

    def work():
        sys.setprofile(note)
        for _ in range(10):
            gd.solve_tridiagonal(*parts)

    interval, thread = sys.getswitchinterval(), threading.Thread(target=work)
    sys.setswitchinterval(100)  # now only a release lets this thread run
    try:
        thread.start()
        while thread.is_alive():
            seen.append(in_kernel[0])
            thread.join(0.001)
    finally:
        sys.setswitchinterval(interval)
    assert any(seen)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_run():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        gd.solve(IMAGE, gd.Model(gd.CCAD()), gd.ThetaADI(), steps=10**6)
    signal.signal(signal.SIGINT, previous)


def test_without_the_extension_it_warns_once_and_works():
    done = python(
        "import sys, warnings; sys.modules['gpudiffuse.kernels._baseline'] = None; warnings.simplefilter('always')\n"
        "import numpy as np, gpudiffuse as gd\n"
        "x = gd.noise.gaussian(np.zeros((32, 32)), 1, seed=0)\n"
        "print(max(gd.denoise(x, method).std() for method in ('auto', 'end-ccad')))"
    )
    assert done.stderr.count("slow array engine") == 1
    assert float(done.stdout) < 0.5


def test_the_thread_count_can_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("GPUDIFFUSE_THREADS", "5")
    assert gd.get_threads() == 5
    monkeypatch.setenv("GPUDIFFUSE_THREADS", "many")
    with pytest.raises(ValueError, match="GPUDIFFUSE_THREADS"):
        gd.get_threads()


def test_importing_loads_nothing_heavy():
    loaded = python("import sys, gpudiffuse; gpudiffuse.denoise; print(*sys.modules)").stdout.split()
    assert not {"cupy", "dask", "matplotlib", "PIL", "tifffile", "imagecodecs", "nibabel", "zarr", "scipy"} & set(
        loaded
    )


@pytest.mark.parametrize(
    ("error", "advice"),
    [(ImportError(), "extra cuda12 or cuda13"), (RuntimeError("driver is too old"), "driver is too old.*nvidia-smi")],
)
def test_a_missing_gpu_raises_if_asked_for_and_is_passed_over_otherwise(monkeypatch, error, advice):
    def fail(index):
        raise error

    monkeypatch.setattr(devices.cupy_device, "open_device", fail)
    monkeypatch.setattr(devices, "working_gpu", devices.working_gpu.__wrapped__)
    with pytest.raises(RuntimeError, match=advice):
        gd.denoise(IMAGE, device="cuda")
    assert np.array_equal(gd.denoise(IMAGE, "heat", device="auto"), gd.denoise(IMAGE, "heat"))


@pytest.mark.gpu
def test_work_goes_on_the_current_stream(cupy):
    stream = cupy.cuda.Stream(non_blocking=True)
    with stream:
        result = gd.denoise(cupy.asarray(IMAGE) + 0, "end-ccad").get()
    np.testing.assert_allclose(result, gd.denoise(IMAGE, "end-ccad"), atol=0.02)
