"""One stage of a learned diffusion, K'(g Ku), in array operations. network.py gives the equation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...backend.arrays import Array
from ...backend.namespace import add_up, asarray_like, contiguous, namespace, section
from ...backend.per_image import Rows
from .weights import Network, NetworkSpec

_REACH = 2  # how far a filter sees beyond its pixel, or beyond its square
_MIDDLE_STOP = 0.5
_MATRICES = ("analysis", "pooling", "mixing", "synthesis", "smoothing", "coupling")


class Stage(NamedTuple):
    """One stage's matrices, on the image's device. For CUDA's kernels they may be `Rows`."""

    analysis: Any
    pooling: Any
    mixing: Any
    synthesis: Any
    smoothing: Any
    coupling: Any
    precision: Array | None = None  # 1 / variance, at the resolution of the level above; None for 1

    def with_precision(self, precision: Array | None) -> "Stage":
        return self._replace(precision=precision)


def stages_on(like: Array, networks: Sequence[Network]) -> list[Stage]:
    """The stages of one network, or of one for each image, on the device and in the dtype of the images."""
    stages = range(networks[0].spec.stages)

    def by_stage(name: str) -> list[Any]:
        first, *others = (getattr(network, name) for network in networks)
        if first is None:
            return [None for _ in stages]
        if all(other is first for other in others):
            stack = contiguous(asarray_like(like, first))
            return [stack[index, ...] for index in stages]
        stack = contiguous(asarray_like(like, np.stack([first, *others], axis=1)))
        return [Rows(stack[index, ...]) for index in stages]

    return list(map(Stage, *map(by_stage, _MATRICES)))


def _shifts(image: Array, axis: int, reach: int, *, replicate: bool, stride: int = 1) -> list[Array]:
    """The image moved to each tap of a filter along an axis, with its edge repeated or with zeros beyond it."""
    length = image.shape[axis]
    first = section(image, axis, 0, 1) * float(replicate)
    last = section(image, axis, length - 1, length) * float(replicate)
    padded = namespace(image).concat([first] * reach + [image] + [last] * (reach + -length % stride), axis=axis)
    starts = range(2 * reach + stride)
    return [section(padded, axis, start, start + length - (length - 1) % stride, stride) for start in starts]


def divergence_of(u: Array, stage: Stage, spec: NetworkSpec, precision: Array | None) -> Array:
    """K'(g Ku). `precision` has a value for each place at which the filters are applied."""
    xp = namespace(u)
    batch, channels, height, width = u.shape
    stride = spec.stride
    rows = _shifts(u, -2, _REACH, replicate=True, stride=stride)
    window = [pixel for row in rows for pixel in _shifts(row, -1, _REACH, replicate=True, stride=stride)]
    places = window[0].shape[2:]
    response = stage.analysis.mT @ xp.reshape(xp.stack(window, axis=2), (batch, channels * spec.taps**2, -1))
    pooled = stage.pooling.mT @ response**2
    if precision is not None:
        pooled = pooled * xp.reshape(precision, (batch, 1, -1))
    edge_stop = _smoothed(1 / (1 + pooled), stage, spec.rounds, places)
    flux = xp.reshape(response * (stage.mixing.mT @ edge_stop) ** 2, (batch, -1, *places))

    # Synthesis is split in two: a product gathers along rows, and a sum of shifts down the columns.
    reach = _REACH // stride
    along_rows = _shifts(flux, -1, reach, replicate=False)[::-1]
    by_row = stage.synthesis.mT @ xp.reshape(xp.stack(along_rows, axis=2), (batch, -1, places[0] * places[1]))
    by_row = xp.reshape(by_row, (batch, channels, 2 * reach + 1, stride, stride, *places))
    total = add_up(_shifts(by_row[:, :, dy, ...], -2, reach, replicate=False)[-1 - dy] for dy in range(2 * reach + 1))
    pixels = xp.reshape(xp.permute_dims(total, (0, 1, 4, 2, 5, 3)), (batch, channels, stride * places[0], -1))
    return pixels[:, :, :height, :width]


def _smoothed(first: Array, stage: Stage, rounds: int, places: tuple[int, ...]) -> Array:
    """The edge-stopping values, (batch, pool, place), once they have taken in their neighbours'."""
    xp = namespace(first)
    stop = first
    for index in range(rounds):
        rows = _shifts(xp.reshape(stop, (*first.shape[:2], *places)), -2, 1, replicate=False)
        neighbours = [each for row in rows for each in _shifts(row, -1, 1, replicate=False)]
        weights = xp.unstack(stage.smoothing[index, ...][..., None, None])
        mean = add_up(weight * each for weight, each in zip(weights, neighbours, strict=True))
        stop = stop + first * (stage.coupling[index, ...].mT @ xp.reshape(mean - _MIDDLE_STOP, first.shape))
    return stop
