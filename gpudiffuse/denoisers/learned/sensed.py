"""The learned method on noise of any kind: it diffuses the raw values, and the sensor sets the scale.

No curve bends the intensities, and every step only moves flux between pixels. So the mean of any
region is kept, however few photons there are, and a bright lamp affects only its own surroundings.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...backend.arrays import Array
from ...backend.namespace import namespace
from ...backend.pyramid import pyramid
from ...noise.sensor.network import CELL
from ...noise.sensor.reading import LocalNoise, Reading
from ...noise.sensor.summary import Summary
from ...noise.sensor.weights import NAME_BY_CHANNELS
from ...noise.stabiliser import Stabiliser
from ...noise.survey import Survey
from ..base import Denoiser, Needs, Settings, Tile
from .interleaving import by_phase, for_period
from .network import diffuse
from .weights import load

_HALO = 80  # the sensor sees 56 pixels, and the coarsest level carries that a little further
_HOLE_FILL = 8
_IMAGES_HELD = 8
_PLANES_HELD = 2  # the noise at each level, and the cells' features


@dataclass(frozen=True)
class SensedDenoiser(Denoiser):
    """Runs the colour network on three channels, or the grey one on each channel alone."""

    settings: Settings
    readings: tuple[Reading, ...]
    period: tuple[int, int]

    @classmethod
    def of(
        cls, settings: Settings, survey: Survey, summaries: tuple[Summary, ...], period: tuple[int, int]
    ) -> "SensedDenoiser":
        """The denoiser for one image, whose survey holds just the channels that the summaries are of."""
        middles = np.concatenate([summary.middles for summary in summaries])[None]
        units = np.concatenate([summary.units for summary in summaries])[None]
        stabiliser = Stabiliser.shifted_and_scaled(survey.low, survey.high, middles, units)
        if len(summaries) < units.shape[1]:
            stabiliser = replace(stabiliser, mixing=summaries[0].basis[None])
        return cls(stabiliser, settings, tuple(map(Reading.of, summaries)), period)

    @staticmethod
    def needs_for(settings: Settings, period: tuple[int, int]) -> Needs:
        needs = Needs(
            halo=(_HALO, _HALO),
            floats_per_pixel=_IMAGES_HELD * settings.channels + _PLANES_HELD,
            alignment=CELL,
            hole_fill=_HOLE_FILL,
            has_kernels=True,
        )
        return for_period(needs, period)

    @property
    def needs(self) -> Needs:
        return self.needs_for(self.settings, self.period)

    def describe(self) -> str:
        network = f"{NAME_BY_CHANNELS[len(self.readings[0].sigmas)]} network for sensed noise"
        if len(self.readings) > 1:
            return f"{network}, on each channel"
        return network

    def run(self, tile: Tile) -> Array:
        return by_phase(tile, self.period, self._run_on)

    def _run_on(self, tile: Tile) -> Array:
        if len(self.readings) == 1:
            return self._diffuse(tile, self.readings[0], slice(None))
        results = [
            self._diffuse(tile, reading, slice(channel, channel + 1)) for channel, reading in enumerate(self.readings)
        ]
        return namespace(tile.image).concat(results, axis=1)

    def _diffuse(self, tile: Tile, reading: Reading, channels: slice) -> Array:
        image = tile.image[:, channels, ...]
        launcher = tile.launcher
        network = load(f"{NAME_BY_CHANNELS[image.shape[1]]}-sensed")
        network = network.conditioned(reading.embedding).for_scales(reading.scales)
        sensed = image if tile.frame is None else tile.frame[:, channels, ...]
        noise = LocalNoise(sensed, reading, self.settings.strength, launcher)
        if tile.variance is None:
            return diffuse(image, network, launcher, noise.precision)
        shares = pyramid(tile.variance, network.spec.levels, launcher)[1:]
        return diffuse(image, network, launcher, lambda level, coarser: noise.precision(level, coarser) / shares[level])
