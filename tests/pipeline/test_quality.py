"""How clean the results are, on the reference images."""

import functools
import json
import tracemalloc

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import gpudiffuse as gd
from tests.scenes import gain, load, mean_psnr, noisy, photograph, rms


@pytest.mark.parametrize(
    ("folder", "sigma", "method", "least"),
    [
        ("set12", 15, "auto", 32.50),
        ("set12", 25, "auto", 30.09),
        ("set12", 50, "auto", 26.81),
        ("mcmaster", 25, "auto", 31.92),
        ("set12", 25, "end-ccad", 27.9),
        ("mcmaster", 25, "end-ccad", 29.56),
    ],
)
def test_white_noise(data, folder, sigma, method, least):
    assert mean_psnr(data / folder, sigma, method) >= least


@pytest.mark.parametrize("method", gd.methods()[1:])
def test_every_method_gains_5_db(data, method):
    assert mean_psnr(data / "set12", 25, method) >= 20 * np.log10(255 / 25) + 5


_MICROSCOPY = pytest.mark.xfail(strict=True, reason="the network for sensed noise is 0.03 dB short, in integers")


@pytest.mark.parametrize(
    ("folder", "least"),
    [("real_microscopy", 34.75), pytest.param("real_microscopy", 34.85, marks=_MICROSCOPY), ("real_camera", 37.9)],
)
def test_real_noise(data, folder, least):
    scores = []
    for path in sorted((data / folder).glob("*_noisy.png")):
        image, truth = load(path), load(path.with_name(path.name.replace("noisy", "truth")))
        result = gd.denoise(image)
        scores.append(gd.metrics.psnr(truth, result))
        assert scores[-1] > gd.metrics.psnr(truth, image)
        np.testing.assert_allclose(result.mean(axis=(0, 1)), image.mean(axis=(0, 1)), atol=0.5)
    assert np.mean(scores) >= least


@functools.cache
def gains_over_the_tuned_peer(folder):
    tuned = json.loads((folder.parent / "tuned_gain.json").read_text())
    margins = []
    for path in sorted(folder.glob("*_noisy.*")):
        image, truth = (
            gd.io.read(path.with_name(path.name.replace("_noisy", part))).data for part in ("_noisy", "_truth")
        )
        peer = tuned[f"{folder.name}/{path.stem.removesuffix('_noisy')}"]
        margins.append(gain(truth, image, gd.denoise(image, dtype="float32")) - peer)
    return margins


_OCT = pytest.mark.xfail(strict=True, reason="one truth lies a few pixels off its scan, which favours a blur")


@pytest.mark.parametrize(
    ("field", "least"),
    [("camera", 2.0 - 1.57), ("fluorescence", 0.4), ("ct", 0.4), ("sar", 0.4), pytest.param("oct", 0, marks=_OCT)],
)
@pytest.mark.slow
def test_each_field_beats_a_peer_that_was_tuned_on_the_truth(data, field, least):
    margins = gains_over_the_tuned_peer(data / "fields" / field)
    assert np.mean(margins) >= least
    assert min(margins) > -1


def test_most_oct_scans_are_level_with_the_tuned_peer(data):
    assert np.median(gains_over_the_tuned_peer(data / "fields/oct")) > -0.05


@pytest.mark.parametrize("method", ["auto", "end-ccad", "perona-malik", "tv"])
@pytest.mark.parametrize("name", ["S0_10slices.nii.gz", "aniso_vox.nii.gz", "mri-stack.tif"])
def test_a_volume_beats_its_slices(data, name, method):
    picture = gd.io.read(data / "volumes" / name)
    volume = np.squeeze(picture.data).astype(np.float32)
    image = noisy(volume, 0.1 * np.quantile(volume, 0.999))
    whole = gd.denoise(image, method, spacing=picture.arguments["spacing"])
    assert rms(whole - volume) < rms(gd.denoise(image, method, batch_axis=picture.axes.index("Z")) - volume)


def test_nsad_beats_itv_on_speckle(data):
    def score(method):
        images = [load(path) for path in sorted((data / "set12").iterdir())[:7]]
        return np.mean(
            [gd.metrics.psnr(x, gd.denoise(gd.noise.speckle(x, 16, seed=0), method, noise="speckle")) for x in images]
        )

    assert score("nsad") > score("itv")


@pytest.mark.parametrize("method", ["auto", "end-ccad"])
def test_a_clean_photograph_is_barely_touched(data, method):
    images = [
        skimage.data.camera(),
        *(load(data / name) for name in ("set12/01.png", "set12/04.png", "set12/09.png", "mcmaster/1.png")),
    ]
    assert min(gd.metrics.psnr(image, gd.denoise(image, method)) for image in images) > 40


def test_colour_has_no_fringes():
    grey = photograph()
    result = gd.denoise(noisy(grey[..., None] * np.ones(3), 25))
    assert rms(result - result.mean(axis=2, keepdims=True)) < 2


def test_end_ccad_holds_at_most_eight_images():
    image = noisy(np.zeros((2048, 2048), np.float32))
    tracemalloc.start()
    gd.denoise(image, "end-ccad")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 8 * image.nbytes


@pytest.mark.parametrize("contrast", [40, 400, 20000])
@pytest.mark.parametrize("grain", [0, 0.7])
@pytest.mark.parametrize("tint", [[1], [1, 0.7, 0.3]], ids=["grey", "colour"])
def test_edges_and_stars_far_above_the_noise_do_not_ring(rng, contrast, grain, tint):
    y, x = np.indices((160, 160))
    stars = ndimage.gaussian_filter(9.0 * (rng.random(y.shape) < 0.0005), 1.2)
    scene = contrast * ((np.hypot(y - 60, x - 60) < 30) + (x >= 128) + stars)[..., None] * tint
    noise = ndimage.gaussian_filter(rng.standard_normal(scene.shape), (grain, grain, 0))
    error = gd.denoise(scene + noise / noise.std()) - scene
    assert rms(error) < 0.7
    assert abs(error).max() < 8
