"""Trains one of the networks that work in units of the noise, on one core, from GPUDIFFUSE_DATA/train.

    python scripts/training/train.py grey         # then grey-real, which starts from it
    python scripts/training/train.py colour       # starts from best-colour, which starts from best-grey
    python scripts/training/train.py dense-colour # then colour-real and volume, which start from it

"dense-colour" is not shipped, so train it and those two with --weights on a copy of weights.npz.
With "fast-" or "best-" before its name, a network is that of "learned-fast" or "learned-best".

Each run replaces its own network in its method's archive, in gpudiffuse/denoisers/learned/. With --resume it
starts from that network, at a lower rate. A run gives weights like the shipped ones, not the same.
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
from sizes import SIZES
from soap import Soap, clip_gradients
from torch import Tensor
from torch.nn import functional
from volume_batches import volume_batches
from volume_network import VolumeNetwork

from gpudiffuse.denoisers.learned.weights import archive_of

SHARE_OF_RATE_WHEN_RESUMED = 0.5
WARM_UP_ITERATIONS = 100
ITERATIONS_PER_SAVE = 500
WEIGHT_OF_QUIET_PATCH = 0.03
CHANCE_OF_RAMP = 0.15


class Schedule(NamedTuple):
    minutes: float  # of one core's time, with AVX2
    peak_rate: float
    floor: float  # errors below it hardly count, which keeps flat patches from dominating
    starts_from: str | None = None
    batches: Callable[[Scenes, int], Iterator[Batch]] = white_batches
    patches: int = 8  # in a batch; fused.py works on eight at a time
    batches_per_quiet_patch: int = 1


_VOLUMES = {"batches": volume_batches, "patches": 3, "batches_per_quiet_patch": 4}
SCHEDULES = {
    "grey": Schedule(minutes=30, peak_rate=0.01, floor=0.03),
    "colour": Schedule(minutes=40, peak_rate=0.005, floor=0.01, starts_from="best-colour", batches_per_quiet_patch=2),
    "dense-colour": Schedule(minutes=40, peak_rate=0.008, floor=0.01),
    "grey-real": Schedule(minutes=20, peak_rate=0.006, floor=0.02, starts_from="grey", batches=real_batches),
    "colour-real": Schedule(minutes=40, peak_rate=0.006, floor=0.02, starts_from="dense-colour", batches=real_batches),
    "volume": Schedule(minutes=90, peak_rate=0.005, floor=0.015, starts_from="dense-colour", **_VOLUMES),
    "fast-grey": Schedule(minutes=5, peak_rate=0.015, floor=0.03),
    "fast-colour": Schedule(minutes=4, peak_rate=0.012, floor=0.01),
    "fast-grey-real": Schedule(minutes=3, peak_rate=0.009, floor=0.02, starts_from="fast-grey", batches=real_batches),
    "fast-colour-real": Schedule(
        minutes=3, peak_rate=0.009, floor=0.02, starts_from="fast-colour", batches=real_batches
    ),
    "fast-volume": Schedule(minutes=4, peak_rate=0.008, floor=0.015, starts_from="fast-colour", **_VOLUMES),
    "best-grey": Schedule(minutes=62, peak_rate=0.006, floor=0.03, batches_per_quiet_patch=2),
    "best-colour": Schedule(
        minutes=25, peak_rate=0.004, floor=0.01, starts_from="best-grey", batches_per_quiet_patch=2
    ),
}


class QuietPatch(NamedTuple):
    """A patch with less noise than the network is told of, as at a high strength.

    Without one in each batch, the filters overshoot wherever an image has less noise than they expect.
    """

    patch: Tensor
    target: Tensor | None  # None if it should come out as it does with the full noise
    floor: float | Tensor
    margin: int = 0  # pixels along the border whose error does not count


def clean_ramp(like: Tensor) -> QuietPatch:
    """A plane should stay a plane. Filters of squares would leave a pattern on it, unless they are taught not to."""
    down, across = 2 * 0.05 ** torch.rand(()) * torch.randn(2, 1, like.shape[1], 1, 1)
    steps = torch.arange(like.shape[2]) - like.shape[2] / 2
    ramp = down * steps[:, None] + across * steps
    return QuietPatch(ramp, ramp, floor=1e-4, margin=20)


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
    descriptors = None if batch.descriptors is None else torch.from_numpy(batch.descriptors)
    if not quiet_weight:
        return (((network(noisy, descriptors) - clean) ** 2).mean((1, 2, 3)) + floor).log().mean()
    # A quiet copy of the first patch takes the place of the last.
    wants_ramp = network.spec.stride > 1 and not network.spec.channels_are_slices and torch.rand(()) < CHANCE_OF_RAMP
    quiet = clean_ramp(clean) if wants_ramp else quiet_patch(clean[:1], noisy[:1], floor)
    if descriptors is not None:
        descriptors[-1] = descriptors[0]
    results = network(torch.cat([noisy[:-1], quiet.patch]), descriptors)
    quiet_target = results[:1].detach() if quiet.target is None else quiet.target
    errors = ((results[:-1] - clean[:-1]) ** 2).mean((1, 2, 3))
    inner = slice(quiet.margin, results.shape[2] - quiet.margin)
    quiet_error = ((results[-1:] - quiet_target)[..., inner, inner] ** 2).mean()
    return (errors + floor).log().mean() + quiet_weight * (quiet_error / quiet.floor).log1p()


def train(arguments: argparse.Namespace) -> None:
    name = arguments.network
    path = arguments.weights or archive_of(name)
    schedule = SCHEDULES[name]
    spec = SIZES[name]
    torch.manual_seed(arguments.seed)
    channels = 1 if spec.channels_are_slices else spec.channels
    batches = schedule.batches(Scenes(channels, np.random.default_rng(arguments.seed)), schedule.patches)

    network = VolumeNetwork(spec) if spec.channels_are_slices else Network(spec)
    peak_rate = arguments.rate * schedule.peak_rate
    if arguments.resume:
        network.load(archives.read(path, name))
        peak_rate *= SHARE_OF_RATE_WHEN_RESUMED
    elif schedule.starts_from:
        network.start_from(archives.read(arguments.weights or archive_of(schedule.starts_from), schedule.starts_from))
        if (descriptors := next(batches).descriptors) is not None:
            network.add_conditioning(features=descriptors.shape[1])

    optimiser = Soap(network.parameters.values())
    losses = []
    began = time.process_time()
    for iteration in itertools.count(1):
        done = min(1, (time.process_time() - began) / 60 / (arguments.minutes or schedule.minutes))
        quiet_weight = 0.0
        if iteration % schedule.batches_per_quiet_patch == 0:
            quiet_weight = WEIGHT_OF_QUIET_PATCH * schedule.batches_per_quiet_patch
        loss = loss_of(network, next(batches), schedule.floor, quiet_weight)
        loss.backward()
        clip_gradients(list(network.parameters.values()))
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
    parser.add_argument("--weights", type=Path, help="an archive to use in place of the shipped one")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--minutes", type=float, help="of processor time; each network has its own default")
    parser.add_argument("--rate", type=float, default=1, help="multiplies the learning rate")
    parser.add_argument("--seed", type=int, default=0, help="give a resumed run another")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    train(parser.parse_args())
