"""Carries out a plan, on whole images or on one tile."""

from collections.abc import Sequence

from ..backend import engine as engines
from ..backend.launcher import Launcher
from ..backend.namespace import Array, cast, contiguous, namespace, section
from ..models.domain import Domain
from ..models.state import Statistics
from ..noise import repair
from ..noise.survey import pick
from ..stepping.loop import march
from . import learned
from .pixels import Pixels, converted, per_channel, unchanged
from .plan import Plan, removes_impulses
from .statistics import Replayed


def apply_plan(
    plan: Plan,
    pixels: Pixels,
    origin: Sequence[int] | None = None,
    statistics: Statistics | None = None,
    counted: Array = None,
) -> Array:
    """Return the denoised pixels in the result's dtype. `origin` is where a tile starts in its image.

    `counted`, a boolean plane, narrows the pixels that enter `statistics`.
    """
    request, xp = plan.request, namespace(pixels.values)
    if not request.strength or not (plan.stabiliser or removes_impulses(request)):
        return xp.asarray(unchanged(pixels.values, request.dtype), copy=True)
    launcher = engines.choose(request.engine, pixels.values)
    image = _repaired(plan, pixels, launcher)
    keep = None if pixels.valid is None else ~pixels.valid
    if plan.stabiliser:
        channels, everything = plan.channels, len(plan.channels) == image.shape[1]
        start = plan.stabiliser.forward(pick(image, [channels], 1), launcher)
        if everything:
            del image  # free it
        valid = None if pixels.valid is None else xp.any(pick(pixels.valid, [channels], 1), axis=1, keepdims=True)
        if request.method == "learned":
            clean = learned.run(start, plan.estimate and plan.estimate._descriptors, request, launcher)
        else:
            clean = _solved(plan, start, valid, origin, statistics, counted)
        del start
        clean = plan.stabiliser.inverse(clean, launcher)
        if everything:
            image = clean
        else:
            places = {int(channel): place for place, channel in enumerate(channels)}
            sources = [(clean, places[c]) if c in places else (image, c) for c in range(image.shape[1])]
            image = xp.concat([section(source, 1, c, c + 1) for source, c in sources], axis=1)
    result = converted(image, request.dtype, plan.extent.base)
    if keep is not None:
        result = cast(xp.where(keep, unchanged(pixels.values, request.dtype), result), request.dtype)
    return result


def _repaired(plan: Plan, pixels: Pixels, launcher: Launcher | None) -> Array:
    """The image as floats, with harmless values in its holes and in place of any impulses."""
    request, xp, base = plan.request, namespace(pixels.values), plan.extent.base
    image, valid, impulses = pixels.floats(request.precision, base), pixels.valid, removes_impulses(request)
    if valid is not None:
        image = xp.where(valid, image, per_channel(image, plan.middle))
        # To the papers' methods a hole is a wall, unless other channels are valid there.
        if request.method == "learned" or impulses or image.shape[1] > 1:
            reach = repair.HOLE_REACH // (1 if request.method == "learned" else 2)
            image = repair.fill(image, cast(valid, request.precision), reach, launcher)
    if impulses:
        image = repair.remove_impulses(image, plan.impulses, launcher)[0]
    return image


def _solved(
    plan: Plan, start: Array, valid: Array, origin: Sequence[int] | None, statistics: Statistics | None, counted: Array
) -> Array:
    request, spatial = plan.request, start.shape[2:]
    window = (
        None if origin is None else tuple(slice(first, first + n) for first, n in zip(origin, spatial, strict=True))
    )
    if counted is not None and valid is not None:
        counted = counted & valid
    valid, counted = (
        None if plane is None else contiguous(cast(plane, request.precision)) for plane in (valid, counted)
    )
    domain = Domain(
        start, request.spacing, tuple(origin or (0,) * len(spatial)), valid, valid if counted is None else counted
    )
    if statistics is None and plan.statistics is not None:
        statistics = Replayed(plan.statistics, start)
    return march(start, domain, plan.problem(window), request.engine, statistics, may_overwrite=True).state.u
