"""Tensor diffusion, against exact solutions and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpudiffuse as gd
from gpudiffuse.models import eigen
from tests.scenes import noisy, shapes


class Given(gd.TensorOperator):
    def __init__(self, rows):
        self.rows = rows

    def tensor(self, state):
        return self.rows


def diffused(image, rows, dt, steps, **keywords):
    return gd.solve(image, gd.Model(Given(rows)), gd.Explicit(dt), steps=steps, channel_axis=None, **keywords).image


def random_tensors(rng, shape):
    """Their largest eigenvalue is 1, and most are as anisotropic as can be."""
    size = len(shape)
    vectors = np.linalg.qr(rng.normal(size=(*shape, size, size))).Q
    values = rng.integers(2, size=(*shape, 1, size))
    return np.moveaxis((vectors * values) @ vectors.mT, (-2, -1), (0, 1))


@pytest.mark.parametrize(
    ("tensor", "spacing"),
    [([[0.7, 0.4], [0.4, 0.3]], (1, 1)), ([[0.5, 0.2, -0.3], [0.2, 0.4, 0], [-0.3, 0, 0.4]], (1.3, 1, 1.1))],
)
def test_a_gaussian_spreads_by_twice_the_tensor(tensor, spacing):
    size = len(tensor)
    places = np.moveaxis(np.indices((37,) * size) - 18, 0, -1) * spacing

    def gaussian(covariance):
        exponent = np.einsum("...i,ij,...j", places, np.linalg.inv(covariance), places)
        return np.exp(-exponent / 2) / np.sqrt(np.linalg.det(covariance))

    expected = gaussian(12 * np.eye(size) + 2 * 3.0 * np.array(tensor))
    start = gaussian(12 * np.eye(size))
    result = diffused(start, tensor, 0.25, 12, spacing=spacing)
    assert abs(result - expected).max() < 0.03 * abs(start - expected).max()


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 4)], ids=str)
@pytest.mark.parametrize("share_of_holes", [0, 0.2])
def test_the_operator_is_symmetric_and_within_its_stated_bound(rng, shape, share_of_holes):
    valid = rng.random(shape) >= share_of_holes
    impulses = np.eye(valid.size).reshape(-1, *shape)[valid.ravel()]
    for rows in (random_tensors(rng, shape), np.eye(len(shape))):
        stepped = diffused(impulses, rows, 0.5, 1, batch_axis=0, mask=np.broadcast_to(valid, impulses.shape))
        matrix = (impulses - stepped)[:, valid] / 0.5
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
        np.testing.assert_allclose(matrix.sum(axis=0), 0, atol=1e-14)
        values = np.linalg.eigvalsh(matrix)
        assert -1e-14 < values[0] <= values[-1] < 4
    assert values[-1] > 2  # so with the identity, twice the step would be unstable


def test_a_pixel_between_holes_still_diffuses():
    image = noisy(np.zeros((9, 40)))
    image[::2] = np.nan
    assert np.nanstd(diffused(image, np.eye(2), 0.4, 10)) < 0.6 * np.nanstd(image)


@pytest.mark.parametrize(
    ("rows", "dt", "message"),
    [
        ([[2, 0], [0, 1]], 0.3, r"beyond the stability limit .* 0.25; take more and smaller steps$"),
        ([[1, 2], [2, 1]], 0.1, "negative eigenvalue"),
        ([[1, 0.2], [0, 1]], 0.1, "must be symmetric"),
        ([[1, 0], [0, np.nan]], 0.1, "NaN or infinite"),
        ([1, 1], 0.1, "2 rows of 2 entries"),
        ([[np.ones(5), 0], [0, 1]], 0.1, "a tensor's entry must broadcast"),
    ],
)
def test_a_wrong_tensor_is_named(rows, dt, message):
    with pytest.raises(ValueError, match=message):
        diffused(shapes((8, 8)), rows, dt, 1)


@pytest.mark.parametrize(
    ("stepper", "message"), [(gd.AOS(), "mixed derivatives"), (gd.Explicit(0.51), "beyond the stability limit")]
)
def test_a_wrong_stepper_is_named(stepper, message):
    with pytest.raises(ValueError, match=message):
        gd.solve(shapes((8, 8)), gd.Model(gd.EdgeEnhancing(1.0)), stepper, steps=1)


@given(st.integers(0, 2**32 - 1), st.sampled_from([2, 3]), st.floats(-12, 12), st.floats(0, 12))
def test_eigenvalues_agree_with_lapack(seed, size, exponent, spread):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(50, size, size))).Q
    matrices = 10**exponent * (vectors * (1 + 10**-spread * rng.uniform(-1, 1, (50, 1, size)))) @ vectors.mT
    found = eigen.decompose({place: matrices[:, *place] for place in eigen.upper_triangle(size)}, size)
    tolerance = 1e-10 * 10**exponent
    np.testing.assert_allclose(np.sort(found.values, axis=0).T, np.linalg.eigvalsh(matrices), rtol=0, atol=tolerance)
    for place, entry in found.with_values(found.values).items():
        np.testing.assert_allclose(entry, matrices[:, *place], rtol=0, atol=tolerance)


def weickerts_tensor(image, sigma, rho, rates):
    """From SciPy's Gaussian derivatives and LAPACK's eigenvectors. `rates` takes the eigenvalues, rising."""
    gradient = np.stack([ndimage.gaussian_filter(image, sigma, order) for order in ((1, 0), (0, 1))], axis=-1)
    structure = ndimage.gaussian_filter(gradient[..., None] * gradient[..., None, :], rho, truncate=3, axes=(0, 1))
    values, vectors = np.linalg.eigh(structure)
    diagonal = np.stack(np.broadcast_arrays(*rates(*np.moveaxis(values, -1, 0))), axis=-1)
    return np.moveaxis((vectors * diagonal[..., None, :]) @ vectors.mT, (-2, -1), (0, 1))


@pytest.mark.parametrize(
    ("operator", "rates"),
    [
        (
            gd.CoherenceEnhancing(0.02, 0.5, 1.0, alpha=0.05),
            lambda low, high: (0.05 + 0.95 * np.exp(-(0.02**2) / (high - low) ** 2), 0.05),
        ),
        (gd.EdgeEnhancing(0.3, 0.5), lambda low, high: (1.0, 1 / (1 + high / 0.3**2))),
    ],
)
def test_finer_grids_approach_the_published_equation(operator, rates):
    def error(h):
        y, x = h * np.indices((round(20 / h),) * 2)
        image = np.sin(0.4 * x + 0.2 * y) + 0.5 * np.cos(0.5 * y - 0.1 * x)
        tensor = weickerts_tensor(image / h, 0.5 / h, operator.rho / h, rates)
        flux = np.einsum("ij...,j...->i...", tensor, np.gradient(image, h))
        expected = np.gradient(flux[0], h, axis=0) + np.gradient(flux[1], h, axis=1)
        change = (gd.solve(image, gd.Model(operator), gd.Explicit(1e-3), steps=1, spacing=h).image - image) / 1e-3
        inner = (abs(y - 10) < 5) & (abs(x - 10) < 5)
        return np.linalg.norm((change - expected)[inner]) / np.linalg.norm(expected[inner])

    assert error(0.05) < min(0.02, error(0.2) / 4)


def test_srad_is_the_published_formula(rng):
    image = rng.gamma(4, 25, (12, 15))
    u = image
    for step in range(3):
        padded = np.pad(u, 1, mode="edge")
        rises = np.array([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]) - u
        laplacian = rises.sum(axis=0) / u
        q2 = (0.5 * (rises**2).sum(axis=0) / u**2 - laplacian**2 / 16) / (1 + laplacian / 4) ** 2
        q02 = (0.5 * np.exp(-step * 0.6 / 6)) ** 2
        c = np.pad((1 / (1 + (q2 - q02) / (q02 * (1 + q02)))).clip(max=1), 1, mode="edge")
        faces = (np.array([c[:-2, 1:-1], c[2:, 1:-1], c[1:-1, :-2], c[1:-1, 2:]]) + c[1:-1, 1:-1]) / 2
        u = u + 0.6 / 4 * (faces * rises).sum(axis=0)
    np.testing.assert_allclose(gd.solve(image, gd.Model(gd.SRAD(0.5)), gd.Explicit(0.15), steps=3).image, u, rtol=1e-12)
