"""The drop-ins beside their originals, and five methods on the scenes that they are meant for.

python benchmarks/specialists.py [speed] [quality]
"""

import functools
import sys
from pathlib import Path

import diplib
import numpy as np
from common import SIGMA, header, mosaic, noisy, row, seconds
from medpy.filter import smoothing
from skimage import restoration

import gpudiffuse as gd
from gpudiffuse import compat

sys.path.insert(0, str(Path(__file__).parents[1]))  # the scenes are those of the tests
from tests import patterns
from tests.scenes import gain

SIDE = 1536
WEIGHT = 0.75 * SIGMA
GAP = 1e-4  # the default of "rof", in units of the noise's variance
CROP = np.s_[300:556, 300:556]  # on which scikit-image's steps to that gap are counted


def times_as_fast(ours, theirs):
    """They take turns, so that a slow spell of the machine falls on both."""
    own, other = np.min([[seconds(call, patience=0.7) for call in (ours, theirs)] for _ in range(2)], axis=0)
    return f"{other / own:.1f}"


def drop_ins(image):
    calls = {
        "denoise_tv_chambolle(x)": (compat.denoise_tv_chambolle, restoration.denoise_tv_chambolle, {}),
        "anisotropic_diffusion(x)": (compat.anisotropic_diffusion, smoothing.anisotropic_diffusion, {}),
    }
    for option in (1, 2, 3):
        keywords = {"niter": 10, "option": option}
        calls[f"anisotropic_diffusion(x, 10, option={option})"] = (*calls["anisotropic_diffusion(x)"][:2], keywords)
    header(f"times as fast as the original, at {SIDE}²", "float32", "uint8", "largest difference / range")
    inputs = (image, (255 * image.clip(0, 1)).astype(np.uint8))
    for name, (ours, theirs, keywords) in calls.items():
        pairs = [[functools.partial(function, x, **keywords) for function in (ours, theirs)] for x in inputs]
        results = [[call() for call in pair] for pair in pairs]
        difference = max(abs(own - other).max() / np.ptp(other) for own, other in results)
        row(name, *(times_as_fast(*pair) for pair in pairs), f"{difference:.0e}")


def chambolles_steps(image):
    """How many steps bring scikit-image's energy within the gap of the least.

    It returns no dual variable, so this is generous: its own gap is larger still.
    """

    def energy(u):
        slopes = [np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in (0, 1)]
        return np.mean((u - image) ** 2 / 2 + WEIGHT * np.hypot(*slopes)) / SIGMA**2

    least = energy(gd.denoise(image, "rof", sigma=SIGMA, weight=WEIGHT / SIGMA, gap=GAP / 100))
    steps = 50
    while energy(restoration.denoise_tv_chambolle(image, WEIGHT, 0, round(1.25 * steps))) > least + GAP:
        steps = round(1.25 * steps)
    return steps


def speed():
    image = noisy(mosaic(SIDE, SIDE))
    drop_ins(image)
    header(f"at {SIDE}²", "peer", "times as fast")
    steps = chambolles_steps(image[CROP].astype(float))
    rof = seconds(functools.partial(gd.denoise, image, "rof", sigma=SIGMA, weight=WEIGHT / SIGMA, gap=GAP))
    peer = seconds(restoration.denoise_tv_chambolle, image, WEIGHT, 0, steps)
    row(f"rof, to a gap of {GAP:g}", f"scikit-image, {steps} steps", f"{peer / rof:.0f}")
    fibres = noisy(np.tile(patterns.dense_fibres(SIDE // 4), (4, 4))).astype(np.float32)
    ours = functools.partial(gd.denoise, fibres, "coherence-enhancing")
    theirs = functools.partial(diplib.CoherenceEnhancingDiffusion, fibres)
    row("coherence-enhancing, blind", "DIPlib, with its defaults", times_as_fast(ours, theirs))


def quality():
    scenes = {
        "ramps with steps": (patterns.ramps_with_steps(), "tgv"),
        "fibres side by side": (patterns.dense_fibres(), "coherence-enhancing"),
        "thin fibres that cross": (patterns.sparse_fibres(), "coherence-enhancing"),
        "tubes, in 3-D": (patterns.tubes_or_sheets("tubes"), "coherence-enhancing"),
        "sheets, in 3-D": (patterns.tubes_or_sheets("sheets"), "coherence-enhancing"),
    }
    header("scene", "method", "gain, dB", 'gain of "rof", dB')
    for name, (truth, method) in scenes.items():
        image = noisy(truth)
        row(name, method, *(f"{gain(truth, image, gd.denoise(image, each)):.1f}" for each in (method, "rof")))
    truth = patterns.flat_regions()
    image = gd.noise.speckle(truth, 4, seed=0)
    gains = (f"{gain(truth, image, gd.denoise(image, each)):.1f}" for each in ("srad", "rof"))
    row("flat regions, four-look speckle", "srad", *gains)
    errors = (f"{patterns.rotation_error('coherence-enhancing', degrees):.3f}" for degrees in (10, 22.5, 45))
    print("\ncoherence-enhancing, error in units of the noise when turned by 10, 22.5 and 45 degrees:", *errors)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("speed", "quality"):
        {"speed": speed, "quality": quality}[part]()
