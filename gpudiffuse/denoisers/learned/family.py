"""The networks of each learned method. A family has one for each kind of image and of noise."""

from dataclasses import dataclass

from ...backend.arrays import HostArray
from ...noise.sensor.weights import NAME_BY_CHANNELS
from .weights import Network, load

_IMAGES_HELD = 8
_IMAGES_FOR_A_VIEW = 2


@dataclass(frozen=True)
class Family:
    """What tells the learned methods apart."""

    prefix: str  # of its networks' names
    # The networks see further than these, but what they see there moves a pixel by under 0.02 sigma.
    halo: int
    sensed_halo: int  # the sensor sees 56 pixels, and the coarsest level carries that a little further
    # A tile's pyramid must line up with the image's. These are the pixels in a filter's step at the coarsest level.
    alignment: int
    # The features that CUDA holds for each grey pixel, between the launches of a stage.
    features_held: int = 0
    borrowed: tuple[str, ...] = ()  # the default's networks, where it has none of its own
    views: int = 1  # how many times the image is denoised; see views.py

    def floats_per_pixel(self, channels: int) -> int:
        """The most that a run holds. A network takes three channels at most, and its features grow less than those."""
        images = _IMAGES_HELD + _IMAGES_FOR_A_VIEW * (self.views - 1)
        return images * channels + self.features_held * min(channels, 2)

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


DEFAULT = Family("", halo=40, sensed_halo=80, alignment=4)
FAST = Family("fast-", halo=40, sensed_halo=80, alignment=8, features_held=6)
BEST = Family(
    "best-",
    halo=64,
    sensed_halo=96,
    alignment=8,
    features_held=38,
    borrowed=("grey-real", "colour-real", "colour-sensed", "volume"),
    views=2,
)
