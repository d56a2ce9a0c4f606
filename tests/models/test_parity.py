"""Every part, on every path, against the array engine on NumPy."""

import numpy as np
import pytest

import gpudiffuse as gd
from tests.scenes import noisy, shapes

ADI, Model = gd.ThetaADI(), gd.Model


def cases(plane):
    return {
        "end-ccad": (Model(gd.CCAD(), gd.END(0.9, 2), gd.ResidualAdaptive(0.4, 4, 3, first_step=True)), ADI),
        "speckle-aos": (Model(gd.CCAD(1.0), gd.END(0.8, noise="speckle"), gd.GradientWeighted(gd.TFR())), gd.AOS(2.0)),
        "etvm": (Model(gd.TV(0.05, 0.5, 2.0), None, gd.ODOP()), ADI),
        "local": (
            Model(gd.VariableP(), gd.InverseCurvature(), gd.LocalResidual(0.3, 9, curvature=True)),
            gd.ThetaADI(0.2),
        ),
        "matched": (Model(gd.TV(), gd.Speckle(), gd.NoiseMatched(0.3)), ADI),
        "nsad": (Model(gd.PeronaMalik(0.3, "tukey", "full"), gd.NSAD(), gd.Constant(plane)), gd.Explicit(0.02)),
        "fused": (Model(gd.PeronaMalik(0.3, "exponential"), None, gd.Constant(0.5)), gd.Explicit(0.05)),
        "kumar": (Model(gd.Charbonnier(0.1, plane), None, gd.Constant(0.2), 0.5), gd.Explicit(0.05, blur=0.5)),
        "complex": (Model(gd.Heat(1.0, 0.01, "zero")), gd.ComplexTime(0.05)),
        "drift": (Model(gd.Heat(plane + 0.5, 0.01, "zero")), ADI),
        "wave": (Model(gd.Directed()), gd.SecondOrder(0.2, velocity=plane)),
        "guided": (Model(gd.Directed(plane)), ADI),
        "coherence": (Model(gd.CoherenceEnhancing(0.003, 0.8, 1.5, k=0.05, refresh=2)), gd.Explicit(0.1)),
        "edges": (Model(gd.EdgeEnhancing(0.1, 0.5), gd.END(0.5), gd.Constant(plane)), gd.Explicit(0.05)),
        "srad": (Model(gd.SRAD(0.4, gain=0.02, floor=0.01)), gd.AOS(0.5)),
    }


LAYOUTS = {
    "image": ((13, 53), (13, 53), {}),
    "volume": ((5, 7, 11), (5, 7, 11), {"spacing": (2, 1, 0.7)}),
    "colour batch": ((2, 9, 35, 3), (9, 35), {"batch_axis": 0}),
    "signal": ((70,), (70,), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", cases(np.ones(1)))
def test_paths_agree(other_place, rng, name, layout):
    shape, spatial, keywords = LAYOUTS[layout]
    (model, stepper), image = cases(rng.random(spatial))[name], rng.random(shape)
    holed = np.where(rng.random(shape) < 0.08, np.nan, image)
    runs = [(image, np.float64, 1e-9), (holed, np.float32, 1e-4), (holed, np.float64, 1e-9), (image, np.float32, 1e-4)]
    for values, dtype, tolerance in runs[: 4 if other_place.engine == "compiled" else 1 + (layout == "image")]:
        expected = gd.solve(values, model, stepper, steps=3, engine="array", **keywords).image
        result = other_place.solve(values.astype(dtype), model, stepper, steps=3, **keywords)
        assert result.dtype == dtype
        np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["end-ccad", "speckle-aos", "etvm", "local", "matched", "fused"])
def test_a_hole_is_the_same_wall_as_the_border(rng, name):
    (model, stepper), image = cases(np.ones(1))[name], rng.random((12, 37))
    framed = np.pad(image, ((2, 1), (3, 5)), constant_values=np.nan)
    result = gd.solve(framed, model, stepper, steps=4).image
    np.testing.assert_allclose(result[2:-1, 3:-5], gd.solve(image, model, stepper, steps=4).image, atol=1e-12)
    assert np.array_equal(np.isnan(result), np.isnan(framed))


@pytest.mark.parametrize("method", ["end-ccad", "perona-malik", "etvm"])
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((120, 600), None), ((70, 1100, 3), None), ((40, 70), (1, 2)), ((19, 70, 130), None), ((18, 9, 21, 3), (2, 1, 1))],
    ids=str,
)
def test_the_cpus_fast_loops_agree_over_several_bands(method, shape, spacing):
    image = noisy(shapes(shape), 25).astype(np.float32) / 255
    expected = gd.denoise(image, method, spacing=spacing, engine="array")
    np.testing.assert_allclose(gd.denoise(image, method, spacing=spacing), expected, rtol=0, atol=1e-4)
