"""The learned method in units of the noise, for noise that a formula describes.

It applies two-dimensional networks to any number of channels, to volumes and to signals.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...backend.arrays import Array, HostArray
from ...backend.launcher import Launcher
from ...backend.layout import Space
from ...backend.namespace import asarray_like, contiguous, namespace, section
from ...backend.pyramid import halve
from ...noise.channels import OPPONENT, mix
from ...noise.components import RELATIVE_LEVEL_FEATURE
from ...noise.facts import has_equal_channels
from ...noise.survey import Survey
from ..base import Denoiser, Needs, Noise, Sample, Settings, Tile
from .interleaving import by_phase, for_period
from .network import diffuse
from .subspace import ALIGNMENT, FEWEST_BANDS, Subspace, find_subspace
from .weights import Network, load, network_for

# Correlated noise from real sensors has a coarse part that 8 x 8 blocks cannot measure.
_COARSE_NOISE_MARGIN = 1.2
_HALO = 40  # the networks see further, but what they see there moves a pixel by under 0.02 sigma
_HOLE_FILL = 8
_IMAGES_HELD = 8
_SLICES_TOGETHER = 3  # they pass for the channels of a colour image
_SHORTEST_FILTERED_AXIS = 8
_SLAB_PIXELS = 1 << 20  # bounds the memory that a volume's overlapping triples take


@dataclass(frozen=True)
class StabilisedDenoiser(Denoiser):
    """Runs the grey or the colour network, for white or for real noise."""

    settings: Settings
    components: int
    descriptors: HostArray | None  # (component, feature); None for white Gaussian noise
    channels_apart: bool  # whether each channel is denoised alone, and not mixed with the others
    period: tuple[int, int]
    subspaces: tuple[Subspace, ...] = ()  # one for each image, if they have many bands

    @classmethod
    def of(cls, settings: Settings, sample: Sample, noise: Noise) -> "StabilisedDenoiser":
        """Choose the units to work in. The networks have no options."""
        strength = settings.strength
        components = noise.sigmas.shape[1]
        # Grey that is stored as colour has no noise in its colour differences, which the networks count on.
        apart = has_equal_channels(sample.survey)
        model = noise.model
        descriptors = None
        period = (1, 1)
        if model is not None:
            descriptors = model.descriptors
            if settings.space.dimensions == 2:
                period = model.period
            if model.correlation:
                strength *= _COARSE_NOISE_MARGIN
            if apart and model.scales is not None:
                noise = replace(
                    noise, model=replace(model, scales=np.full(components, model.scales[0] / components**0.5))
                )
            if apart and descriptors is not None:
                descriptors = descriptors[[0] * components]
        stabiliser = noise.stabiliser(sample.survey, strength)
        if apart:
            stabiliser = replace(stabiliser, mixing=None)
        denoiser = cls(stabiliser, settings, components, descriptors, channels_apart=apart, period=period)
        if components >= FEWEST_BANDS and descriptors is None and period == (1, 1) and not apart:
            return denoiser.in_subspaces(sample.survey)
        return denoiser

    def in_subspaces(self, survey: Survey) -> Self:
        """The denoiser that diffuses only the components that hold each image's signal."""
        rows = np.arange(len(survey.blocks))[:, None]
        found = (find_subspace(self.stabiliser[row], survey[row]) for row in rows)
        mixings, subspaces = zip(*found, strict=True)
        return replace(self, stabiliser=replace(self.stabiliser, mixing=np.array(mixings)), subspaces=subspaces)

    def select(self, rows: HostArray) -> Self:
        subspaces = tuple(self.subspaces[row] for row in rows if self.subspaces)
        return replace(self, stabiliser=self.stabiliser[rows], subspaces=subspaces)

    @staticmethod
    def needs_for(settings: Settings, period: tuple[int, int]) -> Needs:
        """The networks' needs, which do not depend on the image."""
        halo = [_HALO] * len(settings.space.shape)
        if settings.space.is_volume:
            halo[_slicing_axis(settings.space)] = _SLICES_TOGETHER - 1
        alignment = 2 ** (load("grey").spec.levels - 1)  # a tile's pyramid must line up with the image's
        if settings.channels >= FEWEST_BANDS:
            alignment = math.lcm(alignment, ALIGNMENT)
        needs = Needs(
            halo=tuple(halo),
            floats_per_pixel=_IMAGES_HELD * settings.channels,
            alignment=alignment,
            hole_fill=_HOLE_FILL,
            has_kernels=True,
        )
        return for_period(needs, period)

    @property
    def needs(self) -> Needs:
        return self.needs_for(self.settings, self.period)

    def describe(self) -> str:
        if self.subspaces and self.subspaces[0].rank < self.components:
            return f"{self._network_in_words()}, for the strongest {self.subspaces[0].rank} of {self.components}"
        return self._network_in_words()

    def _network_in_words(self) -> str:
        noise = "white" if self.descriptors is None else "real"
        if self.settings.space.is_volume:
            return f"colour network for {noise} noise, on each three slices"
        if self.channels_apart:
            return f"grey network for {noise} noise, on each channel"
        if self.components == 3:
            return f"colour network for {noise} noise"
        if self.components == 1:
            return f"grey network for {noise} noise"
        return f"grey network for {noise} noise, on each principal component"

    def run(self, tile: Tile) -> Array:
        # With a map of the noise, the weak components are not unit noise.
        if self.subspaces and tile.variance is None:
            return self._run_in_subspaces(tile.image, tile.launcher)
        return by_phase(
            tile.image, self.period, lambda image: self._run_on(_Planes(image, tile.variance), tile.launcher)
        )

    def _run_in_subspaces(self, images: Array, launcher: Launcher | None) -> Array:
        def diffuse_each(components: Array) -> Array:
            return self._run_as_grey(_Planes(components, None), None, launcher)

        for index, subspace in enumerate(self.subspaces):
            image = images[index : index + 1, ...]
            images[index : index + 1, ...] = subspace.denoise(image, diffuse_each, launcher)
        return images

    def _run_on(self, planes: "_Planes", launcher: Launcher | None) -> Array:
        if not self.settings.space.is_volume and not self.channels_apart and self.components in (1, 3):
            return planes.diffuse(network_for(self.components, self.descriptors), launcher)
        if self.descriptors is None:
            return self._run_as_grey(planes, None, launcher)
        # Each component has gains of its own, and counts as the first.
        descriptors = self.descriptors.copy()
        descriptors[:, RELATIVE_LEVEL_FEATURE] = 0
        results = [
            self._run_as_grey(replace(planes, image=section(planes.image, 1, index, index + 1)), row, launcher)
            for index, row in enumerate(descriptors)
        ]
        if len(results) == 1:
            return results[0]
        return namespace(planes.image).concat(results, axis=1)

    def _run_as_grey(self, planes: "_Planes", descriptors: HostArray | None, launcher: Launcher | None) -> Array:
        """Denoise each component as an image or a volume of its own."""
        xp = namespace(planes.image)
        if not self.settings.space.is_volume:
            return _slice_by_slice(planes, descriptors, launcher)
        axis = 2 + _slicing_axis(self.settings.space)
        shape = xp.moveaxis(planes.image, axis, 2).shape
        volumes = planes.rearranged(lambda array: xp.reshape(xp.moveaxis(array, axis, 2), (-1, *shape[2:])))
        return xp.moveaxis(xp.reshape(_denoise_volumes(volumes, descriptors, launcher), shape), 2, axis)


@dataclass(frozen=True)
class _Planes:
    """Images, and the variance of their noise at each pixel if that is not 1. It broadcasts against them."""

    image: Array
    variance: Array | None

    def rearranged(self, function: Callable[[Array], Array]) -> "_Planes":
        if self.variance is None:
            return _Planes(function(self.image), None)
        variance = namespace(self.image).broadcast_to(self.variance, self.image.shape)
        return _Planes(function(self.image), function(variance))

    def diffuse(self, network: Network, launcher: Launcher | None) -> Array:
        """Run a network on (batch, 1 or 3, row, column)."""
        if self.variance is None:
            return diffuse(self.image, network, launcher)
        variance = namespace(self.image).mean(self.variance, axis=1, keepdims=True)
        precisions = []
        for _ in range(network.spec.levels):
            variance = halve(variance, launcher)
            precisions.append(contiguous(1 / variance))
        return diffuse(self.image, network, launcher, lambda level, coarser: precisions[level])


def _slicing_axis(space: Space) -> int:
    """A volume is cut into slices across an axis too short to filter along, or else across its coarsest."""

    def preference(axis: int) -> tuple[bool, float, int]:
        length = space.shape[axis]
        is_too_short = length < _SHORTEST_FILTERED_AXIS and length == min(space.shape)
        return is_too_short, space.spacing[axis], -axis

    return max(range(3), key=preference)


def _slice_by_slice(stacks: _Planes, descriptors: HostArray | None, launcher: Launcher | None) -> Array:
    """Run the grey network on each plane of (stack, plane, row, column)."""
    xp = namespace(stacks.image)
    planes = stacks.rearranged(lambda array: xp.reshape(array, (-1, 1, *array.shape[2:])))
    return xp.reshape(planes.diffuse(network_for(1, descriptors), launcher), stacks.image.shape)


def _as_triples(volumes: Array, windows: list[slice]) -> Array:
    xp = namespace(volumes)
    stacked = xp.stack([volumes[:, window, ...] for window in windows], axis=2)
    return xp.reshape(stacked, (-1, *stacked.shape[2:]))


def _denoise_volumes(volumes: _Planes, descriptors: HostArray | None, launcher: Launcher | None) -> Array:
    """Every three neighbouring slices pass for the channels of a colour image, so each is estimated thrice.

    A fourth estimate, of the slice alone, helps where thick slices have little in common.
    """
    xp = namespace(volumes.image)
    count, depth, *plane = volumes.image.shape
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
        slab = volumes.rearranged(functools.partial(_as_triples, windows=windows))
        basis = np.broadcast_to(OPPONENT, (slab.image.shape[0], *OPPONENT.shape))
        slab = replace(slab, image=mix(slab.image, basis, launcher))
        clean = mix(slab.diffuse(network, launcher), basis.mT, launcher)
        clean = xp.reshape(clean, (count, in_slab, _SLICES_TOGETHER, *plane))
        for offset, window in enumerate(windows):
            total[:, window, ...] += clean[:, :, offset, ...]
    estimates = 1 + np.convolve(np.ones(triples), np.ones(_SLICES_TOGETHER))
    total /= asarray_like(total, estimates[:, None, None])
    return total
