"""Tiles, by Dask or by streaming, give what the whole image gives."""

import os
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import skimage.data
from distributed import Client, LocalCluster

import gpudiffuse as gd
from gpudiffuse.cli import main
from gpudiffuse.pipeline import statistics_pass
from tests.scenes import noisy, photograph, shapes, streamed

SIGMA = 20
IMAGE = noisy(photograph(97, 131), SIGMA).astype(np.float32)
every_method = pytest.mark.parametrize("method", gd.methods())


def assert_close(result, expected, share=0.05):
    np.testing.assert_allclose(result, expected, rtol=0, atol=share * SIGMA)


@every_method
def test_small_tiles(method, tmp_path):
    expected = gd.denoise(IMAGE, method)
    assert_close(gd.denoise(da.from_array(IMAGE, 32), method).compute(), expected)
    assert_close(streamed(tmp_path, IMAGE, "200K", method), expected)


@every_method
@pytest.mark.slow
def test_a_large_image(method):
    repeats = 2 if method in ("learned-best", "tgv", "coherence-enhancing", "rof") else 4  # these take longest
    image = noisy(np.tile(skimage.data.camera(), (repeats, repeats)), SIGMA)
    assert_close(gd.denoise(da.from_array(image, 256), method).compute(), gd.denoise(image, method))


@pytest.mark.parametrize("method", ["auto", "end-ccad"])
@pytest.mark.parametrize(
    ("shape", "chunks", "keywords"),
    [
        ((97, 131), 5, {}),
        ((40, 30, 50), (1, 30, 50), {"spacing": (2, 1, 1)}),
        ((110, 100, 3), (50, 50, 1), {}),
        ((3, 100, 20), (2, 50, 20), {"batch_axis": 0, "sigma": [10, 20, 30]}),
        ((7, 20, 20), (3, 20, 20), {"batch_axis": 0, "sigma": np.arange(7) * 5}),
        ((3000,), 500, {}),
        ((97, 131), 45, {"noise": "impulse"}),
        ((97, 131), 45, {"noise": "poisson"}),
    ],
)
def test_other_layouts(tmp_path, method, shape, chunks, keywords):
    image = noisy(shapes(shape), SIGMA)
    image[..., :2] = image[..., :2] * (np.nan if len(shape) == 2 else 1)
    lazy, expected = da.from_array(image, chunks), gd.denoise(image, method, **keywords)
    result = gd.denoise(lazy, method, **keywords)
    assert result.chunks == lazy.chunks
    assert_close(result.compute(), expected)
    keywords = {"axes": "QYX", "sigma": keywords["sigma"]} if "batch_axis" in keywords else keywords
    assert_close(streamed(tmp_path, image, "150K", method, **keywords), expected)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ccad", {"tol": 0.3, "max_steps": 8}),
        ("tv", {"fidelity": "sigma"}),
        ("stochastic", {"drift": 1e-4}),
        ("heat", {"diffusivity": photograph(97, 131) / 99}),
    ],
)
def test_options_that_depend_on_the_whole_image(tmp_path, method, options):
    expected = gd.denoise(IMAGE, method, **options)
    assert_close(gd.denoise(da.from_array(IMAGE, 32), method, **options).compute(), expected)
    assert_close(streamed(tmp_path, IMAGE, "200K", method, **options), expected)


def test_masks(rng):
    valid = rng.random(IMAGE.shape) > 0.05
    valid[:45] = False
    expected = gd.denoise(IMAGE, "end-ccad", mask=valid)
    assert_close(gd.denoise(da.from_array(IMAGE, 40), "end-ccad", mask=valid).compute(), expected)
    masked = gd.denoise(da.from_array(np.ma.MaskedArray(IMAGE, ~valid), 40), "end-ccad").compute()
    assert np.array_equal(masked.mask, ~valid)
    assert_close(masked.data, expected)


@pytest.mark.parametrize("method", ["end-ccad", "etvm", "nsad"])
def test_statistics_from_a_sample(monkeypatch, tmp_path, method):
    image = noisy(np.kron(skimage.data.camera(), np.ones((3, 3), np.float32)), SIGMA)
    exact = gd.denoise(image, method)
    monkeypatch.setattr(statistics_pass, "_MOST_PIXELS", 10**6)
    sampled = gd.denoise(image, method)
    assert not np.array_equal(sampled, exact)
    assert_close(sampled, exact, 0.25)
    assert_close(gd.denoise(da.from_array(image, 500), method).compute(), sampled)
    assert_close(streamed(tmp_path, image, "20M", method), sampled)


@pytest.mark.parametrize("sigma", [None, 10], ids=["chunks joined", "chunks as they are"])
def test_nothing_is_computed_early_and_chunks_are_not_all_held(sigma):
    lock, alive, most = threading.RLock(), [0], [0]

    class Counted(np.ndarray):
        def __del__(self):
            with lock:
                alive[0] -= getattr(self, "loaded", 0)

    def load(block_id=None):
        block = noisy(np.zeros((64, 64)), seed=block_id).view(Counted)
        with lock:
            block.loaded, alive[0] = 1, alive[0] + 1
            most[0] = max(most[0], alive[0])
        return block

    lazy = gd.denoise(da.map_blocks(load, chunks=((64,) * 60, (64,) * 2), meta=np.empty((0, 0))), "heat", sigma=sigma)
    assert most == [0]
    assert lazy.std().compute(scheduler="synchronous") < 8
    assert 0 < most[0] < 40


def test_estimates_of_a_lazy_array():
    assert gd.estimate_sigma(da.from_array(IMAGE, 30)) == pytest.approx(gd.estimate_sigma(IMAGE))


@pytest.mark.gpu
def test_cupy_chunks(cupy):
    result = gd.denoise(da.from_array(cupy.asarray(IMAGE), 50, asarray=False), "end-ccad").compute()
    assert_close(result.get(), gd.denoise(IMAGE, "end-ccad"))


@pytest.mark.filterwarnings("ignore")  # of sockets that the killed worker leaves behind
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(tmp_path):
    image, flag = noisy(photograph(300, 300), SIGMA), tmp_path / "killed"

    def die_once(block, block_id=None):
        if block_id == (1, 1) and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), 9)
        return block

    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
    ):
        result = gd.denoise(da.from_array(image, 75), "end-ccad").map_blocks(die_once, meta=image[:0, :0]).compute()
        np.save(tmp_path / "in.npy", image)
        options = ["--method", "end-ccad", "--memory", "4M", "--scheduler", cluster.scheduler_address]
        assert main(["denoise", str(tmp_path / "in.npy"), "-o", str(tmp_path / "out.npy"), *options]) == 0
    assert flag.exists()
    assert_close(result, gd.denoise(image, "end-ccad"))
    assert_close(np.load(tmp_path / "out.npy"), gd.denoise(image, "end-ccad"))
