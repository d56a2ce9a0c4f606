"""The learned diffusion in three dimensions.

It is the equation of network.py, with filters of 3 x 5 x 5 that span a slice and its two neighbours, so
that flux passes between slices too. Its pyramid halves only within slices, which keeps thick ones apart.
The network is told how far apart they lie.
"""

import math

import numpy as np

from ...backend import progress
from ...backend.arrays import Array, HostArray
from ...backend.launcher import Launcher
from ...backend.namespace import asarray_like, contiguous, namespace
from ...backend.pyramid import enlarge_like, pyramid
from ...noise.slices import SPACINGS
from ...noise.survey import pick
from .network import coarse_to_fine, divergence
from .planes import Planes
from .stage import Stage, stages_on
from .weights import NetworkSpec

# In slices. The network sees further, but what it sees there moves a voxel by under 0.02 sigma.
HALO = 8
_SLAB_VOXELS = 1 << 19  # bounds the memory that the overlapping triples take


def thickness_descriptors(spacing: float) -> HostArray:
    """What the network is told of slices that lie so many pixels apart."""
    return np.array([math.log(min(max(spacing, 1.0), SPACINGS[-1]))])


def diffuse_volumes(volumes: Planes, spacing: float) -> Array:
    """Denoise (volume, slice, row, column)."""
    start = volumes.image
    variance = volumes.variance
    launcher = volumes.launcher
    network = volumes.family.load("volume").conditioned(thickness_descriptors(spacing))
    levels = network.spec.levels
    stages = stages_on(start, [network])
    precisions: list[Array | None] = [None] * levels
    if variance is not None:
        precisions = [1 / coarser for coarser in pyramid(variance, levels, launcher)[1:]]

    u = start
    for step, fidelity in progress.parts(list(enumerate(network.fidelity.tolist()))):
        images = pyramid(u, levels - 1, launcher)
        removed = namespace(u).zeros_like(images[-1])
        for level in coarse_to_fine(levels):
            stage = stages[step * levels + level].with_precision(precisions[level])
            _add_divergence(removed, images[level] - removed, stage, network.spec, launcher)
            if level:
                removed = enlarge_like(removed, images[level - 1], launcher)
        u = u + fidelity * (start - u)
        u -= removed
    return u


def _add_divergence(total: Array, volumes: Array, stage: Stage, spec: NetworkSpec, launcher: Launcher | None) -> None:
    """Each slice and its neighbours pass for the channels of an image. An outer slice is its own neighbour."""
    xp = namespace(volumes)
    count, depth, *plane = volumes.shape
    per_slab = max(1, _SLAB_VOXELS // (count * math.prod(plane)))
    for first in progress.parts(range(0, depth, per_slab), is_one_kernel=True):
        last = min(first + per_slab, depth)
        neighbours = (np.arange(first, last)[:, None] + [-1, 0, 1]).clip(0, depth - 1)
        triples = xp.take(volumes, asarray_like(volumes, neighbours.ravel(), xp.int64), axis=1)
        own_stage = stage
        if stage.precision is not None:
            precision = pick(stage.precision, [np.arange(first, last)], first_axis=1)
            own_stage = stage.with_precision(contiguous(xp.reshape(precision, (-1, 1, *precision.shape[2:]))))
        parts = divergence(xp.reshape(triples, (-1, 3, *plane)), own_stage, spec, launcher)
        parts = xp.reshape(parts, (count, last - first, 3, *plane))
        total[:, first:last, ...] += parts[:, :, 1, ...]
        total[:, first : last - 1, ...] += parts[:, 1:, 0, ...]
        total[:, first + 1 : last, ...] += parts[:, :-1, 2, ...]
        total[:, max(first - 1, 0), ...] += parts[:, 0, 0, ...]
        total[:, min(last, depth - 1), ...] += parts[:, -1, 2, ...]
