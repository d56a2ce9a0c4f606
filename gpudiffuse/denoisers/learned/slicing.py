"""How the learned method cuts a volume into slices, and how it uses their neighbours."""

from dataclasses import dataclass

from ...backend import progress
from ...backend.arrays import Array, HostArray
from ...backend.layout import Space
from ...noise.model import NoiseModel
from ...noise.slices import SPACINGS, Slices
from ..base import Settings
from .planes import SHARE_OF_SINGLE_SLICES, Planes, in_triples, slice_by_slice
from .volume import diffuse_volumes

_SHORTEST_FILTERED_AXIS = 8
# From this spacing on, the network for images is about as good, and the mean of the two is better than either.
_THICK = 3


def slicing_axis_of(space: Space) -> int:
    """A volume is cut into slices across an axis too short to filter along, or else across its coarsest."""

    def preference(axis: int) -> tuple[bool, float, int]:
        length = space.shape[axis]
        is_too_short = length < _SHORTEST_FILTERED_AXIS and length == min(space.shape)
        return is_too_short, space.spacing[axis], -axis

    return max(range(3), key=preference)


@dataclass(frozen=True)
class Slicing:
    """The choices for some volumes."""

    axis: int  # among the spatial ones
    spacing: float  # of the slices, in pixels
    apart: bool  # whether neighbouring slices are no help: they have no signal in common, or nearly all their noise
    is_white: bool  # whether the noise within a slice is

    @classmethod
    def of(cls, settings: Settings, slices: Slices, model: NoiseModel | None) -> "Slicing":
        space = settings.with_spacing_of(slices).space
        axis = slicing_axis_of(space)
        is_white = model is None or not model.correlation
        within_slices = max(distance for other, distance in enumerate(space.spacing) if other != axis)
        least = slices.least_spacing[axis]
        return cls(
            axis, max(space.spacing[axis] / within_slices, least), slices.spacing[axis] == SPACINGS[-1], is_white
        )

    def in_words(self, noise: str) -> str:
        if self.apart:
            return f"grey network for {noise} noise, on each slice, since its neighbours are no help"
        if self.is_white:
            return f"volume network, at a slice spacing of {self.spacing:.3g}"
        return f"colour network for {noise} noise, on each three slices"

    def denoise(self, volumes: Planes, descriptors: HostArray | None) -> Array:
        """Denoise (volume, slice, row, column)."""
        if self.apart:
            return slice_by_slice(volumes, descriptors)
        if not self.is_white:
            return in_triples(volumes, descriptors)
        if self.spacing < _THICK:
            return diffuse_volumes(volumes, self.spacing)
        with progress.part(0, 1 - SHARE_OF_SINGLE_SLICES):
            result = diffuse_volumes(volumes, self.spacing)
        with progress.part(1 - SHARE_OF_SINGLE_SLICES, 1):
            result += slice_by_slice(volumes, descriptors)
        result /= 2
        return result
