"""Applies the two-dimensional networks to any number of channels, to volumes and to signals."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend.arrays import Array, HostArray
from ...backend.launcher import Launcher
from ...backend.layout import Space
from ...backend.namespace import asarray_like, namespace, section
from ...noise.channels import OPPONENT, mix
from ...noise.components import RELATIVE_LEVEL_FEATURE
from ..base import Denoiser, Needs, Noise, Sample, Settings, Tile
from .network import diffuse
from .weights import load, network_for

# Correlated noise from real sensors has a coarse part that 8 x 8 blocks cannot measure.
_COARSE_NOISE_MARGIN = 1.2
_HALO = 40  # the networks see further, but what they see there moves a pixel by under 0.02 sigma
_HOLE_FILL = 8
_IMAGES_HELD = 8
_SLICES_TOGETHER = 3  # they pass for the channels of a colour image
_SHORTEST_FILTERED_AXIS = 8
_SLAB_PIXELS = 1 << 20  # bounds the memory that a volume's overlapping triples take


@dataclass(frozen=True)
class LearnedDenoiser(Denoiser):
    """Runs the grey or the colour network, for white or for real noise."""

    settings: Settings
    components: int
    descriptors: HostArray | None  # (component, feature); None for white Gaussian noise

    @classmethod
    def configure(cls, settings: Settings, sample: Sample, noise: Noise) -> "LearnedDenoiser":
        """Choose the units to work in. The networks have no options."""
        strength = settings.strength
        descriptors = None
        if noise.model is not None:
            descriptors = noise.model.descriptors
            if noise.model.correlation:
                strength *= _COARSE_NOISE_MARGIN
        stabiliser = noise.stabiliser(sample.survey, strength)
        return cls(stabiliser, settings, components=noise.sigmas.shape[1], descriptors=descriptors)

    @staticmethod
    def needs_for(settings: Settings) -> Needs:
        """The networks' needs, which do not depend on the image."""
        halo = [_HALO] * len(settings.space.shape)
        if settings.space.is_volume:
            halo[_slicing_axis(settings.space)] = _SLICES_TOGETHER - 1
        return Needs(
            halo=tuple(halo),
            floats_per_pixel=_IMAGES_HELD * settings.channels,
            alignment=2 ** (load("grey").spec.levels - 1),  # a tile's pyramid must line up with the image's
            hole_fill=_HOLE_FILL,
            has_kernels=True,
        )

    @property
    def needs(self) -> Needs:
        return self.needs_for(self.settings)

    def describe(self) -> str:
        noise = "white" if self.descriptors is None else "real"
        if self.settings.space.is_volume:
            return f"colour network for {noise} noise, on each three slices"
        if self.components == 3:
            return f"colour network for {noise} noise"
        if self.components == 1:
            return f"grey network for {noise} noise"
        return f"grey network for {noise} noise, on each principal component"

    def run(self, tile: Tile) -> Array:
        image = tile.image
        if not self.settings.space.is_volume and self.components in (1, 3):
            return diffuse(image, network_for(self.components, self.descriptors), tile.launcher)
        if self.descriptors is None:
            return self._run_as_grey(image, None, tile.launcher)
        # Each component has gains of its own, and counts as the first.
        descriptors = self.descriptors.copy()
        descriptors[:, RELATIVE_LEVEL_FEATURE] = 0
        results = [
            self._run_as_grey(section(image, 1, index, index + 1), row, tile.launcher)
            for index, row in enumerate(descriptors)
        ]
        if len(results) == 1:
            return results[0]
        return namespace(image).concat(results, axis=1)

    def _run_as_grey(self, image: Array, descriptors: HostArray | None, launcher: Launcher | None) -> Array:
        """Denoise each component as an image or a volume of its own."""
        xp = namespace(image)
        if not self.settings.space.is_volume:
            return _slice_by_slice(image, descriptors, launcher)
        axis = 2 + _slicing_axis(self.settings.space)
        stacks = xp.moveaxis(image, axis, 2)
        volumes = xp.reshape(stacks, (-1, *stacks.shape[2:]))
        return xp.moveaxis(xp.reshape(_denoise_volumes(volumes, descriptors, launcher), stacks.shape), 2, axis)


def _slicing_axis(space: Space) -> int:
    """A volume is cut into slices across an axis too short to filter along, or else across its coarsest."""

    def preference(axis: int) -> tuple[bool, float, int]:
        length = space.shape[axis]
        is_too_short = length < _SHORTEST_FILTERED_AXIS and length == min(space.shape)
        return is_too_short, space.spacing[axis], -axis

    return max(range(3), key=preference)


def _slice_by_slice(stacks: Array, descriptors: HostArray | None, launcher: Launcher | None) -> Array:
    """Run the grey network on each plane of (stack, plane, row, column)."""
    xp = namespace(stacks)
    planes = xp.reshape(stacks, (-1, 1, *stacks.shape[2:]))
    return xp.reshape(diffuse(planes, network_for(1, descriptors), launcher), stacks.shape)


def _denoise_volumes(volumes: Array, descriptors: HostArray | None, launcher: Launcher | None) -> Array:
    """Every three neighbouring slices pass for the channels of a colour image, so each is estimated thrice.

    A fourth estimate, of the slice alone, helps where thick slices have little in common.
    """
    xp = namespace(volumes)
    count, depth, *plane = volumes.shape
    total = _slice_by_slice(volumes, descriptors, launcher)
    triples = depth - _SLICES_TOGETHER + 1
    if triples < 1:
        return total
    if descriptors is not None:
        descriptors = np.tile(descriptors, (_SLICES_TOGETHER, 1))
    network = network_for(_SLICES_TOGETHER, descriptors)
    per_slab = max(1, _SLAB_PIXELS // (count * math.prod(plane)))
    for first in range(0, triples, per_slab):
        in_slab = min(per_slab, triples - first)
        windows = [slice(first + offset, first + offset + in_slab) for offset in range(_SLICES_TOGETHER)]
        images = xp.stack([volumes[:, window, ...] for window in windows], axis=2)
        images = xp.reshape(images, (-1, _SLICES_TOGETHER, *plane))
        basis = np.broadcast_to(OPPONENT, (images.shape[0], *OPPONENT.shape))
        clean = mix(diffuse(mix(images, basis, launcher), network, launcher), basis.mT, launcher)
        clean = xp.reshape(clean, (count, in_slab, _SLICES_TOGETHER, *plane))
        for offset, window in enumerate(windows):
            total[:, window, ...] += clean[:, :, offset, ...]
    estimates = 1 + np.convolve(np.ones(triples), np.ones(_SLICES_TOGETHER))
    total /= asarray_like(total, estimates[:, None, None])
    return total
