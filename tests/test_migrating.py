"""The mappings in docs/migrating.md give what the peers give."""

import warnings

import numpy as np
import pytest
from skimage import filters, restoration

import gpudiffuse as gd
from tests.scenes import noisy, photograph, rms, shapes

IMAGE = noisy(photograph(), 20) / 255


def peer(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip(name)


def assert_alike(ours, theirs, share):
    """They differ by at most a share of what the peer removed."""
    assert rms(ours - theirs) < share * rms(IMAGE - theirs)


@pytest.mark.parametrize("w", [0.04, 0.1])
def test_scikit_image_tv(w):
    model = gd.Model(gd.TV(eps=w / 20), constraint=gd.Constant(1 / w))
    ours = gd.solve(IMAGE, model, gd.ThetaADI(w / 20, 1.0), steps=60).image
    assert_alike(ours, restoration.denoise_tv_chambolle(IMAGE, weight=w), 0.25)


def test_scikit_image_gaussian():
    ours = gd.solve(IMAGE, gd.Model(gd.Heat()), gd.Explicit(2**2 / 2 / 16), steps=16).image
    assert_alike(ours, filters.gaussian(IMAGE, sigma=2, mode="reflect"), 0.01)


@pytest.mark.parametrize("image", [IMAGE, noisy(shapes((5, 7, 11))) / 255], ids=["image", "volume"])
@pytest.mark.parametrize(("option", "diffusivity"), [(1, "exponential"), (2, "rational"), (3, "tukey")])
def test_medpy(image, option, diffusivity):
    theirs = peer("medpy.filter.smoothing").anisotropic_diffusion(image, 5, 0.15, 0.1, option=option)
    ours = gd.solve(image, gd.Model(gd.PeronaMalik(0.15, diffusivity)), gd.Explicit(0.1), steps=5).image
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_itk_gradient_diffusion():
    itk, ours = peer("SimpleITK"), IMAGE
    for _ in range(4):
        slopes = np.array(np.gradient(np.pad(ours, 1, "edge")))[:, 1:-1, 1:-1]
        k = 1.5 * np.sqrt(2 * (slopes**2).sum(axis=0).mean())
        ours = gd.solve(ours, gd.Model(gd.PeronaMalik(k, "exponential", "full")), gd.Explicit(0.125), steps=1).image
    theirs = itk.GradientAnisotropicDiffusion(itk.GetImageFromArray(IMAGE), 0.125, 1.5, numberOfIterations=4)
    np.testing.assert_allclose(ours, itk.GetArrayFromImage(theirs), atol=1e-6)


def test_itk_curvature_flow():
    itk, (y, x) = peer("SimpleITK"), np.indices((64, 64)) - 31.5
    disc = np.tanh((14 - np.hypot(y, x)) / 4)
    theirs = itk.GetArrayFromImage(itk.CurvatureFlow(itk.GetImageFromArray(disc), 0.1, 100))
    ours = gd.solve(disc, gd.Model(gd.CCAD(q=1, eps=1e-4)), gd.Explicit(0.1), steps=100).image
    assert rms(ours - theirs) < 0.05 * rms(disc - theirs)


def test_scikit_image_tv_to_convergence():
    ours = gd.denoise(IMAGE, "rof", sigma=0.08, weight=0.1 / 0.08)
    assert_alike(ours, restoration.denoise_tv_chambolle(IMAGE, weight=0.1, eps=0, max_num_iter=1000), 0.01)


@pytest.mark.parametrize(("theirs", "ours"), [("Gauss", "exponential"), ("quadratic", "rational")])
def test_diplib_perona_malik(theirs, ours):
    diplib = peer("diplib")
    expected = np.asarray(diplib.PeronaMalikDiffusion(diplib.Image(IMAGE, None), 5, 0.15, 0.2, theirs))
    result = gd.solve(IMAGE, gd.Model(gd.PeronaMalik(0.15, ours)), gd.Explicit(0.2), steps=5).image
    np.testing.assert_allclose(result[5:-5, 5:-5], expected[5:-5, 5:-5], atol=1e-5)  # its border is zero
