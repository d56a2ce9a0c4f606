"""Applies the two-dimensional learned networks to any number of channels, to volumes and to signals."""

import math

import numpy as np

from ..backend.launcher import Launcher
from ..backend.namespace import Array, beside, namespace, section
from ..models.learned import diffuse
from ..noise.channels import OPPONENT
from ..noise.stabiliser import mix
from .request import Request

COARSE_NOISE_MARGIN = 1.2  # correlated noise from real sensors has a coarse part that 8 x 8 blocks cannot measure
_HALO = 40  # the networks see further, but what they see there moves a pixel by under 0.02 sigma
_SLAB_PIXELS = 1 << 20
_RATIO_FEATURE = 7  # in a descriptor: a component's noise relative to the first's


def _stack_axis(request: Request) -> int:
    """A volume is taken as slices across its coarsest axis, or across one too short to filter along."""
    shape = request.layout.inner_shape[2:]
    return max(range(3), key=lambda axis: (shape[axis] < 8 and shape[axis] == min(shape), request.spacing[axis], -axis))


def halo(request: Request) -> tuple[int, ...]:
    if len(request.spacing) == 2:
        return (_HALO, _HALO)
    return tuple(2 if axis == _stack_axis(request) else _HALO for axis in range(3))


def describe(request: Request, channels: int, descriptors: Array) -> str:
    noise = "white" if descriptors is None else "real"
    if len(request.spacing) == 3:
        return f"colour network for {noise} noise, on each three slices"
    network = f"{'colour' if channels == 3 else 'grey'} network for {noise} noise"
    return network if channels in (1, 3) else f"{network}, on each principal component"


def run(components: Array, descriptors: Array, request: Request, launcher: Launcher | None) -> Array:
    """`components` has unit noise; `descriptors` has a row for each, or is None for white noise."""
    xp, (batch, channels, *spatial) = namespace(components), components.shape
    if len(spatial) == 2 and channels in (1, 3):
        return diffuse(components, descriptors, launcher)
    if descriptors is not None:
        descriptors = np.where(np.arange(descriptors.shape[1]) == _RATIO_FEATURE, 0, descriptors)
        if channels > 1:
            parts = (section(components, 1, c, c + 1) for c in range(channels))
            return xp.concat(
                [run(part, descriptors[c : c + 1], request, launcher) for c, part in enumerate(parts)], axis=1
            )
    if len(spatial) == 2:
        return xp.reshape(diffuse(xp.reshape(components, (-1, 1, *spatial)), descriptors, launcher), components.shape)
    axis = 2 + _stack_axis(request)
    stacks = xp.moveaxis(components, axis, 2)
    volumes = xp.reshape(stacks, (batch * channels, *stacks.shape[2:]))
    return xp.moveaxis(xp.reshape(_volumes(volumes, descriptors, launcher), stacks.shape), 2, axis)


def _volumes(volumes: Array, descriptors: Array, launcher: Launcher | None) -> Array:
    """Every three neighbouring slices pass for the channels of a colour image, so each is estimated thrice.

    A fourth estimate, of the slice alone, helps where thick slices have little in common.
    """
    xp, (count, depth, *plane) = namespace(volumes), volumes.shape
    total = xp.reshape(diffuse(xp.reshape(volumes, (-1, 1, *plane)), descriptors, launcher), volumes.shape)
    if depth < 3:
        return total
    descriptors = None if descriptors is None else np.tile(descriptors, (3, 1))
    slab = max(1, _SLAB_PIXELS // (count * math.prod(plane)))
    for first in range(0, depth - 2, slab):
        n = min(slab, depth - 2 - first)
        triples = xp.reshape(
            xp.stack([volumes[:, first + k : first + k + n, ...] for k in range(3)], axis=2), (-1, 3, *plane)
        )
        basis = np.broadcast_to(OPPONENT, (triples.shape[0], 3, 3))
        clean = mix(diffuse(mix(triples, basis, launcher), descriptors, launcher), basis.mT, launcher)
        clean = xp.reshape(clean, (count, n, 3, *plane))
        for k in range(3):
            total[:, first + k : first + k + n, ...] += clean[:, :, k, ...]
    total /= beside(total, 1 + np.convolve(np.ones(depth - 2), np.ones(3))[:, None, None])
    return total
