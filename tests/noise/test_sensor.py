"""The sensor, and the diffusion that it steers, on every path."""

import dask.array as da
import numpy as np
import pytest
from scipy import fft, ndimage, stats

import gpudiffuse as gd
from gpudiffuse.noise.sensor.blocks import measure_blocks
from tests.scenes import blobs, colour_picture, gain, grey_picture, noisy, rms, streamed


def counts_of(picture, seed=0):
    return gd.noise.poisson(200 * picture + 2, gain=3, seed=seed).astype(np.float32)


def grainy(picture):
    grain = ndimage.gaussian_filter(noisy(0 * picture, 40), 0.8, axes=(0, 1))
    return (200 * picture + grain).astype(np.float32)


def is_sensed(image, **keywords):
    return "sensed noise" in gd.explain(image, **keywords).detail


def test_a_blocks_features_are_those_of_scipy(rng):
    block = rng.gamma(2, size=(8, 8))
    features = measure_blocks(block[None, None], None).ravel()
    power = fft.dctn(block, norm="ortho") ** 2
    sums = np.indices((8, 8)).sum(axis=0)
    bands = [
        power[(sums >= low) & (sums <= high)].mean() for low, high in [(1, 1), (2, 2), (3, 4), (5, 6), (7, 8), (9, 14)]
    ]
    np.testing.assert_allclose(np.exp(features[:6]), bands, rtol=1e-4)
    assert features[10] == pytest.approx(stats.skew(block, axis=None), rel=1e-4)
    assert 4 * np.exp(features[11]) - 1 == pytest.approx(stats.kurtosis(block, axis=None, fisher=False), rel=1e-4)
    assert features[12] == pytest.approx(block.mean())


@pytest.mark.parametrize("make", [grey_picture, colour_picture])
def test_every_path_gives_the_same(other_place, make):
    image = counts_of(make("astronaut", 53))[:, :45]
    assert is_sensed(image, noise="poisson")
    expected = gd.denoise(image, noise="poisson", engine="array")
    np.testing.assert_allclose(other_place.denoise(image, noise="poisson"), expected, atol=0.02)


def test_a_map_of_sigma_on_every_path(other_place):
    levels = np.linspace(2, 30, 45) * np.ones((37, 1))
    image = 200 * grey_picture("camera", 45)[:37] + levels * noisy(0 * levels, 1)
    expected = gd.denoise(image, sigma=levels, engine="array")
    np.testing.assert_allclose(other_place.denoise(image, sigma=levels), expected, atol=1e-6)


def with_holes(image):
    image = image.copy()
    image[100:180, 150:260] = np.nan
    return image


def as_mosaic(picture):
    rows, columns = np.indices(picture.shape[:2]) % 2
    return np.choose(rows + columns, np.moveaxis(picture * [0.4, 1, 0.5], 2, 0))


TILED = {
    "counts": lambda: counts_of(grey_picture("camera", 450)),
    "grain in colour": lambda: grainy(colour_picture("astronaut", 390)),
    "holes": lambda: with_holes(counts_of(grey_picture("camera", 450))),
    "mosaic": lambda: counts_of(as_mosaic(colour_picture("astronaut", 500))),
    "a dim volume": lambda: gd.noise.poisson(blobs((5, 250, 260), seed=0) + 0.1, seed=0).astype(np.float32),
    "repeated": lambda: np.kron(counts_of(grey_picture("camera", 180)), np.ones((3, 3), np.float32)),
}


@pytest.mark.parametrize("name", TILED)
def test_tiles_leave_no_seams(tmp_path, name):
    image = TILED[name]()
    expected = gd.denoise(image)
    limit = 0.05 * np.max(gd.estimate_noise(image).sigma)
    np.testing.assert_allclose(gd.denoise(da.from_array(image, 195)).compute(), expected, atol=limit)
    np.testing.assert_allclose(streamed(tmp_path, image, "5M"), expected, atol=limit)


def test_a_map_of_sigma_in_tiles_and_batches(tmp_path):
    levels = np.linspace(2, 30, 300) * np.ones((300, 1))
    image = 200 * grey_picture("camera", 300) + levels * noisy(0 * levels, 1)
    expected = gd.denoise(image, sigma=levels)
    np.testing.assert_allclose(gd.denoise(da.from_array(image, 100), sigma=levels).compute(), expected, atol=0.5)
    np.testing.assert_allclose(streamed(tmp_path, image, "2M", sigma=levels), expected, atol=0.5)
    both = gd.denoise(np.stack([image, image.T]), sigma=np.stack([levels, levels.T]), batch_axis=0)
    np.testing.assert_allclose(both[0], expected, atol=1e-6)
    np.testing.assert_allclose(both[1], gd.denoise(image.T, sigma=levels.T), atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "tv", "sigma": np.ones((20, 30))}, "a map needs method='auto'"),
        ({"noise": "poisson", "sigma": np.ones((20, 30))}, "already says how the noise varies"),
        ({"sigma": np.ones((30, 20))}, r"a map of shape \(20, 30\)"),
        ({"sigma": -np.ones((20, 30))}, "sigma"),
    ],
)
def test_a_map_that_cannot_be_used_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        gd.denoise(np.zeros((20, 30)), **keywords)


def test_what_is_in_a_hole_does_not_matter(rng):
    clean = 200 * grey_picture("camera", 200) + 2
    image = counts_of(grey_picture("camera", 200))
    valid = rng.random(image.shape) > 0.002
    valid[50:90, 20:120] = False
    results = [gd.denoise(np.where(valid, image, fill), mask=valid) for fill in (np.float32(0), np.float32(1e6))]
    assert is_sensed(image, mask=valid)
    assert np.array_equal(results[0][valid], results[1][valid])
    assert gain(clean[valid], image[valid], results[0][valid]) > gain(clean, image, gd.denoise(image)) - 0.3


def test_each_image_of_a_batch_is_sensed_by_itself():
    picture = grey_picture("camera", 128)
    frames = np.stack([counts_of(picture), grainy(picture), noisy(200 * picture), 0 * picture]).astype(np.float32)
    for frame, result in zip(frames, gd.denoise(frames, batch_axis=0), strict=True):
        assert np.array_equal(result, gd.denoise(frame))


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e9, 0), (1, -500), (257, 1000)])
def test_the_units_do_not_matter(scale, offset):
    image = grainy(grey_picture("camera", 160)).astype(float)
    assert rms((gd.denoise(scale * image + offset) - offset) / scale - gd.denoise(image)) < 0.01


def test_more_strength_is_smoother():
    image = counts_of(grey_picture("camera", 160))
    variations = [np.abs(np.diff(gd.denoise(image, strength=strength))).mean() for strength in (0, 0.5, 1, 2, 4)]
    assert (np.diff(variations) < 0).all()


def test_it_says_when_it_is_unsure():
    assert not gd.estimate_noise(counts_of(grey_picture("camera", 256))).unsure
    textures = [noisy(255 * grey_picture(name, 128), sigma) for name in ("grass", "gravel") for sigma in (1, 2, 3)]
    unsure = [image for image in textures if gd.estimate_noise(image).unsure]
    assert unsure
    assert all("unsure" in str(gd.explain(image)) for image in unsure)
