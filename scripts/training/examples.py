"""Turns simulated exposures into what the sensor and its diffusion are trained on."""

import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from instruments import SIZE, Exposure, expose
from numpy.typing import NDArray
from scenes import Scenes, blur
from torch import Tensor

from gpudiffuse.backend.pyramid import halve
from gpudiffuse.noise.sensor.blocks import measure_blocks
from gpudiffuse.noise.sensor.network import CELL, LEVELS, Cells, describe_cells
from gpudiffuse.noise.sensor.summary import PATCH, Summary, bin_weights, summarise

KEPT = 128  # the side of the part of an exposure that is kept, to save memory
LEAST_VARIANCE = 3e-4  # in the summary's units; less noise is as good as none


class Example(NamedTuple):
    """One exposure in the units of its summary. A batch has the same fields, with a first axis added."""

    truth: NDArray  # (component, row, column)
    noisy: NDArray
    # What the sensor is shown.
    overall: NDArray
    inputs: NDArray
    own_loudness: NDArray
    quiet_loudness: NDArray
    brightness: NDArray
    dark: NDArray
    soft: NDArray
    # What it should say; see gpudiffuse/noise/sensor/network.py.
    noise: NDArray
    component_levels: NDArray
    channel_levels: NDArray
    shares: NDArray  # how much each bin of `channel_levels` counts
    correlation: NDArray
    channel_correlation: NDArray
    is_white: NDArray
    variance: NDArray  # of the noise, over the whole exposure


def cells_of(batch: Example) -> Cells:
    return Cells(batch.inputs, batch.own_loudness, batch.quiet_loudness, batch.brightness)


def _summary_of_part(noisy: NDArray, rng: np.random.Generator) -> Summary | None:
    """Summarise all of an exposure, or as little as a small image has, or patches that lie off any JPEG grid."""
    across = SIZE // PATCH
    if rng.random() < 0.3:
        noisy = noisy[:, rng.integers(PATCH) :, rng.integers(PATCH) :]
        across -= 1
    if rng.random() < 0.15:
        across = rng.integers(3, across)
    side = across * PATCH
    top, left = (rng.integers((length - side) // PATCH + 1) * PATCH for length in noisy.shape[1:])
    patches = noisy[:, top : top + side, left : left + side].reshape(-1, across, PATCH, across, PATCH)
    return summarise(patches.transpose(1, 3, 0, 2, 4).reshape(1, across**2, -1, PATCH, PATCH), None, None)[0]


def _pooled(planes: NDArray, side: int) -> NDArray:
    """The means of squares whose side is a power of two."""
    while side > 1:
        planes = planes[:, ::2] + planes[:, 1::2]
        planes = 0.25 * (planes[:, :, ::2] + planes[:, :, 1::2])
        side //= 2
    return planes


def _noise_by_level(noise: NDArray) -> NDArray:
    """(level, component, row, column): in each cell, the variance of white noise with as strong Haar details."""
    levels = []
    for level in range(LEVELS):
        coarser = _pooled(noise, 2)
        details = (_pooled(noise**2, 2) - coarser**2).clip(0) * 4 / 3 * 4**level
        # Coarse levels have few details in a cell, so they take in the neighbours.
        levels.append(blur(_pooled(details, CELL >> (level + 1)), max(level - 1, 0) * 0.6))
        noise = coarser
    return np.array(levels)


def make_example(exposure: Exposure, rng: np.random.Generator) -> Example | None:
    """None if the exposure is blank."""
    summary = _summary_of_part(exposure.noisy, rng)
    if summary is None:
        return None
    by_channel = (np.array(exposure[:2]) - summary.middles[:, None, None]) / summary.units[:, None, None]
    by_channel = by_channel.astype(np.float32)
    truth, noisy = np.einsum("kc,nc...->nk...", summary.basis.astype(np.float32), by_channel)
    noise = noisy - truth
    by_level = _noise_by_level(noise)

    # Each bin's variance, from the brightness that the sensor sees.
    bins = bin_weights(summary.brightness(_pooled(noisy[:1], 8)[0]), summary.brightest).reshape(-1, len(summary.shares))
    squares = _pooled((by_channel[1] - by_channel[0]) ** 2, 8).reshape(len(noisy), -1)
    bins = bins * (squares.any(axis=0) | ~squares.any())[:, None] + 1e-6
    by_bin = (squares @ bins / bins.sum(axis=0)).T
    variances = (noise**2).mean(axis=(1, 2)) + LEAST_VARIANCE
    by_component = np.log(by_level.mean(axis=(2, 3)) + LEAST_VARIANCE)

    # The part that is kept lies on the JPEG grid half of the time.
    top, left = rng.integers((SIZE - KEPT) // CELL, size=2)
    shift = rng.integers(8, size=2) * (rng.random() < 0.5)
    window = np.s_[:, top * CELL + shift[0] :, left * CELL + shift[1] :]
    truth, kept = (image[window][:, :KEPT, :KEPT] for image in (truth, noisy))
    cells = describe_cells(measure_blocks(kept[None], None), measure_blocks(halve(kept[None], None), None), [summary])
    local = by_level[:, 0, top : top + KEPT // CELL, left : left + KEPT // CELL]
    example = Example(
        truth=truth,
        noisy=kept,
        overall=summary.overall,
        inputs=cells.inputs[0],
        own_loudness=cells.own_loudness[0],
        quiet_loudness=cells.quiet_loudness[0],
        brightness=cells.brightness[0],
        dark=summary.dark,
        soft=summary.soft,
        noise=np.log(np.moveaxis(local, 0, -1) + LEAST_VARIANCE),
        component_levels=by_component - by_component[:, :1],
        channel_levels=np.log(by_bin + LEAST_VARIANCE) - summary.table[:, :1, -1],
        shares=np.sqrt(summary.shares) / np.sqrt(summary.shares).sum(),
        correlation=((noise[0, 1:] * noise[0, :-1]).mean() + (noise[0, :, 1:] * noise[0, :, :-1]).mean())
        / (2 * variances[0]),
        channel_correlation=(variances[0] / variances.mean() - 1) / max(len(noise) - 1, 1),
        is_white=exposure.is_white,
        variance=variances.mean(),
    )
    return Example(*(np.array(field, np.float32) for field in example))


class Pool:
    """The examples made so far. Simulating is slow, so each is used several times."""

    def __init__(self, scenes: Scenes, cache: Path | None) -> None:
        self.scenes = scenes
        self.examples: list[Example] = []
        if cache and cache.exists():
            self.examples = pickle.loads(cache.read_bytes())

    def grow(self, count: int) -> None:
        wanted = len(self.examples) + count
        while len(self.examples) < wanted:
            if example := make_example(expose(self.scenes), self.scenes.rng):
                self.examples.append(example)

    def batch(self, count: int) -> Example:
        """Some examples at random, as tensors."""
        chosen = [self.examples[index] for index in self.scenes.rng.integers(len(self.examples), size=count)]
        stacked: list[Tensor] = [torch.from_numpy(np.stack(field)) for field in zip(*chosen, strict=True)]
        return Example(*stacked)
