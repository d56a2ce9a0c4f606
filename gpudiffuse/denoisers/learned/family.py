"""The networks of each learned method. A family has one for each kind of image and of noise."""

from dataclasses import dataclass

from ...backend.arrays import HostArray
from ...noise.sensor.weights import NAME_BY_CHANNELS
from .weights import Network, load

# A tile's pyramid must line up with the image's. These are the pixels in a filter's step at the coarsest level.
PYRAMID_ALIGNMENT = 8

_IMAGES_HELD = 8
_IMAGES_FOR_A_VIEW = 2


@dataclass(frozen=True)
class Family:
    """What tells the learned methods apart."""

    prefix: str  # of its networks' names
    # The networks see further than these, but what they see there moves a pixel by under 0.02 sigma.
    halo: int
    sensed_halo: int  # the sensor sees 56 pixels, and the coarsest level carries that a little further
    # The features that CUDA holds for each pixel between the launches of a stage, with one channel and with more.
    features_held: tuple[int, int]
    borrowed: tuple[str, ...] = ()  # the default's networks, where it has none of its own
    views: int = 1  # how many times the image is denoised; see views.py

    def floats_per_pixel(self, channels: int) -> int:
        """The most that a run holds on any device."""
        return (_IMAGES_HELD + _IMAGES_FOR_A_VIEW * (self.views - 1)) * channels

    def scratch_per_pixel(self, channels: int) -> int:
        """What a run on a GPU holds besides. A network takes three channels at most."""
        grey, colour = self.features_held
        return grey if channels == 1 else colour

    def load(self, name: str) -> Network:
        """Its network for the same job as the default's of this name."""
        if name in self.borrowed:
            return load(name)
        return load(self.prefix + name)

    def network_for(self, channels: int, descriptors: HostArray | None) -> Network:
        """The network for 1 or 3 channels: that for white noise, or with descriptors that for real noise."""
        name = NAME_BY_CHANNELS[channels]
        if descriptors is None:
            return self.load(name)
        return self.load(f"{name}-real").conditioned(descriptors)


DEFAULT = Family("", halo=40, sensed_halo=80, features_held=(0, 45))
FAST = Family("fast-", halo=40, sensed_halo=80, features_held=(12, 12))
BEST = Family(
    "best-",
    halo=64,
    sensed_halo=96,
    features_held=(37, 45),
    borrowed=("grey-real", "colour-real", "volume"),
    views=2,
)
