"""`denoise` for arrays that fit in memory."""

from collections.abc import Iterator

import numpy as np

from ..backend import devices
from ..backend.namespace import Array, cast, namespace
from ..noise.survey import Lattice, pick
from .apply import apply_plan
from .pilot import is_huge, pilot_lattice, piloted
from .pixels import Pixels
from .plan import Plan, make_plans
from .request import Request


def plan_whole(request: Request, pixels: Pixels) -> tuple[Pixels, list[Plan]]:
    """Also returns the pixels with NaN and infinity marked invalid."""
    pixels, extent = pixels.inspected()

    def sample(images: Array, lattice: Lattice) -> Pixels:
        return pixels.picked([images], 0).picked(lattice.indices)

    return pixels, make_plans(request, extent, sample)


def moved(pixels: Pixels, gpu: object) -> Pixels:
    return Pixels(devices.move(pixels.values, gpu), None if pixels.valid is None else devices.move(pixels.valid, gpu))


def apply_on_device(plan: Plan, pixels: Pixels, origin: tuple[int, ...] | None = None) -> Array:
    """`apply_plan` where the request says, with the result back where the pixels are."""
    home, gpu = devices.choose(None, pixels.values), devices.choose(plan.request.device, pixels.values)
    with devices.working_on(gpu):
        result = apply_plan(plan, moved(pixels, gpu), origin)
    if gpu == home:
        return result
    result = devices.move(result, home)
    if home is None and namespace(pixels.values) is not np:
        result = namespace(pixels.values).asarray(result, device=pixels.values.device)
    return cast(result, plan.request.dtype)


def pilot_on_device(plan: Plan, lattice: Lattice, picked: Pixels) -> Plan:
    gpu = devices.choose(plan.request.device, picked.values)
    with devices.working_on(gpu):
        return piloted(plan, lattice, moved(picked, gpu))


def _piloted_if_huge(plans: list[Plan], pixels: Pixels) -> Iterator[Plan]:
    for plan in plans:
        if not (is_huge(plan.request) and plan.is_global):
            yield plan
            continue
        for row in range(len(plan.images)):
            single = plan.select(np.array([row]))
            lattice = pilot_lattice(single.request, single.extent)
            yield pilot_on_device(single, lattice, pixels.picked([single.images], 0).picked(lattice.indices))


def denoise_whole(request: Request, pixels: Pixels) -> tuple[Array, list[Plan]]:
    """Denoise images of the internal layout."""
    xp = namespace(pixels.values)
    with devices.working_on(devices.choose(None, pixels.values)), np.errstate(over="ignore", under="ignore"):
        pixels, plans = plan_whole(request, pixels)
        plans = list(_piloted_if_huge(plans, pixels))
        results = [apply_on_device(plan, pixels.picked([plan.images], 0)) for plan in plans]
        if len(results) == 1:
            return results[0], plans
        order = np.argsort(np.concatenate([plan.images for plan in plans]))
        return cast(pick(xp.concat(results), [order], 0), request.dtype), plans
