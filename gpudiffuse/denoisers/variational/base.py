"""What the primal-dual denoisers share: their options' defaults, their units, and their row of the registry."""

import abc
import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from ...backend.arrays import Array
from ...backend.layout import Space
from ...models.domain import Domain
from ..base import Denoiser, Method, Needs, Noise, Sample, Settings, Tile
from ..calibration import SPACING_MARGIN, calibrated
from ..option import Option
from .iterate import ArrayIterate, CompiledIterate, Iterate

_COLOUR_OPTIONS = (
    Option("chroma", "how many times as strongly colour differences are smoothed as brightness", bounds={"above": 0}),
    Option("chroma_edges", "how much colour differences count in finding edges", bounds={"above": 0}),
)


def gradient_norm2(space: Space) -> float:
    """A bound on the squared norm of the gradient, and of the symmetric gradient."""
    return sum(4 / distance**2 for distance in space.spacing[-max(space.dimensions, 1) :])


@dataclass(frozen=True)
class VariationalDenoiser(Denoiser):
    """Minimises half the squared change, in units of the noise, plus a penalty on the image's variation."""

    settings: Settings
    values: Mapping[str, Any]  # of all its options

    @staticmethod
    @abc.abstractmethod
    def needs_for(settings: Settings) -> Needs:
        """They do not depend on the image's values."""

    @abc.abstractmethod
    def _minimise(self, iterate: Iterate) -> None: ...

    @classmethod
    def method(cls, name: str, summary: str, options: tuple[Option, ...]) -> Method:
        """Its row of the registry."""
        return Method(
            name=name,
            summary=summary,
            needs=cls.needs_for,
            configure=functools.partial(cls._configure, name),
            options=(*options, *_COLOUR_OPTIONS),
            follows_detail=True,
        )

    @classmethod
    def _configure(cls, name: str, settings: Settings, sample: Sample, noise: Noise) -> Self:
        settings = settings.with_spacing_of(sample.slices, SPACING_MARGIN)
        values = {option: value for option, value in settings.defaults.items() if value is not None}
        values |= calibrated(name, sample.detail, settings.space, colour=noise.sigmas.shape[1] > 1)
        values |= settings.given
        stabiliser = noise.stabiliser(sample.survey, settings.strength)
        return cls(stabiliser.with_chroma_weight(values.get("chroma_edges", 1.0)), settings, values)

    @property
    def needs(self) -> Needs:
        return self.needs_for(self.settings)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.values)

    @property
    def kind(self) -> Hashable:
        return (self.settings.space, repr(self.values))

    def run(self, tile: Tile) -> Array:
        domain = Domain.of(tile.image, self.settings.space, valid=tile.valid)
        chroma = self.values.get("chroma", 1.0)
        iterate: Iterate
        if tile.launcher:
            iterate = CompiledIterate(tile.image, domain, chroma, tile.launcher)
        else:
            iterate = ArrayIterate(tile.image, domain, chroma)
        self._minimise(iterate)
        iterate.change += iterate.start
        return iterate.change
