"""One channel's noise variance as a function of brightness, and fitting it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend.arrays import HostArray
from ..backend.namespace import clipped
from ..backend.statistics import interpolated, weighted_mean
from .binning import flattest_by_brightness
from .spectra import Spectra

_KIND_BY_POWER = ("brightness-dependent", "poisson", "speckle")
# A line never falls below its lower point's variance divided by this.
_MOST_EXTRAPOLATED_FALL = 4

# Even in flat blocks of white noise, the middle frequencies may be this much above the high ones.
_WHITE_EXCESS = 1.1
# The error of a bin's log variance has a floor, a part from sampling, and a part from texture.
_LEAST_ERROR = 0.003
_SAMPLING_ERROR = 0.1  # with one block
_TEXTURE_ERROR = 0.25  # for each unit of the log of the excess

# The misfit, as a root mean square difference of log variance, that sampling and texture can explain.
_MOST_MISFIT = 0.16
# Texture can only add variance, so a bin above a fit counts for less than one below it.
_WEIGHT_OF_EXCESS = 0.7
# Speckle is rarer than Poisson noise, so it must fit this much better.
_SPECKLE_HANDICAP = 1.3
_REWEIGHTINGS = 4
# In a free curve, a bin's pull falls by this exponent for each bin of distance, and the prior has this much.
_PULL_DECAY = 1.5
_PULL_OF_PRIOR = 0.1

# For telling bins of structure from bins of noise.
_FLAT_EXCESS = 1.5
_TEXTURED_EXCESS = 2
_EDGE_EXCESS = 30
_TEXTURE_LEAK = 0.65  # the most of texture's surplus at middle frequencies that shows in the high ones
_TEXTURED_RISE = 1.5
_EDGE_RISE = 3


@dataclass(frozen=True, eq=False)
class Profile:
    """The noise variance as a function of brightness.

    With `power` 0 it is `variances` interpolated over `brightness`. With `power` 1 there are two points,
    and the variance is the line through them. With `power` 2, its root is.

    Pickled estimates hold these fields, so they must keep their names.
    """

    brightness: HostArray
    variances: HostArray
    power: int = 0

    @classmethod
    def constant(cls, sigma: float | HostArray) -> "Profile":
        """The same noise at every brightness."""
        return cls(np.zeros(1), np.array([float(sigma) ** 2]))

    @property
    def kind(self) -> str:
        if len(self.variances) == 1:
            return "gaussian"
        return _KIND_BY_POWER[self.power]

    @property
    def slope(self) -> float:
        """The slope of the line, which for Poisson noise is the gain."""
        return float(np.diff(self.variances ** (1 / self.power))[0] / np.diff(self.brightness)[0])

    def variance(self, brightness: Any) -> Any:
        """The noise variance at these intensities, which may be on a GPU."""
        if not self.power:
            return interpolated(brightness, self.brightness, self.variances)
        line = float(self.variances[0] ** (1 / self.power)) + self.slope * (brightness - float(self.brightness[0]))
        return clipped(clipped(line, low=0.0) ** self.power, low=float(self.variances.min() / _MOST_EXTRAPOLATED_FALL))

    def scaled(self, factor: float) -> "Profile":
        """The profile with its variance multiplied by `factor`."""
        return replace(self, variances=self.variances * factor)


@dataclass(frozen=True)
class Bins:
    """The noise variance in the flattest blocks of each range of brightness, and how far to trust it."""

    brightness: HostArray
    variances: HostArray
    trust: HostArray  # sums to 1

    @classmethod
    def measure(cls, spectra: Spectra, white: bool) -> "Bins":
        """Sort one channel's blocks by brightness, and measure the noise in each bin."""
        blocks, brightness, noise, structure = flattest_by_brightness(spectra, white)
        variances = np.maximum(noise, 1e-30)
        excess = _excess(structure / variances, white)
        error = _LEAST_ERROR + _SAMPLING_ERROR / blocks + (_TEXTURE_ERROR * np.log(excess)) ** 2 * excess**0.5
        kept = ~_are_structure(brightness, variances, excess, white)
        trust = (1 / error)[kept]
        return cls(brightness[kept], variances[kept] * spectra.unit**2, trust / trust.sum())

    def fit(self, kind: str, white: bool) -> Profile:
        """The profile of the kind named, or for "auto" the simplest that fits."""
        if kind == "poisson":
            return self._line(power=1)
        if kind == "speckle":
            return self._proportional()
        if not white:  # correlated noise has been through a camera's tone curve, so it follows no formula
            if self.are_constant:
                return self._constant()
            return self._curve(prior=self._constant())
        line = min(self._line(power=1), self._line(power=2), key=self._handicapped_misfit)
        if self._misfit(line) < _MOST_MISFIT:
            return line
        return self._curve(prior=line)

    @property
    def are_constant(self) -> bool:
        """Whether one level for all brightnesses fits."""
        return self._misfit(self._constant()) < _MOST_MISFIT

    def _misfit(self, profile: Profile) -> float:
        errors = np.log(self.variances / profile.variance(self.brightness))
        return float(np.sqrt(self.trust @ np.where(errors > 0, _WEIGHT_OF_EXCESS * errors, errors) ** 2))

    def _handicapped_misfit(self, profile: Profile) -> float:
        if profile.kind == "speckle":
            return self._misfit(profile) * _SPECKLE_HANDICAP
        return self._misfit(profile)

    def _constant(self) -> Profile:
        return Profile.constant(np.exp(self.trust @ np.log(self.variances) / 2))

    def _line(self, power: int) -> Profile:
        """Least squares on relative errors, reweighted against bins far above the line."""
        ends = self.brightness[[0, -1]]
        if ends[0] == ends[1]:
            return self._constant()
        place = (self.brightness - ends[0]) / (ends[1] - ends[0])
        design = np.stack([1 - place, place], axis=1)
        scale = self.variances.max()
        target = (self.variances / scale) ** (1 / power)
        fitted = target
        for _ in range(_REWEIGHTINGS):
            weights = np.sqrt(self.trust) / fitted / np.maximum(target / fitted, 1) ** 2
            at_ends = np.linalg.lstsq(design * weights[:, None], target * weights)[0].clip(target.min() / 2)
            fitted = design @ at_ends
        return Profile(ends, at_ends**power * scale, power)

    def _proportional(self) -> Profile:
        """Multiplicative noise: a standard deviation in proportion to brightness."""
        lit = self.brightness > 0
        if not lit.any():
            raise ValueError("noise='speckle' needs positive intensities; for decibels use noise='gaussian'")
        log_ratios = np.log(self.variances[lit] / self.brightness[lit] ** 2)
        ratio = np.exp(float(weighted_mean(log_ratios, self.trust[lit])))
        ends = self.brightness[lit][0] * np.array([1, 2])
        return Profile(ends, ratio * ends**2, power=2)

    def _curve(self, prior: Profile) -> Profile:
        """Each bin as measured, drawn towards its neighbours and `prior` as far as it is not trusted."""
        index = np.arange(len(self.trust))
        pull = self.trust * np.exp(-_PULL_DECAY * np.abs(index[:, None] - index))
        errors = np.log(self.variances / prior.variance(self.brightness))
        smooth = pull @ errors / (pull.sum(axis=1) + _PULL_OF_PRIOR / len(index))
        return Profile(self.brightness, prior.variance(self.brightness) * np.exp(smooth))


def _excess(ratios: HostArray, white: bool) -> HostArray:
    """Each bin's ratio of low to high frequencies, relative to that of noise alone; at least 1."""
    if white:
        return np.maximum(ratios / _WHITE_EXCESS, 1)
    of_quiet_bins = max(np.quantile(ratios, 0.2), 1e-30)
    return np.maximum(ratios / of_quiet_bins, 1)


def _are_structure(brightness: HostArray, variances: HostArray, excess: HostArray, white: bool) -> HostArray:
    """Bins that rise above the flat ones because they hold only edges, bright points or texture."""
    flat = excess < _FLAT_EXCESS
    if not flat.any():
        return flat
    rise = variances / np.interp(brightness, brightness[flat], variances[flat])
    leak_explains_rise = 1 - 1 / rise < _TEXTURE_LEAK * (excess - 1)
    textured = white & (excess > _TEXTURED_EXCESS) & leak_explains_rise & (rise > _TEXTURED_RISE)
    between_flat_bins = (brightness > brightness[flat][0]) & (brightness < brightness[flat][-1])
    edges = ~flat & (between_flat_bins | (excess > _EDGE_EXCESS)) & (rise > _EDGE_RISE)
    return textured | edges
