"""Each part against its printed formula, written out again with SciPy."""

import numpy as np
import pytest
from medpy.filter.smoothing import anisotropic_diffusion
from scipy import ndimage

import gpudiffuse as gd
from tests.scenes import noisy, photograph

IMAGE = noisy(photograph(20, 31)).clip(1) / 255
ADI = gd.ThetaADI()


def mean3(image):
    return ndimage.uniform_filter(image, 3, mode="nearest")


def laplacian(image):
    return ndimage.laplace(image, mode="nearest")


def rate(operator, image=IMAGE, modulator=None):
    """du/dt, from one explicit step."""
    return (gd.solve(image, gd.Model(operator, modulator), gd.Explicit(1e-4), steps=1).image - image) / 1e-4


def central(image):
    return [ndimage.correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (0, 1)]


def divergence(c, image):
    """Kumar et al., section 4."""
    c, u = np.pad(c, 1, mode="edge"), np.pad(image, 1, mode="edge")
    return sum((np.roll(c, s, a) + c) / 2 * (np.roll(u, s, a) - u) for a in (0, 1) for s in (-1, 1))[1:-1, 1:-1]


def test_joo_table_1():
    sharp, blurry = [0, 0, 1, 0], [0, 0.5, 0.5, 0]
    table = {(0, 2): (1, 0.5), (0, 1): (1, 1), (0.1, 1): (1.31, 1.22), (0, 0.9): (1, 1.07)}
    for (eps, p), printed in table.items():
        assert [gd.tv_energy(g, p, eps) for g in (sharp, blurry)] == pytest.approx(printed, abs=0.0051)
    assert [gd.tv_energy(g, 0.8, 0.1) for g in (sharp, blurry)] == pytest.approx([1.479, 1.483], abs=0.001)


@pytest.mark.parametrize("p", [0.5, 1.0, 1.6])
def test_tv_descends_the_gradient_of_its_functional(p):
    signal, nudges = IMAGE[0], 1e-6 * np.eye(IMAGE.shape[1])
    slope = [
        (gd.tv_energy(np.diff(signal + n), p, 0.1) - gd.tv_energy(np.diff(signal - n), p, 0.1)) / 2e-6 for n in nudges
    ]
    np.testing.assert_allclose(rate(gd.TV(0.1, p), signal), -np.array(slope) / p, atol=1e-6)


def test_variable_p_follows_its_cosine():
    signal = np.cumsum(np.linspace(0.01, 0.6, 30))
    g = np.diff(signal)
    p = np.where(g <= 0.1, 2, np.where(g >= 0.4, 1, (np.cos((g - 0.1) / 0.3 * np.pi) + 3) / 2))
    expected = np.diff(np.pad(g / np.hypot(g, 0.05) ** (2 - p), 1))
    np.testing.assert_allclose(rate(gd.VariableP(0.1, 0.4, 0.05), signal), expected, atol=1e-8)


def test_algebraic_scaling_gives_the_itv_row_where_it_acts_and_nothing_elsewhere():
    np.testing.assert_allclose(rate(gd.TV(0.05, a_max=2.0), IMAGE / 4), rate(gd.CCAD(1.0, 0.05), IMAGE / 4), atol=1e-9)
    np.testing.assert_allclose(rate(gd.TV(0.05, a_max=41.0)), rate(gd.TV(0.05)), atol=1e-9)


@pytest.mark.parametrize(("diffusivity", "option"), [("exponential", 1), ("rational", 2), ("tukey", 3)])
def test_perona_malik_is_medpys(place, diffusivity, option):
    expected = anisotropic_diffusion(IMAGE, niter=5, kappa=0.1, gamma=0.2, option=option)
    result = place.solve(IMAGE, gd.Model(gd.PeronaMalik(0.1, diffusivity)), gd.Explicit(0.2), steps=5)
    np.testing.assert_allclose(result, expected, atol=1e-6)


def test_a_users_diffusivity_is_given_the_scaled_gradient():
    np.testing.assert_allclose(
        rate(gd.PeronaMalik(0.1, lambda s: 1 / (1 + s**2))), rate(gd.PeronaMalik(0.1)), atol=1e-9
    )


def test_divergence_forms_with_per_pixel_weights(rng):
    weight = rng.random(IMAGE.shape)
    c = weight / np.sqrt(1 + np.hypot(*central(IMAGE)) ** 2 / 0.1**2)
    np.testing.assert_allclose(rate(gd.Charbonnier(0.1, weight)), divergence(c, IMAGE), atol=1e-9)
    np.testing.assert_allclose(rate(gd.Heat(weight)), divergence(weight, IMAGE), atol=1e-9)


def test_directed_diffusion_ends_at_a_multiple_of_its_guide(rng):
    guide = 0.5 + rng.random(IMAGE.shape)
    np.testing.assert_allclose(rate(gd.Directed(guide)), guide * laplacian(IMAGE) - IMAGE * laplacian(guide), atol=1e-9)
    final = gd.solve(IMAGE, gd.Model(gd.Directed(guide)), gd.ThetaADI(3.0, 1.0), steps=500).image
    np.testing.assert_allclose(final, guide * IMAGE.mean() / guide.mean(), atol=1e-5)


@pytest.mark.parametrize("stepper", [gd.Explicit(0.01), ADI, gd.AOS(5.0)], ids=repr)
@pytest.mark.parametrize(
    "operator",
    [
        gd.TV(),
        gd.TV(0.2, 0.5),
        gd.VariableP(),
        gd.PeronaMalik(0.1, gradient="full"),
        gd.Charbonnier(0.1, IMAGE),
        gd.Heat(IMAGE),
        gd.Directed(),
    ],
)
def test_divergence_forms_keep_the_mean(operator, stepper):
    assert gd.solve(IMAGE, gd.Model(operator), stepper, steps=5).image.mean() == pytest.approx(IMAGE.mean(), abs=1e-13)


@pytest.mark.parametrize("operator", [gd.CCAD(), gd.TV(), gd.PeronaMalik(0.1)], ids=repr)
def test_end_with_chi_zero_is_its_base_model(place, operator):
    base, end = (place.solve(IMAGE, gd.Model(operator, modulator), ADI, steps=3) for modulator in (None, gd.END(0.0)))
    np.testing.assert_allclose(end, base, atol=1e-14)


def test_modulators():
    su = -laplacian(IMAGE)
    end = 10 / (1 + 9 / np.sqrt(np.mean(su**2)) * mean3(mean3(abs(su))))
    printed = {
        gd.END(0.9, smoothing=2): end,
        gd.END(0.9, smoothing=2, noise="speckle"): end * IMAGE,  # psi = u while u = u0
        gd.Speckle(): IMAGE / 2,
        gd.NSAD(3.0, 1.5): 3 * abs(IMAGE - mean3(IMAGE)) ** 1.5,
        gd.InverseCurvature(0.1, 1): 1 / (mean3(abs(su)) + 0.1),
    }
    for modulator, expected in printed.items():
        np.testing.assert_allclose(rate(gd.Heat(), modulator=modulator), -expected * su, atol=1e-9)


def grown(low, high, shares, indicator):
    """R on the step after the last of `shares`, which are keyed by the iterate that they look at."""
    return lambda frames: (
        low + sum(share * (high - low) * (g := indicator(frames[n])) / g.max() for n, share in shares.items())
    )


def excess(e):
    return np.maximum(0, mean3(abs(e)) - np.sqrt(np.mean(e**2)))


def sobel(u):
    return mean3(np.hypot(*(ndimage.sobel(u - IMAGE, axis, mode="nearest") for axis in (0, 1))))


@pytest.mark.parametrize(
    ("constraint", "steps", "printed"),
    [
        (gd.TFR(0.5, 5), 7, grown(0.5, 5, {1: 0.4, 2: 0.3, 3: 0.2, 4: 0.1}, lambda u: excess(IMAGE - u))),
        (gd.ODOP(0.3, 3), 8, grown(0.3, 3, {2: 0.5, 4: 0.3, 6: 0.2}, sobel)),
        (gd.ResidualAdaptive(0.4, 4, first_step=True), 1, grown(0.4, 4, {0: 0.5}, lambda u: excess(laplacian(u)))),
        (
            gd.GradientWeighted(gd.Constant(2.0), 1.5, 0.1),
            2,
            lambda u: 2 * (np.hypot(*central(u[1])) ** 2 + 0.01) ** 0.75,
        ),
        (gd.NoiseMatched(0.1), 2, lambda u: -np.mean((IMAGE - u[1]) * laplacian(u[1])) / 0.01),
        (gd.LocalResidual(0.1, 1), 2, lambda u: mean3(abs(IMAGE - u[1])) / 0.01),
        (
            gd.LocalResidual(0.1, 1, curvature=True),
            2,
            lambda u: mean3(abs(IMAGE - u[1])) * mean3(abs(laplacian(u[1]))) / 0.01,
        ),
    ],
)
def test_constraints(constraint, steps, printed):
    frames, model = [IMAGE], gd.Model(gd.Heat(), None, constraint)
    solution = gd.solve(IMAGE, model, gd.ThetaADI(0.2), steps=steps, callback=lambda _, u: frames.append(u))
    np.testing.assert_allclose(solution.constraint, printed(frames), atol=1e-10)


def test_lambda_from_sigma_leaves_a_residual_of_that_size():
    result = gd.solve(IMAGE, gd.Model(gd.TV(0.02), None, gd.NoiseMatched(0.06)), gd.ThetaADI(0.005), steps=600).image
    assert np.std(IMAGE - result) == pytest.approx(0.06, rel=0.02)
