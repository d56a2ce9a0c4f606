"""An axis that holds nothing changes nothing."""

import dask.array as da
import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend.namespace import to_host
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


SIGNAL = 5.9 + np.sin(np.arange(200) / 9) + noisy(np.zeros(200), 0.1)


def second_differences(length, border):
    """The matrix of -d^2/dx^2."""
    matrix = 2 * np.eye(length) - np.eye(length, k=1) - np.eye(length, k=-1)
    if border == "no-flux":
        matrix[0, 0] = matrix[-1, -1] = 1
    return matrix


@pytest.mark.parametrize("border", ["no-flux", "zero"])
@pytest.mark.parametrize(
    ("stepper", "theta"), [(gd.Explicit(0.4), 0), (gd.ThetaADI(2.0), 0.5), (gd.AOS(2.0), 1)], ids=str
)
def test_a_signal_takes_the_one_dimensional_step(place, border, stepper, theta):
    matrix = second_differences(len(SIGNAL), border) + 0.1 * np.eye(len(SIGNAL))
    expected = SIGNAL
    for _ in range(10):
        force = 0.1 * SIGNAL - matrix @ expected
        expected = expected + np.linalg.solve(np.eye(len(SIGNAL)) + theta * stepper.dt * matrix, stepper.dt * force)
    model = gd.Model(gd.Heat(border=border), constraint=gd.Constant(0.1))
    np.testing.assert_allclose(place.solve(SIGNAL, model, stepper, steps=10), expected, atol=1e-10)


@pytest.mark.parametrize("drift", [0.01, (0.01,)])
def test_a_signals_drift_has_one_axis(place, drift):
    padded = np.pad(SIGNAL, 1, mode="edge")
    field = np.exp(-0.01 * np.arange(1, len(SIGNAL) + 1) ** 2)
    expected = SIGNAL + 0.2 * (np.diff(padded, 2) - field * (padded[2:] - padded[:-2]) / 2)
    result = place.solve(SIGNAL, gd.Model(gd.Heat(drift=drift)), gd.Explicit(0.2), steps=1)
    np.testing.assert_allclose(result, expected, atol=1e-10)


def test_odop_grows_on_a_signal(place):
    model = gd.Model(gd.TV(), constraint=gd.ODOP(0.3, 3.0))
    constraint = to_host(place.solution(SIGNAL, model, gd.ThetaADI(0.1), steps=3).constraint)
    assert constraint.max() == pytest.approx(0.3 + 0.5 * 2.7)


@pytest.mark.parametrize("random_valued", [False, True])
def test_impulses_are_found_in_a_signal(place, random_valued):
    clean = 100 + 80 * np.sin(np.arange(3000) / 60) + 60 * (np.arange(3000) // 500 % 2)
    signal = gd.noise.impulse(noisy(clean, 2), 0.05, random_valued=random_valued, seed=1)
    result = place.denoise(signal, "tv", noise="impulse")
    assert np.mean(abs(signal - clean) > 20) > 0.03
    assert np.mean(abs(result - clean) > 20) < 0.004
