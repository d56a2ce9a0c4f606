"""The diffusion as a PyTorch model. gpudiffuse/denoisers/learned/network.py says what it computes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import fused
import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft
from torch import Tensor
from torch.nn import functional

from gpudiffuse.denoisers.learned.weights import NetworkSpec

MATRICES = ("analysis", "pooling", "mixing", "synthesis", "smoothing", "coupling")
CONDITIONING_WIDTH = 16
LEAST_POOLING = 1e-4  # so that any very strong response stops all diffusion
# Parameters are kept at these multiples of the weights, which brings all of them near 1.
SYNTHESIS_SCALE = 40
GAINS_SCALE = 4
SMOOTHING_SCALE = 3

# Given a level and the image one level above it, 1 / variance at that coarser resolution.
Precision = Callable[[int, Tensor], Tensor]


class Stage(NamedTuple):
    gains: tuple[Tensor, ...]  # (image, filter), on the energy and on the flux
    matrices: tuple[Tensor, ...]


def _waves(taps: int, count: int) -> NDArray:
    """The products of `count` cosines down and across, without the constant one, lowest frequencies first."""
    places = np.arange(taps) + 0.5
    waves = np.cos(np.pi * (places - (taps - count) / 2) * np.arange(count)[:, None] / count)
    if count < taps:
        waves *= np.sin(np.pi * places / taps)
    frequencies = sorted(np.ndindex(count, count), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)[1:]
    filters = np.array([np.outer(waves[down], waves[across]).ravel() for down, across in frequencies])
    filters -= filters.mean(axis=1, keepdims=True)
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)


def _basis(spec: NetworkSpec) -> Tensor:
    """An orthonormal basis of the filters that have zero mean: in each channel, or over all three slices."""
    if spec.channels_are_slices:
        across, within = (fft.dct(np.eye(length), norm="ortho", axis=0) for length in (spec.channels, spec.taps))
        return torch.tensor(np.kron(across, np.kron(within, within))[1:], dtype=torch.float32)
    return torch.tensor(np.kron(np.eye(spec.channels), _waves(spec.taps, spec.taps)), dtype=torch.float32)


def _first_filters(spec: NetworkSpec) -> Tensor:
    """Waves to start from. The first channel has three for each one that another channel has."""
    counts = [spec.filters // (spec.channels + 2)] * spec.channels
    counts[0] = spec.filters - sum(counts[1:])
    filters = []
    for channel, count in enumerate(counts):
        side = min(spec.taps, max(4, math.isqrt(count + 1)))
        waves = np.concatenate([_waves(spec.taps, side), _waves(spec.taps, spec.taps - 1)])[:count]
        filters.append(np.kron(np.eye(spec.channels)[channel], waves))
    return torch.tensor(np.concatenate(filters), dtype=torch.float32)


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

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec
        self.basis = _basis(spec)
        start = (_first_filters(spec) @ self.basis.T).repeat(spec.stages, 1, 1)
        # Each filter starts with the pool of its own frequencies.
        own = (torch.arange(spec.filters) * spec.pools // spec.filters == torch.arange(spec.pools)[:, None]).float()
        others = 0.48 / spec.filters * torch.rand(spec.stages, spec.pools, spec.filters)
        boldness = min(1, 96 / (spec.filters * spec.steps))  # many filters and steps must each do less
        self.parameters = {
            "analysis": start.clone(),
            "synthesis": start * boldness * 0.3**self._level_of_stage,
            "pooling": (0.15 * own / own.sum(dim=1, keepdim=True) + others).sqrt(),
            "mixing": own.T.repeat(spec.stages, 1, 1),
            "fidelity": torch.full((1, 1, spec.steps), 0.05),
        }
        if spec.rounds:
            self.parameters["smoothing"] = torch.full((spec.stages, spec.rounds, 9, spec.pools), 0.3)
            self.parameters["coupling"] = torch.zeros(spec.stages, spec.rounds, spec.pools, spec.pools)

    @property
    def _level_of_stage(self) -> Tensor:
        return torch.arange(self.spec.stages)[:, None, None] % self.spec.levels

    @property
    def _synthesis_scale(self) -> float:
        return SYNTHESIS_SCALE / self.spec.stride**2

    def weights(self) -> dict[str, Tensor]:
        """The weights as they ship. Each level halves white noise, which its analysis filters make up for."""
        parameters = self.parameters
        weights = {
            "analysis": (parameters["analysis"] @ self.basis).mT * 2.0**self._level_of_stage,
            "pooling": parameters["pooling"].mT ** 2 + LEAST_POOLING,
            "mixing": parameters["mixing"].mT,
            "synthesis": parameters["synthesis"] @ self.basis / self._synthesis_scale,
            "fidelity": parameters["fidelity"].flatten(),
        }
        if self.spec.rounds:
            weights |= {"smoothing": parameters["smoothing"] / SMOOTHING_SCALE, "coupling": parameters["coupling"]}
        if "gains" in parameters:
            weights |= {"sensing": parameters["sensing"][0], "gains": parameters["gains"] / GAINS_SCALE}
        return weights

    def load(self, weights: dict[str, Tensor]) -> None:
        """Undo `weights`. They may have another number of levels."""
        self.spec = dataclasses.replace(self.spec, levels=len(weights["pooling"]) // self.spec.steps)
        self.parameters = {
            "analysis": (weights["analysis"] / 2.0**self._level_of_stage).mT @ self.basis.T,
            "synthesis": self._synthesis_scale * weights["synthesis"] @ self.basis.T,
            "pooling": (weights["pooling"].mT - LEAST_POOLING).clamp(min=1e-6).sqrt().contiguous(),
            "mixing": weights["mixing"].mT.contiguous(),
            "fidelity": weights["fidelity"][None, None].clone(),
        }
        if self.spec.rounds:
            self.parameters["smoothing"] = SMOOTHING_SCALE * weights["smoothing"]
            self.parameters["coupling"] = weights["coupling"].clone()
        if "gains" in weights:
            self.parameters |= {"sensing": weights["sensing"][None].clone(), "gains": GAINS_SCALE * weights["gains"]}

    def start_from(self, weights: dict[str, Tensor]) -> None:
        """Take the weights of another network. If that is grey and this is not, they serve for brightness."""
        weights = self._with_own_steps(weights)
        filters = weights["analysis"].shape[2]
        if filters < self.spec.filters:
            own = self.weights()
            # The further filters start as the first ones, in each colour difference, and share their pools.
            each = (self.spec.filters - filters) // (self.spec.channels - 1)
            lowest = _first_filters(dataclasses.replace(self.spec, channels=1))[:each].T
            for name, values in (("analysis", weights["analysis"]), ("synthesis", weights["synthesis"].mT)):
                size = values.norm(dim=1).mean(dim=1)[:, None, None]
                blocks = [values] + [size * lowest] * (self.spec.channels - 1)
                own[name] = torch.stack([torch.block_diag(*stage) for stage in zip(*blocks, strict=True)])
            own["synthesis"] = own["synthesis"].mT
            own["pooling"] = torch.cat([weights["pooling"], 0.1 * own["pooling"][:, filters:]], dim=1)
            typical_gate = weights["mixing"].abs().mean(dim=2, keepdim=True)
            added_gates = (typical_gate / typical_gate.sum(dim=1, keepdim=True)).expand(-1, -1, 2 * each)
            own["mixing"] = torch.cat([weights["mixing"], added_gates], dim=2)
            weights = weights | {name: own[name] for name in ("analysis", "synthesis", "pooling", "mixing")}
        self.load(weights)

    def _with_own_steps(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """Of a network with more steps, the first, the last and some between."""
        steps = len(weights["fidelity"])
        kept = torch.linspace(0, steps - 1, self.spec.steps).round().long()
        return {name: values.unflatten(0, (steps, -1))[kept].flatten(0, 1) for name, values in weights.items()}

    def add_level(self) -> None:
        """Add a coarser level, as a copy of the coarsest that removes little at first."""
        for name in self.parameters.keys() & MATRICES:
            by_step = self.parameters[name].unflatten(0, (self.spec.steps, self.spec.levels))
            added = by_step[:, -1:]
            if name == "synthesis":
                added = 0.2 * added
            self.parameters[name] = torch.cat([by_step, added], dim=1).flatten(0, 1)
        self.spec = dataclasses.replace(self.spec, levels=self.spec.levels + 1)

    def add_conditioning(self, features: int) -> None:
        """Add the gains that a description of the noise puts on each filter's energy and flux. They start at 1."""
        self.parameters["sensing"] = torch.randn(1, features + 1, CONDITIONING_WIDTH) / features**0.5
        self.parameters["gains"] = torch.zeros(self.spec.stages, CONDITIONING_WIDTH + 1, 2 * self.spec.filters + 1)

    def _per_image(self, count: int, descriptors: Tensor | None) -> tuple[list[Stage], Tensor]:
        """Each stage, and each step's fidelity, with every image's gains."""
        spec = self.spec
        weights = self.weights()
        gains = torch.ones(spec.stages, count, 2 * spec.filters + 1)
        if descriptors is not None:
            hidden = torch.tanh(_with_one(descriptors) @ weights["sensing"])
            gains = (_with_one(hidden) @ weights["gains"]).exp()
        weights["synthesis"] = weights["synthesis"].mT
        stacks = [weights.get(name, torch.zeros(spec.stages, 0)).contiguous().unbind() for name in MATRICES]
        by_filter = [half.unbind() for half in gains[..., :-1].chunk(2, dim=-1)]
        stages = list(map(Stage, zip(*by_filter, strict=True), zip(*stacks, strict=True)))
        return stages, weights["fidelity"][:, None] * gains[:: spec.levels, :, -1]

    def divergence(self, image: Tensor, precision: Tensor | None, stage: Stage) -> Tensor:
        """K'(g Ku). `precision` is at half the image's resolution."""
        if precision is None:
            precision = torch.ones(len(image), 1, *(length // self.spec.stride for length in image.shape[2:]))
        elif self.spec.stride == 1:
            precision = enlarged(precision)
        return fused.divergence(image, precision, stage.gains, stage.matrices)

    def __call__(
        self,
        noisy: Tensor,
        descriptors: Tensor | None = None,
        precision: Precision | None = None,
        scales: Tensor | None = None,
    ) -> Tensor:
        """Denoise a batch. `scales`, (image, level, component), is each component's noise over the first's."""
        stages, fidelity = self._per_image(len(noisy), descriptors)
        levels = self.spec.levels
        u = noisy
        for step in range(self.spec.steps):
            pyramid = [u]
            for _ in range(levels - (precision is None)):
                pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
            removed = None
            for level in reversed(range(levels)):
                image = pyramid[level]
                if removed is not None:
                    removed = enlarged(removed)
                    image = image - removed
                local = precision(level, pyramid[level + 1]) if precision else None
                stage = stages[step * levels + level]
                if scales is None:
                    own = self.divergence(image, local, stage)
                else:
                    scale = scales[:, level, :, None, None]
                    own = scale * self.divergence(image / scale, local, stage)
                removed = own if removed is None else removed + own
            u = torch.lerp(u, noisy, fidelity[step, :, None, None, None]) - removed
        return u
