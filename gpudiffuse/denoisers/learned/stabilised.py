"""The learned method in units of the noise, for noise that a formula describes.

It takes signals, images and volumes, with any number of channels.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...backend import progress
from ...backend.arrays import Array, HostArray
from ...backend.launcher import Launcher
from ...backend.namespace import namespace, section
from ...noise.components import RELATIVE_LEVEL_FEATURE
from ...noise.facts import has_equal_channels, has_unrelated_blocks
from ...noise.survey import Survey
from ..base import Denoiser, Needs, Noise, Sample, Settings, Tile
from . import volume
from .family import PYRAMID_ALIGNMENT, Family
from .interleaving import by_phase, for_period
from .planes import Planes, slice_by_slice
from .slicing import Slicing, slicing_axis_of
from .subspace import ALIGNMENT, FEWEST_BANDS, Subspace, find_subspace
from .views import mean_of_views

# Correlated noise from real sensors has a coarse part that 8 x 8 blocks cannot measure.
_COARSE_NOISE_MARGIN = 1.2
_HOLE_FILL = 8


@dataclass(frozen=True)
class StabilisedDenoiser(Denoiser):
    """Runs the grey or the colour network, for white or for real noise."""

    family: Family
    settings: Settings
    components: int
    descriptors: HostArray | None  # (component, feature); None for white Gaussian noise
    channels_apart: bool  # whether each channel is denoised alone, and not mixed with the others
    period: tuple[int, int]
    subspaces: tuple[Subspace, ...] = ()  # one for each image, if they have many bands
    slicing: Slicing | None = None  # for a volume

    @classmethod
    def of(cls, family: Family, settings: Settings, sample: Sample, noise: Noise) -> "StabilisedDenoiser":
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
        denoiser = cls(stabiliser, family, settings, components, descriptors, channels_apart=apart, period=period)
        if settings.space.is_volume:
            slicing = Slicing.of(settings, sample.slices, model)
            denoiser = replace(denoiser, slicing=slicing)
            if slicing.is_white and components < FEWEST_BANDS:
                return denoiser.with_stains_apart(sample.survey)
        if components >= FEWEST_BANDS and descriptors is None and period == (1, 1) and not apart:
            return denoiser.in_subspaces(sample.survey)
        return denoiser

    def with_stains_apart(self, survey: Survey) -> Self:
        """The denoiser that does not mix the channels of a volume in which they show unrelated things."""
        if self.stabiliser.mixing is None:
            return self
        mixing = np.array(self.stabiliser.mixing)
        for row in range(len(mixing)):
            if has_unrelated_blocks(survey[row]):
                mixing[row] = np.eye(self.components)
        return replace(self, stabiliser=replace(self.stabiliser, mixing=mixing))

    def in_subspaces(self, survey: Survey) -> Self:
        """The denoiser that diffuses only the components that hold each image's signal."""
        rows = np.arange(survey.shape[0])[:, None]
        found = (find_subspace(self.stabiliser[row], survey[row]) for row in rows)
        mixings, subspaces = zip(*found, strict=True)
        return replace(self, stabiliser=replace(self.stabiliser, mixing=np.array(mixings)), subspaces=subspaces)

    def select(self, rows: HostArray) -> Self:
        subspaces = tuple(self.subspaces[row] for row in rows if self.subspaces)
        return replace(self, stabiliser=self.stabiliser[rows], subspaces=subspaces)

    @staticmethod
    def needs_for(
        family: Family, settings: Settings, period: tuple[int, int], slicing_axis: int | None = None
    ) -> Needs:
        """The networks' needs. Without a `slicing_axis`, they hold for whichever a volume may get."""
        halo = [family.halo] * len(settings.space.shape)
        if slicing_axis is None and settings.space.is_volume and settings.spacing_is_stated:
            slicing_axis = slicing_axis_of(settings.space)
        if slicing_axis is not None:
            halo[slicing_axis] = volume.HALO
        alignment = PYRAMID_ALIGNMENT
        if settings.channels >= FEWEST_BANDS:
            alignment = math.lcm(alignment, ALIGNMENT)
        needs = Needs(
            halo=tuple(halo),
            floats_per_pixel=family.floats_per_pixel(settings.channels),
            scratch_per_pixel=family.scratch_per_pixel(settings.channels),
            alignment=alignment,
            hole_fill=_HOLE_FILL,
            has_kernels=True,
        )
        return for_period(needs, period)

    @property
    def needs(self) -> Needs:
        return self.needs_for(self.family, self.settings, self.period, self.slicing.axis if self.slicing else None)

    @property
    def kind(self) -> Hashable | None:
        if self.subspaces:
            return None
        descriptors = None if self.descriptors is None else self.descriptors.tobytes()
        return (descriptors, self.channels_apart, self.period, self.slicing)

    def describe(self) -> str:
        if self.subspaces and self.subspaces[0].rank < self.components:
            return f"{self._network_in_words()}, for the strongest {self.subspaces[0].rank} of {self.components}"
        return self._network_in_words()

    def _network_in_words(self) -> str:
        noise = "white" if self.descriptors is None else "real"
        if self.slicing:
            return self.slicing.in_words(noise)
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
        return by_phase(tile, self.period, lambda part: self._in_views(part, self._run_on))

    def _in_views(self, tile: Tile, denoise: Callable[[Planes], Array]) -> Array:
        family = self.family

        def of_view(view: Tile, number: int) -> Array:
            return denoise(Planes(view.image, view.variance, family, view.launcher))

        return mean_of_views(tile, family.views, PYRAMID_ALIGNMENT, of_view)

    def _run_in_subspaces(self, images: Array, launcher: Launcher | None) -> Array:
        def diffuse_each(components: Array) -> Array:
            return self._in_views(Tile(components, launcher), lambda planes: self._run_as_grey(planes, None))

        for index, subspace in progress.parts(list(enumerate(self.subspaces))):
            image = images[index : index + 1, ...]
            images[index : index + 1, ...] = subspace.denoise(image, diffuse_each, launcher)
        return images

    def _run_on(self, planes: Planes) -> Array:
        if not self.settings.space.is_volume and not self.channels_apart and self.components in (1, 3):
            return planes.diffuse(self.family.network_for(self.components, self.descriptors))
        if self.descriptors is None:
            return self._run_as_grey(planes, None)
        # Each component has gains of its own, and counts as the first.
        descriptors = self.descriptors.copy()
        descriptors[:, RELATIVE_LEVEL_FEATURE] = 0
        results = [
            self._run_as_grey(replace(planes, image=section(planes.image, 1, index, index + 1)), row)
            for index, row in progress.parts(list(enumerate(descriptors)))
        ]
        if len(results) == 1:
            return results[0]
        return namespace(planes.image).concat(results, axis=1)

    def _run_as_grey(self, planes: Planes, descriptors: HostArray | None) -> Array:
        """Denoise each component as an image or a volume of its own."""
        xp = namespace(planes.image)
        if not self.slicing:
            return slice_by_slice(planes, descriptors)
        axis = 2 + self.slicing.axis
        shape = xp.moveaxis(planes.image, axis, 2).shape
        volumes = planes.rearranged(lambda array: xp.reshape(xp.moveaxis(array, axis, 2), (-1, *shape[2:])))
        return xp.moveaxis(xp.reshape(self.slicing.denoise(volumes, descriptors), shape), 2, axis)
