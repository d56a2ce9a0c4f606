import os
import signal
import sys
import threading

import dask.array as da
import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cpu, progress
from gpudiffuse.backend.launcher import Grid
from gpudiffuse.backend.layout import Layout
from gpudiffuse.pipeline.request import Request
from gpudiffuse.scale.streaming import denoise_streaming
from tests.scenes import noisy, photograph, shapes

IMAGE = noisy(photograph(100, 110)).astype(np.float32)
COUNTS = gd.noise.poisson(photograph(100, 110), seed=0)
needs_extension = pytest.mark.skipif(not cpu.extension(), reason="the C++ extension was not built")


class Stop(Exception):
    pass


@pytest.fixture(autouse=True)
def _every_pulse_is_reported(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_REPORTS", 0)


def assert_rises_evenly(fractions, most_gap=0.4):
    assert (fractions[0], fractions[-1], fractions.count(1)) == (0, 1, 1)
    assert 0 <= np.diff(fractions).min() <= np.diff(fractions).max() < most_gap


@pytest.mark.parametrize("method", ["learned", "learned-best", "end-ccad", "rof", "tgv", "coherence-enhancing"])
@pytest.mark.parametrize(
    ("image", "keywords"),
    [
        (IMAGE, {}),
        (COUNTS, {}),
        (noisy(shapes((20, 24, 5))), {"channel_axis": 2}),
        (noisy(shapes((9, 20, 24))), {"spacing": (4, 1, 1)}),
        (np.stack([IMAGE[:30], 3 * IMAGE[30:60]]), {"batch_axis": 0}),
        (noisy(shapes((5, 20, 24))), {"time_axis": 0}),
    ],
    ids=["white", "counts", "bands", "volume", "batch", "series"],
)
def test_the_fraction_rises_to_one_and_the_result_is_the_same(method, image, keywords):
    if method == "rof":  # it can say how far it is only at every fifth step, so it needs a good many
        keywords = keywords | {"gap": 1e-6}
    fractions = []
    result = gd.denoise(image, method, progress=fractions.append, **keywords)
    assert np.array_equal(result, gd.denoise(image, method, **keywords))
    assert_rises_evenly(fractions)


@pytest.mark.parametrize("method", ["learned", "end-ccad"])
def test_every_path_reports_and_can_be_stopped(place, method):
    fractions = []
    place.denoise(IMAGE[:20, :30], method, progress=fractions.append)
    assert_rises_evenly(fractions)

    def stop_halfway(fraction):
        fractions.append(fraction)
        if fraction > 0.3:
            raise Stop

    fractions.clear()
    with pytest.raises(Stop):
        place.denoise(IMAGE[:20, :30], method, progress=stop_halfway)
    assert fractions[-2] <= 0.3 < fractions[-1] < 1
    assert not progress.is_watched()


def test_an_image_that_needs_no_work_still_ends_at_one():
    fractions = []
    gd.denoise(np.zeros((8, 8)), progress=fractions.append)
    assert fractions[-1] == 1


def test_a_callback_may_denoise_too():
    inner = []
    result = gd.denoise(IMAGE, "heat", progress=lambda fraction: inner.append(gd.denoise(IMAGE, "heat")))
    assert all(np.array_equal(each, result) for each in inner)


def test_what_cannot_report_says_so():
    with pytest.raises(ValueError, match="Dask's ProgressBar"):
        gd.denoise(da.from_array(IMAGE), progress=print)
    with pytest.raises(TypeError, match="progress must be a function"):
        gd.denoise(IMAGE, progress=True)


def test_a_file_of_one_tile_reports_shares_that_add_up():
    shares = []
    request = Request.checked(Layout.of(IMAGE.shape, None, None), IMAGE.dtype)
    denoise_streaming(
        request, lambda window: (IMAGE[window], None), lambda *_: None, memory=1e9, progress=shares.append
    )
    assert sum(shares) == pytest.approx(1)
    assert 0 <= min(shares) <= max(shares) < 0.4


def launch_a_slow_filter(out):
    """One kernel that writes 1 where it has been."""
    taps = np.zeros(2001, np.float32)
    taps[0] = 1
    arguments = {"source": np.ones_like(out), "out": out, "taps": taps, "radius": 2000, "axis": 1}
    cpu.CpuLauncher().launch("FilterAxis", Grid(out.shape, out.dtype), **arguments)


@needs_extension
def test_an_exception_stops_a_kernel_midway():
    out = np.zeros((1, 1, 4096, 4096), np.float32)
    shares = []

    def stop(fraction):
        shares.append(fraction)
        if fraction:
            raise Stop

    with pytest.raises(Stop), progress.reported_to(stop), progress.part(0, 1, is_one_kernel=True):
        launch_a_slow_filter(out)
    assert 0 < shares[-1] <= out.mean() + 0.02 < 0.5
    assert gd.denoise(IMAGE).std() < IMAGE.std()  # the threads are free again


@needs_extension
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_kernel_midway():
    out = np.zeros((1, 1, 4096, 4096), np.float32)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        launch_a_slow_filter(out)
    signal.signal(signal.SIGINT, previous)
    assert out.mean() < 0.5
