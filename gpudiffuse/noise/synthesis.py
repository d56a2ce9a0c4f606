"""Seeded noise generators. Each returns a new float array, neither rounded nor clipped."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from ..backend.namespace import Array, as_array, as_kind_of, beside, cast, numpy_dtype, to_host, working_dtype


# The generator's type is quoted, as loading numpy.random would slow every import.
def _generate(image: Array, seed: Any, corrupt: Callable[[Array, "np.random.Generator"], Array]) -> Array:
    """Noise is drawn on the host, so a seed gives the same noise on every device."""
    array = as_array(image)
    dtype = working_dtype("image", numpy_dtype(array))
    noisy = corrupt(to_host(array).astype(np.float64), np.random.default_rng(seed)).astype(dtype)
    return as_kind_of(image, beside(cast(array, dtype), noisy))


def gaussian(image: Array, sigma: float, *, seed: Any = None) -> Array:
    """Add white Gaussian noise of standard deviation `sigma`."""
    sigma = _checks.number("sigma", sigma, at_least=0)
    return _generate(image, seed, lambda x, rng: x + rng.normal(0, sigma, x.shape))


def poisson(image: Array, gain: float = 1.0, sigma: float = 0.0, *, seed: Any = None) -> Array:
    """Count photons worth `gain` each, then add read noise `sigma`. The variance is gain x + sigma^2."""
    gain, sigma = _checks.number("gain", gain, above=0), _checks.number("sigma", sigma, at_least=0)

    def corrupt(x: Array, rng: "np.random.Generator") -> Array:
        if not (x >= 0).all():
            raise ValueError(f"image must not be negative or NaN for Poisson noise, got a minimum of {x.min():g}")
        return gain * rng.poisson(x / gain) + rng.normal(0, sigma, x.shape)

    return _generate(image, seed, corrupt)


def speckle(image: Array, looks: float = 4.0, *, seed: Any = None) -> Array:
    """Multiply by gamma noise of mean 1 and variance 1 / `looks`, as in SAR intensity."""
    looks = _checks.number("looks", looks, above=0)
    return _generate(image, seed, lambda x, rng: x * rng.gamma(looks, 1 / looks, x.shape))


def impulse(image: Array, fraction: float = 0.05, *, random_valued: bool = False, seed: Any = None) -> Array:
    """Replace a `fraction` of the values by the image's minimum or maximum, or by random values between."""
    fraction = _checks.number("fraction", fraction, at_least=0, at_most=1)

    def corrupt(x: Array, rng: "np.random.Generator") -> Array:
        place = rng.random(x.shape) if random_valued else rng.integers(2, size=x.shape)
        return np.where(rng.random(x.shape) < fraction, np.nanmin(x) * (1 - place) + np.nanmax(x) * place, x)

    return _generate(image, seed, corrupt)
