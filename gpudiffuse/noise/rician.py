"""Rician noise: the magnitude of a complex signal with Gaussian noise in both parts, as in MRI.

Its mean lies above the signal, by up to 1.25 sigma where there is none. A denoiser finds that mean,
and the stabiliser's inverse takes it back to the signal.
"""

import functools
import math

import numpy as np

from ..backend.arrays import HostArray
from .levels import white_levels
from .model import NoiseModel
from .profile import Bins
from .spectra import Spectra, usable_count
from .survey import Survey

# Signals, in units of sigma, at which the mean is tabulated. Beyond the last, the bias is negligible.
_SIGNALS = np.array([0, 0.3, 0.5, 0.7, 0.9, 1.1, 1.35, 1.6, 2, 2.5, 3, 4, 6, 10, 30])
_SERIES_TERMS = 1500  # of a Poisson mixture; the largest signal needs about 600
_REFINEMENTS = 8


@functools.cache
def _means() -> HostArray:
    """The mean magnitude at each of _SIGNALS, for a sigma of 1.

    The squared magnitude is a Poisson mixture of chi-squared variables, whose roots have known means.
    """
    terms = np.arange(_SERIES_TERMS)
    log_factorials = np.array([math.lgamma(term + 1) for term in terms])
    chi_means = math.sqrt(2) * np.exp(np.array([math.lgamma(term + 1.5) for term in terms]) - log_factorials)
    rates = np.maximum(_SIGNALS[:, None] ** 2 / 2, 1e-300)
    return np.exp(terms * np.log(rates) - rates - log_factorials) @ chi_means


def debiasing_knots(sigma: float, high: float) -> tuple[HostArray, HostArray]:
    """Signals from 0 to `high`, and the mean magnitude of each."""
    signals = np.append(np.minimum(sigma * _SIGNALS, high), high)
    return signals, signals + sigma * np.interp(signals / sigma, _SIGNALS, _means() - _SIGNALS)


def _variance_at(mean: HostArray, sigma: float) -> HostArray:
    """The variance of a magnitude that has this mean. It falls to 0.43 sigma^2 where there is no signal."""
    return sigma**2 * np.interp(mean / sigma, _means(), _SIGNALS**2 + 2 - _means() ** 2)


def estimate_model(survey: Survey, spectra: Spectra | None, sigmas: HostArray | None) -> NoiseModel:
    """The model of one image. Its `sigmas` are those of the complex parts, and are found if None."""
    if (survey.low < 0).any():
        raise ValueError(f"noise='rician' needs magnitudes, but the image goes down to {survey.low.min():g}")
    if sigmas is None:
        sigmas = white_levels(survey, spectra).sigmas
        for channel in np.flatnonzero(sigmas):
            if spectra is not None and usable_count(spectra)[channel]:
                bins = Bins.measure(spectra[channel], white=True)
            else:
                bins = Bins(survey.middles()[[channel]], sigmas[[channel]] ** 2, trust=np.ones(1))
            sigmas[channel] = _fitted_sigma(bins, float(sigmas[channel]))
    return NoiseModel.white(sigmas, kind="rician")


def _fitted_sigma(bins: Bins, sigma: float) -> float:
    for _ in range(_REFINEMENTS):
        sigma *= math.exp(bins.trust @ np.log(bins.variances / _variance_at(bins.brightness, sigma)) / 2)
    return sigma
