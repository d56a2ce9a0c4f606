"""The trained networks in weights.npz, each stored with the `NetworkSpec` that gives its size.

The archive holds "version", and for each network "NAME/spec" as JSON and "NAME/MATRIX" in half
precision. scripts/training makes it.
"""

import functools
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...backend.arrays import HostArray
from ...noise.sensor.weights import NAME_BY_CHANNELS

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

    @property
    def stages(self) -> int:
        """Each level of each step has weights of its own."""
        return self.steps * self.levels

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each array must be stored in. Matrices are [input][output]."""
        window = self.channels * self.taps**2
        return {
            "analysis": (self.stages, window, self.filters),
            "pooling": (self.stages, self.filters, self.filters),
            "mixing": (self.stages, self.filters, self.filters),
            "synthesis": (self.stages, self.filters, window),
            "fidelity": (self.steps,),
        }


@dataclass(frozen=True)
class Network:
    """A network's weights. network.py gives the equation that they enter."""

    spec: NetworkSpec
    analysis: HostArray  # (stage, [channel, dy, dx], filter)
    pooling: HostArray  # (stage, filter, filter)
    mixing: HostArray  # (stage, filter, filter)
    synthesis: HostArray  # (stage, [filter, dx], [channel, dy]), the order in which it is applied
    fidelity: HostArray  # (step,)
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
            synthesis=self.synthesis * by_stage.repeat(spec.taps, axis=1)[:, None, :],
        )


@functools.cache
def load(name: str) -> Network:
    """Read one network from the archive, and check its arrays against its spec."""
    prefix = f"{name}/"
    with np.load(ARCHIVE) as archive:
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
    arrays["synthesis"] = np.moveaxis(synthesis, 4, 2).reshape(spec.stages, spec.filters * spec.taps, -1)
    return Network(spec, **arrays)


def network_for(channels: int, descriptors: HostArray | None) -> Network:
    """The network for 1 or 3 channels: that for white noise, or with descriptors that for real noise."""
    name = NAME_BY_CHANNELS[channels]
    if descriptors is None:
        return load(name)
    return load(f"{name}-real").conditioned(descriptors)
