"""The learned method's row of the registry: which of its two denoisers an image gets."""

from ...noise.facts import MOST_PERIOD
from ..base import Denoiser, Needs, Noise, Sample, Settings
from .sensed import SensedDenoiser
from .stabilised import StabilisedDenoiser


def configure(settings: Settings, sample: Sample, noise: Noise) -> Denoiser:
    """The sensor steers wherever it has seen noise that is not plain. Otherwise the noise's formula does."""
    model = noise.model
    if model is not None and model.summaries and settings.space.dimensions == 2:
        return SensedDenoiser.of(settings, sample.survey, model.summaries, model.period)
    return StabilisedDenoiser.of(settings, sample, noise)


def worst_needs(settings: Settings) -> Needs:
    """The needs of whichever denoiser the image may get."""
    if settings.noise_is_plain or settings.space.dimensions != 2:
        return StabilisedDenoiser.needs_for(settings, period=(1, 1))
    return SensedDenoiser.needs_for(settings, period=(MOST_PERIOD, MOST_PERIOD))
