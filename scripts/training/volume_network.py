"""The network for volumes as a PyTorch model. gpudiffuse/denoisers/learned/volume.py says what it computes."""

import numpy as np
import torch
from network import Network, Stage, enlarged
from torch import Tensor
from torch.nn import functional

from gpudiffuse.noise.channels import OPPONENT

SLICES_SEEN = 3


class VolumeNetwork(Network):
    """It has a colour network's size, and its three channels are a slice and its two neighbours."""

    def start_from(self, weights: dict[str, Tensor]) -> None:
        """Start as the colour network, with the slices for its colours. Each slice gets flux from three."""
        to_components = torch.tensor(np.kron(OPPONENT, np.eye(self.spec.taps**2)), dtype=torch.float32)
        analysis = to_components.T @ weights["analysis"]
        synthesis = weights["synthesis"] @ to_components / SLICES_SEEN
        self.load(weights | {"analysis": analysis, "synthesis": synthesis})

    def __call__(self, noisy: Tensor, descriptors: Tensor) -> Tensor:
        """Denoise (image, slice, row, column)."""
        stages, fidelity = self._per_image(len(noisy), descriptors)
        levels = self.spec.levels
        u = noisy
        for step in range(self.spec.steps):
            pyramid = [u]
            for _ in range(levels - 1):
                pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
            removed = torch.zeros_like(pyramid[-1])
            for level in reversed(range(levels)):
                removed = removed + self._across_slices(pyramid[level] - removed, stages[step * levels + level])
                if level:
                    removed = enlarged(removed)
            u = torch.lerp(u, noisy, fidelity[step, :, None, None, None]) - removed
        return u

    def _across_slices(self, volumes: Tensor, stage: Stage) -> Tensor:
        count, depth, *plane = volumes.shape
        neighbours = (torch.arange(depth)[:, None] + torch.arange(-1, 2)).clamp(0, depth - 1).flatten()
        triples = volumes.index_select(1, neighbours).view(count * depth, SLICES_SEEN, *plane)
        gains = tuple(by_volume.repeat_interleave(depth, dim=0) for by_volume in stage.gains)
        parts = self.divergence(triples, None, stage._replace(gains=gains))
        return torch.zeros_like(volumes).index_add(1, neighbours, parts.reshape(count, -1, *plane))
