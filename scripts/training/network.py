"""The diffusion as a PyTorch model. gpudiffuse/denoisers/learned/network.py says what it computes."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from fused import REACH, Stage
from torch import Tensor
from torch.nn import functional

from gpudiffuse.denoisers.learned.weights import NetworkSpec

TAPS = 2 * REACH + 1
STEPS = 4
CONDITIONING_WIDTH = 16
LEAST_POOLING = 1e-4  # so that any very strong response stops all diffusion
# Parameters are kept at these multiples of the weights, which brings all of them near 1.
SYNTHESIS_SCALE = 40
GAINS_SCALE = 4

# Given a level and the image one level above it, 1 / variance at that coarser resolution.
Precision = Callable[[int, Tensor], Tensor]


def _dct_basis(channels: int) -> Tensor:
    """Zero-mean filters of one channel each, lowest frequencies first within a channel."""
    waves = np.cos(np.pi * (np.arange(TAPS) + 0.5) * np.arange(TAPS)[:, None] / TAPS)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    frequencies = sorted(np.ndindex(TAPS, TAPS), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)[1:]
    basis = np.array([np.outer(waves[down], waves[across]).ravel() for down, across in frequencies])
    return torch.tensor(np.kron(np.eye(channels), basis), dtype=torch.float32)


@functools.cache
def _doubling(length: int) -> Tensor:
    return functional.interpolate(torch.eye(length)[None], scale_factor=2, mode="linear")[0]


def enlarged(image: Tensor) -> Tensor:
    """Linear interpolation to twice the resolution."""
    return _doubling(image.shape[-2]).T @ image @ _doubling(image.shape[-1])


def _with_one(values: Tensor) -> Tensor:
    return functional.pad(values, (0, 1), value=1)


class Network:
    """Parameters are stacks of matrices, one for each step and level, in coordinates that train well."""

    def __init__(self, channels: int, levels: int = 3) -> None:
        """Start from DCT filters: all 24 of brightness, and the 8 lowest of each colour difference."""
        self.channels = channels
        self.levels = levels
        self.basis = _dct_basis(channels)
        per_channel = TAPS**2 - 1
        chosen = list(range(per_channel))
        for channel in range(1, channels):
            chosen += range(channel * per_channel, channel * per_channel + 8)
        filters = len(chosen)
        stages = STEPS * levels
        start = torch.eye(len(self.basis))[chosen].repeat(stages, 1, 1)
        self.parameters = {
            "analysis": start.clone(),
            "synthesis": start * 0.3**self._level_of_stage,
            "pooling": (0.15 * torch.eye(filters) + 0.48 / filters * torch.rand(stages, filters, filters)).sqrt(),
            "mixing": torch.eye(filters).repeat(stages, 1, 1),
            "fidelity": torch.full((1, 1, STEPS), 0.05),
        }

    @property
    def _level_of_stage(self) -> Tensor:
        return torch.arange(STEPS * self.levels)[:, None, None] % self.levels

    @property
    def spec(self) -> NetworkSpec:
        filters = self.parameters["pooling"].shape[-1]
        return NetworkSpec(channels=self.channels, filters=filters, taps=TAPS, levels=self.levels, steps=STEPS)

    def weights(self) -> dict[str, Tensor]:
        """The weights as they ship. Each level halves white noise, which its analysis filters make up for."""
        parameters = self.parameters
        weights = {
            "analysis": (parameters["analysis"] @ self.basis).mT * 2.0**self._level_of_stage,
            "pooling": parameters["pooling"].mT ** 2 + LEAST_POOLING,
            "mixing": parameters["mixing"].mT,
            "synthesis": parameters["synthesis"] @ self.basis / SYNTHESIS_SCALE,
            "fidelity": parameters["fidelity"].flatten(),
        }
        if "gains" in parameters:
            weights |= {"sensing": parameters["sensing"][0], "gains": parameters["gains"] / GAINS_SCALE}
        return weights

    def load(self, weights: dict[str, Tensor]) -> None:
        """Undo `weights`."""
        self.levels = len(weights["pooling"]) // STEPS
        self.parameters = {
            "analysis": (weights["analysis"] / 2.0**self._level_of_stage).mT @ self.basis.T,
            "synthesis": SYNTHESIS_SCALE * weights["synthesis"] @ self.basis.T,
            "pooling": (weights["pooling"].mT - LEAST_POOLING).clamp(min=1e-6).sqrt().contiguous(),
            "mixing": weights["mixing"].mT.contiguous(),
            "fidelity": weights["fidelity"][None, None].clone(),
        }
        if "gains" in weights:
            self.parameters |= {"sensing": weights["sensing"][None].clone(), "gains": GAINS_SCALE * weights["gains"]}

    def start_from(self, weights: dict[str, Tensor]) -> None:
        """Take the weights of another network of this size."""
        self.load(weights)

    def add_level(self) -> None:
        """Add a coarser level, as a copy of the coarsest that removes little at first."""
        for name in ("analysis", "synthesis", "pooling", "mixing"):
            by_step = self.parameters[name].unflatten(0, (STEPS, self.levels))
            added = by_step[:, -1:]
            if name == "synthesis":
                added = 0.2 * added
            self.parameters[name] = torch.cat([by_step, added], dim=1).flatten(0, 1)
        self.levels += 1

    def add_conditioning(self, features: int) -> None:
        """Add the gains that a description of the noise puts on each filter's energy and flux. They start at 1."""
        stages, _, filters = self.parameters["pooling"].shape
        self.parameters["sensing"] = torch.randn(1, features + 1, CONDITIONING_WIDTH) / features**0.5
        self.parameters["gains"] = torch.zeros(stages, CONDITIONING_WIDTH + 1, 2 * filters + 1)

    def _per_image(self, count: int, descriptors: Tensor | None) -> tuple[list[tuple[Tensor, ...]], Tensor]:
        """Each stage's four matrices, and each step's fidelity, with every image's gains applied."""
        weights = self.weights()
        pooling = weights["pooling"][:, None].expand(-1, count, -1, -1)
        mixing = weights["mixing"][:, None].expand(-1, count, -1, -1)
        fidelity = weights["fidelity"][:, None].expand(-1, count)
        if descriptors is not None:
            hidden = torch.tanh(_with_one(descriptors) @ weights["sensing"])
            gains = (_with_one(hidden) @ weights["gains"]).exp()
            energy, flux = gains[..., :-1].chunk(2, dim=-1)
            pooling = pooling * energy[..., None]
            mixing = mixing * flux[..., None, :]
            fidelity = fidelity * gains[:: self.levels, :, -1]
        stacks = (weights["analysis"], pooling, mixing, weights["synthesis"].mT)
        return list(zip(*(stack.contiguous().unbind() for stack in stacks), strict=True)), fidelity

    def __call__(
        self,
        noisy: Tensor,
        descriptors: Tensor | None = None,
        precision: Precision | None = None,
        scales: Tensor | None = None,
    ) -> Tensor:
        """Denoise a batch. `scales`, (image, level, component), is each component's noise over the first's."""
        stages, fidelity = self._per_image(len(noisy), descriptors)
        u = noisy
        for step in range(STEPS):
            pyramid = [u]
            for _ in range(self.levels):
                pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
            removed = torch.zeros_like(pyramid[-1])
            for level in reversed(range(self.levels)):
                removed = enlarged(removed)
                image = pyramid[level] - removed
                if precision is None:
                    local = torch.ones_like(image[:, :1])
                else:
                    local = enlarged(precision(level, pyramid[level + 1]))
                scale = 1.0 if scales is None else scales[:, level, :, None, None]
                padded = functional.pad(image / scale, (REACH,) * 4, mode="replicate")
                removed = removed + scale * Stage.apply(padded, local, *stages[step * self.levels + level])
            u = torch.lerp(u, noisy, fidelity[step, :, None, None, None]) - removed
        return u
