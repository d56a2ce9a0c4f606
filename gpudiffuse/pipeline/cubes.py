"""Small cubes of some volumes, which show how their slices lie."""

from dataclasses import dataclass

import numpy as np

from ..backend.arrays import HostArray
from ..backend.namespace import to_host
from ..noise.extent import Extent
from ..noise.slices import Shapes, Slices, cube_lattice, measure_slices
from .pixels import Pixels
from .request import Request
from .source import Source


@dataclass(frozen=True)
class Cubes:
    """The cubes of volumes whose valid pixels fill the same box."""

    shapes: list[Shapes]  # of each volume

    @classmethod
    def sampled(cls, request: Request, source: Source, images: HostArray, extent: Extent) -> "Cubes":
        lattice = cube_lattice(extent.box[0], request.layout.channels)
        pixels = source.sample(images, lattice)
        pixels = Pixels(pixels.as_floats(request.sample_precision, extent.base), pixels.valid)
        pixels = pixels.map(lambda array: lattice.split(to_host(array)))
        values = to_host(pixels.values)
        is_whole = np.ones(values.shape[:3], bool)
        if pixels.valid is not None:
            is_whole = np.asarray(to_host(pixels.valid).all(axis=(3, 4, 5)))
        return cls(list(map(Shapes.of, values, is_whole)))

    def __getitem__(self, rows: HostArray) -> "Cubes":
        return Cubes([self.shapes[row] for row in rows])

    def thick_axes(self, request: Request) -> HostArray:
        """For each volume, the axis that its noise must not be measured across, as detail there looks like noise."""
        settings = request.settings
        if settings.sigma_is_stated:  # the papers' methods then keep their results
            return np.zeros(len(self.shapes), int)
        if settings.spacing_is_stated:
            return np.full(len(self.shapes), np.argmax(settings.space.spacing))
        return np.array([np.argmax(shapes.spacing) for shapes in self.shapes])

    def slices(self, sigmas: HostArray) -> list[Slices]:
        """What each volume shows, given (image, channel) levels of noise."""
        return list(map(measure_slices, self.shapes, sigmas))
