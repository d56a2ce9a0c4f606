"""A run on a whole image, or on a sample of a huge one, that records its statistics."""

import math
from dataclasses import replace

import numpy as np

from ..backend import devices
from ..backend.arrays import Array, HostArray
from ..backend.namespace import namespace, widest_float
from ..noise.extent import Extent
from ..noise.survey import Lattice
from .apply import apply_plan
from .pixels import Pixels
from .plan import Plan
from .request import Request
from .source import Source
from .statistics import Pooled

# Larger images take their statistics from a sample, whole or in tiles, so memory never changes a result.
_MOST_PIXELS = 1 << 23
_MOST_VALUES = 1 << 24  # over all channels

# The sample's size, and that of its patches: large enough that their borders hardly count.
_SAMPLE_PIXELS = 1 << 20
_SAMPLE_VALUES = 1 << 22
_FEWEST_PATCHES = 4
_PATCH_SIDE_BY_AXES = {2: 128, 3: 32}
_FEWEST_PATCH_PIXELS = 1 << 14


def is_huge(request: Request) -> bool:
    """Whether the images are so large that their statistics come from a sample."""
    pixels = math.prod(request.settings.space.shape)
    return pixels > _MOST_PIXELS or pixels * request.layout.channels > _MOST_VALUES


def statistics_lattice(request: Request, extent: Extent) -> Lattice:
    """Patches spread over a huge image; for any other, one patch that is the whole image."""
    shape = request.settings.space.shape
    if not is_huge(request):
        return Lattice(starts=tuple(np.zeros(1, int) for _ in shape), patch=shape)
    box = extent.box[0]
    lengths = np.maximum(box[:, 1] - box[:, 0], 1)
    patch = np.minimum(lengths, _PATCH_SIDE_BY_AXES[len(lengths)])
    patch[-1] = max(patch[-1], _FEWEST_PATCH_PIXELS // math.prod(patch[:-1]))  # a thin image gets longer patches
    pixels = min(_SAMPLE_PIXELS, _SAMPLE_VALUES // request.layout.channels)
    return Lattice.spread(box, patch.tolist(), most=max(_FEWEST_PATCHES, pixels // math.prod(patch)))


def sampled_statistics(plan: Plan, source: Source) -> HostArray:
    """Run the plan of one image on the patches of its `statistics_lattice`, and return their pooled statistics."""
    assert plan.denoiser is not None
    lattice = statistics_lattice(plan.request, plan.extent)
    sample = source.sample(plan.images, lattice)
    if is_huge(plan.request):
        plan = replace(plan, denoiser=plan.denoiser.for_patches())
    gpu = devices.choose(plan.request.device, sample.values)
    with devices.working_on(gpu):
        patches = sample.moved_to(gpu).map(lambda array: _patches_as_batch(lattice, array))
        pooled = Pooled(_valid_counts(patches))
        once_per_patch = np.zeros(patches.values.shape[0], int)
        apply_plan(plan.select(once_per_patch), patches, statistics=pooled)
        return pooled.recorded


def _patches_as_batch(lattice: Lattice, picked: Array) -> Array:
    return namespace(picked).moveaxis(lattice.split(picked)[0, ...], 1, 0)


def _valid_counts(patches: Pixels) -> Array:
    """A weight for each patch, in proportion to its valid pixels."""
    values = patches.values
    xp = namespace(values)
    if patches.valid is None:
        return xp.ones((values.shape[0],), dtype=widest_float(values), device=values.device)
    valid = xp.astype(xp.any(patches.valid, axis=1), widest_float(values))
    return xp.sum(valid, axis=tuple(range(1, valid.ndim))) + 1e-9  # their sum is never 0
