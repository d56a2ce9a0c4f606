"""The trained networks in weights.npz, fast.npz and best.npz, each stored with the `NetworkSpec` that gives its size.

An archive holds "version", and for each network "NAME/spec" as JSON and "NAME/MATRIX" in half
precision. scripts/training makes them.
"""

import functools
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...backend.arrays import HostArray

ARCHIVE = Path(__file__).with_name("weights.npz")
FORMAT_VERSION = 2


@dataclass(frozen=True)
class NetworkSpec:
    """The size of a network."""

    channels: int
    filters: int
    taps: int  # along each side of a filter
    levels: int  # of its pyramid
    steps: int
    channels_are_slices: bool = False  # as in the network for volumes
    stride: int = 1  # the filters are applied at every pixel, or at every square of 2 x 2
    hidden: int = 0  # how many pools of energy the filters share; 0 for as many as there are filters
    rounds: int = 0  # how many times the edge-stopping values are smoothed among neighbouring squares

    @property
    def pools(self) -> int:
        return self.hidden or self.filters

    @property
    def stages(self) -> int:
        """Each level of each step has weights of its own."""
        return self.steps * self.levels

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each array must be stored in. Matrices are [input][output]."""
        window = self.channels * self.taps**2
        shapes: dict[str, tuple[int, ...]] = {
            "analysis": (self.stages, window, self.filters),
            "pooling": (self.stages, self.filters, self.pools),
            "mixing": (self.stages, self.pools, self.filters),
            "synthesis": (self.stages, self.filters, window),
            "fidelity": (self.steps,),
        }
        if self.rounds:
            shapes["smoothing"] = (self.stages, self.rounds, 9, self.pools)
            shapes["coupling"] = (self.stages, self.rounds, self.pools, self.pools)
        return shapes


@dataclass(frozen=True)
class Network:
    """A network's weights. network.py gives the equation that they enter."""

    spec: NetworkSpec
    analysis: HostArray  # (stage, [channel, dy, dx], filter)
    pooling: HostArray  # (stage, filter, pool)
    mixing: HostArray  # (stage, pool, filter)
    # In the order in which it is applied: (stage, [filter, dx // stride], [channel, dy, dx % stride]).
    synthesis: HostArray
    fidelity: HostArray  # (step,)
    smoothing: HostArray | None = None  # (stage, round, [dy, dx], pool)
    coupling: HostArray | None = None  # (stage, round, pool, pool)
    # A network for real noise has these two layers, which turn the noise's descriptors into gains.
    sensing: HostArray | None = None
    gains: HostArray | None = None

    def conditioned(self, descriptors: HostArray) -> "Network":
        """The network with gains for this noise on each filter's energy and flux, and on the fidelity."""
        hidden = np.tanh(np.append(descriptors, 1) @ self.sensing)
        gains = np.exp(np.append(hidden, 1) @ self.gains)
        energy, flux = np.split(gains[:, :-1], 2, axis=1)
        return replace(
            self,
            pooling=self.pooling * energy[:, :, None],
            mixing=self.mixing * flux[:, None, :],
            fidelity=self.fidelity * gains[:: self.spec.levels, -1],
        )

    def for_scales(self, scales: HostArray) -> "Network":
        """The network for components whose noise is (level, component) times as strong as it expects."""
        spec = self.spec
        by_stage = np.tile(scales, (spec.steps, 1))
        return replace(
            self,
            analysis=self.analysis / by_stage.repeat(spec.taps**2, axis=1)[:, :, None],
            synthesis=self.synthesis * by_stage.repeat(spec.taps * spec.stride, axis=1)[:, None, :],
        )


def archive_of(name: str) -> Path:
    """Where a network is stored. Each method has a file, so that training one leaves the others' alone."""
    prefix = name.partition("-")[0]
    if prefix in ("fast", "best"):
        return ARCHIVE.with_name(f"{prefix}.npz")
    return ARCHIVE


@functools.cache
def load(name: str) -> Network:
    """Read one network from its archive, and check its arrays against its spec."""
    prefix = f"{name}/"
    with np.load(archive_of(name)) as archive:
        if archive["version"] != FORMAT_VERSION:
            raise RuntimeError("the learned weights are from another release; reinstall gpudiffuse")
        stored = {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
    spec = NetworkSpec(**json.loads(str(stored.pop("spec"))))
    arrays = {key: values.astype(float) for key, values in stored.items()}
    for key, shape in spec.shapes.items():
        if arrays[key].shape != shape:
            raise RuntimeError(
                f"the {key} weights of the network {name!r} have shape {arrays[key].shape}, but {spec} "
                f"calls for {shape}; reinstall gpudiffuse"
            )

    # Restore the zero means that rounding to half precision disturbed. These are views.
    analysis = arrays["analysis"].reshape(spec.stages, spec.channels, spec.taps**2, spec.filters)
    synthesis = arrays["synthesis"].reshape(spec.stages, spec.filters, spec.channels, spec.taps, spec.taps)
    if spec.channels_are_slices:
        analysis -= analysis.mean(axis=(1, 2), keepdims=True)
        synthesis -= synthesis.mean(axis=(2, 3, 4), keepdims=True)
    else:
        analysis -= analysis.mean(axis=2, keepdims=True)
        synthesis -= synthesis.mean(axis=(3, 4), keepdims=True)
    by_square = synthesis.reshape(*synthesis.shape[:4], -1, spec.stride)
    arrays["synthesis"] = np.moveaxis(by_square, 4, 2).reshape(spec.stages, spec.filters * spec.taps // spec.stride, -1)
    return Network(spec, **arrays)
