"""With `time_axis`, frames gain from their neighbours, and lose nothing that is their own."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gpudiffuse as gd
from tests.scenes import blobs, colour_picture, gain, grey_picture, load, noisy, photograph, rms, shapes

SIGMA = 25
SCENE = photograph(96, 112)


def still(scene=SCENE, frames=16):
    return np.repeat(scene[None], frames, axis=0)


def gains(truth, series, *arguments, **keywords):
    """For each frame, the decibels by which time beats frame by frame."""
    series = series.astype(np.float32)
    alone = gd.denoise(series, *arguments, batch_axis=0, **keywords)
    together = gd.denoise(series, *arguments, time_axis=0, **keywords)
    return np.array(list(map(gain, truth, alone, together)))


def test_every_engine_agrees(other_place):
    truth = np.stack([np.roll(photograph(21, 30), time, axis=1) for time in range(7)])
    series = noisy(truth, SIGMA)
    series[2, 5:9, 5:9] = np.nan
    expected = gd.denoise(series, time_axis=0, sigma=SIGMA, engine="array")
    np.testing.assert_allclose(other_place.denoise(series, time_axis=0, sigma=SIGMA), expected, atol=1e-4)


@pytest.mark.parametrize("number", [1, 2, 5])
def test_a_still_scene(data, number):
    truth = still(load(sorted((data / "set12").iterdir())[number - 1]).astype(float))
    assert gains(truth, noisy(truth, SIGMA)).mean() > 4.5


@pytest.mark.parametrize("step", [(0.3, 0.5), (0, 1), (-0.7, 0.7)])
def test_a_drift(step):
    scene = photograph(170, 170)
    truth = np.stack([ndimage.shift(scene, np.multiply(step, time))[20:-20, 20:-20] for time in range(16)])
    assert gains(truth, noisy(truth, SIGMA)).mean() > 3.5


@pytest.mark.parametrize(("sigma", "columns", "least"), [(25, slice(None), 1.5), (5, slice(100, 300), 0.2)])
@pytest.mark.slow
def test_a_moving_camera(data, sigma, columns, least):
    truth = tifffile.imread(data / "series" / "tennis_clean.tif")[:, :, columns].astype(float)
    found = gains(truth, noisy(truth, sigma))
    assert found.mean() > least
    assert found.min() > 0


@pytest.mark.parametrize("method", ["auto", "tv"])
def test_unrelated_frames_lose_nothing(method):
    names = ["camera", "coins", "astronaut", "brick", "moon", "coffee", "grass", "text"]
    truth = 255 * np.stack([grey_picture(name, 128) for name in names])
    assert gains(truth, noisy(truth, SIGMA), method).min() > -0.05


def test_a_moving_spot_leaves_no_trail():
    y, x = np.indices(SCENE.shape)
    spots = np.stack([4.0 * SIGMA * (np.hypot(y - 40, x - 10 - 9 * time) < 4) for time in range(11)])
    series = noisy(still(frames=11), SIGMA)
    shown = gd.denoise(series + spots, time_axis=0) - gd.denoise(series, time_axis=0)
    elsewhere = (spots.max(axis=0) > 0) & (spots == 0)
    assert abs(shown[elsewhere].mean()) < 0.03 * SIGMA
    assert shown[spots > 0].mean() > 3.6 * SIGMA


@pytest.mark.parametrize("method", ["auto", "end-ccad"])
@pytest.mark.parametrize("is_round", [False, True])
def test_a_flash_keeps_its_height_and_stays_in_its_frame(method, is_round):
    y, x = np.indices(SCENE.shape)
    places = [(0, 15, 20), (3, 16, 61), (7, 48, 90), (8, 75, 31), (15, 80, 77)]
    flashes = np.zeros_like(still())
    for time, row, column in places:
        square = np.maximum(abs(y - row), abs(x - column)) <= 1
        flashes[time] += 5 * SIGMA * (0.5 ** (np.hypot(y - row, x - column) / 1.5) ** 2 if is_round else square)
    series = noisy(still(), SIGMA)
    alone = gd.denoise(series + flashes, method, batch_axis=0)
    together = gd.denoise(series + flashes, method, time_axis=0)
    without = gd.denoise(series, method, time_axis=0)
    for time, row, column in places:
        assert together[time, row, column] > alone[time, row, column] - 0.01 * SIGMA
        leaks = (together - without)[:, row - 1 : row + 2, column - 1 : column + 2].mean(axis=(1, 2))
        assert np.abs(np.delete(leaks, time)).max() < 0.25 * SIGMA


@pytest.mark.parametrize("curve", [np.exp(-np.arange(20) / 15), 1 + 0.2 * np.sin(np.arange(20) * 2.0)])
def test_bleaching_and_flicker_are_kept(rng, curve):
    cells = blobs((128, 128), seed=1)
    truth = 20 + 100 * cells * curve[:, None, None]
    series = rng.poisson(truth).astype(np.float32)
    result = gd.denoise(series, time_axis=0)
    inside = cells > 0.9
    np.testing.assert_allclose(result[:, inside].mean(axis=1), truth[:, inside].mean(axis=1), rtol=0.015)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), series.mean(axis=(1, 2)), rtol=0.005)
    assert gains(truth, series).mean() > 2


@pytest.mark.parametrize(
    ("spoil", "noise", "least"),
    [
        (lambda truth, rng: 20 * rng.poisson(truth / 20), "auto", 2.5),
        (lambda truth, rng: truth * rng.gamma(4, 0.25, truth.shape), "auto", 1.5),
        (lambda truth, rng: truth + ndimage.gaussian_filter(rng.normal(0, 40, truth.shape), (0, 0.8, 0.8)), "auto", 3),
        (lambda truth, rng: rng.normal(truth, rng.uniform(5, 40, (len(truth), 1, 1))), "auto", 4),
        (lambda truth, rng: np.hypot(rng.normal(truth, 20), rng.normal(0, 20, truth.shape)), "rician", 3),
        (lambda truth, rng: np.where(rng.random(truth.shape) < 0.03, 255, rng.normal(truth, 15)), "impulse", 1.5),
        (lambda truth, rng: rng.normal(truth, 14) + rng.normal(0, 14, truth.shape[1:]), "auto", 0.8),
        (lambda truth, rng: rng.normal(truth[::2], 20).repeat(2, axis=0), "auto", 3),
    ],
    ids=["photons", "speckle", "correlated", "changing level", "rician", "impulses", "fixed pattern", "doubled frames"],
)
def test_other_noise(rng, spoil, noise, least):
    found = gains(still(), spoil(still(), rng), noise=noise)
    assert found.mean() > least
    assert found.min() > -1e-6


def test_copies_of_one_frame_are_denoised_as_it_is():
    series = still(noisy(SCENE, SIGMA), frames=6)
    np.testing.assert_allclose(gd.denoise(series, time_axis=0)[3], gd.denoise(series[3]), atol=0.01)


@pytest.mark.parametrize(
    ("scene", "keywords", "least"),
    [
        (255 * colour_picture("astronaut", 64), {}, 3.5),
        (200 * blobs((12, 40, 40), seed=0, width=2), {}, 2),
        (np.moveaxis(255 * colour_picture("coffee", 48), -1, 0)[:2], {"channel_axis": 1}, 3),
        (SCENE[40].repeat(4), {}, 1),
    ],
    ids=["colour", "volume", "two channels", "signal"],
)
def test_other_frames(scene, keywords, least):
    truth = still(scene, frames=12)
    assert gains(truth, noisy(truth, SIGMA), **keywords).mean() > least


@pytest.mark.parametrize("method", [name for name in gd.methods() if not name.startswith("learned")])
def test_every_method_gains_when_asked(method):
    truth = still(SCENE[:48, :48], frames=8)
    assert gains(truth, noisy(truth, SIGMA), method).min() > 1


@pytest.mark.parametrize(("time_axis", "batch_axis"), [(0, 1), (1, 0), (3, 1)])
def test_each_series_of_a_batch_is_by_itself(time_axis, batch_axis):
    both = noisy(shapes((2, 6, 20, 24)), SIGMA)
    expected = np.stack([gd.denoise(series, time_axis=0) for series in both])
    given = np.moveaxis(both, (0, 1), (batch_axis, time_axis))
    result = gd.denoise(given, time_axis=time_axis, batch_axis=batch_axis)
    np.testing.assert_allclose(np.moveaxis(result, (batch_axis, time_axis), (0, 1)), expected, atol=1e-3)


def test_holes_and_blank_frames_come_back_and_affect_nothing():
    series = noisy(still(frames=10), SIGMA)
    series[4] = 7
    mask = np.ones(series.shape, bool)
    mask[2, 20:50, 30:60] = mask[6] = False
    results = [gd.denoise(np.where(mask, series, fill), time_axis=0, mask=mask) for fill in (0, 1e6)]
    np.testing.assert_array_equal(results[0][mask], results[1][mask])
    assert (results[1][~mask] == 1e6).all()
    assert (results[1][4] == 7).all()
    behind_the_hole = np.s_[3, 20:50, 30:60]
    assert rms((results[0] - SCENE)[behind_the_hole]) < 0.8 * rms((gd.denoise(series[3]) - SCENE)[behind_the_hole[1:]])


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"), [(1e-25, 0, "f4"), (1e25, 0, "f4"), (1, 1e9, "f8"), (90, 9000, ">u2")]
)
def test_any_scale_and_type(scale, offset, dtype):
    series = noisy(still(SCENE[:40, :40], frames=6), SIGMA)
    given = (series * scale + offset).astype(dtype)
    before = given.copy()
    result = gd.denoise(given, time_axis=0, sigma=SIGMA * scale)
    assert result.dtype == given.dtype
    np.testing.assert_array_equal(given, before)
    expected = gd.denoise(series, time_axis=0, sigma=SIGMA)
    np.testing.assert_allclose((result.astype(float) - offset) / scale, expected, atol=0.2)


@pytest.mark.parametrize("shape", [(1, 9, 9), (2, 1, 1), (3, 2, 5), (30, 3, 1), (4, 1, 7, 3)])
def test_tiny_series_stay_in_range(rng, shape):
    series = rng.normal(size=shape)
    result = gd.denoise(series, time_axis=0, sigma=1)
    assert series.min() <= result.min() <= result.max() <= series.max()


def test_strength_goes_from_nothing_to_smooth():
    series = noisy(still(frames=6), SIGMA)
    removed = [rms(gd.denoise(series, time_axis=0, strength=strength) - series) for strength in (0, 0.1, 0.5, 1, 2)]
    assert removed[0] == 0
    assert removed[1] < 0.2 * SIGMA
    assert removed == sorted(removed)


def test_a_map_of_sigma():
    sigmas = np.linspace(5, 40, SCENE.shape[1]) * np.ones(SCENE.shape)
    series = still() + sigmas * noisy(0 * still(), 1)
    assert gains(still(), series, sigma=sigmas).min() > 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time_axis": 0, "batch_axis": 0}, "time_axis and batch_axis both name axis 0"),
        ({"time_axis": -1, "channel_axis": 2}, "channel_axis and time_axis both name axis 2"),
        ({"time_axis": 3}, "time_axis must be from -3 to 2"),
    ],
)
def test_a_wrong_axis_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gd.denoise(np.zeros((5, 6, 7)), **keywords)


def test_explain_says_that_neighbours_help():
    assert "frames before and after" in str(gd.explain(noisy(still(frames=3)), time_axis=0))
