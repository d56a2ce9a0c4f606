"""The network for volumes as a PyTorch model. gpudiffuse/denoisers/learned/volume.py says what it computes."""

import dataclasses

import numpy as np
import torch
from fused import REACH, Stage
from network import STEPS, TAPS, Network, enlarged
from scipy import fft
from torch import Tensor
from torch.nn import functional

from gpudiffuse.denoisers.learned.weights import NetworkSpec
from gpudiffuse.noise.channels import OPPONENT

SLICES_SEEN = 3


class VolumeNetwork(Network):
    """It has the colour network's size, and its three channels are a slice and its two neighbours."""

    def __init__(self) -> None:
        super().__init__(SLICES_SEEN)
        # A filter need have zero mean only over all three slices.
        across, within = (fft.dct(np.eye(length), norm="ortho", axis=0) for length in (SLICES_SEEN, TAPS))
        self.basis = torch.tensor(np.kron(across, np.kron(within, within))[1:], dtype=torch.float32)

    @property
    def spec(self) -> NetworkSpec:
        return dataclasses.replace(super().spec, channels_are_slices=True)

    def start_from(self, weights: dict[str, Tensor]) -> None:
        """Start as the colour network, with the slices for its colours. Each slice gets flux from three."""
        to_components = torch.tensor(np.kron(OPPONENT, np.eye(TAPS**2)), dtype=torch.float32)
        analysis = to_components.T @ weights["analysis"]
        synthesis = weights["synthesis"] @ to_components / SLICES_SEEN
        self.load(weights | {"analysis": analysis, "synthesis": synthesis})

    def __call__(self, noisy: Tensor, descriptors: Tensor) -> Tensor:
        """Denoise (image, slice, row, column)."""
        stages, fidelity = self._per_image(len(noisy), descriptors)
        u = noisy
        for step in range(STEPS):
            pyramid = [u]
            for _ in range(self.levels - 1):
                pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
            removed = torch.zeros_like(pyramid[-1])
            for level in reversed(range(self.levels)):
                removed = removed + _divergence(pyramid[level] - removed, *stages[step * self.levels + level])
                if level:
                    removed = enlarged(removed)
            u = torch.lerp(u, noisy, fidelity[step, :, None, None, None]) - removed
        return u


def _divergence(volumes: Tensor, analysis: Tensor, pooling: Tensor, mixing: Tensor, synthesis: Tensor) -> Tensor:
    count, depth, height, width = volumes.shape
    neighbours = (torch.arange(depth)[:, None] + torch.arange(-1, 2)).clamp(0, depth - 1).flatten()
    padded = functional.pad(volumes, (REACH,) * 4, mode="replicate")
    triples = padded.index_select(1, neighbours).view(count * depth, SLICES_SEEN, *padded.shape[2:])
    precision = torch.ones(count * depth, 1, height, width)
    pooling, mixing = (matrices.repeat_interleave(depth, dim=0) for matrices in (pooling, mixing))
    parts = Stage.apply(triples, precision, analysis, pooling, mixing, synthesis)
    return torch.zeros_like(volumes).index_add(1, neighbours, parts.reshape(count, -1, height, width))
