"""Runs the two-dimensional networks on the planes of an image, or on the slices of a volume."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...backend import progress
from ...backend.arrays import Array, HostArray
from ...backend.launcher import Launcher
from ...backend.namespace import asarray_like, contiguous, namespace
from ...backend.pyramid import halve
from ...noise.channels import OPPONENT, mix
from .family import Family
from .network import diffuse
from .weights import Network

SHARE_OF_SINGLE_SLICES = 0.2  # of the time, where both they and triples are denoised
_SLICES_TOGETHER = 3  # they pass for the channels of a colour image
_SLAB_PIXELS = 1 << 20  # bounds the memory that a volume's overlapping triples take


@dataclass(frozen=True)
class Planes:
    """Images, and the variance of their noise at each pixel if that is not 1. It broadcasts against them."""

    image: Array
    variance: Array | None
    family: Family  # whose networks are to run on them
    launcher: Launcher | None

    def rearranged(self, function: Callable[[Array], Array]) -> "Planes":
        if self.variance is None:
            return replace(self, image=function(self.image))
        variance = namespace(self.image).broadcast_to(self.variance, self.image.shape)
        return replace(self, image=function(self.image), variance=function(variance))

    def diffuse(self, network: Network) -> Array:
        """Run a network on (batch, 1 or 3, row, column)."""
        if self.variance is None:
            return diffuse(self.image, [network], self.launcher)
        variance = namespace(self.image).mean(self.variance, axis=1, keepdims=True)
        precisions = []
        for _ in range(network.spec.levels):
            variance = halve(variance, self.launcher)
            precisions.append(contiguous(1 / variance))
        return diffuse(self.image, [network], self.launcher, lambda level, coarser: precisions[level])


def slice_by_slice(stacks: Planes, descriptors: HostArray | None) -> Array:
    """Run the grey network on each plane of (stack, plane, row, column)."""
    xp = namespace(stacks.image)
    planes = stacks.rearranged(lambda array: xp.reshape(array, (-1, 1, *array.shape[2:])))
    return xp.reshape(planes.diffuse(stacks.family.network_for(1, descriptors)), stacks.image.shape)


def _as_triples(volumes: Array, windows: list[slice]) -> Array:
    xp = namespace(volumes)
    stacked = xp.stack([volumes[:, window, ...] for window in windows], axis=2)
    return xp.reshape(stacked, (-1, *stacked.shape[2:]))


def in_triples(volumes: Planes, descriptors: HostArray | None) -> Array:
    """Every three neighbouring slices pass for the channels of a colour image, so each is estimated thrice.

    A fourth estimate, of the slice alone, helps where thick slices have little in common.
    """
    xp = namespace(volumes.image)
    count, depth, *plane = volumes.image.shape
    launcher = volumes.launcher
    with progress.part(0, SHARE_OF_SINGLE_SLICES):
        total = slice_by_slice(volumes, descriptors)
    triples = depth - _SLICES_TOGETHER + 1
    if triples < 1:
        return total
    if descriptors is not None:
        descriptors = np.tile(descriptors, (_SLICES_TOGETHER, 1))
    network = volumes.family.network_for(_SLICES_TOGETHER, descriptors)
    per_slab = max(1, _SLAB_PIXELS // (count * math.prod(plane)))
    for first in progress.parts(range(0, triples, per_slab), begin=SHARE_OF_SINGLE_SLICES):
        in_slab = min(per_slab, triples - first)
        windows = [slice(first + offset, first + offset + in_slab) for offset in range(_SLICES_TOGETHER)]
        slab = volumes.rearranged(functools.partial(_as_triples, windows=windows))
        basis = np.broadcast_to(OPPONENT, (slab.image.shape[0], *OPPONENT.shape))
        slab = replace(slab, image=mix(slab.image, basis, launcher))
        clean = mix(slab.diffuse(network), basis.mT, launcher)
        clean = xp.reshape(clean, (count, in_slab, _SLICES_TOGETHER, *plane))
        for offset, window in enumerate(windows):
            total[:, window, ...] += clean[:, :, offset, ...]
    estimates = 1 + np.convolve(np.ones(triples), np.ones(_SLICES_TOGETHER))
    total /= asarray_like(total, estimates[:, None, None])
    return total
