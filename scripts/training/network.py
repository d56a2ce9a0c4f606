"""The learned method as a PyTorch model. gpudiffuse/denoisers/learned/network.py says what it computes."""

import functools

import numpy as np
import torch
from fused import Stage
from torch.nn import functional

STEPS, LEVELS = 4, 3
CONDITIONING_WIDTH = 16
LEAST_POOLING = 1e-4  # so that any very strong response stops all diffusion


def _dct_basis(channels):
    """Zero-mean 5 x 5 filters of one channel each, lowest frequencies first within a channel."""
    waves = np.cos(np.pi * (np.arange(5) + 0.5) * np.arange(5)[:, None] / 5)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    pairs = sorted(np.ndindex(5, 5), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)[1:]
    basis = np.array([np.outer(waves[i], waves[j]).ravel() for i, j in pairs])
    return torch.tensor(np.kron(np.eye(channels), basis), dtype=torch.float32)


@functools.cache
def _doubling(n):
    return functional.interpolate(torch.eye(n)[None], scale_factor=2, mode="linear")[0]


class Network:
    """Parameters are stacks of matrices, one per step and level, in coordinates that train well."""

    def __init__(self, channels):
        self.basis = _dct_basis(channels)
        start = list(range(24)) if channels == 1 else [*range(32), *range(48, 56)]
        filters, stages = len(start), STEPS * LEVELS
        self.level = torch.arange(stages)[:, None, None] % LEVELS
        chosen = torch.eye(len(self.basis))[start].repeat(stages, 1, 1)
        self.parameters = {
            "analysis": chosen.clone(),
            "synthesis": chosen * 0.3**self.level,
            "pooling": (0.15 * torch.eye(filters) + 0.48 / filters * torch.rand(stages, filters, filters)).sqrt(),
            "mixing": torch.eye(filters).repeat(stages, 1, 1),
            "fidelity": torch.full((1, 1, STEPS), 0.05),
        }

    def load(self, weights):
        """Undo `weights`."""
        self.parameters = {
            "analysis": (weights["analysis"] / 2.0**self.level).mT @ self.basis.T,
            "synthesis": 40 * weights["synthesis"] @ self.basis.T,
            "pooling": (weights["pooling"].mT - LEAST_POOLING).clamp(min=1e-6).sqrt().contiguous(),
            "mixing": weights["mixing"].mT.contiguous(),
            "fidelity": weights["fidelity"][None, None].clone(),
        }
        if "gains" in weights:
            self.parameters |= {"sensing": weights["sensing"][None].clone(), "gains": 4 * weights["gains"]}

    def add_conditioning(self, features):
        """Gains that a noise descriptor puts on each filter's energy and flux. They start at 1."""
        stages, _, filters = self.parameters["pooling"].shape
        self.parameters["sensing"] = 0.3 * torch.randn(1, features + 1, CONDITIONING_WIDTH)
        self.parameters["gains"] = torch.zeros(stages, CONDITIONING_WIDTH + 1, 2 * filters + 1)

    def weights(self):
        """As they ship: matrices are [input][output], and a coarse level holds plain means."""
        p = self.parameters
        weights = {
            "analysis": (p["analysis"] @ self.basis).mT * 2.0**self.level,
            "pooling": p["pooling"].mT ** 2 + LEAST_POOLING,
            "mixing": p["mixing"].mT,
            "synthesis": p["synthesis"] @ self.basis / 40,
            "fidelity": p["fidelity"].flatten(),
        }
        if "gains" in p:
            weights |= {"sensing": p["sensing"][0], "gains": p["gains"] / 4}
        return weights

    def __call__(self, noisy, descriptors=None):
        weights, count = self.weights(), len(noisy)
        pooling, mixing = (weights[name][:, None].expand(-1, count, -1, -1) for name in ("pooling", "mixing"))
        fidelity = weights["fidelity"][:, None].expand(-1, count)
        if descriptors is not None:
            hidden = torch.tanh(functional.pad(descriptors, (0, 1), value=1) @ weights["sensing"])
            gains = (functional.pad(hidden, (0, 1), value=1) @ weights["gains"]).exp()
            energy, flux = gains[..., :-1].chunk(2, dim=-1)
            pooling, mixing = pooling * energy[..., None], mixing * flux[..., None, :]
            fidelity = fidelity * gains[::LEVELS, :, -1]
        matrices = (weights["analysis"], pooling, mixing, weights["synthesis"].mT)
        stages = list(zip(*(matrix.contiguous().unbind() for matrix in matrices), strict=True))
        u = noisy
        for step, pull in enumerate(fidelity[..., None, None, None].unbind()):
            pyramid = [u]
            while len(pyramid) < LEVELS:
                pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
            removed = None
            for level, image in reversed(list(enumerate(pyramid))):
                if removed is not None:
                    removed = _doubling(removed.shape[2]).T @ removed @ _doubling(removed.shape[3])
                    image = image - removed
                flow = Stage.apply(
                    functional.pad(image, (2, 2, 2, 2), mode="replicate"), *stages[step * LEVELS + level]
                )
                removed = flow if removed is None else removed + flow
            u = torch.lerp(u, noisy, pull) - removed
        return u
