"""On a GPU the noise is measured where the image is, and a batch runs together. Neither may change a result."""

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudiffuse as gd
from gpudiffuse.backend import devices, engine, statistics
from gpudiffuse.backend.namespace import to_host
from gpudiffuse.noise import spectra
from gpudiffuse.noise.survey import Lattice, Survey, pick
from tests.scenes import noisy, photograph

pytestmark = pytest.mark.emulated
CLEAN = photograph(120, 120).clip(5)


def photons(clean, gain, seed=0):
    return np.random.default_rng(seed).poisson(clean / gain) * float(gain)


def with_hole(image):
    image[20:50, 10:70] = np.nan
    return image


IMAGES = {
    "white": lambda: noisy(CLEAN),
    "photons": lambda: photons(CLEAN, 6),
    "colour with a hole": lambda: with_hole(photons(np.dstack([CLEAN, CLEAN * 0.8, CLEAN * 0.5]), 3)),
    "four bands": lambda: noisy(np.dstack([CLEAN, CLEAN, CLEAN.T, CLEAN / 2])),
    "clipped": lambda: gd.noise.gaussian(CLEAN, 60, seed=0).clip(0, 255),
    "grating": lambda: noisy(CLEAN + 60 * np.sin(np.arange(120) * 1.3)),
    "repeated pixels": lambda: noisy(CLEAN).repeat(2, axis=0).repeat(2, axis=1),
    "mosaic": lambda: photons(CLEAN * np.tile([[1, 0.5], [0.5, 0.3]], (60, 60)), 1),
    "blank": lambda: np.full((120, 120), 7.0),
}


@pytest.mark.parametrize("name", IMAGES)
def test_the_card_finds_the_noise_that_the_host_does(emulator, name):
    image = IMAGES[name]()
    for method in ("learned", "end-ccad"):
        expected = gd.explain(image, method)
        found = gd.explain(emulator.put(image), method)
        assert (found.noise.kind, found.detail) == (expected.noise.kind, expected.detail)
        assert found.noise.sigma == pytest.approx(expected.noise.sigma, rel=1e-4)
        assert found.options == pytest.approx(expected.options)


@pytest.mark.parametrize("method", ["end-ccad", "ccad", "tv", "nsad", "etvm", "variable-p", "perona-malik"])
def test_frames_of_differing_detail_come_out_as_they_do_alone(emulator, method):
    frames = np.stack([gd.noise.gaussian(CLEAN[:24, :32], sigma, seed=0) for sigma in (3, 40, 10, 3)])
    assert len({repr(gd.explain(frame, method).options) for frame in frames}) == 3
    together = to_host(gd.denoise(emulator.put(frames), method, batch_axis=0))
    assert any("Each" in name for name, *_ in emulator.launches) == (method != "perona-malik")
    np.testing.assert_allclose(together, [gd.denoise(frame, method) for frame in frames], atol=1e-6)


@pytest.mark.parametrize("method", ["learned", "learned-fast"])
def test_each_frame_keeps_its_own_network(emulator, method):
    frames = np.stack([photons(CLEAN[:40, :48], gain) for gain in (1, 20, 5)])
    together = to_host(gd.denoise(emulator.put(frames), method, noise="poisson", batch_axis=0))
    assert any("Each" in name and "Stage" in name for name, *_ in emulator.launches)
    np.testing.assert_allclose(together, [gd.denoise(frame, method, noise="poisson") for frame in frames], atol=1e-3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(0, 1000))
def test_statistics_agree_with_numpy(length, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(-5, 6, (3, length)).astype(float)
    counted = (rng.random((3, length)) < 0.6) | (np.arange(length) == 0)
    shares = [0, 0.3, 0.5, 1]
    found = statistics.quantiles(strict.asarray(values), strict.asarray(counted), shares)
    np.testing.assert_allclose(to_host(found), np.nanquantile(np.where(counted, values, np.nan), shares, axis=1).T)
    knots = np.sort(rng.normal(0, 3, 5))
    heights = rng.random(5)
    mapped = statistics.interpolated(strict.asarray(values), knots, heights)
    np.testing.assert_allclose(to_host(mapped), np.interp(values, knots, heights))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernel_measures_blocks_as_the_array_operations_do(emulator, dtype):
    image = gd.noise.gaussian(CLEAN, 0.6, seed=0).round().astype(dtype)[None, None]  # with many ties
    image[..., :30, :45] = 9
    lattice = Lattice.for_noise(np.array([(0, 120)] * 2), channels=1)
    bounds = (np.full((1, 1), image.min(), float), np.full((1, 1), image.max(), float))
    on_host, on_card = (
        Survey.of(lattice, pick(each, lattice.indices), None, *bounds) for each in (image, emulator.put(image))
    )
    expected = [to_host(each) for each in spectra._measured_by_arrays(on_card)]
    assert 0.2 < expected[2].mean() < 0.95
    launchers = {on_card: engine.choose("compiled", on_card.values), on_host: engine.choose("auto", image)}
    for survey, launcher in launchers.items():
        with devices.working_where(survey.values):
            for found, wanted in zip(spectra._measured_by_kernel(survey, launcher), expected, strict=True):
                np.testing.assert_allclose(to_host(found), wanted, rtol=1e-3, atol=1e-9)
