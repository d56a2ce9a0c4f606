"""Takes an image to components whose noise has unit variance, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from .channels import decorrelating_basis, mix
from .curves import Curves, declipping_knots, stabilising_bias, stabilising_knots
from .model import NoiseModel
from .profile import Profile
from .rician import debiasing_knots
from .survey import BLOCK, Survey, deinterleaved

# The intensity that a denoiser must see as 0: a typical one, the image's lowest, or 0 itself.
Zero: TypeAlias = Literal["middle", "minimum", "zero"]


@dataclass(frozen=True)
class Stabiliser:
    """A curve for each channel, then a change of basis. The inverse ends inside the input's range."""

    forward_curves: Curves
    inverse_curves: Curves
    mixing: HostArray | None = None  # (batch, component, channel)

    @classmethod
    def linear(cls, survey: Survey, sigmas: HostArray, zero: Zero = "middle") -> "Stabiliser":
        """The stabiliser for white Gaussian noise, which just divides by `sigmas`, (batch, channel)."""
        low = survey.low
        high = survey.high
        if zero == "middle":
            anchor = survey.middles()
        elif zero == "minimum":
            anchor = low
        else:
            anchor = np.zeros_like(low)
            low = np.minimum(low, 0)
            high = np.maximum(high, 0)
        mixing = None
        channels = sigmas.shape[1]
        if channels > 1 and zero == "middle":  # mixing would move any other zero
            mixing = decorrelating_basis(survey, sigmas)
        return replace(cls.shifted_and_scaled(low, high, anchor, sigmas), mixing=mixing)

    @classmethod
    def shifted_and_scaled(cls, low: HostArray, high: HostArray, zero: HostArray, unit: HostArray) -> "Stabiliser":
        """The map (x - zero) / unit, for intensities from `low` to `high`. All four are (batch, channel)."""
        x = np.stack([low, high], axis=-1)
        z = (x - zero[..., None]) / unit[..., None]
        return cls(Curves(x, z, zero), Curves(z, x, np.zeros_like(zero)))

    @classmethod
    def fitted(cls, survey: Survey, noise: NoiseModel, strength: float) -> "Stabiliser":
        """The stabiliser for the noise of one image, whose survey holds just the channels that have noise."""
        profiles = noise.noisy_profiles
        scales = np.ones(len(profiles)) if noise.scales is None else noise.scales
        middles = survey.middles()
        image = survey[0]
        if noise.period != (1, 1):  # a block of a mosaic is not flat even where the scene is
            image = deinterleaved(image, noise.period, BLOCK // max(noise.period)) or image
        knots = []
        for channel, profile in enumerate(profiles):
            middle = middles[0, channel]
            x, z, expected, truth = _knots(profile, image[channel], middle, noise)
            centre = np.interp(middle, x, z)
            unit = strength * scales[0]
            knots.append(_Knots(x, (z - centre) / unit, (expected - centre) / unit, truth))
        x, z, expected, truth = map(_stacked, zip(*knots, strict=True))

        mixing = None
        if len(profiles) > 1:
            basis = noise.basis
            if basis is None:
                sigmas = noise.sigmas[noise.sigmas > 0]
                basis = decorrelating_basis(survey[0], sigmas)
            mixing = (basis * (scales[0] / scales)[:, None])[None]
        return cls(Curves(x, z, middles), Curves(expected, truth, np.zeros_like(middles)), mixing)

    @classmethod
    def joined(cls, parts: Sequence["Stabiliser"]) -> "Stabiliser":
        """The stabiliser of several batches, one after the other. All or none of them mix their channels."""
        mixings = [part.mixing for part in parts if part.mixing is not None]
        return cls(
            Curves.joined([part.forward_curves for part in parts]),
            Curves.joined([part.inverse_curves for part in parts]),
            np.concatenate(mixings) if mixings else None,
        )

    @property
    def is_curved(self) -> bool:
        """Whether it bends the intensities, rather than just scaling them."""
        return bool(self.forward_curves.x.shape[-1] > 2)

    def with_chroma_weight(self, weight: float) -> "Stabiliser":
        """Scale every component but the first, which changes how much they count in finding edges."""
        if self.mixing is None:
            return self
        weights = np.where(np.arange(self.mixing.shape[1]) > 0, weight, 1.0)
        weights = weights / np.sqrt(np.mean(weights**2))
        return replace(self, mixing=self.mixing * weights[:, None])

    def forward(self, image: Array, launcher: Launcher | None) -> Array:
        """From intensities to components with unit noise, in a new array."""
        if launcher and self.mixing is not None and image.shape[1] == 3:
            return self.forward_curves.apply_with_mixing(image, self.mixing, launcher, mixes_first=False)
        stable = self.forward_curves.apply(image, launcher)
        if self.mixing is None:
            return stable
        return mix(stable, self.mixing, launcher)

    def inverse(self, components: Array, launcher: Launcher | None) -> Array:
        """From denoised components back to intensities. It may overwrite `components`."""
        if self.mixing is not None:
            unmixing = np.linalg.inv(self.mixing)
            if launcher and components.shape[1] == 3:
                return self.inverse_curves.apply_with_mixing(components, unmixing, launcher, mixes_first=True)
            components = mix(components, unmixing, launcher)
        return self.inverse_curves.apply(components, launcher, overwrite=True)

    def __getitem__(self, images: HostArray) -> "Stabiliser":
        mixing = None if self.mixing is None else self.mixing[images]
        return Stabiliser(self.forward_curves[images], self.inverse_curves[images], mixing)


class _Knots(NamedTuple):
    """One channel's two curves. The inverse is not the forward one reversed, as denoising takes a mean."""

    x: HostArray  # noisy intensities
    z: HostArray  # what they are mapped to
    expected: HostArray  # the mean of z over the noise
    truth: HostArray  # the intensities that give those means


def _knots(profile: Profile, channel: Survey, middle: float, noise: NoiseModel) -> _Knots:
    if profile.kind != "gaussian":
        x, z = stabilising_knots(profile, channel)
        bias = stabilising_bias(profile, x, z, channel, white=not noise.correlation)
        return _Knots(x, z, expected=np.maximum.accumulate(z - bias), truth=x)
    sigma = float(np.sqrt(profile.variances[0]))
    x = np.array([channel.low, channel.high])
    z = (x - middle) / sigma
    if noise.kind == "rician":
        signals, means = debiasing_knots(sigma, high=x[1])
        return _Knots(x, z, expected=(means - middle) / sigma, truth=signals)
    if not noise.clipped:
        return _Knots(x, z, expected=z, truth=x)
    truth, clipped_mean = declipping_knots(sigma, low=x[0], high=x[1])
    return _Knots(x, z, expected=(clipped_mean - middle) / sigma, truth=truth)


def _stacked(knots: tuple[HostArray, ...]) -> HostArray:
    """(1, channel, knot); shorter curves repeat their last knot."""
    most = max(map(len, knots))
    return np.array([[np.pad(values, (0, most - len(values)), mode="edge") for values in knots]])
