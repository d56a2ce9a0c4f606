"""Seeded noise generators. Each returns a new float array, neither rounded nor clipped."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from ..backend import devices
from ..backend.arrays import HostArray, UserArray, numpy_dtype
from ..backend.namespace import as_array, as_kind_of, asarray_like, cast, to_host, working_dtype

_Generator: TypeAlias = "np.random.Generator"  # quoted, as loading numpy.random would slow every import


def _generate(image: UserArray, seed: Any, corrupt: Callable[[HostArray, _Generator], HostArray]) -> UserArray:
    """Noise is drawn on the host, so a seed gives the same noise on every device."""
    array = as_array(image)
    dtype = working_dtype("image", numpy_dtype(array))
    noisy = corrupt(to_host(array).astype(np.float64), np.random.default_rng(seed)).astype(dtype)
    with devices.working_where(array):
        return as_kind_of(image, asarray_like(cast(array, dtype), noisy))


def gaussian(image: UserArray, sigma: float, *, seed: Any = None) -> UserArray:
    """Add white Gaussian noise.

    Parameters
    ----------
    image : array
        The clean image. It is not changed.
    sigma : float
        The noise's standard deviation.
    seed : int, optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    array
        Floats of the image's shape and library, neither rounded nor clipped.
    """
    sigma = _checks.number("sigma", sigma, at_least=0)
    return _generate(image, seed, lambda clean, rng: clean + rng.normal(0, sigma, clean.shape))


def poisson(image: UserArray, gain: float = 1.0, sigma: float = 0.0, *, seed: Any = None) -> UserArray:
    """Count photons, then add read noise. At an intensity x, the variance is gain x + sigma^2.

    Parameters
    ----------
    image : array
        The clean image. It is not changed.
    gain : float
        What one photon adds to a pixel.
    sigma : float
        The read noise's standard deviation.
    seed : int, optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    array
        Floats of the image's shape and library, neither rounded nor clipped.
    """
    gain = _checks.number("gain", gain, above=0)
    sigma = _checks.number("sigma", sigma, at_least=0)

    def corrupt(clean: HostArray, rng: _Generator) -> HostArray:
        if not (clean >= 0).all():
            raise ValueError(f"image must not be negative or NaN for Poisson noise, got a minimum of {clean.min():g}")
        return gain * rng.poisson(clean / gain) + rng.normal(0, sigma, clean.shape)

    return _generate(image, seed, corrupt)


def speckle(image: UserArray, looks: float = 4.0, *, seed: Any = None) -> UserArray:
    """Multiply by gamma noise of mean 1 and variance 1 / looks, as in SAR intensity.

    Parameters
    ----------
    image : array
        The clean image. It is not changed.
    looks : float
        The number of independent looks that were averaged. More is less noise.
    seed : int, optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    array
        Floats of the image's shape and library, neither rounded nor clipped.
    """
    looks = _checks.number("looks", looks, above=0)
    return _generate(image, seed, lambda clean, rng: clean * rng.gamma(looks, 1 / looks, clean.shape))


def impulse(image: UserArray, fraction: float = 0.05, *, random_valued: bool = False, seed: Any = None) -> UserArray:
    """Replace some values by the image's minimum or maximum: salt and pepper.

    Parameters
    ----------
    image : array
        The clean image. It is not changed.
    fraction : float
        The share of the values to replace.
    random_valued : bool
        Draw each impulse from anywhere between the minimum and the maximum.
    seed : int, optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    array
        Floats of the image's shape and library, neither rounded nor clipped.
    """
    fraction = _checks.number("fraction", fraction, at_least=0, at_most=1)

    def corrupt(clean: HostArray, rng: _Generator) -> HostArray:
        place = rng.random(clean.shape) if random_valued else rng.integers(2, size=clean.shape)
        impulses = np.nanmin(clean) * (1 - place) + np.nanmax(clean) * place
        return np.where(rng.random(clean.shape) < fraction, impulses, clean)

    return _generate(image, seed, corrupt)
