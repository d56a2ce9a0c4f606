"""The learned methods' rows of the registry: which of their two denoisers an image gets."""

import functools

from ...noise.facts import MOST_PERIOD
from ..base import Denoiser, Method, Needs, Noise, Sample, Settings
from .family import Family
from .sensed import SensedDenoiser
from .stabilised import StabilisedDenoiser


def method_of(name: str, summary: str, family: Family) -> Method:
    """The registry's row for a family of networks."""
    return Method(
        name=name,
        summary=summary,
        needs=functools.partial(_worst_needs, family),
        configure=functools.partial(_configure, family),
        is_steered=True,
        uses_time_of_files=True,
    )


def _configure(family: Family, settings: Settings, sample: Sample, noise: Noise) -> Denoiser:
    """The sensor steers wherever it has seen noise that is not plain. Otherwise the noise's formula does."""
    model = noise.model
    if model is not None and model.summaries and settings.space.dimensions == 2:
        return SensedDenoiser.of(family, settings, sample.survey, model)
    return StabilisedDenoiser.of(family, settings, sample, noise)


def _worst_needs(family: Family, settings: Settings) -> Needs:
    """The needs of whichever denoiser the image may get."""
    if settings.noise_is_plain or settings.space.dimensions != 2:
        return StabilisedDenoiser.needs_for(family, settings, period=(1, 1))
    return SensedDenoiser.needs_for(family, settings, period=(MOST_PERIOD, MOST_PERIOD))
