"""Carries out a plan, on whole images or on one tile."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import devices, lanes, progress
from ..backend import engine as engines
from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from ..backend.namespace import asarray_like, cast, namespace, section
from ..denoisers.base import Tile
from ..models.state import Statistics
from ..noise import repair
from ..noise.survey import pick
from .light import restored
from .pixels import Pixels, from_floats, per_channel, unchanged
from .plan import LEAST_HOLE_FILL, Plan
from .request import Request
from .rounding import warn_if_light_is_lost
from .statistics import Replayed

_SPAN_OF_THE_RUN = (0.02, 0.98)  # of the time, as it is reported


class Averaged(NamedTuple):
    """Frames that were averaged over time."""

    mean: Array
    left: Array  # (batch, 1, *spatial): the share of the noise's variance that is still there


def apply_on_device(plan: Plan, pixels: Pixels, origin: tuple[int, ...] | None = None) -> Array:
    """Apply a plan on the device that the request names, and bring the result back to where the pixels are."""
    return on_device(plan.request, pixels, lambda moved: apply_plan(plan, moved, origin=origin))


def on_device(request: Request, pixels: Pixels, denoise: Callable[[Pixels], Array]) -> Array:
    """Call `denoise` on the device that the request names, and bring its result back."""
    if isinstance(pixels.values, np.ndarray) and (gpus := devices.choose_all(request.device)):
        with lanes.taken(gpus) as lane:
            return cast(lane.download(denoise(pixels.map(lane.upload))), request.dtype)
    home = devices.gpu_of(pixels.values)
    gpu = devices.choose(request.device, pixels.values)
    with devices.working_on(gpu):
        result = denoise(pixels.moved_to(gpu))
    if gpu == home:
        return result
    result = devices.move(result, home)
    xp = namespace(pixels.values)
    if home is None and xp is not np:
        result = xp.asarray(result, device=pixels.values.device)
    return cast(result, request.dtype)


def apply_plan(
    plan: Plan,
    pixels: Pixels,
    *,
    origin: tuple[int, ...] | None = None,
    statistics: Statistics | None = None,
    counted: Array | None = None,
) -> Array:
    """Return the denoised pixels, in the result's dtype. `origin` is where a tile starts in its image.

    `statistics` takes the place of the plan's own, and the boolean plane `counted` narrows the pixels
    that enter them.
    """
    if _changes_nothing(plan):
        return _copied(plan, pixels)
    pixels = with_fill_marked(plan, pixels)
    launcher = engines.choose(plan.request.settings.engine, pixels.values)
    image = smoothed(
        plan, repaired(plan, pixels, launcher), pixels, launcher, origin=origin, statistics=statistics, counted=counted
    )
    return finished(plan, image, pixels)


def _changes_nothing(plan: Plan) -> bool:
    return not plan.request.settings.strength or (plan.denoiser is None and not plan.request.removes_impulses)


def _copied(plan: Plan, pixels: Pixels) -> Array:
    return namespace(pixels.values).asarray(unchanged(pixels.values, plan.request.dtype), copy=True)


def with_fill_marked(plan: Plan, pixels: Pixels) -> Pixels:
    """The pixels with any fill value as a hole."""
    if plan.has_fill:
        return pixels.within(plan.extent)
    return pixels


def smoothed(
    plan: Plan,
    image: Array,
    pixels: Pixels,
    launcher: Launcher | None,
    *,
    origin: tuple[int, ...] | None,
    statistics: Statistics | None = None,
    counted: Array | None = None,
    averaged: Averaged | None = None,
) -> Array:
    """Run the plan's denoiser on the repaired pixels, or on their mean over time if that is given."""
    if plan.denoiser is None:
        return image
    stabiliser = plan.denoiser.stabiliser
    channels = plan.noisy_channels
    variance = variance_on(plan, image, origin)
    frame = None
    if averaged is not None:
        frame = stabiliser.forward(pick(image, [channels], first_axis=1), launcher)
        image = averaged.mean
        variance = averaged.left if variance is None else averaged.left * variance
    # Each stage's input is dropped as soon as it can be, as these arrays may be huge.
    all_channels = image if len(channels) < image.shape[1] else None
    before = pick(image, [channels], first_axis=1) if plan.restores_light else None
    image = stabiliser.forward(pick(image, [channels], first_axis=1), launcher)
    if statistics is None and plan.statistics is not None:
        statistics = Replayed(plan.statistics, image)
    valid = _valid_in_any(pixels, channels)
    with progress.part(*_SPAN_OF_THE_RUN):
        image = plan.denoiser.run(Tile(image, launcher, origin, valid, counted, statistics, variance, frame))
    image = stabiliser.inverse(image, launcher)
    if before is not None:
        image = _with_light_restored(plan, image, before, pixels, launcher)
    if all_channels is not None:
        image = _with_channels_replaced(all_channels, channels, image)
    return image


def finished(plan: Plan, image: Array, pixels: Pixels) -> Array:
    """The denoised floats in the result's dtype, with the holes as they were."""
    if _changes_nothing(plan):
        return _copied(plan, pixels)
    dtype = plan.request.dtype
    result = from_floats(image, dtype, plan.extent.base)
    warn_if_light_is_lost(plan, image, result, pixels.valid)
    if pixels.valid is None:
        return result
    return cast(namespace(result).where(pixels.valid, result, unchanged(pixels.values, dtype)), dtype)


def repaired(plan: Plan, pixels: Pixels, launcher: Launcher | None) -> Array:
    """The image as floats, with harmless values in its holes and in place of any impulses."""
    precision = plan.request.precision
    image = pixels.as_floats(precision, plan.extent.base)
    if pixels.valid is not None:
        image = namespace(image).where(pixels.valid, image, per_channel(image, plan.middles))
        depth = plan.needs.hole_fill
        # A hole in one channel is no wall where other channels are valid, and no wall to the impulse test.
        if plan.impulse_tables is not None or image.shape[1] > 1:
            depth = max(depth, LEAST_HOLE_FILL)
        if depth:
            image = repair.fill(image, cast(pixels.valid, precision), depth, launcher)
    if plan.impulse_tables is not None:
        image, _ = repair.remove_impulses(image, plan.impulse_tables, launcher)
    return image


def _with_light_restored(plan: Plan, result: Array, before: Array, pixels: Pixels, launcher: Launcher | None) -> Array:
    channels = plan.noisy_channels
    low, high = plan.extent.bounds
    valid = None if pixels.valid is None else pick(pixels.valid, [channels], first_axis=1)
    return restored(result, before, valid, (low[:, channels], high[:, channels]), plan.sigmas[:, channels], launcher)


def variance_on(plan: Plan, image: Array, origin: tuple[int, ...] | None) -> Array | None:
    """The part of the user's map that lies on these images or this tile."""
    variance = plan.request.variance_map
    if variance is None:
        return None
    if origin is not None:
        window = (slice(start, start + length) for start, length in zip(origin, image.shape[2:], strict=True))
        variance = variance[(slice(None), slice(None), *window)]
    return asarray_like(image, variance[plan.images % len(variance)])  # one map may serve all images


def _valid_in_any(pixels: Pixels, channels: HostArray) -> Array | None:
    """A plane that is True where any of these channels is valid; None if there are no holes."""
    if pixels.valid is None:
        return None
    return namespace(pixels.valid).any(pick(pixels.valid, [channels], first_axis=1), axis=1, keepdims=True)


def _with_channels_replaced(image: Array, channels: HostArray, replacements: Array) -> Array:
    planes = [section(image, 1, channel, channel + 1) for channel in range(image.shape[1])]
    for index, channel in enumerate(channels):
        planes[channel] = section(replacements, 1, index, index + 1)
    return namespace(image).concat(planes, axis=1)
