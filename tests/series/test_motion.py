"""Warping against exact values, and the flow against a known motion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import CubicSpline

from gpudiffuse.backend import devices, engine
from gpudiffuse.series.motion import find_flow
from gpudiffuse.series.warping import coverage, warp
from tests.scenes import photograph


def warped(place, source, flow):
    given_source = place.put(source)
    launcher = engine.choose(place.engine, given_source)
    with devices.working_where(given_source):
        return place.fetch(warp(given_source, place.put(flow), launcher), given_source)


def test_it_is_scipys_natural_spline_through_six_pixels(place, rng):
    source = rng.normal(size=(2, 3, 13, 19))
    flow = rng.uniform(-2, 2, (2, 2, 13, 19))
    result = warped(place, source, flow)
    for image, row, column in [(0, 4, 4), (0, 8, 13), (1, 6, 9), (1, 5, 14)]:
        wanted = (row, column) + flow[image, :, row, column]
        values = source[image]
        for place_along_axis in wanted:
            pixels = int(place_along_axis) + np.arange(-2, 4)
            values = CubicSpline(pixels, values[:, pixels], axis=1, bc_type="natural")(place_along_axis)
        np.testing.assert_allclose(result[image, :, row, column], values, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (6, 2), (11, 40)])
def test_whole_shifts_repeat_the_border(place, rng, shape):
    source = rng.normal(size=(1, 1, *shape))
    flow = rng.integers(-12, 13, (1, 2, *shape)).astype(float)
    expected = ndimage.map_coordinates(source[0, 0], np.indices(shape) + flow[0], order=0, mode="nearest")
    np.testing.assert_allclose(warped(place, source, flow)[0, 0], expected, atol=1e-12)


def test_coverage_ends_at_the_border():
    flow = np.zeros((1, 2, 3, 4)) + np.reshape([0, 1.5], (2, 1, 1))
    np.testing.assert_array_equal(coverage(flow)[0, 0], [[1, 1, 0.5, 0]] * 3)


@settings(max_examples=15)
@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-2, 2))
def test_a_shift_is_found_whatever_the_offset_in_brightness(down, across, offset):
    scene = ndimage.gaussian_filter(photograph(160, 160), 1) / 10
    moved = ndimage.shift(scene, (down, across), mode="mirror") + offset
    flow = find_flow(scene[None, None, 16:-16, 16:-16], moved[None, None, 16:-16, 16:-16], None)
    errors = np.hypot(flow[0, 0] - down, flow[0, 1] - across)
    assert np.median(errors) < 0.15
