"""Reads and writes one network's weights in an archive that holds several."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import torch
from network import Network
from torch import Tensor

from gpudiffuse.denoisers.learned.weights import FORMAT_VERSION
from gpudiffuse.io.atomic import atomic


def read(path: Path, name: str) -> dict[str, Tensor]:
    """The arrays of the network of this name."""
    prefix = f"{name}/"
    with np.load(path) as archive:
        keys = [key for key in archive if key.startswith(prefix) and key != f"{prefix}spec"]
        if not keys:
            raise ValueError(f"{path} holds no network {name!r}; train that first")
        return {key.removeprefix(prefix): torch.from_numpy(archive[key]).float() for key in keys}


def write(path: Path, name: str, weights: dict[str, Tensor], spec: str | None = None) -> None:
    """Replace the network of this name, in half precision, and leave the others."""
    arrays = {}
    if path.exists():
        with np.load(path) as archive:
            arrays = dict(archive)
    arrays["version"] = np.array(FORMAT_VERSION)
    arrays |= {f"{name}/{key}": values.detach().half().numpy() for key, values in weights.items()}
    if spec:
        arrays[f"{name}/spec"] = np.array(spec)
    with atomic(path, overwrite=True) as draft:
        np.savez_compressed(draft, **arrays)


def write_network(path: Path, name: str, network: Network) -> None:
    """Write a diffusion network, with its `NetworkSpec`."""
    write(path, name, network.weights(), json.dumps(dataclasses.asdict(network.spec)))
