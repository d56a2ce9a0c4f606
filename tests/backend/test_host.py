"""The CPU's own passes over NumPy images, against NumPy."""

import numpy as np
import pytest

from gpudiffuse.backend import cpu, host

pytestmark = pytest.mark.skipif(not cpu.extension(), reason="the C++ extension was not built")


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


@pytest.fixture(params=["planes", "colours last", "small frames"])
def image(request, rng, dtype):
    if request.param == "colours last":
        return np.moveaxis(rng.normal(size=(2, 191, 183, 3)).astype(dtype), -1, 1)
    if request.param == "small frames":
        return rng.normal(size=(3000, 2, 3, 5)).astype(dtype)
    return rng.normal(size=(2, 3, 191, 183)).astype(dtype)


def test_the_range_is_numpys_even_of_subnormal_values(image):
    for scale in (1, np.finfo(image.dtype).smallest_normal / 64):
        image *= scale
        low, high = host.range_by_kernel(image)
        assert np.array_equal(low, image.min(axis=(2, 3)))
        assert np.array_equal(high, image.max(axis=(2, 3)))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (1, 2), (-1, -1)], ids=str)
def test_a_value_that_is_not_finite_shows_in_its_own_channel_alone(image, value, place):
    image[(1, 1, *place)] = value
    low, _ = host.range_by_kernel(image)
    assert np.argwhere(~np.isfinite(low)).tolist() == [[1, 1]]


def test_other_layouts_and_types_are_left_to_numpy(rng):
    image = rng.normal(size=(1, 3, 200, 400))
    for other in (image[..., ::2], image[..., ::-1], image.astype(">f4"), image.astype(np.float16), image.mT):
        assert host.range_by_kernel(other) is None
        assert np.array_equal(host.in_planes(other), other)


def test_planes_hold_the_same_values_in_c_order(image):
    planes = host.in_planes(image)
    assert planes.flags.c_contiguous
    assert np.array_equal(planes, image)
