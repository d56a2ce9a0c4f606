"""Trains one of the networks that work in units of the noise, on one core, from GPUDIFFUSE_DATA/train.

    python scripts/training/train.py grey         # then grey-real, which starts from it
    python scripts/training/train.py colour       # then colour-real, and volume

Each run replaces its own network in gpudiffuse/denoisers/learned/weights.npz. With --resume it starts
from that network, at a lower rate. A run gives weights like the shipped ones, not the same.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import archives
import numpy as np
import torch
from batches import Batch, real_batches, white_batches
from network import Network
from scenes import Scenes
from soap import Soap
from torch import Tensor
from torch.nn import functional
from volume_batches import volume_batches
from volume_network import VolumeNetwork

from gpudiffuse.denoisers.learned.weights import ARCHIVE

RATE_WHEN_RESUMED = 0.004
WARM_UP_ITERATIONS = 100
ITERATIONS_PER_SAVE = 500
WEIGHT_OF_QUIET_PATCH = 0.03


class Schedule(NamedTuple):
    channels: int
    iterations: int
    patches: int  # in a batch
    peak_rate: float
    floor: float  # errors below it hardly count, which keeps flat patches from dominating
    starts_from: str | None = None  # a network for real noise starts from that for white noise
    batches: Callable[[Scenes, int], Iterator[Batch]] = white_batches
    batches_per_quiet_patch: int = 1


SCHEDULES = {
    "grey": Schedule(channels=1, iterations=18000, patches=6, peak_rate=0.01, floor=0.03),
    "colour": Schedule(channels=3, iterations=10000, patches=4, peak_rate=0.008, floor=0.01),
    "grey-real": Schedule(
        channels=1, iterations=10000, patches=6, peak_rate=0.006, floor=0.02, starts_from="grey", batches=real_batches
    ),
    "colour-real": Schedule(
        channels=3, iterations=9000, patches=4, peak_rate=0.006, floor=0.02, starts_from="colour", batches=real_batches
    ),
    "volume": Schedule(
        channels=1,
        iterations=25000,
        patches=3,
        peak_rate=0.005,
        floor=0.015,
        starts_from="colour",
        batches=volume_batches,
        batches_per_quiet_patch=4,
    ),
}


class QuietPatch(NamedTuple):
    """A patch with less noise than the network is told of, as at a high strength.

    Without one in each batch, the filters overshoot wherever an image has less noise than they expect.
    """

    patch: Tensor
    target: Tensor | None  # None if it should come out as it does with the full noise
    floor: float | Tensor


def quiet_patch(clean: Tensor, noisy: Tensor, floor: float) -> QuietPatch:
    if torch.rand(()) < 0.5:
        fainter_noise = 0.75 * torch.rand(()) * (noisy - clean).flip(2, 3)
        return QuietPatch(clean + fainter_noise, None, floor)
    # All of it is far below the noise level, so it should come out blurred.
    spread = 0.4 * 0.01 ** torch.rand(())
    patch = torch.lerp(clean, noisy, torch.rand(()))
    patch = patch - patch.mean((2, 3), keepdim=True)
    patch = patch * spread / (patch.std() + 1e-6)
    blurred = patch
    for _ in range(3):
        blurred = functional.avg_pool2d(blurred, 5, stride=1, padding=2, count_include_pad=False)
    return QuietPatch(patch, blurred, floor=0.1 * spread**2)


def loss_of(network: Network, batch: Batch, floor: float, quiet_weight: float) -> Tensor:
    """The logarithm of each patch's error, which makes the loss a PSNR."""
    clean = torch.from_numpy(batch.clean)
    noisy = torch.from_numpy(batch.noisy)
    if not quiet_weight:
        results = network(noisy, torch.from_numpy(batch.descriptors))
        return (((results - clean) ** 2).mean((1, 2, 3)) + floor).log().mean()
    quiet = quiet_patch(clean[:1], noisy[:1], floor)
    descriptors = None
    if batch.descriptors is not None:
        descriptors = torch.from_numpy(np.concatenate([batch.descriptors, batch.descriptors[:1]]))
    results = network(torch.cat([noisy, quiet.patch]), descriptors)
    quiet_target = results[:1].detach() if quiet.target is None else quiet.target
    errors = ((results - torch.cat([clean, quiet_target])) ** 2).mean((1, 2, 3))
    return (errors[:-1] + floor).log().mean() + quiet_weight * (errors[-1] / quiet.floor).log1p()


def train(name: str, path: Path, resume: bool, minutes: float | None) -> None:
    schedule = SCHEDULES[name]
    seed = int(resume)
    torch.manual_seed(seed)
    batches = schedule.batches(Scenes(schedule.channels, np.random.default_rng(seed)), schedule.patches)

    network = VolumeNetwork() if schedule.batches is volume_batches else Network(schedule.channels)
    peak_rate = schedule.peak_rate
    if resume:
        network.load(archives.read(path, name))
        peak_rate = RATE_WHEN_RESUMED
    elif schedule.starts_from:
        network.start_from(archives.read(path, schedule.starts_from))
        network.add_conditioning(features=next(batches).descriptors.shape[1])

    optimiser = Soap(network.parameters.values())
    losses = []
    began = time.monotonic()
    for iteration in itertools.count(1):
        done = iteration / schedule.iterations
        if minutes:
            done = min(1, (time.monotonic() - began) / 60 / minutes)
        quiet_weight = 0.0
        if iteration % schedule.batches_per_quiet_patch == 0:
            quiet_weight = WEIGHT_OF_QUIET_PATCH * schedule.batches_per_quiet_patch
        loss = loss_of(network, next(batches), schedule.floor, quiet_weight)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters.values(), 1.0)
        optimiser.step(peak_rate * min(1, iteration / WARM_UP_ITERATIONS) * (1 - done))
        losses.append(loss.item())
        if iteration % ITERATIONS_PER_SAVE == 0 or done == 1:
            print(f"{name} {iteration}, {done:.0%} done: loss {np.mean(losses):.4f}", flush=True)
            losses = []
            archives.write_network(path, name, network)
        if done == 1:
            break


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", choices=SCHEDULES)
    parser.add_argument("--weights", type=Path, default=ARCHIVE)
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--minutes", type=float, help="train for so long, and not for a number of iterations")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    train(arguments.network, arguments.weights, arguments.resume, arguments.minutes)
