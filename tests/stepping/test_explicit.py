"""Barbu's linear models against exact solutions, and the limits on explicit steps."""

import numpy as np
import pytest
from scipy import fft, ndimage

import gpudiffuse as gd
from tests.scenes import photograph

HEAT = gd.Model(gd.Heat())


def eigenvalues(shape, spacing=(1, 1, 1)):
    return sum(
        np.ix_(*((2 - 2 * np.cos(np.pi * np.arange(n) / n)) / h**2 for n, h in zip(shape, spacing, strict=False)))
    )


def test_heat_is_a_gaussian_blur():
    image, time = photograph() / 255, 6.0
    result = gd.solve(image, HEAT, gd.Explicit(1 / 6), steps=36).image
    errors = [
        abs(result - ndimage.gaussian_filter(image, factor * np.sqrt(2 * time))).max() for factor in (1, 0.97, 1.03)
    ]
    assert errors[0] < 1e-3 < min(errors[1:])


def test_spacing_enters_as_its_inverse_square(place, rng):
    image, spacing = rng.random((5, 7, 11)), (3, 0.5, 1)
    exact = fft.idctn(fft.dctn(image) * (1 - 0.05 * eigenvalues(image.shape, spacing)) ** 4)
    np.testing.assert_allclose(place.solve(image, HEAT, gd.Explicit(0.05), steps=4, spacing=spacing), exact, atol=1e-12)


def test_the_zero_border_decays_by_sine_modes(place, rng):
    image = rng.random((9, 20))
    rates = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in image.shape)))
    exact = fft.idstn(fft.dstn(image, type=1) * (1 - 0.2 * rates) ** 5, type=1)
    np.testing.assert_allclose(
        place.solve(image, gd.Model(gd.Heat(border="zero")), gd.Explicit(0.2), steps=5), exact, atol=1e-12
    )


def test_complex_diffusion_matches_its_fourier_solution(rng):
    image = rng.random((12, 17))
    exact = fft.idctn(fft.dctn(image) * np.exp(-np.exp(0.6j) * eigenvalues(image.shape)))
    solution = gd.solve(image, HEAT, gd.ComplexTime(0.001, angle=0.6), steps=1000)
    np.testing.assert_allclose(solution.image + 1j * solution.imaginary, exact, atol=3e-4)
    assert abs(exact.imag).max() > 0.03


def test_the_hyperbolic_model_matches_its_fourier_solution_to_second_order(rng):
    (image, velocity), (inertia, damping, alpha, zeta) = rng.random((2, 12, 17)), (1.5, 0.8, 0.7, 0.3)
    stiffness, start = alpha * eigenvalues(image.shape) + zeta, fft.dctn(image)
    root = np.sqrt(damping**2 - 4 * inertia * stiffness + 0j)
    fast, slow, rest = (-damping - root) / (2 * inertia), (-damping + root) / (2 * inertia), zeta * start / stiffness
    part = (fft.dctn(velocity) - fast * (start - rest)) / (slow - fast)
    exact = fft.idctn((rest + part * np.exp(2 * slow) + (start - rest - part) * np.exp(2 * fast)).real)
    model = gd.Model(gd.Heat(alpha), None, gd.Constant(zeta))
    coarse, fine = (
        abs(gd.solve(image, model, gd.SecondOrder(2 / n, inertia, damping, velocity), steps=n).image - exact).max()
        for n in (50, 100)
    )
    assert fine < 2e-4
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_the_hyperbolic_drift_model_carries_a_wave_as_its_equation_says():
    x, k = np.arange(200.0), 0.3
    rate = np.roots([0.5, 1.0, 0.4 * (2 - 2 * np.cos(k)) + 1j * np.sin(k)])
    exact = (
        np.exp(1j * k * x) * (rate[0] * np.exp(3 * rate[1]) - rate[1] * np.exp(3 * rate[0])) / (rate[0] - rate[1])
    ).real
    result = gd.solve(np.cos(k * x), gd.Model(gd.Heat(0.4, drift=0.0)), gd.SecondOrder(0.02, 0.5, 1.0), steps=150).image
    np.testing.assert_allclose(result[20:-20], exact[20:-20], atol=1e-4)


def test_the_stochastic_model_is_the_expectation_of_its_sde(rng):
    mu, decay, time = 0.8, np.array([0.002, 0.0005]), 3.0

    def scene(i, j):
        return np.sin(i / 5) * np.cos(j / 6)

    image = scene(*np.indices((40, 44)) + 1.0)
    result = gd.solve(image, gd.Model(gd.Heat(mu**2 / 2, tuple(decay))), gd.Explicit(0.02), steps=150).image
    for pixel in [(12, 14), (20, 15), (15, 28)]:
        walkers = np.tile(np.add(pixel, 1.0), (10000, 1))
        for _ in range(100):  # Barbu (13)
            drift = np.exp(-decay * (walkers**2).sum(axis=1, keepdims=True))
            walkers += -drift * time / 100 + mu * np.sqrt(time / 100) * rng.standard_normal(walkers.shape)
        assert result[pixel] == pytest.approx(scene(*walkers.T).mean(), abs=0.01)
    assert abs(result - image)[12, 14] > 0.03


def test_blurred_updates_evolve_kumars_smoothed_model_as_printed(rng):
    start, operator = rng.random((10, 14)), gd.Charbonnier(0.2)
    u = start

    def blur(image):
        return ndimage.gaussian_filter(image, 0.5, radius=1, mode="nearest")

    for _ in range(3):
        divergence = (gd.solve(blur(u), gd.Model(operator), gd.Explicit(0.1), steps=1).image - blur(u)) / 0.1
        u = u + 0.1 * (divergence - 0.3 * (blur(u) - start))
    model = gd.Model(operator, None, gd.Constant(0.3), presmoothing=0.5)
    np.testing.assert_allclose(gd.solve(start, model, gd.Explicit(0.1, blur=0.5), steps=3).image, blur(u), atol=1e-12)


@pytest.mark.parametrize(
    ("model", "stepper", "limit"),
    [
        (HEAT, gd.Explicit, 0.25),
        (gd.Model(gd.Charbonnier(0.1, weight=2.0), None, gd.Constant(2.0)), gd.Explicit, 0.1),
        (gd.Model(gd.TV(eps=0.1)), gd.Explicit, 0.025),
        (gd.Model(gd.CCAD(), gd.END(0.75)), gd.Explicit, 0.0625),
        (gd.Model(gd.Heat(), gd.Speckle(4.0)), gd.Explicit, 0.125),  # known only from the image
        (HEAT, lambda dt: gd.ThetaADI(dt, theta=0.25), 0.5),
        (HEAT, lambda dt: gd.ComplexTime(dt, np.pi / 3), 0.125),
        (gd.Model(gd.Heat(1.5), None, gd.Constant(4.0)), lambda dt: gd.SecondOrder(dt, inertia=1.0), 0.5),
    ],
)
def test_a_step_beyond_the_limit_is_refused_with_the_limit(place, model, stepper, limit):
    image = np.ones((6, 9))
    np.testing.assert_allclose(place.solve(image, model, stepper(limit), steps=2), image)
    with pytest.raises(ValueError, match=rf"stability limit .* {limit};"):
        place.solve(image, model, stepper(1.01 * limit), steps=2)


def test_a_python_diffusivity_is_checked_by_its_values():
    with pytest.raises(ValueError, match=r"0\.05;"):
        gd.solve(np.ones((6, 9)), gd.Model(gd.PeronaMalik(1.0, lambda s: 5 / (1 + s))), gd.Explicit(0.2), steps=1)
