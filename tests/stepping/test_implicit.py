"""Implicit steps against matrices assembled, pixel by pixel, from the papers' formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import spsolve

import gpudiffuse as gd


def along_rows(u, q, eps):
    """Kim (A.6)-(A.10)."""
    p, index = np.pad(u, 1, mode="edge"), np.arange(u.size).reshape(u.shape)
    matrix = sparse.lil_matrix((u.size, u.size))

    def d(j, i):  # between columns i - 1 and i of the padded image
        tangent = ((p[j + 1, i - 1] + p[j + 1, i]) / 2 - (p[j - 1, i - 1] + p[j - 1, i]) / 2) / 2
        return ((p[j, i] - p[j, i - 1]) ** 2 + tangent**2 + eps**2) ** (q / 2)

    for j, i in np.ndindex(u.shape):
        west, east = d(j + 1, i + 1), d(j + 1, i + 2)
        matrix[index[j, i], index[j, i]] += 2
        matrix[index[j, i], index[j, max(i - 1, 0)]] -= 2 * east / (west + east)
        matrix[index[j, i], index[j, min(i + 1, u.shape[1] - 1)]] -= 2 * west / (west + east)
    return matrix.tocsr()


def ccad_matrices(u, q, eps):
    order = np.arange(u.size).reshape(u.shape[::-1]).T.ravel()
    return along_rows(u, q, eps), along_rows(u.T, q, eps)[order][:, order]


def kim_by_sparse(u0, steps, dt, theta, split):
    """END-CCAD with the adaptive constraint: (3.11), (3.12), (A.3)-(A.5), (B.1)-(B.4)."""
    u, r, eye, chi = u0.ravel(), np.full(u0.size, 0.4), sparse.identity(u0.size), 0.9
    for n in range(1, steps + 1):
        s1, s2 = ccad_matrices(u.reshape(u0.shape), 1.8, 0.05)
        su = (s1 + s2) @ u
        f = sparse.diags(1 / (1 - chi) / (1 + chi / (1 - chi) / np.sqrt(np.mean(su**2)) * abs(su)))
        if n > 1:
            e = abs(u0 - u.reshape(u0.shape))
            g = np.maximum(0, ndimage.uniform_filter(e, 3, mode="nearest") - np.sqrt(np.mean(e**2))).ravel()
            r = r + (4 - 0.4) / 2 ** (n - 1) / g.max() * g
        a1, a2 = (f @ s + sparse.diags(r / 2) for s in (s1, s2))
        if split:
            star = spsolve(eye + theta * dt * a1, (eye - (1 - theta) * dt * a1 - dt * a2) @ u + dt * r * u0.ravel())
            u = spsolve(eye + theta * dt * a2, star + theta * dt * a2 @ u)
        else:
            u = spsolve(eye + theta * dt * (a1 + a2), (eye - (1 - theta) * dt * (a1 + a2)) @ u + dt * r * u0.ravel())
    return u.reshape(u0.shape), r.reshape(u0.shape)


KIM = gd.Model(gd.CCAD(1.8, 0.05), gd.END(0.9), gd.ResidualAdaptive(0.4, 4.0, smoothing=1))


@pytest.mark.parametrize(("shape", "steps", "theta"), [((9, 21), 1, 0.5), ((19, 6), 1, 1.0), ((11, 18), 3, 0.5)])
def test_adi_solves_the_two_printed_systems(place, rng, shape, steps, theta):
    image = rng.random(shape)
    expected, constraint = kim_by_sparse(image, steps, 0.8, theta, split=True)
    solution, given = place.solution(image, KIM, gd.ThetaADI(0.8, theta), steps=steps), place.put(image)
    np.testing.assert_allclose(place.fetch(solution.image, given), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(place.fetch(solution.constraint, given), constraint, rtol=0, atol=1e-10)


def test_the_unsplit_method_solves_its_system(rng):
    image = rng.random((8, 13))
    expected = kim_by_sparse(image, 2, 0.8, 0.5, split=False)[0]
    np.testing.assert_allclose(gd.solve(image, KIM, gd.Theta(0.8), steps=2).image, expected, rtol=0, atol=1e-10)


def test_aos_is_the_mean_of_two_solves(place, rng):
    image = rng.random((9, 21))
    solves = [
        spsolve(sparse.identity(image.size) * 2.5 + 6 * s, 2.5 * image.ravel()) for s in ccad_matrices(image, 1.0, 0.1)
    ]
    result = place.solve(image, gd.Model(gd.CCAD(1.0, 0.1), None, gd.Constant(0.5)), gd.AOS(3.0), steps=1)
    np.testing.assert_allclose(result.ravel(), np.mean(solves, axis=0), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("stepper", "order"),
    [(gd.ThetaADI, 2), (lambda dt: gd.ThetaADI(dt, 1.0), 1), (gd.Theta, 2), (gd.AOS, 1), (gd.Explicit, 1)],
)
def test_order_in_time(rng, stepper, order):
    image = rng.random((12, 17))
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in image.shape)
    rate = rows[:, None] + columns + 0.5
    exact = fft.idctn(fft.dctn(image) * (0.5 / rate + (1 - 0.5 / rate) * np.exp(-rate)))
    model, counts = gd.Model(gd.CCAD(q=0), None, gd.Constant(0.5)), np.array([16, 32, 64])
    errors = [abs(gd.solve(image, model, stepper(1 / n), steps=n).image - exact).max() for n in counts]
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.12)


def random_image(seed):
    rng = np.random.default_rng(seed)
    return rng.random(rng.integers(2, 12, 2)) ** rng.uniform(0.3, 3)


def assert_maximum_principle(image, model, stepper, then=lambda u: None):
    def check(step, u):
        assert image.min() - 1e-12 <= u.min() <= u.max() <= image.max() + 1e-12
        then(u)

    gd.solve(image, model, stepper, steps=6, callback=check)


@given(st.integers(0, 999), st.floats(0, 1.95), st.floats(0, 0.9), st.floats(0, 1))
def test_kim_theorem_a1(seed, q, chi, theta):
    image, largest, seen = random_image(seed), 1 / (1 - chi), []

    def modulator(state):
        seen.append(gd.END(chi)(state))
        return seen[-1]

    def bound(u):  # (A.12)
        assert abs(u - image).max() <= 4 * np.max(seen) / (4 * np.min(seen) + 0.4) * image.max()

    dt = min(2, 1 / ((4 * largest + 4.0) * (1 - theta) + 1e-9))  # (A.11)
    assert_maximum_principle(
        image, gd.Model(gd.CCAD(q), modulator, gd.ResidualAdaptive(0.4, 4.0)), gd.Theta(dt, theta), bound
    )


@given(st.integers(0, 999), st.floats(0.5, 2), st.floats(0, 1))
def test_lim_theorem_3_1(seed, alpha, theta):
    # On [0, 1], |u - u_s| <= 1 and |grad u| < 1, so b* <= 3 and beta <= 5.
    model = gd.Model(gd.CCAD(1.0), gd.NSAD(3.0, alpha), gd.GradientWeighted(gd.TFR(0.5, 5.0)))
    assert_maximum_principle(random_image(seed), model, gd.Theta(min(2, 1 / (17 * (1 - theta) + 1e-9)), theta))


def test_the_maximum_principle_needs_its_condition():
    spike = np.pad(np.ones((1, 1)), 3)
    assert gd.solve(spike, gd.Model(gd.CCAD()), gd.Theta(5.0, 0.5), steps=1).image.min() < -0.1


@given(
    st.integers(0, 999),
    st.floats(0.01, 1000),
    st.sampled_from([KIM, gd.Model(gd.TV(0.01)), gd.Model(gd.PeronaMalik(0.1))]),
)
def test_aos_keeps_the_maximum_principle_at_any_step(seed, dt, model):
    assert_maximum_principle(random_image(seed), model, gd.AOS(dt))


@pytest.mark.parametrize("dt", [0.1, 1, 10, 100])
@pytest.mark.parametrize("stepper", [gd.ThetaADI, gd.AOS, gd.Explicit])
@pytest.mark.parametrize("model", [KIM, gd.Model(gd.Heat()), gd.Model(gd.TV())], ids=["kim", "heat", "tv"])
def test_uneven_spacing_stays_bounded_or_is_refused(rng, model, stepper, dt):
    try:
        result = gd.solve(rng.random((5, 7, 11)), model, stepper(dt), steps=20, spacing=(3, 0.5, 0.5)).image
    except (ValueError, FloatingPointError) as error:
        result = error
    assert "dt" in str(result) if isinstance(result, Exception) else -1 < result.min() <= result.max() < 2
