"""Finds SRAD's speckle scale from the noise that was estimated, so that no flat region need be marked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...backend.arrays import HostArray
from ...backend.namespace import namespace, to_host
from ...noise.profile import Profile
from ..base import Noise, Sample

_LEVELS = np.linspace(0.02, 0.98, 25)  # quantiles of the brightness, at which a curve is fitted
_CLEARLY_BETTER = 0.02  # in the mean relative error of the variance


def variance_options(values: Mapping[str, Any], sample: Sample, noise: Noise) -> dict[str, float]:
    """q0, gain and floor, for an image that is divided by its noise level. The channels share them."""
    if values.get("q0"):  # the paper's own model
        return {"gain": 0.0, "floor": 0.0}
    if noise.model is None:
        return {"q0": 0.0, "gain": 0.0, "floor": 1.0}
    sigmas = noise.sigmas[0]
    survey = sample.survey[0]
    fits = []
    for channel, profile in enumerate(noise.model.noisy_profiles):
        blocks = survey[channel]
        means = to_host(namespace(blocks.values).mean(blocks.values, axis=(-2, -1)))[to_host(blocks.whole_blocks())]
        if not len(means):
            means = np.array([blocks.low, blocks.high])
        brightness = np.quantile(means.astype(float), _LEVELS)
        fits.append(_fitted(profile, brightness) * sigmas[channel] ** np.array([0.0, -1.0, -2.0]))
    speckle2, gain, floor = np.mean(fits, axis=0).tolist()
    return {"q0": speckle2**0.5, "gain": gain, "floor": floor}


def _fitted(profile: Profile, brightness: HostArray) -> HostArray:
    """The coefficients of m^2, m and 1. None is negative, so no brightness above 0 is left without noise."""
    variances = profile.variance(brightness)
    terms = np.stack([brightness**2, brightness, np.ones_like(brightness)], axis=1) / variances[:, None]
    sizes = np.abs(terms).max(axis=0) + np.finfo(float).tiny
    best = np.zeros(3)
    least_error = np.inf
    # Fewer terms come first, and more must fit clearly better.
    for used in ([2], [0], [1], [0, 2], [1, 2], [0, 1], [0, 1, 2]):
        coefficients = np.zeros(3)
        coefficients[used] = np.linalg.lstsq((terms / sizes)[:, used], np.ones(len(terms)))[0] / sizes[used]
        error = np.abs(terms @ coefficients - 1).mean()
        if (coefficients >= 0).all() and error < least_error - _CLEARLY_BETTER:
            best = coefficients
            least_error = error
    return best
