"""The learned method on noise of any kind: it diffuses the raw values, and the sensor sets the scale.

No curve bends the intensities, and every step only moves flux between pixels. So the mean of any
region is kept, however few photons there are, and a bright lamp affects only its own surroundings.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...backend import progress
from ...backend.arrays import Array, HostArray
from ...backend.namespace import namespace
from ...backend.pyramid import pyramid
from ...noise.model import NoiseModel
from ...noise.sensor.network import CELL
from ...noise.sensor.reading import LocalNoise, Reading
from ...noise.sensor.weights import NAME_BY_CHANNELS
from ...noise.stabiliser import Stabiliser
from ...noise.survey import Survey
from ..base import Denoiser, Needs, Settings, Tile
from .family import DEFAULT, Family
from .interleaving import by_phase, for_period
from .network import diffuse
from .views import mean_of_views

_HOLE_FILL = 8
_PLANES_HELD = 2  # the noise at each level, and the cells' features


@dataclass(frozen=True)
class SensedDenoiser(Denoiser):
    """Runs the colour network on three channels, or the grey one on each channel alone."""

    family: Family
    settings: Settings
    readings: tuple[tuple[Reading, ...], ...]  # for each image, one of all its channels or one of each
    period: tuple[int, int]

    @classmethod
    def of(cls, family: Family, settings: Settings, survey: Survey, model: NoiseModel) -> "SensedDenoiser":
        """The denoiser for one image, whose survey holds just the channels that the model's summaries are of."""
        summaries = model.summaries
        middles = np.concatenate([summary.middles for summary in summaries])[None]
        units = np.concatenate([summary.units for summary in summaries])[None]
        stabiliser = Stabiliser.shifted_and_scaled(survey.low, survey.high, middles, units)
        if len(summaries) < units.shape[1]:
            stabiliser = replace(stabiliser, mixing=summaries[0].basis[None])
        return cls(stabiliser, family, settings, (tuple(map(Reading.of, summaries)),), model.period)

    @staticmethod
    def needs_for(family: Family, settings: Settings, period: tuple[int, int]) -> Needs:
        needs = Needs(
            halo=(family.sensed_halo,) * 2,
            floats_per_pixel=family.floats_per_pixel(settings.channels) + _PLANES_HELD,
            scratch_per_pixel=family.scratch_per_pixel(settings.channels),
            alignment=CELL,
            hole_fill=_HOLE_FILL,
            has_kernels=True,
        )
        return for_period(needs, period)

    @property
    def needs(self) -> Needs:
        return self.needs_for(self.family, self.settings, self.period)

    @property
    def kind(self) -> Hashable:
        return (len(self.readings[0]), self.period)

    def joined(self, denoisers: Sequence[Self]) -> Self:
        return replace(super().joined(denoisers), readings=tuple(denoiser.readings[0] for denoiser in denoisers))

    def select(self, rows: HostArray) -> Self:
        return replace(super().select(rows), readings=tuple(self.readings[row] for row in rows))

    def describe(self) -> str:
        first, *others = self.readings[0]
        network = f"{NAME_BY_CHANNELS[len(first.sigmas)]} network for sensed noise"
        if others:
            return f"{network}, on each channel"
        return network

    def run(self, tile: Tile) -> Array:
        return by_phase(tile, self.period, lambda part: mean_of_views(part, self.family.views, CELL, self._run_on))

    def _run_on(self, tile: Tile, view: int) -> Array:
        if view:  # two networks err less alike than two views of one
            return replace(self, family=DEFAULT)._run_on(tile, view=0)
        by_channel = list(zip(*self.readings, strict=True))
        if len(by_channel) == 1:
            return self._diffuse(tile, by_channel[0], slice(None))
        channels = progress.parts(range(len(by_channel)))
        results = [self._diffuse(tile, by_channel[channel], slice(channel, channel + 1)) for channel in channels]
        return namespace(tile.image).concat(results, axis=1)

    def _diffuse(self, tile: Tile, readings: Sequence[Reading], channels: slice) -> Array:
        image = tile.image[:, channels, ...]
        launcher = tile.launcher
        network = self.family.load(f"{NAME_BY_CHANNELS[image.shape[1]]}-sensed")
        networks = [network.conditioned(reading.embedding).for_scales(reading.scales) for reading in readings]
        sensed = image if tile.frame is None else tile.frame[:, channels, ...]
        noise = LocalNoise(sensed, readings, self.settings.strength, launcher)
        if tile.variance is None:
            return diffuse(image, networks, launcher, noise.precision)
        shares = pyramid(tile.variance, network.spec.levels, launcher)[1:]
        return diffuse(image, networks, launcher, lambda level, above: noise.precision(level, above) / shares[level])
