"""One channel's noise variance as a function of brightness."""

from dataclasses import dataclass, replace

import numpy as np

from ..backend.namespace import Array
from .spectra import Spectra, crossed_flatness, weighted_mean

# Misfits, as root mean square differences of log variance, that sampling and texture can explain.
_CONSTANT_MISFIT = 0.16
_FORMULA_MISFIT = 0.16


@dataclass(frozen=True, eq=False)
class Profile:
    """The variance is `variances` interpolated over `brightness`.

    With `power` 1 or 2 there are two points, and the variance or its root is the line through them.
    """

    brightness: Array
    variances: Array
    power: int = 0

    @classmethod
    def constant(cls, sigma: float) -> "Profile":
        return cls(np.zeros(1), np.array([float(sigma) ** 2]))

    @property
    def kind(self) -> str:
        return "gaussian" if len(self.variances) == 1 else ("brightness-dependent", "poisson", "speckle")[self.power]

    @property
    def slope(self) -> float:
        """Of the line; for Poisson noise, the gain."""
        return float(np.diff(self.variances ** (1 / self.power))[0] / np.diff(self.brightness)[0])

    def variance(self, x: Array) -> Array:
        if not self.power:
            return np.interp(x, self.brightness, self.variances)
        line = self.variances[0] ** (1 / self.power) + self.slope * (x - self.brightness[0])
        return np.maximum(np.maximum(line, 0) ** self.power, self.variances.min() / 4)

    def scaled(self, factor: float) -> "Profile":
        return replace(self, variances=self.variances * factor)


@dataclass(frozen=True)
class Bins:
    """The noise variance in the flattest blocks of each range of brightness, and how far to trust it."""

    brightness: Array
    variances: Array
    trust: Array

    @classmethod
    def measure(cls, spectra: Spectra, white: bool) -> "Bins":
        usable = spectra.usable if spectra.usable.any() else np.ones_like(spectra.usable)
        means, score = spectra.means[usable], spectra.energy(0, 2)[usable]
        # Correlated noise is weak at high frequencies, so it is measured further down.
        noise, structure = (spectra.energy(*bands)[usable] for bands in (((3,), (1, 2)) if white else ((1,), (0, 0))))
        # Bins of equal width would starve, and bins of equal count would miss small bright objects.
        order = np.argsort(means)
        means, score, noise, structure = means[order], score[order].T, noise[order].T, structure[order].T
        place = np.arange(len(means)) / len(means) + (means - means[0]) / (np.ptp(means) or 1)
        count = int(np.clip(np.sqrt(len(means)) / 4, 2, 12))
        edges = np.searchsorted(place, np.linspace(0, 2, count + 1))
        starts = edges[:-1][np.diff(edges) >= min(4, np.diff(edges).max())]
        starts[0] = 0  # a bin with too few blocks joins its neighbour
        lengths = np.diff(starts, append=len(means))[:, None]
        columns = np.arange(lengths.max())
        padded, filled = score.take(starts[:, None] + columns, axis=1, mode="clip"), columns < lengths
        weights = crossed_flatness(padded, filled, 0.15)[:, filled]
        effective = np.add.reduceat(weights.sum(axis=0), starts)
        brightness, variances, texture = (
            np.add.reduceat((weights * values).sum(axis=0), starts) / effective for values in (means, noise, structure)
        )
        variances = np.maximum(variances, 1e-30)
        excess = texture / variances
        excess = np.maximum(excess / (1.1 if white else max(np.quantile(excess, 0.2), 1e-30)), 1)
        trust = 1 / (0.003 + 0.1 / effective + (0.25 * np.log(excess)) ** 2 * excess**0.5)
        kept = ~_are_structure(brightness, variances, excess, white)
        return cls(brightness[kept], variances[kept] * spectra.unit**2, trust[kept] / trust[kept].sum())

    def misfit(self, profile: Profile) -> float:
        """Texture can only add variance, so an excess counts for less than a shortfall."""
        errors = np.log(self.variances / profile.variance(self.brightness))
        return float(np.sqrt(self.trust @ np.where(errors > 0, 0.7 * errors, errors) ** 2))

    def constant(self) -> Profile:
        return Profile.constant(np.exp(self.trust @ np.log(self.variances) / 2))

    def line(self, power: int) -> Profile:
        """Least squares on relative errors, reweighted against bins far above the line."""
        ends = self.brightness[[0, -1]]
        if ends[0] == ends[1]:
            return self.constant()
        place = (self.brightness - ends[0]) / (ends[1] - ends[0])
        design, scale = np.stack([1 - place, place], axis=1), self.variances.max()
        target = fitted = (self.variances / scale) ** (1 / power)
        for _ in range(4):
            weights = np.sqrt(self.trust) / fitted / np.maximum(target / fitted, 1) ** 2
            values = np.linalg.lstsq(design * weights[:, None], target * weights)[0].clip(target.min() / 2)
            fitted = design @ values
        return Profile(ends, values**power * scale, power)

    def proportional(self) -> Profile:
        """Multiplicative noise: a standard deviation in proportion to brightness."""
        lit = self.brightness > 0
        if not lit.any():
            raise ValueError("noise='speckle' needs positive intensities; for decibels use noise='gaussian'")
        ratio = np.exp(weighted_mean(np.log(self.variances[lit] / self.brightness[lit] ** 2), self.trust[lit]))
        ends = self.brightness[lit][0] * np.array([1, 2])
        return Profile(ends, ratio * ends**2, 2)

    def curve(self, prior: Profile) -> Profile:
        """Each bin as measured, drawn towards its neighbours and `prior` as far as it is not trusted."""
        index = np.arange(len(self.trust))
        weights = self.trust * np.exp(-1.5 * np.abs(index[:, None] - index))
        errors = np.log(self.variances / prior.variance(self.brightness))
        smooth = weights @ errors / (weights.sum(axis=1) + 0.1 / len(index))
        return Profile(self.brightness, prior.variance(self.brightness) * np.exp(smooth))

    @property
    def are_constant(self) -> bool:
        return self.misfit(self.constant()) < _CONSTANT_MISFIT

    def best(self, white: bool) -> Profile:
        """The simplest profile that fits. Correlated noise has been through a camera's tone curve."""
        if not white:
            return self.constant() if self.are_constant else self.curve(self.constant())
        line = min((self.line(1), self.line(2)), key=lambda fit: self.misfit(fit) * (1.3 if fit.power == 2 else 1))
        return line if self.misfit(line) < _FORMULA_MISFIT else self.curve(line)


def _are_structure(brightness: Array, variances: Array, excess: Array, white: bool) -> Array:
    """Bins that rise above the flat ones because they hold only edges, bright points or texture."""
    flat = excess < 1.5
    if not flat.any():
        return flat
    rise = variances / np.interp(brightness, brightness[flat], variances[flat])
    enclosed = (brightness > brightness[flat][0]) & (brightness < brightness[flat][-1])
    # Texture leaks up to 0.65 of its surplus at middle frequencies into the high ones.
    explained = white & (excess > 2) & (1 - 1 / rise < 0.65 * (excess - 1))
    return (explained & (rise > 1.5)) | (~flat & (enclosed | (excess > 30)) & (rise > 3))
