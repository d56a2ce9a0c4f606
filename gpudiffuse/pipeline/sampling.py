"""Takes the samples that an image's noise is found from."""

import math
from dataclasses import replace

import numpy as np

from ..backend import devices
from ..backend.arrays import HostArray
from ..backend.namespace import to_host
from ..noise.blind import ENOUGH_BLOCKS
from ..noise.extent import Extent
from ..noise.sensed import patch_lattice, slice_lattice, wide_lattice
from ..noise.sensor.summary import PATCH
from ..noise.slices import cube_lattice
from ..noise.survey import Lattice, Survey
from .pixels import Pixels
from .request import Request
from .source import Source

# An extreme value that lies this many of the sample's ranges away is a fill value, such as -3.4e38.
_FILL_DISTANCE = 1e9
# Values up to this many ranges away are still denoised then. Those beyond come back as they are.
_ROOM_BESIDE_FILL = 1e3
# The samples of a smaller image miss no subject.
_DENSELY_SAMPLED_PIXELS = 512**2


def measure(request: Request, pixels: Pixels, origin: tuple[int, ...] | None = None) -> tuple[Pixels, Extent]:
    """Mark the holes in some images or in a tile, and find all that `Source.measure` must give."""
    pixels, extent = pixels.measured(origin)
    is_blind = request.sigma is None and request.noise_model is None
    if is_blind and math.prod(request.settings.space.shape) > _DENSELY_SAMPLED_PIXELS:
        extent = replace(extent, subjects=pixels.subjects(origin))
    return pixels, extent


def survey_lattice(extent: Extent, thick_axis: int = 0) -> Lattice:
    """Where the 8 x 8 blocks lie in images of this extent."""
    return Lattice.for_noise(extent.box[0], extent.low.shape[1], thick_axis)


def asks_sensor(request: Request, extent: Extent) -> bool:
    """Whether the sensor looks at images of this extent. It takes 2-D ones whose noise is not given."""
    is_given = request.sigma is not None or request.noise_model is not None
    if is_given or request.settings.noise_is_plain or request.settings.space.dimensions != 2:
        return False
    starts, stops = extent.box[0].T
    if min(stops - starts) < PATCH:
        return False
    return request.noise_kind in ("poisson", "speckle") or survey_lattice(extent).count >= ENOUGH_BLOCKS


def noise_lattices(request: Request, extent: Extent) -> list[Lattice]:
    """Every lattice that finding the noise may ask for."""
    lattices = [survey_lattice(extent)]
    if asks_sensor(request, extent):
        lattices += [patch_lattice(extent.box[0]), wide_lattice(extent.box[0])]
    if request.settings.space.is_volume:
        lattices.append(cube_lattice(extent.box[0], request.layout.channels))
        lattices += [survey_lattice(extent, thick_axis) for thick_axis in (1, 2)]
        lattices += filter(None, (slice_lattice(extent.box[0], thick_axis) for thick_axis in range(3)))
    return lattices


class Sampler:
    """Samples some images whose valid pixels fill the same box. It takes any fill value for a hole."""

    def __init__(
        self, request: Request, source: Source, images: HostArray, extent: Extent, thick_axis: int = 0
    ) -> None:
        self._request = request
        self._source = source
        self.images = images
        self.thick_axis = thick_axis
        lattice = survey_lattice(extent, thick_axis)
        pixels = source.sample(images, lattice)
        without_fill = _without_fill(extent, pixels)
        self.has_fill = without_fill is not None
        self.extent = without_fill or extent
        self.blocks = self._as_survey(lattice, pixels, self.extent)
        self._of_all_images: dict[tuple[int, ...], Survey] = {}

    def survey_on(self, lattice: Lattice, row: int) -> Survey:
        """Another sample, of one of the images. It keeps its batch axis.

        A GPU measures all images in about the time of one, so there it is part of a sample of all.
        """
        rows = np.array([row])
        if not devices.gpu_of(self.blocks.values):
            return self._as_survey(lattice, self._source.sample(self.images[rows], lattice), self.extent[rows])
        key = (lattice.count, *lattice.patch)
        if key not in self._of_all_images:
            pixels = self._source.sample(self.images, lattice)
            self._of_all_images[key] = self._as_survey(lattice, pixels, self.extent)
        return self._of_all_images[key][rows]

    def _as_survey(self, lattice: Lattice, pixels: Pixels, extent: Extent) -> Survey:
        if self.has_fill:
            pixels = pixels.within(extent)
        values = pixels.as_floats(self._request.sample_precision, extent.base)
        return Survey.of(lattice, values, pixels.valid, *extent.bounds)


def _without_fill(extent: Extent, sample: Pixels) -> Extent | None:
    """The extent with any fill value left outside it; None if there is none."""
    low, high = extent.bounds
    if extent.low.dtype.kind != "f" or max(-low.min(), high.max()) < _FILL_DISTANCE:
        return None
    values = to_host(sample.values).reshape(*low.shape, -1).astype(np.float64)
    between = (values > low[..., None]) & (values < high[..., None])
    if sample.valid is not None:
        between &= to_host(sample.valid).reshape(values.shape)
    least = values.min(axis=-1, where=between, initial=np.inf)
    most = values.max(axis=-1, where=between, initial=-np.inf)
    with np.errstate(all="ignore"):
        span = np.where(most > least, most - least, np.inf)
        low_is_fill = least - low > _FILL_DISTANCE * span
        high_is_fill = high - most > _FILL_DISTANCE * span
        if not (low_is_fill.any() or high_is_fill.any()):
            return None
        low = np.where(low_is_fill, least - _ROOM_BESIDE_FILL * span, low)
        high = np.where(high_is_fill, most + _ROOM_BESIDE_FILL * span, high)
    return replace(extent, low=low.astype(extent.low.dtype), high=high.astype(extent.high.dtype))
