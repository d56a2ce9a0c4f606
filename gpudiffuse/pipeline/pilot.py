"""A run on a whole image, or on a sample of a huge one, that records its statistics."""

import math
from dataclasses import replace

import numpy as np

from ..backend.namespace import Array, namespace, widest_float
from ..noise.survey import Extent, Lattice
from .apply import apply_plan
from .pixels import Pixels
from .plan import Plan, without_planes
from .request import Request
from .statistics import Pooled

# Larger images take their statistics from a sample, whole or in tiles, so memory never changes a result.
_MOST_PIXELS, _MOST_VALUES = 1 << 23, 1 << 24


def is_huge(request: Request) -> bool:
    shape = request.layout.inner_shape
    return math.prod(shape[2:]) > _MOST_PIXELS or math.prod(shape[1:]) > _MOST_VALUES


def pilot_lattice(request: Request, extent: Extent) -> Lattice:
    shape = request.layout.inner_shape
    if not is_huge(request):
        return Lattice(tuple(np.zeros(1, int) for _ in shape[2:]), shape[2:])
    box = extent.box[0]
    lengths = np.maximum(box[:, 1] - box[:, 0], 1)
    patch = np.minimum(lengths, 128 if len(lengths) == 2 else 32)
    patch[-1] = max(patch[-1], 2**14 // math.prod(patch[:-1]))
    return Lattice.spread(box, patch.tolist(), max(4, min(1 << 20, (1 << 22) // shape[1]) // math.prod(patch)))


def piloted(plan: Plan, lattice: Lattice, picked: Pixels) -> Plan:
    """The plan of one image with its statistics. `picked` is the image at the lattice's indices."""
    xp = namespace(picked.values)

    def as_batch(array: Array) -> Array:
        return None if array is None else xp.moveaxis(lattice.split(array)[0, ...], 1, 0)

    patches = Pixels(as_batch(picked.values), as_batch(picked.valid))
    count = patches.values.shape[0]
    counts = xp.ones((count,), dtype=widest_float(patches.values), device=patches.values.device)
    if patches.valid is not None:
        valid = xp.astype(xp.any(patches.valid, axis=1), widest_float(patches.values))
        counts = xp.sum(valid, axis=tuple(range(1, valid.ndim))) + 1e-9
    batch = plan.select(np.zeros(count, int))
    if is_huge(plan.request):
        batch = replace(batch, values=without_planes(plan.values))
    pooled = Pooled(counts)
    apply_plan(batch, patches, statistics=pooled)
    return replace(plan, statistics=pooled.recorded)
