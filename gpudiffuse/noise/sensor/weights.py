"""The sensor's weights, which scripts/training/train_sensor.py makes along with the diffusion that they steer."""

import functools
from pathlib import Path

import numpy as np

from ...backend.arrays import HostArray

ARCHIVE = Path(__file__).with_name("weights.npz")
NAME_BY_CHANNELS = {1: "grey", 3: "colour"}


@functools.cache
def load(channels: int) -> dict[str, HostArray]:
    """Each layer of the sensor for 1 or 3 channels, by name."""
    prefix = f"{NAME_BY_CHANNELS[channels]}/"
    with np.load(ARCHIVE) as archive:
        return {key.removeprefix(prefix): archive[key].astype(float) for key in archive if key.startswith(prefix)}
