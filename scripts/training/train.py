"""Trains one of the learned method's four networks, on one core, from GPUDIFFUSE_DATA/train.

    python scripts/training/train.py grey         # then grey-real, which starts from it
    python scripts/training/train.py colour       # then colour-real

Each run replaces its own network in gpudiffuse/denoisers/learned/weights.npz. With --resume it starts from that
network, at a lower rate. The shipped ones were resumed, so a single run gives similar weights, not theirs.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from network import Network
from pictures import Pictures, white_batches
from soap import Soap

from gpudiffuse.io.atomic import atomic

FORMAT_VERSION = 1
# channels, iterations, patches in a batch, peak learning rate
RECIPES = {
    "grey": (1, 18000, 6, 0.01),
    "colour": (3, 10000, 4, 0.008),
    "grey-real": (1, 10000, 6, 0.006),
    "colour-real": (3, 9000, 4, 0.006),
}


def stored(path):
    with np.load(path) as archive:
        return dict(archive)


def store(path, name, network):
    arrays = (stored(path) if path.exists() else {}) | {"version": np.array(FORMAT_VERSION)}
    arrays |= {f"{name}/{key}": value.detach().half().numpy() for key, value in network.weights().items()}
    with atomic(path, overwrite=True) as draft:
        np.savez_compressed(draft, **arrays)


def quiet_patch(clean, noisy):
    """Less noise than the network is told of, as at a high strength. Returns (patch, target, floor)."""
    if torch.rand(()) < 0.5:  # it should come out as it does with the full noise
        return clean + 0.75 * torch.rand(()) * (noisy - clean).flip(2, 3), None, None
    # All of it is far below the noise level, so it should come out blurred.
    size = 0.4 * 0.01 ** torch.rand(())
    patch = torch.lerp(clean, noisy, torch.rand(()))
    patch = patch - patch.mean((2, 3), keepdim=True)
    blurred = patch = patch * size / (patch.std() + 1e-6)
    for _ in range(3):
        blurred = torch.nn.functional.avg_pool2d(blurred, 5, 1, 2, count_include_pad=False)
    return patch, blurred, 0.1 * size**2


def loss_of(network, clean, noisy, descriptors, floor):
    """The logarithm makes it PSNR, and the floor keeps flat patches from dominating.

    Without the quiet patch, the filters overshoot wherever an image has less noise than they expect.
    """
    quiet, target, quiet_floor = quiet_patch(clean[:1], noisy[:1])
    descriptors = None if descriptors is None else torch.cat([descriptors, descriptors[:1]])
    results = network(torch.cat([noisy, quiet]), descriptors)
    if target is None:
        target, quiet_floor = results[:1].detach(), floor
    errors = ((results - torch.cat([clean, target])) ** 2).mean((1, 2, 3))
    return (errors[:-1] + floor).log().mean() + 0.03 * (errors[-1] / quiet_floor).log1p()


def train(name, path, resume, iterations):
    channels, usual_iterations, count, peak_rate = RECIPES[name]
    iterations, peak_rate = iterations or usual_iterations, 0.004 if resume else peak_rate
    torch.manual_seed(0)
    network, pictures = Network(channels), Pictures(channels, np.random.default_rng(0))
    batches, floor = white_batches(pictures, count), 0.03 / channels
    if name.endswith("-real"):
        from sensors import real_batches

        batches, floor = real_batches(pictures, count), 0.02
    if resume or name.endswith("-real"):
        prefix = f"{name if resume else name.removesuffix('-real')}/"
        arrays = {key.removeprefix(prefix): value for key, value in stored(path).items() if key.startswith(prefix)}
        network.load({key: torch.from_numpy(value).float() for key, value in arrays.items()})
        if not resume:
            network.add_conditioning(next(batches)[2].shape[1])
    optimiser, running = Soap(network.parameters.values()), 0.0
    for iteration in range(1, iterations + 1):
        batch = (None if part is None else torch.from_numpy(part) for part in next(batches))
        loss = loss_of(network, *batch, floor)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters.values(), 1.0)
        optimiser.step(peak_rate * min(1, iteration / 100) * (1 - iteration / iterations))
        running += loss.item() / 500
        if iteration % 500 == 0:
            print(f"{name} {iteration}/{iterations}: loss {running:.4f}", flush=True)
            running = 0.0
            store(path, name, network)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", choices=RECIPES)
    parser.add_argument(
        "--weights", type=Path, default=Path(__file__).parents[2] / "gpudiffuse/denoisers/learned/weights.npz"
    )
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--iterations", type=int, help="a multiple of 500")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    train(arguments.network, arguments.weights, arguments.resume, arguments.iterations)
