"""Ordinary inputs on which a blind denoiser easily does nothing, or does harm."""

import string
import warnings

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import gpudiffuse as gd
from tests.scenes import blobs, colour_picture, gain, grey_picture, load, noisy, rms

# (picture, side, noise level), with intensities from 0 to 1.
CASES = [("camera", 256, 0.1), ("coins", 200, 0.04), ("astronaut", 320, 0.07)]
cases = pytest.mark.parametrize(("name", "side", "sigma"), CASES)
colour_cases = pytest.mark.parametrize(("name", "side"), [("astronaut", 256), ("coffee", 200), ("chelsea", 288)])


@cases
@pytest.mark.parametrize("told", [False, True])
def test_grey_saved_as_rgb_gains_as_grey_does(name, side, sigma, told):
    clean = grey_picture(name, side)
    image = noisy(clean, sigma)
    given = {"sigma": sigma} if told else {}
    result = gd.denoise(np.dstack([image] * 3), **given)
    assert np.ptp(result, axis=2).max() < 1e-6
    assert gain(clean, image, result[..., 0]) > gain(clean, image, gd.denoise(image, **given)) - 0.5


def page(rng, side, height):
    sheet = Image.new("L", (side, side), 255)
    for top in range(3, side, int(1.7 * height)):
        text = "".join(rng.choice(list(string.ascii_lowercase + " " * 5), 100))
        ImageDraw.Draw(sheet).text((4, top), text, 20, ImageFont.load_default(height))
    return np.asarray(sheet)


@pytest.mark.parametrize(("side", "height", "sigma"), [(512, 13, 12), (256, 11, 20), (300, 18, 6)])
def test_a_printed_page(rng, side, height, sigma):
    clean = page(rng, side, height)
    image = noisy(clean, sigma).round().clip(0, 255).astype(np.uint8)
    assert gain(clean, image, gd.denoise(image)) > 1
    assert rms(gd.denoise(clean) - clean.astype(float)) < 1


@pytest.mark.parametrize("photons", [0.05, 0.5, 3, 40])
@pytest.mark.parametrize(
    "shape", [(256, 256), (130, 170), (128, 128, 3), (20, 96, 96), (128, 128, 4), (20000,)], ids=str
)
def test_the_light_is_kept_at_any_count(rng, shape, photons):
    counts = rng.poisson(photons * (blobs(shape, seed=1) + 0.02)).astype(np.uint16)
    assert gd.denoise(counts, dtype="float32").sum() / counts.sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["tv", "perona-malik", "end-ccad"])
@pytest.mark.parametrize("photons", [0.5, 3])
def test_the_papers_methods_keep_the_light_of_counts_too(rng, method, photons):
    counts = rng.poisson(photons * (blobs((200, 200), seed=1) + 0.02))
    result = gd.denoise(counts, method, noise="poisson", dtype="float32")
    assert result.sum() / counts.sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("photons", [0.1, 0.5, 3])
@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_each_flat_region_keeps_its_light(rng, photons, noise):
    counts = rng.poisson(photons * np.repeat([1, 4, 2], 160) * np.ones((320, 1)))

    def means(image):
        return image.reshape(320, 3, 160)[..., 16:-16].mean(axis=(0, 2))

    np.testing.assert_allclose(means(gd.denoise(counts, noise=noise, dtype="float32")), means(counts), rtol=0.02)


@pytest.mark.parametrize("photons", [0.5, 2, 5])
@pytest.mark.parametrize("brightness", [(1, 1), (1, 0.2, 1)], ids=str)
def test_the_stains_of_a_dim_volume_gain_as_they_do_apart(rng, photons, brightness):
    clean = np.stack([photons * share * (blobs((10, 96, 96), seed) + 0.02) for seed, share in enumerate(brightness, 1)])
    counts = rng.poisson(clean).astype(np.float32)
    apart = gd.denoise(counts, batch_axis=0)
    assert gain(clean, counts, gd.denoise(counts, channel_axis=0)) > gain(clean, counts, apart) - 1.5


@pytest.mark.parametrize("photons", [2, 5, 10])
@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_one_dark_band_does_not_decide_for_the_others(data, rng, photons, noise):
    bands = gd.io.read(data / "series/jasper_ridge_bands.tif").data
    clean = photons * (bands[::40] / bands.max())
    counts = rng.poisson(clean).astype(np.float32)
    assert gain(clean, counts, gd.denoise(counts, noise=noise, channel_axis=0)) > 9


def test_rounding_away_the_light_is_warned_of(rng):
    scene = blobs((200, 200), seed=1) + 0.02
    with pytest.warns(RuntimeWarning, match='dtype="float32"'):
        gd.denoise(rng.poisson(0.5 * scene).astype(np.uint16))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gd.denoise(rng.poisson(0.5 * scene).astype(np.uint16), dtype="float32")
        gd.denoise(rng.poisson(20 * scene + 10).astype(np.uint16))


@pytest.mark.parametrize(("side", "looks", "height"), [(256, 1, 50), (200, 4, 20), (320, 1, 400)])
@pytest.mark.parametrize("noise", ["speckle", "auto"])
def test_ships_and_land_in_radar(rng, side, looks, height, noise):
    land = blobs((side, side), seed=2, width=10)
    image = np.where(land > 0.5, 1.0, 0.05) * rng.gamma(looks, 1 / looks, land.shape)
    ships = tuple(index[::2000] for index in np.nonzero(land < 0.001))
    image[ships] = height
    result = gd.denoise(image, noise=noise)
    assert np.median(result[ships]) > 0.5 * height
    assert result[land > 0.99].mean() == pytest.approx(image[land > 0.99].mean(), rel=0.05)


@colour_cases
@pytest.mark.parametrize("lamp", [50, 5000])
def test_a_lamp_does_not_matter_far_away(rng, name, side, lamp):
    clean = colour_picture(name, side) ** 2.2 + 0.002
    image = noisy(rng.poisson(clean * 400) / 400, 0.002)
    lit = image.copy()
    lit[8:24, 8:24] = rng.poisson(lamp * 400, (16, 16, 3)) / 400
    far = np.s_[64:, 64:]
    with_lamp, without = (gain(clean[far], image[far], gd.denoise(each)[far]) for each in (lit, image))
    assert with_lamp > max(without - 0.5, 3)


def bayer(colour, photons, first_row=0):
    planes = photons * colour**2.2 * [0.45, 1, 0.4] + 20
    mosaic = planes[..., 1].copy()
    mosaic[first_row::2, ::2] = planes[first_row::2, ::2, 0]
    mosaic[1 - first_row :: 2, 1::2] = planes[1 - first_row :: 2, 1::2, 2]
    return mosaic


@colour_cases
@pytest.mark.parametrize(("photons", "first_row"), [(100, 0), (400, 1)])
def test_a_colour_mosaic(rng, name, side, photons, first_row):
    clean = bayer(colour_picture(name, side), photons, first_row)
    counts = rng.poisson(clean).astype(np.uint16)
    assert "mosaic" in str(gd.estimate_noise(counts))
    colours = np.stack([counts[row::2, column::2] for row in (0, 1) for column in (0, 1)])
    truths = np.stack([clean[row::2, column::2] for row in (0, 1) for column in (0, 1)])
    told = gd.denoise(2 * np.sqrt(colours + 3 / 8), sigma=1, batch_axis=0) ** 2 / 4 - 1 / 8  # by Anscombe's transform
    assert gain(clean, counts, gd.denoise(counts)) > max(gain(truths, colours, told) - 1, 2.5)


@pytest.mark.parametrize(
    "least",
    [2, pytest.param(3, marks=pytest.mark.xfail(strict=True, reason="told the true noise, it gains only 2.7 dB"))],
)
def test_a_bright_mosaic_full_of_detail(rng, data, least):
    clean = bayer(load(data / "mcmaster/12.png")[:256, :256, :3] / 255, 1500)
    counts = rng.poisson(clean).astype(np.uint16)
    assert gain(clean, counts, gd.denoise(counts)) > least


@pytest.mark.parametrize(("side", "share", "photons"), [(256, 1e-3, 400), (160, 5e-3, 100), (300, 2e-4, 2000)])
def test_hot_pixels_on_shot_noise(rng, side, share, photons):
    clean = photons * (0.125 + blobs((side, side), seed=3))
    image = rng.poisson(clean).astype(np.float32)
    hot = image + 10 * photons * (rng.random(clean.shape) < share)
    assert gain(clean, image, gd.denoise(hot, noise="impulse")) > gain(clean, image, gd.denoise(image)) - 1


@cases
@pytest.mark.parametrize("width", [2, 3])
def test_hot_pixels_that_demosaicing_has_spread(rng, name, side, sigma, width):
    clean = grey_picture(name, side)
    image = noisy(clean, sigma / 4)
    hot = ndimage.binary_dilation(rng.random(clean.shape) < 5e-4, np.ones((width, width)))
    image[hot] = 3
    assert np.mean(np.abs(gd.denoise(image, noise="impulse") - clean)[hot] > 0.5) < 0.05


@colour_cases
@pytest.mark.parametrize("sigma", [0.01, 0.04])
def test_vivid_detail_is_not_taken_for_hot_pixels(request, name, side, sigma):
    if (name, sigma) == ("coffee", 0.01):
        request.applymarker(pytest.mark.xfail(strict=True, reason="its glints of one pixel look just like hot pixels"))
    clean = colour_picture(name, side)
    image = noisy(clean, sigma)
    assert gain(clean, image, gd.denoise(image, noise="impulse")) > gain(clean, image, gd.denoise(image)) - 0.5


@cases
@pytest.mark.parametrize("repeats", [(2, 2), (3, 3), (1, 2), (4, 4)], ids=str)
def test_an_image_enlarged_by_repeating_pixels(name, side, sigma, repeats):
    small = grey_picture(name, side // 2 + 30)
    sampled = noisy(small, 1.5 * sigma)
    clean, image = (np.kron(each, np.ones(repeats))[1:, 1:] for each in (small, sampled))
    assert gain(clean, image, gd.denoise(image)) > gain(small, sampled, gd.denoise(sampled)) - 0.5


@pytest.mark.parametrize("seed", range(6))
def test_white_noise_is_recognised_in_a_small_busy_picture(seed):
    clean = grey_picture("coins", 130)
    image = noisy(clean, 0.06, seed)
    assert gain(clean, image, gd.denoise(image)) > gain(clean, image, gd.denoise(image, sigma=0.06)) - 0.3


def loud_middle(side, sigma):
    """A noise level that is highest in the middle, and the window where it is nearly flat."""
    distances = np.hypot(*np.indices((side, side)) - side / 2) / side
    window = slice(3 * side // 8, 5 * side // 8)
    return sigma * (0.2 + np.exp(-13 * distances**2)), (window, window)


@cases
def test_noise_that_varies_with_position(rng, name, side, sigma):
    clean = grey_picture(name, side)
    levels, middle = loud_middle(side, sigma)
    image = clean + levels * rng.standard_normal(clean.shape)
    blind, told = (gain(clean[middle], image[middle], gd.denoise(image, sigma=s)[middle]) for s in (None, 1.1 * sigma))
    assert blind > told - 1


@cases
def test_a_map_of_sigma_beats_any_one_level(rng, name, side, sigma):
    clean = grey_picture(name, side)
    levels, _ = loud_middle(side, sigma)
    image = clean + levels * rng.standard_normal(clean.shape)
    best = max(gain(clean, image, gd.denoise(image, sigma=share * sigma)) for share in (0.4, 0.6, 0.8, 1.0))
    assert gain(clean, image, gd.denoise(image, sigma=levels)) > best + 0.3


@pytest.mark.parametrize(
    ("shape", "dark", "sigma"), [((256, 256), 25, 20), ((150, 190), 20, 10), ((24, 90, 90), 30, 20)]
)
@pytest.mark.parametrize("told", [False, True])
def test_the_bias_of_magnitude_mri_is_removed(shape, dark, sigma, told):
    tissue = blobs(shape, seed=4)
    clean = dark + 100 * tissue
    image = np.hypot(noisy(clean, sigma), noisy(0 * clean, sigma, seed=1))
    result = gd.denoise(image, noise="rician", sigma=sigma if told else None)
    assert image[tissue < 0.01].mean() > 1.1 * dark
    assert result[tissue < 0.01].mean() == pytest.approx(dark, rel=0.06)
    assert result[tissue > 0.99].mean() == pytest.approx(dark + 100, rel=0.02)
    assert gd.estimate_noise(image, "rician").sigma == pytest.approx(sigma, rel=0.05)


def test_rician_noise_needs_magnitudes():
    with pytest.raises(ValueError, match="needs magnitudes"):
        gd.denoise(noisy(np.zeros((64, 64))), noise="rician")


@pytest.mark.parametrize(("side", "photons", "stains"), [(256, 100, 3), (160, 20, 3), (200, 400, 2)])
def test_separate_stains_gain_as_they_do_apart(rng, side, photons, stains):
    clean = np.dstack([photons * (0.1 + blobs((side, side), seed=8 + stain)) for stain in range(stains)])
    image = rng.poisson(clean).astype(np.float32)
    apart = gd.denoise(image, batch_axis=-1, channel_axis=None)
    assert gain(clean, image, gd.denoise(image)) > gain(clean, image, apart) - 0.5


@pytest.mark.parametrize(("side", "width", "height"), [(384, 1.5, 3), (320, 2, 3), (256, 1.5, 5)])
def test_faint_spots_keep_their_light(side, width, height):
    spots = np.zeros((side, side))
    spots[16::32, 16::32] = 1
    spots = ndimage.gaussian_filter(spots, width)
    spots *= height / spots.max()
    near = ndimage.maximum_filter(spots, 3) > 0.1
    image = noisy(spots, 1)
    assert gd.denoise(image)[near].sum() > 0.85 * image[near].sum()


@cases
@pytest.mark.parametrize(("fill", "dtype"), [(-3.4e38, "f4"), (9.96921e36, "f4"), (-1.79e308, "f8"), (1e20, "f4")])
@pytest.mark.parametrize("told", [False, True])
def test_a_fill_value_is_a_hole(name, side, sigma, fill, dtype, told):
    image = noisy(grey_picture(name, side), sigma).astype(dtype)
    filled = np.zeros(image.shape, bool)
    filled[0, 0] = True
    filled[50:70, 60:90] = told
    given = {"sigma": sigma} if told else {}
    result = gd.denoise(np.where(filled, np.array(fill, dtype), image), **given)
    assert (result[filled] == np.array(fill, dtype)).all()
    assert rms((result - gd.denoise(image, mask=~filled, **given))[~filled]) < 0.05 * sigma


@pytest.mark.parametrize("method", ["auto", "tv", "perona-malik", "end-ccad"])
@pytest.mark.parametrize(("side", "height"), [(256, 1000), (200, 100), (300, 50000)])
def test_bright_stars_do_not_set_the_scale(method, side, height):
    stars = np.zeros((side, side))
    stars[32::96, 32::96] = 1
    stars = ndimage.gaussian_filter(stars, 2)
    assert np.std(gd.denoise(noisy(stars * height / stars.max(), 1), method)[stars == 0]) < 0.4


@pytest.mark.parametrize(("pitch", "contrast", "offset"), [(32, 13, 20), (12, 60, 0), (20, 30, 7)])
def test_dense_strong_edges_do_not_hide_white_noise(pitch, contrast, offset):
    clean = contrast * ((np.indices((192, 200)) + offset) // pitch).sum(axis=0) % (2.0 * contrast)
    image = noisy(clean, 1)
    assert gain(clean, image, gd.denoise(image)) > gain(clean, image, gd.denoise(image, sigma=1)) - 0.5


def test_a_star_that_no_sample_holds_does_not_make_end_ccad_ring():
    image = noisy(np.zeros((1500, 1500), np.float32), 1)
    for place in (700, 711):  # the samples cannot hold both
        starry = image.copy()
        starry[place, place] = 1e7
        assert np.std(gd.denoise(starry, "end-ccad")[:600]) < 0.4


@pytest.mark.parametrize(
    ("frame", "top", "side", "blank"),
    [((2048, 2048), 700, 140, 0), ((900, 2500), 5, 100, 1), ((1500, 1500), 1380, 120, 0.5)],
)
def test_a_small_subject_on_a_blank_frame(frame, top, side, blank):
    clean = grey_picture("camera", side)
    subject = noisy(clean, 0.1)
    image = np.full(frame, blank, np.float32)
    window = np.s_[top : top + side, 900 : 900 + side]
    image[window] = subject
    assert gain(clean, subject, gd.denoise(image)[window]) > gain(clean, subject, gd.denoise(subject)) - 0.7


_WHITE_TEXTURE = pytest.mark.xfail(strict=True, reason="one texture is nearly white, and is taken for noise")


@pytest.mark.parametrize(("sigma", "most"), [(2, 4), (5, 2), (10, 1), pytest.param(10, 0, marks=_WHITE_TEXTURE)])
def test_few_textures_under_faint_noise_come_out_worse(data, sigma, most):
    worse = 0
    for seed, path in enumerate(sorted((data / "textures").iterdir())):
        with Image.open(path) as picture:
            clean = np.asarray(picture.convert("L"), float)
        image = noisy(clean, sigma, seed)
        worse += gain(clean, image, gd.denoise(image)) < -0.1
    assert worse <= most


_GRAINY = pytest.mark.xfail(strict=True, reason="its grain and fine relief are taken for noise of 3.5 levels")


@pytest.mark.parametrize(
    "name", ["brick", "grass", "gravel", "text", "page", pytest.param("coins", marks=_GRAINY), "logo"]
)
def test_a_clean_picture_comes_back_nearly_untouched(name):
    image = getattr(skimage.data, name)()[:300, :300]
    assert rms(gd.denoise(image) - image.astype(float)) < 2.5
