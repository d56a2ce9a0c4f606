"""What the coherence-enhancing, edge-enhancing and speckle-reducing methods are for."""

import numpy as np
import pytest
from scipy import ndimage

import gpudiffuse as gd
from tests import patterns
from tests.scenes import gain, load, mean_psnr, noisy, rms

COHERENCE = "coherence-enhancing"


_CROSSINGS = pytest.mark.xfail(strict=True, reason="under faint noise, smearing the crossings costs most of the lead")


@pytest.mark.parametrize(
    ("scene", "sigma"),
    [
        *((patterns.dense_fibres, sigma) for sigma in (0.05, 0.1, 0.2)),
        pytest.param(patterns.sparse_fibres, 0.05, marks=_CROSSINGS),
        *((patterns.sparse_fibres, sigma) for sigma in (0.1, 0.2)),
    ],
)
def test_fibres_come_out_cleaner_than_by_total_variation(scene, sigma):
    truth = scene()
    image = noisy(truth, sigma)
    assert gain(truth, image, gd.denoise(image, COHERENCE)) > gain(truth, image, gd.denoise(image, "rof")) + 2


@pytest.mark.parametrize("angle", [0, 0.4, np.pi / 4])
def test_a_gap_in_a_line_is_closed(angle):
    down, across = np.indices((81, 81)) - 40
    along = down * np.sin(angle) + across * np.cos(angle)
    line = np.exp(-(((down * np.cos(angle) - across * np.sin(angle)) / 1.5) ** 2))
    image = noisy(line * (abs(along) > 2), 0.1)
    in_gap = (abs(along) <= 1) & (line > 0.8)
    assert gd.denoise(image, COHERENCE)[in_gap].mean() > 0.4
    assert gd.denoise(image, "rof")[in_gap].mean() < 0.2


@pytest.mark.parametrize("method", [COHERENCE, "edge-enhancing", "srad"])
@pytest.mark.parametrize("shape", [(31, 40), (9, 10, 11)], ids=str)
def test_quarter_turns_and_mirrors_change_nothing(rng, method, shape):
    image = noisy(10 * ndimage.gaussian_filter(rng.normal(size=shape), 1.5), 0.3)
    options = gd.explain(image, method, sigma=0.3).options | {"sigma": 0.3}
    expected = gd.denoise(image, method, **options)
    np.testing.assert_allclose(np.rot90(gd.denoise(np.rot90(image), method, **options), -1), expected, atol=1e-8)
    np.testing.assert_allclose(gd.denoise(image[::-1], method, **options)[::-1], expected, atol=1e-8)


@pytest.mark.parametrize("degrees", [10, 22.5, 45])
def test_other_turns_change_little(degrees):
    assert patterns.rotation_error(COHERENCE, degrees) < 0.05


@pytest.mark.parametrize("kind", ["tubes", "sheets"])
def test_a_volume_is_smoothed_along_its_structure(kind):
    truth = patterns.tubes_or_sheets(kind)
    image = noisy(truth, 0.1)
    assert gain(truth, image, gd.denoise(image, COHERENCE)) > gain(truth, image, gd.denoise(image, "rof")) + 2


def test_a_sheet_diffuses_in_two_directions_and_a_tube_in_one():
    z, y, x = np.indices((24, 24, 24))
    ripples = [0.01 * np.cos(np.pi * (axis + 0.5) / 3) for axis in (z, y, x)]
    model = gd.Model(gd.CoherenceEnhancing(0.05, rho=6))

    def shares_left(structure):
        plain, rippled = (gd.solve(structure + each, model, gd.Explicit(0.25), steps=8) for each in (0, sum(ripples)))
        return [np.sum((rippled.image - plain.image) * ripple) / np.sum(ripple**2) for ripple in ripples]

    walls = [np.cos(np.pi * (axis + 0.5) / 4) for axis in (z, y)]
    np.testing.assert_allclose(shares_left(walls[0]), [1, 0.1, 0.1], atol=0.05)
    np.testing.assert_allclose(shares_left(walls[0] + walls[1]), [1, 1, 0.1], atol=0.05)


def test_edge_enhancing_is_as_clean_as_perona_malik(data):
    assert mean_psnr(data / "set12", 25, "edge-enhancing") >= mean_psnr(data / "set12", 25, "perona-malik")


@pytest.mark.parametrize("looks", [1, 4, 16])
@pytest.mark.parametrize("scale", [1e-3, 3e4])
def test_srad_finds_the_speckle_and_keeps_the_mean(looks, scale):
    truth = scale * patterns.flat_regions()
    image = gd.noise.speckle(truth, looks, seed=0)
    result = gd.denoise(image, "srad")
    assert gd.explain(image, "srad").options["q0"] == pytest.approx(looks**-0.5, rel=0.07)
    assert gain(truth, image, result) > 14
    assert result.mean() == pytest.approx(image.mean(), rel=1e-12)
    for level in np.unique(truth):
        within = ndimage.binary_erosion(truth == level, iterations=4)
        assert result[within].mean() == pytest.approx(image[within].mean(), rel=0.02 / looks**0.5)


def test_srad_takes_the_papers_scale():
    image = gd.noise.speckle(patterns.flat_regions(64), 4, seed=0)
    expected = gd.solve(image, gd.Model(gd.SRAD(0.5, decay=0.4)), gd.Explicit(0.2), steps=10).image
    np.testing.assert_allclose(gd.denoise(image, "srad", q0=0.5, decay=0.4, dt=0.2, steps=10), expected, atol=1e-12)


_SMOOTHED = pytest.mark.xfail(strict=True, reason="the scanner has smoothed this speckle, so it passes for structure")


@pytest.mark.parametrize(
    "name", ["sar_minisar", "sar_sentinel1", "us_obnlm", pytest.param("us_hc18_000", marks=_SMOOTHED)]
)
def test_srad_smooths_real_speckle(data, name):
    image = load(data / "real_speckle" / f"{name}.png").astype(np.float32)
    result = gd.denoise(image, "srad")
    assert result.mean() == pytest.approx(image.mean(), rel=1e-4)
    assert abs(np.diff(result, axis=0)).mean() < 0.6 * abs(np.diff(image, axis=0)).mean()
    assert rms(result - image) < 0.7 * image.std()
