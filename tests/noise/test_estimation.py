import pickle

import numpy as np
import pytest
from scipy import ndimage

import gpudiffuse as gd
from tests.scenes import noisy, photograph, rms

SCENE = photograph(256, 300) + 10


@pytest.mark.parametrize("sigma", [8, 25, 60])
def test_white_noise_on_a_photograph(place, sigma):
    estimate = gd.estimate_noise(place.put(noisy(SCENE, sigma)))
    assert (estimate.kind, estimate.correlation) == ("gaussian", 0)
    assert estimate.sigma == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize(
    ("shape", "holes"),
    [((32, 32), 0), ((5, 7, 11), 0), ((3000,), 0), ((3, 500), 0), ((200, 200), 0.3), ((90, 90, 5), 0)],
)
def test_awkward_shapes(rng, shape, holes):
    image = np.where(rng.random(shape) < holes, np.nan, noisy(np.zeros(shape), 3))
    assert gd.estimate_sigma(image) == pytest.approx(3, rel=0.15)


def test_a_flat_background_does_not_count():
    image = np.zeros((600, 600))
    disc = np.hypot(*np.indices(image.shape) - 300) < 90
    image[disc] = noisy(np.full(disc.sum(), 100.0), 10)
    assert gd.estimate_sigma(image) == pytest.approx(10, rel=0.06)


def test_a_drawing_has_no_noise():
    assert gd.estimate_sigma((np.hypot(*np.indices((200, 200)) - 100) // 7 % 2) * 255) == 0


def test_poisson_gain_and_offset():
    estimate = gd.estimate_noise(gd.noise.poisson(SCENE, gain=3, sigma=10, seed=0))
    assert estimate.kind == "poisson"
    assert (estimate.gain, estimate.offset) == (pytest.approx(3, rel=0.1), pytest.approx(100, rel=0.25))
    assert estimate.sigma_at(100) == pytest.approx(20, rel=0.05)


def test_correlation_between_neighbours_and_channels(rng):
    white = rng.standard_normal((*SCENE.shape, 3)) + rng.standard_normal((*SCENE.shape, 1))
    noise = ndimage.gaussian_filter(white, (0.8, 0.8, 0))
    noise *= 12 / noise.std()
    estimate = gd.estimate_noise(SCENE[..., None] + noise)
    np.testing.assert_allclose(estimate.sigma, 12, rtol=0.25)
    assert estimate.correlation == pytest.approx(np.mean(noise[1:] * noise[:-1]) / 144, abs=0.1)
    assert estimate.channel_correlation == pytest.approx(0.5, abs=0.15)
    assert rms(gd.denoise(SCENE[..., None] + noise) - SCENE[..., None]) < 7.5


def test_clipping_is_seen_through():
    scene = SCENE - 10
    image = noisy(scene, 40).clip(0, 255)
    estimate = gd.estimate_noise(image)
    assert estimate.clipped
    assert estimate.sigma == pytest.approx(40, rel=0.06)
    dark = ndimage.maximum_filter(scene, 9) < 20
    assert abs(np.mean((gd.denoise(image) - scene)[dark])) < np.mean((image - scene)[dark]) / 3


@pytest.mark.parametrize("method", ["auto", "end-ccad"])
@pytest.mark.parametrize(("kind", "level"), [("poisson", 200), ("poisson", 5), ("speckle", 1), ("speckle", 10)])
def test_signal_dependent_noise_keeps_each_brightness(method, kind, level):
    scene = np.repeat([60.0, 150, 400, 1000], 80) * np.ones((256, 1))
    image = getattr(gd.noise, kind)(scene, level, seed=0)
    for noise in (kind, "auto"):
        result = gd.denoise(image, method, noise=noise)
        np.testing.assert_allclose((result / scene).reshape(256, 4, 80)[..., 10:-10].mean(axis=(0, 2)), 1, atol=0.05)
        assert rms(result - scene) < rms(gd.denoise(image, method, noise="gaussian") - scene)


@pytest.mark.parametrize("kind", ["poisson", "speckle", "impulse", "auto"])
@pytest.mark.parametrize("shape", [(40, 50), (200,)], ids=str)
def test_every_kind_on_every_path(other_place, kind, shape):
    scene = SCENE[: shape[0], :50] if len(shape) == 2 else SCENE[100, :200]
    image = gd.noise.impulse(gd.noise.poisson(scene, 2, seed=0), 0.05 * (kind == "impulse"), seed=1)
    expected = gd.denoise(image, "ccad", noise=kind, engine="array")
    assert rms(expected - scene) < rms(image - scene)
    np.testing.assert_allclose(other_place.denoise(image, "ccad", noise=kind), expected, atol=1e-7)


@pytest.mark.parametrize(("random_valued", "gain"), [(False, 12), (True, 6)])
def test_impulses_are_removed_first(random_valued, gain):
    image = gd.noise.impulse(noisy(SCENE, 8), 0.08, random_valued=random_valued, seed=1)
    assert gd.estimate_noise(image, "impulse").sigma == pytest.approx(8, rel=0.2)
    assert 20 * np.log10(rms(image - SCENE) / rms(gd.denoise(image, noise="impulse") - SCENE)) > gain


@pytest.mark.parametrize("random_valued", [False, True])
def test_the_noise_under_impulses_is_found_within_15_percent(random_valued):
    image = gd.noise.impulse(noisy(SCENE, 8), 0.08, random_valued=random_valued, seed=1)
    assert gd.estimate_noise(image, "impulse").sigma == pytest.approx(8, rel=0.15)


def test_other_pixels_are_left_to_the_method():
    image = gd.noise.impulse(SCENE, 0.05, seed=0)
    result = gd.denoise(image, noise="impulse", sigma=0)
    assert np.mean(result[image == SCENE] == SCENE[image == SCENE]) > 0.999
    assert rms(result - SCENE) < 4


def test_an_estimate_serves_a_series():
    first, second = (gd.noise.poisson(SCENE, 3, seed=seed) for seed in (0, 1))
    estimate = pickle.loads(pickle.dumps(gd.estimate_noise(first)))
    assert "poisson noise" in str(estimate)
    assert np.array_equal(gd.denoise(first, noise=estimate), gd.denoise(first))
    assert rms(gd.denoise(second[:40, :40], noise=estimate) - SCENE[:40, :40]) < 0.7 * rms((second - SCENE)[:40, :40])
    with pytest.raises(ValueError, match="1 channels"):
        gd.denoise(np.dstack([second] * 3), noise=estimate)


@pytest.mark.xfail(strict=True, reason="the corner is full of detail, and no strength leaves under half there")
def test_a_reused_estimate_leaves_under_half_of_the_noise():
    first, second = (gd.noise.poisson(SCENE, 3, seed=seed) for seed in (0, 1))
    result = gd.denoise(second[:40, :40], noise=gd.estimate_noise(first))
    assert rms(result - SCENE[:40, :40]) < 0.5 * rms((second - SCENE)[:40, :40])


def test_generators_are_seeded_and_have_their_stated_moments():
    flat = np.full((300, 300), 50.0)
    for make, variance in [
        (lambda seed: gd.noise.gaussian(flat, 4, seed=seed), 16),
        (lambda seed: gd.noise.poisson(flat, 2, 3, seed=seed), 109),
        (lambda seed: gd.noise.speckle(flat, 4, seed=seed), 625),
    ]:
        assert np.array_equal(make(1), make(1))
        assert not np.array_equal(make(1), make(2))
        assert (make(1).mean(), make(1).var()) == pytest.approx((50, variance), rel=0.02)
    assert np.mean(gd.noise.impulse(SCENE, 0.1, seed=0) != SCENE) == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("contrast", [10, 1000])
def test_sharp_edges_are_not_taken_for_noise(contrast):
    squares = (np.indices((192, 192)) // 32).sum(axis=0) % 2
    estimate = gd.estimate_noise(noisy(contrast * squares, 1))
    assert (estimate.kind, estimate.correlation, estimate.sigma) == ("gaussian", 0, pytest.approx(1, rel=0.05))


@pytest.mark.parametrize("pitch", [16, 24, 48])
@pytest.mark.parametrize("sigma", [5, 10, 20, 40])
def test_a_chart_of_tiles_hides_no_noise(rng, pitch, sigma):
    chart = np.kron(rng.uniform(50, 200, (16, 16)), np.ones((pitch, pitch)))[:256, :256]
    assert gd.estimate_sigma(noisy(chart, sigma)) == pytest.approx(sigma, rel=0.1)


_Y, _X = np.indices((160, 160))
PATTERNS = {
    "checkerboard": (_Y // 5 + _X // 5) % 2,
    "stripes": _X // 3 % 2,
    "grating": np.sin(_X + 0.5 * _Y) / 2,
    "fine grating": np.sin(2 * _X + _Y) / 4,
    "weave": np.sin(0.7 * _X) * np.sin(0.9 * _Y) / 3,
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_all_over_the_image_is_not_noise(name):
    truth = 150.0 * PATTERNS[name]
    image = noisy(truth, 10)
    assert gd.estimate_noise(image).sigma == pytest.approx(10, rel=0.12)
    assert rms(gd.denoise(image) - truth) < 9
