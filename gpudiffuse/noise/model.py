"""What is known of one image's noise, as the pipeline holds it. Users see it as a `NoiseEstimate`."""

from dataclasses import dataclass, replace

from ..backend.arrays import HostArray
from .profile import Profile
from .sensor.summary import Summary

# What the `noise` argument may name.
KINDS = ("auto", "gaussian", "poisson", "speckle", "impulse", "rician")


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise of one image: its level, how it follows brightness, and how it is correlated.

    A channel whose level is 0 has no noise. The components are mixtures of the other channels.
    """

    sigmas: HostArray  # (channel,): the root mean square noise
    profiles: tuple[Profile, ...]  # for each channel
    kind: str = "gaussian"
    correlation: float = 0.0  # between neighbouring pixels
    channel_correlation: float = 0.0
    clipped: bool = False
    scales: HostArray | None = None  # (component,): the noise left after stabilising; None for all 1
    basis: HostArray | None = None  # (component, noisy channel)
    descriptors: HostArray | None = None  # (component, feature), see components.py; None for white Gaussian noise
    # What the sensor needs: one summary of all noisy channels, or one of each. Empty if the noise is plain.
    summaries: tuple[Summary, ...] = ()
    period: tuple[int, int] = (1, 1)  # how many images are interleaved down and across; see facts.py
    unsure: bool = False
    under_pattern: bool = False  # whether it was measured under a grating or a drawing that covers the image

    @classmethod
    def white(cls, sigmas: HostArray, kind: str = "gaussian") -> "NoiseModel":
        """White noise that is the same at every brightness."""
        return cls(sigmas, tuple(map(Profile.constant, sigmas)), kind)

    @property
    def noisy_profiles(self) -> list[Profile]:
        """The profiles of the channels that have noise."""
        return [profile for profile, sigma in zip(self.profiles, self.sigmas, strict=True) if sigma > 0]

    def at_level(self, sigmas: HostArray) -> "NoiseModel":
        """The same dependence on brightness, scaled to these levels."""
        if not (self.sigmas > 0).all() or not (sigmas > 0).all():
            return self.white(sigmas)
        factors = (sigmas / self.sigmas) ** 2
        return replace(self, sigmas=sigmas, profiles=tuple(map(Profile.scaled, self.profiles, factors)))

    def restricted_to(self, noisy: HostArray) -> "NoiseModel":
        """The model for a frame in which only these channels vary. The components go if they no longer apply."""
        if ((self.sigmas > 0) == noisy).all():
            return self
        return NoiseModel(self.sigmas * noisy, self.profiles, self.kind, self.correlation, clipped=self.clipped)
