"""The inputs of the release's fixtures."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

import gpudiffuse as gd
from tests.scenes import noisy, photograph, rms, shapes

SIGMA = 15.0
NOISE_KINDS = ("white", "poisson-colour", "correlated")


class Frame(NamedTuple):
    clean: np.ndarray
    noisy: np.ndarray


def method_inputs():
    clean = {
        "grey": photograph(19, 26),
        "colour": photograph(12, 15)[..., None] * [1.0, 0.8, 0.5],
        "volume": shapes((6, 8, 11)),
    }
    return {kind: noisy(image, SIGMA).astype(np.float32) for kind, image in clean.items()}


def frame(kind, seed):
    """One frame of a series whose noise is of this kind."""
    rng = np.random.default_rng(seed)
    clean = photograph(256, 300) + 10
    if kind == "white":
        return Frame(clean, clean + SIGMA * rng.standard_normal(clean.shape))
    if kind == "poisson-colour":
        clean = clean[..., None] * [1.0, 0.7, 0.4]
        return Frame(clean, 3.0 * rng.poisson(clean / 3))
    grain = ndimage.gaussian_filter(rng.standard_normal(clean.shape), 0.8)
    return Frame(clean, clean + 12 * grain / grain.std())


def gain_with(estimate, kind):
    """Decibels of error that an estimate removes from a frame that it has not seen."""
    clean, image = frame(kind, seed=1)
    result = gd.denoise(image, noise=estimate)
    return 20 * np.log10(rms(image - clean) / rms(result - clean))


def stated_by(estimate):
    """Everything public that an estimate says, as plain values."""
    numbers = {
        "sigma": estimate.sigma,
        "sigma_at": estimate.sigma_at([30, 90]),
        "correlation": estimate.correlation,
        "channel_correlation": estimate.channel_correlation,
    }
    if estimate.kind == "poisson":
        numbers |= {"gain": estimate.gain, "offset": estimate.offset}
    listed = {name: np.asarray(value).tolist() for name, value in numbers.items()}
    return {"kind": estimate.kind, "clipped": estimate.clipped, "numbers": listed}
