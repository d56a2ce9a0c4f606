"""The drop-ins against the libraries that they stand in for."""

import inspect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from medpy.filter import smoothing
from skimage import restoration

from gpudiffuse import compat
from gpudiffuse.backend import cpu
from gpudiffuse.backend.namespace import to_host
from tests.scenes import noisy, photograph, shapes

PAIRS = [
    (compat.denoise_tv_chambolle, restoration.denoise_tv_chambolle),
    (compat.anisotropic_diffusion, smoothing.anisotropic_diffusion),
]
SHAPES = [(300,), (33, 70), (7, 12, 19), (3, 4, 5, 6), (1, 40), (9, 1, 11)]
both = pytest.mark.parametrize(("ours", "theirs"), PAIRS)


@pytest.fixture
def run(place, monkeypatch):
    """Calls a drop-in on each place's arrays. On NumPy it is told that there are no kernels."""
    if place.engine == "array":
        monkeypatch.setattr(cpu, "extension", lambda: None)
        monkeypatch.setattr("gpudiffuse.backend.engine._warn_once", lambda message: None)

    def call(function, image, *arguments, **keywords):
        put = place.put(image)
        result = place.fetch(function(put, *arguments, **keywords), put)
        np.testing.assert_array_equal(to_host(put), image)
        return result

    return call


def assert_same(result, expected, scale=1.0):
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result, expected, rtol=0, atol=(1e-11 if result.itemsize == 8 else 2e-6) * scale)


@both
def test_the_signatures_are_the_same(ours, theirs):
    def described(function):
        return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]

    assert described(ours) == described(theirs)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_total_variation(run, shape, dtype):
    image = (noisy(shapes(shape), 25) / 255).astype(dtype)
    assert_same(run(compat.denoise_tv_chambolle, image), restoration.denoise_tv_chambolle(image))


@pytest.mark.parametrize("eps", [0.1, 1e-2, 2e-4, 1e-6, 0])
@pytest.mark.parametrize("max_num_iter", [1, 2, 7, 200])
def test_it_stops_at_the_same_step(eps, max_num_iter):
    # One step more or less would differ by far more than the tolerance.
    image = noisy(photograph(), 25) / 255
    result = compat.denoise_tv_chambolle(image, 0.2, eps, max_num_iter)
    assert_same(result, restoration.denoise_tv_chambolle(image, 0.2, eps, max_num_iter))
    assert not np.shares_memory(result, image)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_each_channel_stops_by_itself(run, axis):
    image = np.moveaxis(np.stack([noisy(photograph(20, 35), sigma) / 255 for sigma in (2, 20, 80)]), 0, axis)
    expected = restoration.denoise_tv_chambolle(image, channel_axis=axis)
    assert_same(run(compat.denoise_tv_chambolle, image, channel_axis=axis), expected)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("option", [1, 2, 3])
def test_anisotropic_diffusion(run, shape, option):
    image = noisy(shapes(shape), 25)
    arguments = (4, 30, 0.08, (1.5, 0.7, 1, 2)[: len(shape)], option)
    expected = smoothing.anisotropic_diffusion(image, *arguments)
    assert_same(run(compat.anisotropic_diffusion, image, *arguments), expected, scale=50)


@both
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", ">i2", "i4", "u8", "i8", "f2", ">f4", "g"])
def test_every_dtype_is_scaled_alike(ours, theirs, dtype, rng):
    image = rng.integers(-128, 128, (12, 17)).astype(dtype)[::-1, ::2]
    image[0, :2] = np.array([-128, 0]).astype(dtype)
    expected = theirs(image)
    assert_same(ours(image), expected, scale=max(1, abs(expected).max()))


@both
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_spreads_alike(ours, theirs, value):
    image = noisy(photograph(30, 40), 25) / 255
    image[12, 17] = value
    arguments = (0.1, 2e-4, 4) if ours is compat.denoise_tv_chambolle else (3,)
    with np.errstate(all="ignore"):
        results = ours(image, *arguments), theirs(image, *arguments)
    assert_same(*(np.where(np.isfinite(result), result, np.nan) for result in results))


@given(arrays.arrays("f8", arrays.array_shapes(max_dims=3, max_side=10), elements=st.floats(-1, 1)))
def test_any_small_array(image):
    assert_same(compat.denoise_tv_chambolle(image, eps=0), restoration.denoise_tv_chambolle(image, eps=0), scale=100)
    assert_same(compat.anisotropic_diffusion(image, 2, 0.3), smoothing.anisotropic_diffusion(image, 2, 0.3))


def test_no_step_gives_a_copy():
    image = np.ones((3, 4), np.float32)
    result = compat.anisotropic_diffusion(image, niter=0)
    assert np.array_equal(result, image)
    assert not np.shares_memory(result, image)


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        (compat.denoise_tv_chambolle, {"weight": 0}, "weight must be finite and above 0"),
        (compat.denoise_tv_chambolle, {"max_num_iter": 0}, "max_num_iter must be above 0"),
        (compat.anisotropic_diffusion, {"option": 4}, "option must be 1, 2 or 3"),
        (compat.anisotropic_diffusion, {"voxelspacing": (1,)}, "a distance for each of 2 axes"),
        (compat.anisotropic_diffusion, {"kappa": 0}, "kappa must be finite and above 0"),
    ],
)
def test_what_would_fail_there_is_named_here(function, keywords, message):
    with pytest.raises(ValueError, match=message):
        function(np.zeros((4, 4)), **keywords)


@both
def test_complex_numbers_are_refused(ours, theirs):
    with pytest.raises(TypeError, match="real floats"):
        ours(np.zeros((4, 4), complex))
