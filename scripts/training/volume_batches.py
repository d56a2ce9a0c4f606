"""Batches for the network for volumes: stacks of slices with white noise, from thin slices to unrelated ones."""

from collections.abc import Iterator

import numpy as np
from batches import Batch
from numpy.typing import NDArray
from scenes import Scenes, log_uniform
from volumes import SIDE, Volumes

from gpudiffuse.denoisers.learned.volume import thickness_descriptors

SLICES = 9
PATCH = 32
POOL_SIZE = 120
BATCHES_PER_VOLUME = 8
# How many pixels apart the slices lie, and how often. The last stands for unrelated photographs.
SPACINGS = {1: 0.6, 2: 0.15, 3: 0.08, 4: 0.05, 6: 0.04, np.inf: 0.08}
# The spacing that is stated or measured is only so good a guide, in its logarithm.
SPACING_ERROR = 0.2
CHANCE_OF_BRIGHT_STRUCTURE = 0.08


def _stack(rng: np.random.Generator, volume: NDArray, spacing: int) -> NDArray:
    """A crop of the volume, turned at random. Each slice is the mean of a slab, with or without gaps."""
    volume = volume.transpose(rng.permutation(3))[tuple(slice(None, None, step) for step in rng.choice([-1, 1], 3))]
    shape = (SLICES * spacing, PATCH, PATCH)
    starts = [rng.integers(SIDE - length + 1) for length in shape]
    crop = volume[tuple(slice(start, start + length) for start, length in zip(starts, shape, strict=True))]
    return crop.reshape(SLICES, spacing, PATCH, PATCH)[:, : rng.integers(1, spacing + 1)].mean(axis=1)


def volume_batches(scenes: Scenes, count: int) -> Iterator[Batch]:
    """Patches of (image, slice, row, column), drawn from a pool of volumes that is slowly renewed."""
    rng = scenes.rng
    volumes = Volumes(scenes)
    pool = [volumes.draw() for _ in range(POOL_SIZE)]

    def example() -> tuple[NDArray, NDArray]:
        spacing = rng.choice(list(SPACINGS), p=list(SPACINGS.values()))
        if np.isinf(spacing):
            stack = np.concatenate([scenes.busy_photograph(PATCH, tries=2) for _ in range(SLICES)]) / 255
        else:
            stack = _stack(rng, pool[rng.integers(POOL_SIZE)], int(spacing))
        sigma = log_uniform(rng, 0.04, 0.3) if rng.random() < 0.75 else log_uniform(rng, 0.01, 0.6)
        stack = stack / sigma
        if rng.random() < CHANCE_OF_BRIGHT_STRUCTURE:  # as in 16-bit data, or beside a mask
            bright = _stack(rng, pool[rng.integers(POOL_SIZE)], 1)
            above = (bright - np.quantile(bright, rng.uniform(0.5, 0.995))) / (bright.std() + 1e-6)
            stack = stack + log_uniform(rng, 10, 1500) * (above * log_uniform(rng, 1, 100)).clip(0, 1)
        return stack - stack.mean(), thickness_descriptors(spacing * np.exp(rng.normal(0, SPACING_ERROR)))

    while True:
        for _ in range(BATCHES_PER_VOLUME):
            clean, descriptors = (
                np.array(field, np.float32) for field in zip(*(example() for _ in range(count)), strict=True)
            )
            yield Batch(clean, clean + rng.standard_normal(clean.shape, np.float32), descriptors)
        pool[rng.integers(POOL_SIZE)] = volumes.draw()
