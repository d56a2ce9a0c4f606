"""Small cubes of some volumes, which show how their slices lie."""

from dataclasses import dataclass

import numpy as np

from ..backend.arrays import HostArray
from ..backend.namespace import to_host
from ..noise.extent import Extent
from ..noise.slices import Slices, cube_lattice, measure_slices, measure_spacing
from .pixels import Pixels
from .request import Request
from .source import Source

_LARGEST = 1e150  # so that differences and their squares stay finite


@dataclass(frozen=True)
class Cubes:
    """The cubes of volumes whose valid pixels fill the same box."""

    values: HostArray  # (image, channel, cube, z, y, x)
    is_whole: HostArray  # (image, channel, cube): whether it has no hole

    @classmethod
    def sampled(cls, request: Request, source: Source, images: HostArray, extent: Extent) -> "Cubes":
        lattice = cube_lattice(extent.box[0], request.layout.channels)
        pixels = source.sample(images, lattice)
        pixels = Pixels(pixels.as_floats(request.sample_precision, extent.base), pixels.valid)
        pixels = pixels.map(lambda array: lattice.split(to_host(array)))
        values = to_host(pixels.values)
        if pixels.valid is None:
            return cls(values, np.ones(values.shape[:3], bool))
        return cls(values, np.asarray(to_host(pixels.valid).all(axis=(3, 4, 5))))

    def __getitem__(self, rows: HostArray) -> "Cubes":
        return Cubes(self.values[rows], self.is_whole[rows])

    def thick_axes(self, request: Request) -> HostArray:
        """For each volume, the axis that its noise must not be measured across, as detail there looks like noise."""
        settings = request.settings
        if settings.sigma_is_stated:  # the papers' methods then keep their results
            return np.zeros(len(self.values), int)
        if settings.spacing_is_stated:
            return np.full(len(self.values), np.argmax(settings.space.spacing))
        volumes = zip(self.values, self.is_whole, strict=True)
        return np.array([np.argmax(measure_spacing(_as_doubles(values[whole]))) for values, whole in volumes])

    def slices(self, sigmas: HostArray) -> list[Slices]:
        """What each volume shows, given (image, channel) levels of noise."""
        found = []
        for values, is_whole, levels in zip(self.values, self.is_whole, sigmas, strict=True):
            channels, cubes = np.nonzero(is_whole & (levels[:, None] > 0))
            found.append(measure_slices(_as_doubles(values[channels, cubes] / levels[channels, None, None, None])))
        return found


def _as_doubles(values: HostArray) -> HostArray:
    return values.astype(np.float64).clip(-_LARGEST, _LARGEST)
