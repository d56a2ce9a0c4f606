"""Trains the sensor and the diffusion that it steers, together, on one core.

    python scripts/training/train_sensor.py grey --minutes 60
    python scripts/training/train_sensor.py colour --minutes 60

The diffusion starts from the network for white noise, and with --resume both start from the shipped
weights. They are written back every few minutes, so a run that is stopped can be resumed.

All learned methods share the sensor. So "fast-grey" and the like train only their diffusion, and must be
trained again whenever the sensor has been. With --fixed-sensor, the default's network is trained so too.
"""

import argparse
import pickle
import time
from pathlib import Path

import archives
import numpy as np
import torch
from fused import LANES
from network import Network, enlarged
from scenes import Scenes
from sizes import SIZES
from soap import Soap, clip_gradients
from torch import Tensor
from torch.nn import functional

from examples import KEPT, Example, Pool, cells_of
from gpudiffuse.denoisers.learned.weights import archive_of
from gpudiffuse.noise.sensor.network import CELL, LEVELS, MIXING_LAYERS, Local, Overall, sense_cells, sense_overall
from gpudiffuse.noise.sensor.summary import BINS
from gpudiffuse.noise.sensor.weights import NAME_BY_CHANNELS

PACKAGE = Path(__file__).parents[2] / "gpudiffuse"
NETWORKS = ("grey", "colour", "fast-grey", "fast-colour", "best-grey", "best-colour")
# The second view of "learned-best" is the default's, and two networks of unlike build err less alike.
OTHER_ANCESTORS = {"best-colour": "dense-colour"}
OVERALL_WIDTH = 64
CELL_WIDTH = 40

FIRST_EXAMPLES = 3000
NEW_EXAMPLES_PER_STEP = 0.4
SENSOR_ONLY_STEPS = 1500
SENSOR_BATCH = 20
PATCH = 64
SENSOR_RATE = 0.002
DIFFUSION_RATE = 0.004
WARM_UP_STEPS = 100
SECONDS_PER_SAVE = 180

INPUT_JITTER = 0.08  # on the summary's features, so that the sensor cannot know an example by them
WEIGHT_OF_SENSING = 0.3
WEIGHT_OF_HARM = 1.5  # an error beyond the input's counts this much again
WEIGHT_OF_BLURRING = 0.02
# Errors below these shares of the patch's own noise, and of the exposure's, hardly count.
FLOOR_OF_PATCH = 0.01
FLOOR_OF_EXPOSURE = 0.01
FLOOR_WITHOUT_NOISE = 0.003  # in the summary's units
MOST_LOG_VARIANCE = 25


def new_sensor(example: Example) -> dict[str, Tensor]:
    """Random weights for a sensor that takes examples like this one."""
    channels = len(example.truth)
    overall = len(example.overall)
    inputs = example.inputs.shape[-1]

    def layer(rows: int, columns: int, size: float = 1.0) -> Tensor:
        return functional.pad(size * torch.randn(rows, columns) / rows**0.5, (0, 0, 0, 1))

    weights = {
        "overall_input": layer(overall, OVERALL_WIDTH),
        "overall_hidden": layer(OVERALL_WIDTH, OVERALL_WIDTH),
        "overall_output": layer(OVERALL_WIDTH + overall, (LEVELS + BINS) * channels + 4, size=0),
        "cell_context": layer(OVERALL_WIDTH, CELL_WIDTH, size=0.5),
        "cell_input": layer(inputs, CELL_WIDTH),
        "cell_output": layer(CELL_WIDTH + inputs, 4 * LEVELS, size=0),
    }
    for index in range(MIXING_LAYERS):
        weights[f"cell_mixing_{index}"] = layer(3 * CELL_WIDTH, CELL_WIDTH)
        weights[f"cell_update_{index}"] = layer(CELL_WIDTH, CELL_WIDTH, size=0.3)
    return weights


def sense(batch: Example, sensor: dict[str, Tensor]) -> tuple[Overall, Local]:
    jittered = batch.overall + INPUT_JITTER * torch.randn_like(batch.overall)
    overall = sense_overall(jittered, sensor, channels=batch.truth.shape[1])
    return overall, sense_cells(cells_of(batch), overall.embedding, sensor)


def _robust(errors: Tensor) -> Tensor:
    """Like the absolute error, but gentler on the large ones that come of cases which cannot be told apart."""
    return torch.log1p((errors**2 + 0.01).sqrt())


def sensing_loss(batch: Example, overall: Overall, local: Local) -> Tensor:
    """How far the sensor's statements are from the simulation's facts."""
    level_errors = (overall.channel_levels - batch.channel_levels) * batch.shares[..., None]
    by_bin = _robust(overall.channel_levels - batch.channel_levels).mean(dim=2)
    error = level_errors.detach().sum(dim=1).abs().mean(dim=1)
    return (
        _robust(local.noise - batch.noise).mean()
        + 0.5 * (by_bin * batch.shares).sum(dim=1).mean()
        + 0.5 * _robust(overall.component_levels - batch.component_levels).mean()
        + 0.5 * (overall.correlation - batch.correlation).abs().mean()
        + 0.5 * (overall.channel_correlation - batch.channel_correlation).abs().mean()
        + 0.3 * functional.binary_cross_entropy_with_logits(overall.whiteness, batch.is_white)
        + 0.05 * (overall.doubt + (error + 0.03) * (-overall.doubt).exp().clamp(max=50)).mean()
    )


def denoising_loss(batch: Example, overall: Overall, local: Local, network: Network, count: int) -> Tensor:
    """Diffuse a patch of each of the first `count` examples. The logarithm of its error makes the loss a PSNR."""
    top, left = (CELL * torch.randint((KEPT - PATCH) // CELL + 1, (2,))).tolist()

    def patch_of(planes: Tensor, pixel: int = 1) -> Tensor:
        return planes[:count, :, top // pixel : (top + PATCH) // pixel, left // pixel : (left + PATCH) // pixel]

    truth = patch_of(batch.truth).clone()
    noisy = patch_of(batch.noisy)
    # For each level, (intercept, slope) at the resolution of the level above it.
    lines = []
    for level in range(LEVELS):
        planes = torch.stack([local.intercept[:count, ..., level], local.slope[:count, ..., level]], dim=1)
        for _ in range(LEVELS - 1 - level):
            planes = enlarged(planes)
        lines.append(patch_of(planes, pixel=2 << level))

    # Now and then the last patch is told of far more noise than it has, as at a high strength, and
    # should come out blurred. Without that, the filters overshoot there.
    tests_blurring = torch.rand(()) < 0.3
    if tests_blurring:
        told = (noisy[-1].var() + FLOOR_WITHOUT_NOISE).log() + 2 + 8 * torch.rand(())
        lines = [torch.cat([line[:-1], 0 * line[-1:] + torch.tensor([told, 0])[:, None, None]]) for line in lines]
        truth[-1] = noisy[-1]
        for _ in range(4):
            truth[-1] = functional.avg_pool2d(truth[-1], 7, 1, 3, count_include_pad=False)

    def precision(level: int, coarser: Tensor) -> Tensor:
        dark, soft = (values[:count, None, None, None] for values in (batch.dark, batch.soft))
        brightness = torch.log1p((coarser[:, :1].detach() - dark).clamp(min=0) / soft)
        log_variance = lines[level][:, :1] + lines[level][:, 1:] * brightness
        return (-log_variance.clamp(-MOST_LOG_VARIANCE, MOST_LOG_VARIANCE)).exp()

    scales = (overall.component_levels[:count] / 2).clamp(-2, 2).exp()
    result = network(noisy, overall.embedding[:count], precision, scales)
    before = ((noisy - truth) ** 2).mean(dim=(1, 2, 3))
    after = ((result - truth) ** 2).mean(dim=(1, 2, 3))
    floor = FLOOR_OF_PATCH * before + FLOOR_OF_EXPOSURE * batch.variance[:count]
    floor = floor + FLOOR_WITHOUT_NOISE * (batch.variance[:count] < FLOOR_WITHOUT_NOISE)
    change = ((after + floor) / (before + floor)).log()
    losses = change + WEIGHT_OF_HARM * change.clamp(0, 2)
    if tests_blurring:
        return losses[:-1].mean() + WEIGHT_OF_BLURRING * (after[-1] / (0.1 * noisy[-1].var() + floor[-1])).log1p()
    return losses.mean()


def start_network(name: str, archive: Path | None, resume: bool) -> Network:
    network = Network(SIZES[f"{name}-sensed"])
    ancestor = f"{name}-sensed" if resume else OTHER_ANCESTORS.get(name, name)
    network.load(archives.read(archive or archive_of(ancestor), ancestor))
    if not resume:
        network.add_level()
        network.add_conditioning(OVERALL_WIDTH)
    return network


def train_sensor_alone(sensor: dict[str, Tensor], pool: Pool) -> None:
    optimiser = Soap(sensor.values())
    for step in range(1, SENSOR_ONLY_STEPS + 1):
        batch = pool.batch(SENSOR_BATCH)
        loss = sensing_loss(batch, *sense(batch, sensor))
        loss.backward()
        optimiser.step(2 * SENSOR_RATE * min(step / WARM_UP_STEPS, 1 - 0.7 * step / SENSOR_ONLY_STEPS))
    print(f"the sensor alone has reached a loss of {loss.item():.3f}", flush=True)


def train(arguments: argparse.Namespace) -> None:
    name = arguments.network
    channels = SIZES[name].channels
    trains_sensor = name == NAME_BY_CHANNELS[channels] and not arguments.fixed_sensor
    torch.manual_seed(arguments.seed)
    rng = np.random.default_rng(arguments.seed)
    pool = Pool(Scenes(channels, rng), arguments.cache)
    pool.grow(max(0, FIRST_EXAMPLES - len(pool.examples)))
    if arguments.cache:
        arguments.cache.write_bytes(pickle.dumps(pool.examples))

    network = start_network(name, arguments.weights, arguments.resume)
    if arguments.resume or not trains_sensor:
        sensor = archives.read(arguments.sensor_weights, NAME_BY_CHANNELS[channels])
    else:
        sensor = new_sensor(pool.examples[0])
        train_sensor_alone(sensor, pool)

    optimisers = {DIFFUSION_RATE: Soap(network.parameters.values())}
    parameters = list(network.parameters.values())
    batch_size = LANES
    if trains_sensor:
        optimisers[SENSOR_RATE] = Soap(sensor.values())
        parameters += sensor.values()
        batch_size = SENSOR_BATCH

    def save() -> None:
        archives.write_network(arguments.weights or archive_of(name), f"{name}-sensed", network)
        if trains_sensor:
            archives.write(arguments.sensor_weights, name, sensor)

    began = saved = time.process_time()
    losses = []
    step = 0
    while (share_done := (time.process_time() - began) / (60 * arguments.minutes)) < 1:
        step += 1
        pool.grow(int(rng.random() < NEW_EXAMPLES_PER_STEP))
        batch = pool.batch(batch_size)
        overall, local = sense(batch, sensor)
        denoising = denoising_loss(batch, overall, local, network, LANES)
        sensing = sensing_loss(batch, overall, local)
        (denoising + WEIGHT_OF_SENSING * sensing).backward()
        clip_gradients(parameters)
        for rate, optimiser in optimisers.items():
            optimiser.step(arguments.rate * rate * min(1, step / WARM_UP_STEPS) * (1 - share_done))
        losses.append((denoising.item(), sensing.item()))
        if time.process_time() - saved > SECONDS_PER_SAVE:
            saved = time.process_time()
            save()
            print(f"{share_done:.0%}, step {step}: losses {np.nanmean(losses, axis=0).round(3)}", flush=True)
            losses = []
    save()
    if arguments.cache:
        arguments.cache.write_bytes(pickle.dumps(pool.examples))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", choices=NETWORKS)
    parser.add_argument("--minutes", type=float, default=60, help="of processor time")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--fixed-sensor", action="store_true", help="train only the diffusion")
    parser.add_argument("--rate", type=float, default=1, help="multiplies the learning rates")
    parser.add_argument("--seed", type=int, default=0, help="give a resumed run another")
    parser.add_argument("--cache", type=Path, help="a file that keeps the simulated examples between runs")
    parser.add_argument("--weights", type=Path, help="an archive to use in place of the shipped one")
    parser.add_argument("--sensor-weights", type=Path, default=PACKAGE / "noise/sensor/weights.npz")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    train(parser.parse_args())
