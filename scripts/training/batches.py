"""Batches of patches for the networks that work in units of the noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from instruments import SIZE, expose
from numpy.typing import NDArray
from scenes import Scenes, bright_shapes, log_uniform

from gpudiffuse.noise.blind import estimate_model
from gpudiffuse.noise.channels import OPPONENT
from gpudiffuse.noise.extent import Extent
from gpudiffuse.noise.spectra import spectra_of
from gpudiffuse.noise.stabiliser import Stabiliser
from gpudiffuse.noise.survey import Lattice, Survey, pick

PATCH = 64
# A patch is kept with a chance that grows with its spread, and is certain from about this one on.
BUSY_SPREAD = 30
LEAST_CHANCE = 0.1
CHANCE_OF_BRIGHT_SHAPES = 0.12
CHANCE_OF_DIAGRAM = 0.04
POOL_SIZE = 150
BATCHES_PER_EXPOSURE = 4  # for each channel


class Batch(NamedTuple):
    """Patches of (image, component, row, column). One example has the same fields, without the first axis."""

    clean: NDArray
    noisy: NDArray
    descriptors: NDArray | None = None


def _perhaps_bright_shapes(rng: np.random.Generator, channels: int) -> NDArray | float:
    """Mostly nothing; else edges, lines or points up to thousands of times the noise, as in 16-bit data."""
    if rng.random() > CHANCE_OF_BRIGHT_SHAPES:
        return 0.0
    tint = np.append(1, rng.normal(0, 0.5, channels - 1))[:, None, None]
    return log_uniform(rng, 10, 1500) * tint * bright_shapes(rng, PATCH)


def white_batches(scenes: Scenes, count: int) -> Iterator[Batch]:
    """Patches with white Gaussian noise."""
    rng = scenes.rng
    while True:
        patches = []
        while len(patches) < count:
            patch = scenes.diagram(PATCH) if rng.random() < CHANCE_OF_DIAGRAM else scenes.varied(PATCH)
            patch = patch - patch.mean(axis=(1, 2), keepdims=True)
            if rng.random() > patch.std() / BUSY_SPREAD + LEAST_CHANCE:
                continue
            if scenes.channels == 3:
                patch = np.tensordot(OPPONENT, patch, 1)
            sigma = log_uniform(rng, 8, 65) if rng.random() < 0.9 else log_uniform(rng, 2, 8)
            patches.append(patch / sigma + _perhaps_bright_shapes(rng, scenes.channels))
        clean = np.array(patches, np.float32)
        yield Batch(clean, clean + rng.standard_normal(clean.shape, np.float32))


def _stabilised_exposure(scenes: Scenes) -> Batch | None:
    """An exposure as the library's own blind estimate prepares it; None if that finds white, constant noise.

    The network thus learns what the estimate's descriptors mean, errors included.
    """
    exposure = expose(scenes)
    image = exposure.noisy[None]
    extent = Extent.of(image)
    lattice = Lattice.for_noise(extent.box[0], scenes.channels)
    survey = Survey.of(lattice, pick(image, lattice.indices), None, *extent.bounds)
    model = estimate_model(survey[0], spectra_of(survey[0]))
    if model.descriptors is None or len(model.descriptors) != scenes.channels:
        return None
    stabiliser = Stabiliser.fitted(survey, model, strength=1.0)
    # The target is what the inverse would turn into the truth.
    inverse = stabiliser.inverse_curves
    target = np.array(list(map(np.interp, exposure.truth, inverse.y[0], inverse.x[0])))
    if stabiliser.mixing is not None:
        target = np.tensordot(stabiliser.mixing[0], target, 1)
    return Batch(target, stabiliser.forward(image, None)[0], model.descriptors.ravel())


def real_batches(scenes: Scenes, count: int) -> Iterator[Batch]:
    """Patches from simulated instruments, drawn from a pool of exposures that is slowly renewed."""
    rng = scenes.rng
    pool: list[Batch] = []

    def random_patch() -> Batch:
        exposure = pool[rng.integers(len(pool))]
        top, left = rng.integers(SIZE - PATCH, size=2)
        window = np.s_[:, top : top + PATCH, left : left + PATCH]
        shapes = _perhaps_bright_shapes(rng, scenes.channels)
        return Batch(exposure.clean[window] + shapes, exposure.noisy[window] + shapes, exposure.descriptors)

    while True:
        while len(pool) < POOL_SIZE:
            if exposure := _stabilised_exposure(scenes):
                pool.append(exposure)
        for _ in range(BATCHES_PER_EXPOSURE * scenes.channels):
            patches = [random_patch() for _ in range(count)]
            yield Batch(*(np.array(field, np.float32) for field in zip(*patches, strict=True)))
        pool.pop(0)
