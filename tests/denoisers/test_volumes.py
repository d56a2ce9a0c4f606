"""The network for volumes, and how far apart slices are found to lie."""

import re

import dask.array as da
import nibabel
import numpy as np
import pytest
from scipy import ndimage

import gpudiffuse as gd
from gpudiffuse.denoisers.learned import family, volume
from gpudiffuse.denoisers.learned.planes import Planes
from tests.scenes import blobs, gain, grey_picture, noisy, streamed

SIGMA = 20


def found_spacing(image, **keywords):
    return float(re.search(r"slice spacing of ([\d.]+)", gd.explain(image, **keywords).detail)[1])


def tissue(shape):
    return 150 * blobs(shape, seed=0, width=3) + 60 * blobs(shape, seed=1, width=1.5)


# BM4D's figures are those of the bm4d package, told sigma.
@pytest.mark.parametrize(("name", "bm4d"), [("ch2", 34.14), ("inia19-t1-brain", 31.08)])
def test_it_beats_bm4d(data, name, bm4d):
    brain = np.asarray(nibabel.load(data / "clean_volumes" / f"{name}.nii.gz").dataobj, np.float32)
    peak = np.percentile(brain, 99.9)
    truth = brain[tuple(slice(length // 2 - 28, length // 2 + 28) for length in brain.shape)]
    assert gd.metrics.psnr(truth, gd.denoise(noisy(truth, peak / 10)), peak) > bm4d + 0.2


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("step", "lowest", "highest"), [(1, 1, 1), (2, 1.5, 3), (4, 3, 6)])
def test_thick_slices_are_found_along_any_axis(axis, step, lowest, highest):
    truth = np.moveaxis(tissue((24 * step, 48, 48))[::step], 0, axis)
    image = noisy(truth, SIGMA).astype(np.float32)
    assert lowest <= found_spacing(image) <= highest
    spacing = np.roll([step, 1, 1], axis)
    for method in ("auto", "perona-malik", "end-ccad"):
        result = gd.denoise(image, method)
        assert gain(truth, gd.denoise(image, method, spacing=spacing), result) > -0.3
        assert gain(truth, gd.denoise(image, method, batch_axis=axis), result) > 0


@pytest.mark.parametrize("sigma", [2, 3])
def test_dense_structure_is_not_taken_for_correlated_noise(sigma):
    truth = tissue((40, 64, 64))
    image = noisy(truth, sigma).astype(np.float32)
    assert gain(truth, gd.denoise(image, batch_axis=0), gd.denoise(image)) > 0
    assert str(gd.explain(da.from_array(image, 32))) == str(gd.explain(image))


def test_a_stated_spacing_is_used():
    image = noisy(tissue((12, 24, 24)), SIGMA)
    assert found_spacing(image, spacing=(1.5, 0.3, 0.3)) == 5
    assert not np.allclose(gd.denoise(image, spacing=(5, 1, 1)), gd.denoise(image, spacing=1), atol=1)


def test_fibres_along_one_axis_are_not_thick_slices():
    truth = np.repeat(tissue((48, 48))[None], 30, axis=0)
    assert found_spacing(noisy(truth, SIGMA)) == 1


def test_unrelated_slices_lose_next_to_nothing():
    names = ["camera", "coins", "astronaut", "brick", "moon", "coffee", "text", "chelsea"]
    truth = 255 * np.stack([grey_picture(name, 128) for name in names])
    image = noisy(truth, SIGMA).astype(np.float32)
    assert gain(truth, gd.denoise(image, batch_axis=0), gd.denoise(image)) > -0.05


@pytest.mark.parametrize("width", [0.6, 0.8, 1.5])
def test_slices_that_share_their_noise(rng, width):
    truth = tissue((30, 48, 48))
    noise = ndimage.gaussian_filter1d(rng.normal(size=truth.shape), width, axis=0)
    image = (truth + SIGMA * noise / noise.std()).astype(np.float32)
    assert gain(truth, gd.denoise(image, batch_axis=0, sigma=SIGMA), gd.denoise(image, sigma=SIGMA)) > -0.01


def test_flux_between_slices_keeps_the_mean(rng):
    image = np.pad(rng.normal(size=(5, 40, 40)) + np.arange(5)[:, None, None], ((0, 0), (40, 40), (40, 40)))
    result = volume.diffuse_volumes(Planes(image[None], None, family.DEFAULT, None), 1.0)[0]
    assert abs(result.sum() / image.sum() - 1) < 1e-4


def test_slabs_change_nothing(monkeypatch, rng):
    volumes = rng.normal(size=(2, 7, 9, 11))
    planes = Planes(volumes, rng.uniform(0.5, 2, volumes.shape), family.DEFAULT, None)
    expected = volume.diffuse_volumes(planes, 2.0)
    for slices in (1, 3):
        monkeypatch.setattr(volume, "_SLAB_VOXELS", slices * 2 * 9 * 11)
        np.testing.assert_allclose(volume.diffuse_volumes(planes, 2.0), expected, atol=1e-12)


@pytest.mark.parametrize(("step", "spacing"), [(1, 1), (3, None)])
def test_no_seam_in_depth(tmp_path, step, spacing):
    image = noisy(tissue((100 * step, 24, 28))[::step], SIGMA).astype(np.float32)
    expected = gd.denoise(image, spacing=spacing)
    lazy = gd.denoise(da.from_array(image, (10, -1, -1)), spacing=spacing)
    np.testing.assert_allclose(lazy.compute(), expected, atol=0.05 * SIGMA)
    np.testing.assert_allclose(streamed(tmp_path, image, "1M", spacing=spacing), expected, atol=0.05 * SIGMA)
