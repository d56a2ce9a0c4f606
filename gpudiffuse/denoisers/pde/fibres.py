"""Keeps coherence-enhancing diffusion from erasing fibres that the noise estimate took for noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...noise.levels import white_levels
from ...noise.spectra import spectra_of
from ..base import Noise, Sample

_LEAST_SHARE = 0.5  # noise that really is correlated has little at the finest scale, and must still be smoothed


def flatness_option(values: Mapping[str, Any], sample: Sample, noise: Noise) -> dict[str, float]:
    """k, held against the noise at the finest scale. Fibres that fill an image add nothing there."""
    if noise.model is None:
        return {}
    finest = white_levels(sample.survey, spectra_of(sample.survey)).sigmas
    return {"k": values["k"] * float(np.clip(np.mean(finest / noise.sigmas), _LEAST_SHARE, 1))}
