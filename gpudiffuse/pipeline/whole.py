"""`denoise` for arrays that fit in memory."""

from typing import NamedTuple

import numpy as np

from ..backend import devices, progress
from ..backend.arrays import Array, HostArray
from ..backend.namespace import cast, namespace
from ..noise.extent import Extent
from ..noise.survey import Lattice, pick
from .apply import apply_on_device
from .joining import joined
from .pixels import Pixels
from .plan import Plan
from .planning import plan_run
from .request import Request
from .sampling import measure
from .series import Placed, apply_to_series

_SHARE_OF_PLANNING = 0.03  # of the time, as it is reported


class InMemory:
    """A `Source` whose images are all at hand."""

    def __init__(self, request: Request, pixels: Pixels) -> None:
        self.pixels, self._extent = measure(request, pixels)

    def measure(self) -> Extent:
        return self._extent

    def sample(self, images: HostArray, lattice: Lattice) -> Pixels:
        return self.pixels.of_images(images).at(lattice.indices)

    def exact_statistics(self, plan: Plan) -> None:
        return None


class Denoised(NamedTuple):
    """A result in the internal layout, and the plan of its first image."""

    values: Array
    plan: Plan


def denoise_whole(request: Request, pixels: Pixels, frames: range | None = None) -> Denoised:
    """Plan and denoise images of the internal layout. Of a series, only these `frames` are returned."""
    with devices.working_where(pixels.values), np.errstate(over="ignore", under="ignore"):
        with progress.part(0, _SHARE_OF_PLANNING):
            source = InMemory(request, pixels)
            plans = plan_run(request, source)
        with progress.part(_SHARE_OF_PLANNING, 1):
            values = _applied(request, plans, source.pixels, frames)
    return Denoised(values, next(plan for plan in plans if 0 in plan.images))


def _applied(request: Request, plans: list[Plan], pixels: Pixels, frames: range | None) -> Array:
    if request.time_axis is not None:
        placed = [Placed(plan, plan.images) for plan in plans]
        frames = frames or range(request.layout.shape[request.time_axis])
        return apply_to_series(placed, pixels, request.layout.series, frames)
    if len(plans) > 1 and request.settings.engine != "array" and devices.choose(request.device, pixels.values):
        plans = joined(plans)
    in_turn = progress.parts(plans, [len(plan.images) for plan in plans])
    results = (apply_on_device(plan, pixels.of_images(plan.images)) for plan in in_turn)
    if len(plans) == 1:
        (result,) = results
        return result
    if isinstance(pixels.values, np.ndarray):  # which saves two copies
        values = np.empty(pixels.values.shape, request.dtype)
        for result, plan in zip(results, plans, strict=True):
            values[plan.images] = result
        return values
    order = np.argsort(np.concatenate([plan.images for plan in plans]))
    return cast(pick(namespace(pixels.values).concat(list(results)), [order], first_axis=0), request.dtype)
