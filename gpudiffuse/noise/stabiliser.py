"""Takes an image to components whose noise has unit variance, and back."""

from dataclasses import dataclass

import numpy as np

from ..backend.launcher import Grid, Launcher
from ..backend.namespace import Array, beside, contiguous, namespace, numpy_dtype
from .channels import decorrelating_basis
from .curves import Curves, declipping_knots, stabilising_bias, stabilising_knots
from .estimate import NoiseEstimate
from .survey import Survey


def mix(image: Array, matrices: Array, launcher: Launcher | None) -> Array:
    """Multiply each pixel's channels by its image's matrix; `matrices` is (batch, channel, channel)."""
    xp, dtype = namespace(image), numpy_dtype(image)
    matrices = contiguous(beside(image, matrices))
    if not launcher:
        return xp.reshape(matrices @ xp.reshape(image, (*image.shape[:2], -1)), image.shape)
    out = launcher.empty(image.shape, dtype)
    launcher.launch("Mix", Grid(image.shape, dtype), source=contiguous(image), out=out, matrices=matrices)
    return out


def middles(survey: Survey) -> Array:
    """(batch, channel): a typical intensity, which outliers and holes do not move."""
    values = survey.blocks[..., 0, 0].astype(np.float64)
    good = np.ones(values.shape, bool) if survey.valid is None else survey.valid[..., 0, 0]
    ordered = np.sort(np.where(good, values, np.inf), axis=-1)
    median = np.take_along_axis(ordered, good.sum(axis=-1, keepdims=True) // 2, axis=-1)[..., 0]
    return np.where(np.isfinite(median), median, survey.low)


@dataclass(frozen=True)
class Stabiliser:
    """A curve for each channel, then a change of basis. The way back ends inside the input's range."""

    there: Curves
    back: Curves
    mixing: Array = None  # (batch, component, channel)

    @classmethod
    def linear(cls, survey: Survey, sigmas: Array, zero: str = "middle") -> "Stabiliser":
        """For white Gaussian noise. `zero` is the intensity that becomes 0: "middle", "minimum" or "zero"."""
        low, high = survey.low, survey.high
        if zero == "zero":
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        anchor = middles(survey) if zero == "middle" else low if zero == "minimum" else np.zeros_like(low)
        x = np.stack([low, high], axis=-1)
        z = (x - anchor[..., None]) / sigmas[..., None]
        mixing = None
        if sigmas.shape[1] > 1 and zero == "middle":
            blocks = survey.blocks if sigmas.shape[1] == 3 else survey.blocks / sigmas[..., None, None, None]
            mixing = decorrelating_basis(blocks, survey.valid)
        return cls(Curves(x, z, anchor), Curves(z, x, np.zeros_like(anchor)), mixing)

    @classmethod
    def fitted(cls, survey: Survey, noise: NoiseEstimate, strength: float) -> "Stabiliser":
        """For one image, whose survey holds just the channels that have noise."""
        profiles = [profile for profile, sigma in zip(noise._profiles, noise._sigmas, strict=True) if sigma > 0]
        scales = np.ones(len(profiles)) if noise._scales is None else noise._scales
        middle, curves = middles(survey), []
        for c, profile in enumerate(profiles):
            channel = survey[0, c]
            if profile.kind != "gaussian":
                x, z = stabilising_knots(profile, channel)
                truth, seen = (
                    x,
                    np.maximum.accumulate(z - stabilising_bias(profile, x, z, channel, not noise.correlation)),
                )
            else:
                sigma, x = float(np.sqrt(profile.variances[0])), np.array([channel.low, channel.high])
                truth, mean = declipping_knots(sigma, *x) if noise.clipped else (x, x)
                z, seen = (x - middle[0, c]) / sigma, (mean - middle[0, c]) / sigma
            centre, unit = np.interp(middle[0, c], x, z), strength * scales[0]
            curves.append((x, (z - centre) / unit, (seen - centre) / unit, truth))
        x, z, seen, truth = (_stacked(knots) for knots in zip(*curves, strict=True))
        mixing = None
        if len(profiles) > 1:
            basis = noise._basis
            if basis is None:
                basis = decorrelating_basis(
                    survey.blocks / noise._sigmas[noise._sigmas > 0, None, None, None], survey.valid
                )[0]
            mixing = (basis * (scales[0] / scales)[:, None])[None]
        return cls(Curves(x, z, middle), Curves(seen, truth, np.zeros_like(middle)), mixing)

    def weighted(self, chroma: float) -> "Stabiliser":
        """Scale every component but the first, which changes how much they count in finding edges."""
        if self.mixing is None:
            return self
        weights = np.where(np.arange(self.mixing.shape[1]) > 0, chroma, 1.0)
        return Stabiliser(self.there, self.back, self.mixing * (weights / np.sqrt(np.mean(weights**2)))[:, None])

    def forward(self, image: Array, launcher: Launcher | None) -> Array:
        stable = self.there.apply(image, launcher)
        return stable if self.mixing is None else mix(stable, self.mixing, launcher)

    def inverse(self, components: Array, launcher: Launcher | None) -> Array:
        """May overwrite `components`."""
        stable = components if self.mixing is None else mix(components, np.linalg.inv(self.mixing), launcher)
        return self.back.apply(stable, launcher, overwrite=True)

    def __getitem__(self, images: Array) -> "Stabiliser":
        return Stabiliser(self.there[images], self.back[images], None if self.mixing is None else self.mixing[images])


def _stacked(knots: tuple[Array, ...]) -> Array:
    """(1, channel, knot); shorter curves repeat their last knot."""
    most = max(map(len, knots))
    return np.array([[np.pad(values, (0, most - len(values)), mode="edge") for values in knots]])
