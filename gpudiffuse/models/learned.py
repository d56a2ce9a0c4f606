"""Learned reaction-diffusion, in the line of Chen and Pock's trainable nonlinear reaction diffusion.

In units of the noise level, each of a few steps is

    u <- u - K'(g Ku) - fidelity (u - u0),      g = (V 1 / (1 + W (Ku)^2))^2

with K and K' banks of zero-mean 5 x 5 filters (analysis, synthesis), and W > 0 and V matrices
across filters (pooling, mixing). As W > 0, the flux vanishes at very strong edges, so they never ring.
A step runs on a pyramid from coarse to fine: each level starts from what the level above has
removed. scripts/training makes the weights.
"""

import functools
from pathlib import Path

import numpy as np

from ..backend.launcher import Grid, Launcher
from ..backend.namespace import Array, beside, contiguous, namespace, numpy_dtype, section, shifted

LEVELS = 3
_FORMAT_VERSION = 1
_MATRICES = ("analysis", "pooling", "mixing", "synthesis")
_BAND_PIXELS = 1 << 16  # the array engine holds about 150 values for each


@functools.cache
def _stored(name: str) -> dict[str, Array]:
    with np.load(Path(__file__).with_name("weights.npz")) as archive:
        if archive["version"] != _FORMAT_VERSION:
            raise RuntimeError("the learned weights are from another release; reinstall gpudiffuse")
        weights = {key.partition("/")[2]: archive[key].astype(float) for key in archive if key.startswith(f"{name}/")}
    stages, filters, _ = weights["pooling"].shape
    # Restore the zero means that rounding to half precision disturbed.
    analysis = weights["analysis"].reshape(stages, -1, 25, filters)
    synthesis = weights["synthesis"].reshape(stages, filters, -1, 5, 5)
    analysis -= analysis.mean(axis=2, keepdims=True)
    synthesis -= synthesis.mean(axis=(3, 4), keepdims=True)
    weights["synthesis"] = np.moveaxis(synthesis, 4, 2).reshape(stages, filters * 5, -1)  # [filter, dx][channel, dy]
    return weights


def _weights(channels: int, descriptors: Array) -> dict[str, Array]:
    """The network for white noise, or the one for real noise with its gains set by the descriptors."""
    name = "grey" if channels == 1 else "colour"
    if descriptors is None:
        return _stored(name)
    weights = _stored(f"{name}-real")
    hidden = np.tanh(np.append(descriptors, 1) @ weights["sensing"])
    gains = np.exp(np.append(hidden, 1) @ weights["gains"])
    energy, flux = np.split(gains[:, :-1], 2, axis=1)
    return weights | {
        "pooling": weights["pooling"] * energy[:, :, None],
        "mixing": weights["mixing"] * flux[:, None, :],
        "fidelity": weights["fidelity"] * gains[::LEVELS, -1],
    }


def diffuse(start: Array, descriptors: Array, launcher: Launcher | None) -> Array:
    """Denoise (batch, 1 or 3, row, column), with unit noise in each component."""
    weights = _weights(start.shape[1], descriptors)
    matrices = {name: contiguous(beside(start, weights[name])) for name in _MATRICES}
    start = contiguous(start)
    pyramid = _CompiledPyramid(start, launcher) if launcher else _ArrayPyramid(start)
    u = start
    for step, fidelity in enumerate(weights["fidelity"].tolist()):
        images = [u]
        for level in range(1, LEVELS):
            images.append(pyramid.halve(images[-1], level))
        removed = None
        for level in reversed(range(LEVELS)):
            stage = {name: values[step * LEVELS + level, ...] for name, values in matrices.items()}
            removed = pyramid.stage(images[level], removed, stage, level, fidelity)
        u = removed
    return u


class _ArrayPyramid:
    def __init__(self, start: Array) -> None:
        self.start, self.xp = start, namespace(start)

    def halve(self, image: Array, level: int) -> Array:
        for axis in (-2, -1):
            image = section(0.5 * (image + shifted(image, axis, 1)), axis, None, None, 2)
        return image

    def stage(self, u: Array, coarser: Array, weights: dict[str, Array], level: int, fidelity: float) -> Array:
        """What this level and those above remove; at level 0, the next u."""
        xp, (batch, _, height, width) = self.xp, u.shape
        removed = 0.0 if coarser is None else self._enlarge(coarser)[:, :, :height, :width]
        rows, image, bands = max(32, _BAND_PIXELS // (batch * width)), u - removed, []
        for top in range(0, height, rows):
            first, bottom = max(0, top - 4), min(height, top + rows)
            flow = self._flow(image[:, :, first : min(height, bottom + 4), :], **weights)
            bands.append(flow[:, :, top - first : bottom - first, :])
        removed = removed + xp.concat(bands, axis=-2)
        return removed if level else u + fidelity * (self.start - u) - removed

    def _enlarge(self, image: Array) -> Array:
        for axis in (-2, -1):
            pair = [0.75 * image + 0.25 * shifted(image, axis, side) for side in (-1, 1)]
            shape = tuple(2 * n if a == 4 + axis else n for a, n in enumerate(image.shape))
            image = self.xp.reshape(self.xp.stack(pair, axis=axis), shape)
        return image

    def _windows(self, image: Array, axis: int, replicate: bool) -> list[Array]:
        """The image moved by -2 to 2 along an axis, with its edge repeated or with zeros beyond it."""
        n = image.shape[axis]
        first, last = (section(image, axis, i, i + 1) * float(replicate) for i in (0, n - 1))
        padded = self.xp.concat([first, first, image, last, last], axis=axis)
        return [section(padded, axis, i, i + n) for i in range(5)]

    def _flow(self, u: Array, analysis: Array, pooling: Array, mixing: Array, synthesis: Array) -> Array:
        """K'(g Ku)."""
        xp, (batch, channels, height, width) = self.xp, u.shape
        taps = [tap for row in self._windows(u, -2, True) for tap in self._windows(row, -1, True)]
        response = analysis.mT @ xp.reshape(xp.stack(taps, axis=2), (batch, channels * 25, -1))
        flux = response * (mixing.mT @ (1 / (1 + pooling.mT @ response**2))) ** 2
        along = self._windows(xp.reshape(flux, (batch, -1, height, width)), -1, False)[::-1]
        rows = synthesis.mT @ xp.reshape(xp.stack(along, axis=2), (batch, -1, height * width))
        rows = xp.reshape(rows, (batch, channels, 5, height, width))
        return sum(self._windows(rows[:, :, dy, ...], -2, False)[4 - dy] for dy in range(5))


class _CompiledPyramid:
    def __init__(self, start: Array, launcher: Launcher) -> None:
        self.start, self.launcher = start, launcher
        self.kernel = "GreyStage" if start.shape[1] == 1 else "ColourStage"
        shapes = [(*start.shape[:2], *(-(-n >> level) for n in start.shape[2:])) for level in range(LEVELS)]
        self.grids = [Grid(shape, numpy_dtype(start)) for shape in shapes]
        self.buffers = [[launcher.empty(grid.shape, grid.dtype) for _ in range(2)] for grid in self.grids]

    def halve(self, image: Array, level: int) -> Array:
        out, (height, width) = self.buffers[level][0], image.shape[2:]
        self.launcher.launch("Halve", self.grids[level], fine=image, out=out, height=height, width=width)
        return out

    def stage(self, u: Array, coarser: Array, weights: dict[str, Array], level: int, fidelity: float) -> Array:
        out = self.buffers[level][u is self.buffers[level][0]]
        stage = {"u": u, "coarser": coarser, "start": None if level else self.start, "out": out, "fidelity": fidelity}
        self.launcher.launch(self.kernel, self.grids[level], stage=stage | weights)
        return out
