import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import cpu
from tests.scenes import noisy, shapes

KIM = gd.Model(gd.CCAD(), gd.END(smoothing=1), gd.ResidualAdaptive())
ADI = gd.ThetaADI()
IMAGE = noisy(shapes((14, 23))) / 255


def test_history_and_callback_tell_the_same_story(place):
    seen = []
    solution = place.solution(IMAGE, KIM, ADI, tol=0.02, callback=lambda step, u: seen.append((step, u)))
    frames = [IMAGE, *(place.fetch(u, solution.image) for _, u in seen)]
    assert [step for step, _ in seen] == list(range(1, solution.steps + 1))
    np.testing.assert_allclose(solution.history, abs(np.diff(frames, axis=0)).max(axis=(1, 2)), atol=1e-12)
    assert solution.converged
    assert solution.history[-1] < 0.02 <= solution.history[:-1].min()


def test_max_steps_ends_a_run_unconverged(place):
    solution = place.solution(IMAGE, KIM, ADI, tol=1e-9, max_steps=2)
    assert (solution.steps, solution.converged) == (2, False)


def test_no_steps_returns_a_copy():
    result = gd.solve(IMAGE, KIM, ADI, steps=0).image
    assert np.array_equal(result, IMAGE)
    assert not np.shares_memory(result, IMAGE)


@pytest.mark.parametrize(("model", "stepper"), [(KIM, ADI), (gd.Model(gd.Heat()), gd.Explicit(0.2))])
def test_each_image_of_a_batch_stops_by_itself(place, model, stepper):
    batch = np.stack([IMAGE, IMAGE * 0.15, IMAGE * 3])
    alone = [gd.solve(image, model, stepper, tol=0.02) for image in batch]
    together = place.solution(batch, model, stepper, tol=0.02, batch_axis=0)
    assert len({solution.steps for solution in alone}) == 3
    assert np.count_nonzero(together.history, axis=0).tolist() == [solution.steps for solution in alone]
    np.testing.assert_allclose(place.fetch(together.image, place.put(batch)), [s.image for s in alone], atol=1e-12)


def test_integers_are_not_rescaled():
    image = (IMAGE * 255).astype(np.uint8)
    assert np.array_equal(
        gd.solve(image, KIM, ADI, steps=2).image, gd.solve(image.astype(np.float32), KIM, ADI, steps=2).image
    )


def test_a_run_that_overflows_raises(place):
    with pytest.raises(FloatingPointError, match="step 1"):
        place.solve(np.float32([[3e38, -3e38] * 4] * 3), gd.Model(gd.Heat()), ADI, steps=3)


class DoubledEND(gd.END):
    def __call__(self, state):
        return 2 * super().__call__(state)


def test_a_subclass_runs_its_own_formula_with_the_compiled_solver(monkeypatch):
    if not cpu.extension():
        pytest.skip("the C++ extension was not built")
    kernels, start = set(), cpu.CpuLauncher._start
    monkeypatch.setattr(
        cpu.CpuLauncher, "_start", lambda self, name, *rest: (kernels.add(name), start(self, name, *rest))
    )
    model = gd.Model(gd.CCAD(), DoubledEND())
    result = gd.solve(IMAGE, model, gd.ThetaADI(0.5), steps=2).image
    assert kernels == {"Tridiagonal"}
    np.testing.assert_allclose(result, gd.solve(IMAGE, gd.Model(gd.CCAD(), gd.END()), ADI, steps=2).image, atol=1e-12)
    with pytest.raises(ValueError, match="DoubledEND is written in Python only"):
        gd.solve(IMAGE, model, ADI, steps=1, engine="compiled")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.solve(IMAGE, KIM, ADI), "either steps"),
        (lambda: gd.solve(IMAGE, KIM, ADI, steps=2, tol=0.1), "either steps"),
        (lambda: gd.solve(IMAGE, KIM, ADI, steps=1.5), "steps must be a whole number"),
        (lambda: gd.solve(IMAGE, gd.CCAD(), ADI, steps=1), "model must be a Model"),
        (lambda: gd.solve(IMAGE, KIM, gd.ComplexTime(1e-3), steps=1), "ComplexTime takes"),
        (lambda: gd.solve(IMAGE, gd.Model(gd.Heat(np.ones((3, 3)))), ADI, steps=1), "diffusivity must be a number or"),
        (lambda: gd.solve(IMAGE, gd.Model(gd.Heat(-IMAGE)), ADI, steps=1), "diffusivity must be finite and at least 0"),
        (
            lambda: gd.solve(IMAGE, gd.Model(gd.Heat(), lambda state: np.ones(5)), ADI, steps=1),
            "modulator must broadcast",
        ),
        (lambda: gd.Model(gd.CCAD(), gd.Constant(1.0)), "modulator must be a modulator"),
        (lambda: gd.END(chi=1), "chi must be finite and at least 0 and below 1, got 1"),
        (lambda: gd.CCAD(eps=0), "eps"),
        (lambda: gd.ResidualAdaptive(2, 1), "high"),
        (lambda: gd.ThetaADI(float("nan")), "dt"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (gd.TFR(), gd.ODOP()),
        (gd.TFR(0.5, 5.0), gd.TFR(0.1, 1.0)),
        (gd.TFR(), gd.TFR()),
        (gd.NSAD(smoothing=1), gd.NSAD(smoothing=3)),
    ],
    ids=str,
)
def test_a_part_is_not_disturbed_by_another_that_runs_beside_it(first, second):
    def alone(state):
        return second(state)

    def in_company(state):
        first(state)
        return second(state)

    expected, result = (gd.solve(IMAGE, gd.Model(gd.CCAD(), None, rule), ADI, steps=7) for rule in (alone, in_company))
    assert np.array_equal(result.constraint, expected.constraint)
    assert np.array_equal(result.image, expected.image)


def test_an_image_that_stops_before_its_constraint_grows_reports_the_starting_one(place):
    batch = np.stack([IMAGE, np.full_like(IMAGE, 0.5)])
    model = gd.Model(gd.CCAD(), constraint=gd.ODOP(0.3, 3.0))
    solution = place.solution(batch, model, ADI, tol=1e-4, max_steps=4, batch_axis=0)
    constraint = place.fetch(solution.constraint, place.put(batch))
    assert constraint[0].max() > 1
    assert (constraint[1] == 0.3).all()
