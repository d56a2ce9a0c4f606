"""An axis that holds nothing changes nothing."""

import dask.array as da
import numpy as np
import pytest

import gpudiffuse as gd
from tests.scenes import noisy, photograph

IMAGE = noisy(photograph(41, 53), 20)


@pytest.mark.parametrize("method", gd.methods())
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_one_slice_is_an_image(method, axis):
    result = gd.denoise(np.expand_dims(IMAGE, axis), method, channel_axis=None)
    assert np.array_equal(result.squeeze(axis), gd.denoise(IMAGE, method))


@pytest.mark.parametrize("method", ["learned", "tv"])
@pytest.mark.parametrize("shape", [(1, -1), (-1, 1), (1, -1, 1)], ids=str)
def test_one_row_or_column_is_a_signal(method, shape):
    result = gd.denoise(IMAGE.reshape(shape), method, channel_axis=None)
    assert np.array_equal(result.ravel(), gd.denoise(IMAGE.ravel(), method))


def test_arguments_for_each_axis_or_pixel_still_count_the_flat_one():
    speed = 0.5 + photograph(41, 53) / 255
    mask = IMAGE > 30
    expected = gd.denoise(IMAGE, "hyperbolic-drift", spacing=(2, 3), drift=(0.1, 0.2), diffusivity=speed, mask=mask)
    arguments = {"spacing": (0.1, 2, 3), "drift": (9, 0.1, 0.2), "diffusivity": speed[None], "mask": mask[None]}
    assert np.array_equal(gd.denoise(IMAGE[None], "hyperbolic-drift", **arguments)[0], expected)


def test_tiles_of_one_slice_are_those_of_an_image(tmp_path):
    lazy = gd.denoise(da.from_array(IMAGE[None], 25), "tv").compute()
    assert np.array_equal(lazy[0], gd.denoise(da.from_array(IMAGE, 25), "tv").compute())
    np.save(tmp_path / "in.npy", IMAGE[None])
    gd.io.denoise_file(tmp_path / "in.npy", tmp_path / "out.npy", "tv", memory="200K")
    np.testing.assert_allclose(np.load(tmp_path / "out.npy")[0], gd.denoise(IMAGE, "tv"), atol=1)


def test_solve_leaves_a_flat_axis_out_unless_a_part_is_the_users():
    model = gd.Model(gd.Heat(np.ones((1, *IMAGE.shape))), constraint=gd.Constant(0.3))
    flat, plain = (gd.solve(image, model, gd.AOS(), steps=2) for image in (IMAGE[None], IMAGE))
    assert np.array_equal(flat.image[0], plain.image)
    assert flat.constraint.shape == (1, *IMAGE.shape)

    shapes = []
    gd.solve(IMAGE[None], gd.Model(gd.Heat(), lambda state: shapes.append(state.u.shape) or 1.0), gd.AOS(), steps=1)
    assert shapes == [(1, 1, 1, *IMAGE.shape)]
