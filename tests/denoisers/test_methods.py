import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.denoisers import registry
from gpudiffuse.denoisers.learned.weights import ARCHIVE
from tests.scenes import noisy, photograph, rms, shapes

every_method = pytest.mark.parametrize("method", gd.methods())
IMAGE = noisy(photograph(), 20)
PICTURES = {"photograph": IMAGE, "drawing": noisy(shapes((48, 48)) // 140 * 200)}
STRENGTHS = (0, 0.1, 0.5, 0.8, 1, 1.3, 2, 4)


@every_method
@pytest.mark.parametrize("shape", [(21, 37), (11, 19, 3), (5, 7, 11)], ids=str)
def test_all_paths_agree(other_place, method, shape):
    image = noisy(shapes(shape), 25) / 255
    if len(shape) == 3:
        image[2, 3] = np.nan
    expected = gd.denoise(image, method, engine="array")
    assert np.nanmax(abs(expected - image)) > 0.02
    np.testing.assert_allclose(other_place.denoise(image, method), expected, rtol=0, atol=1e-9)
    if other_place.engine == "compiled":
        np.testing.assert_allclose(other_place.denoise(image.astype(np.float32), method), expected, rtol=0, atol=1e-4)


@every_method
@pytest.mark.parametrize("picture", PICTURES)
def test_more_strength_is_smoother(method, picture):
    image = PICTURES[picture]
    results = [gd.denoise(image, method, strength=strength) for strength in STRENGTHS]
    assert np.array_equal(results[0], image)
    roughness = [sum(rms(np.diff(result, axis=axis)) for axis in (0, 1)) for result in results]
    assert (np.diff(roughness) < 0).all(), roughness


@every_method
@pytest.mark.parametrize("picture", PICTURES)
def test_more_strength_lowers_the_total_variation(request, method, picture):
    if method in ("learned", "learned-best") and picture == "drawing":
        reason = "told of more noise than there is, the network ripples beside the drawing's edges"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    results = [gd.denoise(PICTURES[picture], method, strength=strength) for strength in STRENGTHS]
    variation = [sum(np.abs(np.diff(result, axis=axis)).mean() for axis in (0, 1)) for result in results]
    assert (np.diff(variation) < 0).all(), variation


def test_options_are_in_units_of_sigma():
    result = gd.denoise(
        IMAGE, "perona-malik", sigma=20, k=1.5, dt=0.2, steps=6, gradient="axis", diffusivity="exponential"
    )
    expected = gd.solve(IMAGE, gd.Model(gd.PeronaMalik(30, "exponential")), gd.Explicit(0.2), steps=6).image
    np.testing.assert_allclose(result, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tv", {"fidelity": "sigma"}),
        ("tv", {"fidelity": "local"}),
        ("tv", {"stepper": "aos"}),
        ("tv", {"stepper": "explicit"}),
        ("ccad", {"weighted": True}),
        ("ccad", {"stepper": "theta"}),
        ("ccad", {"tol": 0.2}),
        ("ccad", {"steps": 2}),
        ("end-ccad", {"first_step": True}),
        ("perona-malik", {"diffusivity": lambda s: 1 / (1 + s**3)}),
        ("perona-malik", {"diffusivity": "tukey", "k": 2}),
        ("charbonnier", {"weight": 0.5 + photograph() / 255}),
        ("heat", {"diffusivity": 0.5 + photograph() / 255}),
        ("directed", {"guide": photograph()}),
    ],
)
def test_variants_differ_from_the_default_and_denoise(method, options):
    result = gd.denoise(IMAGE, method, **options)
    assert not np.allclose(result, gd.denoise(IMAGE, method))
    assert rms(result - photograph()) < 15


def test_the_zero_border_darkens_the_edges():
    result = gd.denoise(noisy(np.full((40, 40), 200.0), 5), "heat", border="zero")
    assert result[0].mean() < 160 < 195 < result[20, 10:30].mean()


def test_explain_gives_options_that_reproduce_the_result():
    explanation = gd.explain(IMAGE, "end-ccad")
    assert np.array_equal(
        gd.denoise(IMAGE, "end-ccad", noise=explanation.noise, **explanation.options), gd.denoise(IMAGE, "end-ccad")
    )


def test_the_papers_experiments_reach_the_reference_values(data):
    from scripts.papers import experiments

    rows = [row for row in experiments(data) if row.reference is not None]
    assert len(rows) > 25
    assert not [row for row in rows if row.ours < row.reference - 0.2]


def test_the_weights_are_small_and_credited():
    assert sum(path.stat().st_size for path in ARCHIVE.parents[2].rglob("*.npz")) < 5 * 10**6
    assert "CC BY 4.0" in ARCHIVE.with_name("weights-credit.txt").read_text(encoding="utf-8")


@every_method
def test_every_calibrated_default_is_an_option_within_its_bounds(method):
    options = registry.find(method).options_with({})
    for image in (IMAGE, noisy(shapes((16, 16, 3)))):
        for name, value in gd.explain(image, method).options.items():
            assert options[name].checked(value) == value


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("tv", {"fidelity": "strong"}, "fidelity must be one of 'sigma', 'local'"),
        ("ccad", {"fidelity": "sigma"}, "fidelity must be a number"),
        ("ccad", {"q": 5}, "q must be finite and at least 0 and at most 4"),
        ("ccad", {"chroma_edges": 0}, "chroma_edges must be finite and above 0"),
        ("ccad", {"blur": 1}, "has no option 'blur'"),
        ("heat", {"steps": 2.5}, "steps must be a whole number"),
        ("heat", {"diffusivity": "tukey"}, "diffusivity must be a number"),
        ("variable-p", {"g0": 2, "g1": 1}, "g1 must be finite and above 2"),
    ],
)
def test_a_wrong_option_is_refused_even_if_there_is_no_noise(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gd.denoise(np.zeros((8, 8)), method, **options)
