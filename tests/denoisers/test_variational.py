"""The primal-dual methods, against other solvers and exact solutions."""

import numpy as np
import pytest
from scipy import optimize, sparse
from skimage import restoration

import gpudiffuse as gd
from tests import patterns
from tests.scenes import gain, noisy, photograph, rms, shapes


@pytest.mark.parametrize("shape", [(60,), (24, 31), (6, 7, 9)], ids=str)
@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-7])
def test_rof_is_within_its_gap_of_chambolles_limit(shape, gap):
    image = noisy(shapes(shape), 20) / 20
    exact = restoration.denoise_tv_chambolle(image, 0.8, eps=0, max_num_iter=4000)
    result = gd.denoise(image, "rof", sigma=1, weight=0.8, gap=gap, spacing=1)
    assert rms(result - exact) < np.sqrt(2 * gap)


def test_rof_lowers_a_step_by_the_weight_over_its_width():
    step = np.repeat([0.0, 10.0], [8, 16]) * np.ones((12, 1))
    result = gd.denoise(step, "rof", sigma=2, weight=1.5, gap=1e-9, spacing=(1, 2))
    np.testing.assert_allclose(result, np.where(step, 10 - 3 / 32, 3 / 16), atol=1e-4)


def test_rof_says_when_it_gives_up():
    with pytest.warns(RuntimeWarning, match="did not reach a gap of 0.0001 in 3 steps"):
        gd.denoise(noisy(photograph()), "rof", max_steps=3)


def test_rof_reaches_its_gap_in_float32_beside_huge_edges():
    image = noisy(1e4 * (np.indices((40, 40)).sum(axis=0) // 5 % 2), 1)
    result = gd.denoise(image.astype(np.float32), "rof", sigma=1, weight=1)
    np.testing.assert_allclose(result, gd.denoise(image, "rof", sigma=1, weight=1), atol=0.03)


@pytest.mark.parametrize("method", ["rof", "tgv"])
def test_each_image_of_a_batch_is_by_itself(place, method):
    batch = np.stack([noisy(photograph(14, 19), 20), noisy(np.zeros((14, 19)), 20)])
    options = {"sigma": 20, "weight": 1.0} | ({"steps": 20} if method == "tgv" else {"gap": 1e-3})
    expected = [gd.denoise(image, method, **options) for image in batch]
    np.testing.assert_allclose(place.denoise(batch, method, batch_axis=0, **options), expected, atol=1e-9)


@pytest.mark.parametrize("method", ["rof", "tgv"])
def test_a_hole_is_the_same_wall_as_the_border(method):
    image = noisy(photograph(20, 27), 20)
    framed = np.pad(image, ((2, 1), (3, 5)), constant_values=np.nan)
    expected = gd.denoise(image, method, sigma=20, weight=1)
    np.testing.assert_allclose(gd.denoise(framed, method, sigma=20, weight=1)[2:-1, 3:-5], expected, atol=1e-9)


def test_tgv_agrees_with_a_general_optimiser():
    rows, columns = 7, 8
    image = noisy(np.add.outer(np.arange(rows), 6.0 * (np.arange(columns) > 3)), 1)

    def difference(count, *, onto=None, first=0):
        """Differences of neighbours, at some places of a longer axis."""
        return sparse.eye(onto or count - 1, count - 1, k=-first) @ sparse.diags_array(
            [-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count)
        )

    def embedded(count, onto):
        return sparse.eye(onto, count)

    # The unknowns are u, the slopes down, and the slopes across. Each term is laid out on the grid of pixels.
    kron = sparse.kron
    down, across = difference(rows, onto=rows), difference(columns, onto=columns)
    pad_down, pad_across = embedded(rows - 1, rows), embedded(columns - 1, columns)
    all_rows, all_columns = sparse.eye(rows), sparse.eye(columns)
    terms = sparse.block_array(
        [
            [kron(down, all_columns), -kron(pad_down, all_columns), None],
            [kron(all_rows, across), None, -kron(all_rows, pad_across)],
            [None, kron(difference(rows - 1, onto=rows, first=1), all_columns), None],
            [None, None, kron(all_rows, difference(columns - 1, onto=columns, first=1))],
            [None, kron(pad_down, across) / 2**0.5, kron(down, pad_across) / 2**0.5],
        ]
    ).tocsr()

    def energy(unknowns):
        values = (terms @ unknowns).reshape(5, -1)
        lengths = [np.sqrt((part**2).sum(axis=0) + 1e-8) for part in (values[:2], values[2:])]
        misfit = unknowns[: image.size] - image.ravel()
        slope = terms.T @ np.concatenate([0.8 * values[:2] / lengths[0], 1.2 * values[2:] / lengths[1]]).ravel()
        slope[: image.size] += misfit
        return misfit @ misfit / 2 + 0.8 * lengths[0].sum() + 1.2 * lengths[1].sum(), slope

    limits = {"maxiter": 20000, "maxfun": 40000, "ftol": 0}
    best = optimize.minimize(energy, np.zeros(terms.shape[1]), jac=True, method="L-BFGS-B", options=limits)
    result = gd.denoise(image, "tgv", sigma=1, weight=0.8, length=1.5, steps=4000)
    expected = best.x[: image.size].reshape(image.shape).clip(image.min(), image.max())
    np.testing.assert_allclose(result, expected, atol=0.005)


@pytest.mark.parametrize("shape", [(30,), (9, 12), (5, 6, 7)], ids=str)
def test_tgv_keeps_a_plane_of_any_slope(shape):
    plane = np.tensordot([300, -2, 0.1][: len(shape)], np.indices(shape), 1).astype(float)
    np.testing.assert_allclose(gd.denoise(plane, "tgv", sigma=1, weight=1), plane, atol=1e-9)


@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_tgv_leaves_no_staircase(sigma):
    truth = patterns.ramps_with_steps()
    image = noisy(truth, sigma)
    best_of_rof = max(gain(truth, image, gd.denoise(image, "rof", weight=weight)) for weight in (0.8, 1.2, 1.7))
    assert gain(truth, image, gd.denoise(image, "tgv")) > best_of_rof + 1
