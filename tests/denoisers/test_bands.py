"""Many bands of one scene, which are denoised in the subspace of its spectra."""

import dask.array as da
import numpy as np
import pytest

import gpudiffuse as gd
from tests.scenes import blobs, gain, noisy, rms

BANDS = 60


def cube(shape=(90, 101), seed=0):
    """Three materials, each with a smooth spectrum."""
    spectra = 1 + np.sin(np.outer(np.linspace(0, 1, BANDS), [2, 5, 9]) + seed)
    return np.tensordot(spectra, [blobs(shape, seed + material) for material in range(3)], 1).astype(np.float32)


def denoised(image, **keywords):
    return gd.denoise(image, channel_axis=0, **keywords)


@pytest.mark.parametrize("shape", [(90, 101), (8, 40, 41)], ids=str)
def test_it_beats_projecting_on_the_true_spectra(shape):
    clean = cube(shape)
    image = noisy(clean, 0.5)
    assert f"of {BANDS}" in gd.explain(image, channel_axis=0).detail
    result = denoised(image)
    assert gain(clean, image, result) > 10 * np.log10(BANDS / 3) + 3
    axes = tuple(range(1, image.ndim))
    np.testing.assert_allclose(result.mean(axis=axes), image.mean(axis=axes), atol=0.01)


def test_bands_with_unequal_noise(rng):
    clean = cube()
    levels = np.exp(rng.uniform(-2, 0, (BANDS, 1, 1)))
    image = clean + levels * rng.standard_normal(clean.shape)
    assert rms((denoised(image) - clean) / levels) < 0.8 * np.sqrt(3 / BANDS)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize(("height", "kept"), [(1.5, 0.75), (3, 0.95)])
def test_a_rare_spectrum_survives(width, height, kept):
    common = cube()
    rare = height * np.cos(np.arange(BANDS))
    window = np.s_[:, 41 : 41 + width, 50 : 50 + width]
    image = noisy(common, 0.5)
    image[window] += rare[:, None, None]
    assert (denoised(image) - common)[window].mean(axis=(1, 2)) @ rare / (rare @ rare) > kept


def test_less_strength_leaves_more_noise():
    clean = cube()
    image = noisy(clean, 0.5)
    errors = [rms(denoised(image, strength=strength) - clean) for strength in (0.2, 0.5, 0.8, 1)]
    assert errors == sorted(errors, reverse=True)


def test_holes_come_back_and_do_no_harm():
    clean = cube()
    image = noisy(clean, 0.5)
    whole = denoised(image)
    image[:, 30:50, 30:60] = np.nan
    image[7, 70:73] = np.nan
    result = denoised(image)
    valid = np.isfinite(image)
    assert np.array_equal(np.isfinite(result), valid)
    assert rms((result - clean)[valid]) < 1.2 * rms((whole - clean)[valid])


def test_tiles_and_batches_give_the_same():
    images = np.stack([noisy(cube((200, 60), seed), 0.5, seed) for seed in (0, 1)])
    images[1] = noisy(np.stack([blobs((200, 60), seed) for seed in range(BANDS)]), 0.5)  # it has no subspace
    alone = np.stack([denoised(image, sigma=0.5) for image in images])
    for array in (images, da.from_array(images, (1, -1, 70, -1))):
        together = gd.denoise(array, sigma=0.5, batch_axis=0, channel_axis=1)
        np.testing.assert_allclose(np.asarray(together), alone, atol=0.02)


@pytest.mark.parametrize("shape", [(41, 43), (3, 25, 26)], ids=str)
def test_every_engine_agrees(other_place, shape):
    image = noisy(cube(shape), 0.5).astype(np.float32)
    image[:, ..., 20, 20] += np.cos(np.arange(BANDS)).reshape(-1, *[1] * (len(shape) - 2))
    np.testing.assert_allclose(other_place.denoise(image, channel_axis=0), denoised(image, engine="array"), atol=5e-3)


def test_a_real_cube(data):
    clean = gd.io.read(data / "series/jasper_ridge_bands.tif").data.astype(np.float32)
    clean /= np.ptp(clean)
    assert gd.metrics.psnr(clean, denoised(noisy(clean, 0.1)), 1) > 38.5
