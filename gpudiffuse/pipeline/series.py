"""Carries out the plans of the frames of a series, with the help of each frame's neighbours.

Every frame has a plan of its own, and is first denoised alone. That first result shows how the scene
moves. The noisy frames are then averaged along that motion wherever they agree, and what noise is left
is removed. Where no neighbour agrees, the first result stands.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..backend import engine as engines
from ..backend import progress
from ..backend.arrays import Array, HostArray
from ..backend.launcher import Launcher
from ..backend.namespace import cast, clipped, namespace
from ..noise.survey import pick
from ..series.windows import local_mean
from .apply import Averaged, finished, on_device, repaired, smoothed, with_fill_marked
from .neighbours import Frames, averaged
from .pixels import Pixels, per_channel
from .plan import Plan

_SLAB_VALUES = 1 << 20  # frames are denoised about so many values at a time, to bound the memory
# The first result gives way as the share of the variance that is left falls from the first of these to the second.
_HANDOVER = (0.75, 0.45)
_DETAIL_WINDOW = 1  # the level of the pyramid over which lost detail is told from noise
# Of the time, as it is reported. The second is a share of what the first leaves.
_SHARE_OF_FIRST_PASS = 0.35
_SHARE_OF_AVERAGING = 0.45


class Placed(NamedTuple):
    """A plan, and where its images lie among those at hand."""

    plan: Plan
    places: HostArray


def apply_to_series(
    plans: Sequence[Placed], pixels: Pixels, series: HostArray, frames: range, origin: tuple[int, ...] | None = None
) -> Array:
    """Denoise some frames of each series. `series` is `Layout.series`, for the images that the pixels hold."""
    request = plans[0].plan.request

    def denoise(moved: Pixels) -> Array:
        launcher = engines.choose(request.settings.engine, moved.values)
        return _denoised(_Run(plans, moved, origin, launcher), series, frames)

    return on_device(request, pixels, denoise)


def _denoised(run: "_Run", series: HostArray, frames: range) -> Array:
    request = run.plans[0].plan.request
    wanted = np.sort(series[:, frames.start : frames.stop], axis=None)
    with progress.part(0, _SHARE_OF_FIRST_PASS):
        alone = run.denoised_alone()
    result = cast(namespace(alone.noisy).zeros_like(alone.noisy[: len(wanted), ...]), request.dtype)
    trust = min(request.settings.strength, 1) ** 2

    def finish_series(images: HostArray) -> None:
        own_images = images[frames.start : frames.stop]
        with progress.part(0, _SHARE_OF_AVERAGING):
            mean, left = averaged(alone.of_images(images), frames, trust, run.launcher)
        with progress.part(_SHARE_OF_AVERAGING, 1):
            for plan, places in run.slabs(among=own_images):
                rows = [np.searchsorted(own_images, places)]
                own_mean, own_left = (pick(array, rows, first_axis=0) for array in (mean, left))
                image = run.denoised_again(plan, alone.of_images(places), own_mean, own_left, places)
                _put(result, np.searchsorted(wanted, places), finished(plan, image, run.pixels_of(plan, places)))

    with progress.part(_SHARE_OF_FIRST_PASS, 1):
        for images in progress.parts(list(series)):
            finish_series(images)
    return result


def _put(images: Array, places: HostArray, values: Array) -> None:
    """Assign to some images. The array API has no assignment through a list."""
    if (np.diff(places) == 1).all():
        images[int(places[0]) : int(places[-1]) + 1, ...] = values
        return
    for row, place in enumerate(places.tolist()):
        images[place, ...] = values[row, ...]


@dataclass(frozen=True)
class _Run:
    """The two passes of the denoisers over some frames."""

    plans: Sequence[Placed]
    pixels: Pixels
    origin: tuple[int, ...] | None
    launcher: Launcher | None

    def slabs(self, among: HostArray) -> Iterator[Placed]:
        """The plans for these images, a few images at a time."""
        per_slab = max(1, min(_SLAB_VALUES // math.prod(self.pixels.values.shape[1:]), len(among) // 2))
        is_wanted = np.zeros(self.pixels.values.shape[0], bool)
        is_wanted[among] = True
        slabs = []
        for plan, places in self.plans:
            rows = np.flatnonzero(is_wanted[places])
            slabs += [(plan, places, rows[first : first + per_slab]) for first in range(0, len(rows), per_slab)]
        for plan, places, rows in progress.parts(slabs, [len(rows) for _, _, rows in slabs]):
            yield Placed(plan.select(rows), places[rows])

    def pixels_of(self, plan: Plan, places: HostArray) -> Pixels:
        return with_fill_marked(plan, self.pixels.of_images(places))

    def denoised_alone(self) -> Frames:
        values = self.pixels.values
        xp = namespace(values)
        count = values.shape[0]
        precision = getattr(xp, self.plans[0].plan.request.precision.name)
        noisy = xp.empty(values.shape, dtype=precision, device=values.device)
        first_result = xp.empty_like(noisy)
        valid = None
        if self.pixels.valid is not None or any(plan.has_fill for plan, _ in self.plans):
            valid = xp.ones(values.shape, dtype=xp.bool, device=values.device)
        plan_of_image: dict[int, Plan] = {}
        for plan, places in self.slabs(among=np.arange(count)):
            pixels = self.pixels_of(plan, places)
            image = repaired(plan, pixels, self.launcher)
            _put(noisy, places, image)
            _put(first_result, places, smoothed(plan, image, pixels, self.launcher, origin=self.origin))
            if valid is not None and pixels.valid is not None:
                _put(valid, places, pixels.valid)
            plan_of_image |= {place: plan.select(np.array([row])) for row, place in enumerate(places.tolist())}
        return Frames(noisy, first_result, valid, [plan_of_image[place] for place in range(count)], self.origin)

    def denoised_again(self, plan: Plan, alone: Frames, mean: Array, left: Array, places: HostArray) -> Array:
        """Denoise means over time. `left` is a plane with the share of the noise's variance that they still have."""
        first = alone.first_result
        if plan.denoiser is None:
            return first
        xp = namespace(first)
        if plan.request.method.is_steered:
            pixels = self.pixels_of(plan, places)
            second = smoothed(
                plan, alone.noisy, pixels, self.launcher, origin=self.origin, averaged=Averaged(mean, left)
            )
        else:
            second = self._with_detail_restored(plan, alone, mean, left)
        none, whole = _HANDOVER
        image = first + clipped((none - left) / (none - whole), 0, 1) * (second - first)
        low, high = plan.extent.bounds
        # Only the removal of a bias may leave the input's range.
        lowest = xp.minimum(first, per_channel(first, low))
        if plan.noise.kind == "rician":
            lowest = xp.minimum(lowest, xp.zeros_like(lowest))
        return xp.minimum(xp.maximum(image, lowest), xp.maximum(first, per_channel(first, high)))

    def _with_detail_restored(self, plan: Plan, alone: Frames, mean: Array, left: Array) -> Array:
        """For a method with one level of noise: a Wiener filter on what the mean has and the first result lacks."""
        assert plan.denoiser is not None
        xp = namespace(mean)
        if plan.noise.kind == "rician" and len(plan.noisy_channels) == mean.shape[1]:
            stabiliser = plan.denoiser.stabiliser
            mean = stabiliser.inverse(stabiliser.forward(mean, self.launcher), self.launcher)
        unit = per_channel(mean, np.where(plan.sigmas > 0, plan.sigmas, 1))
        lost = (mean - alone.first_result) / unit
        removed = (alone.noisy - alone.first_result) / unit

        def energy(image: Array) -> Array:
            planes = xp.reshape(image * image, (-1, 1, *image.shape[-2:]))
            return xp.reshape(local_mean(planes, _DETAIL_WINDOW, self.launcher), image.shape)

        # What the method removed stands for the noise, wherever in the frame that is stronger or weaker.
        noise = left * energy(removed)
        share = clipped(1 - noise / clipped(energy(lost), low=1e-20), 0, 1)
        return alone.first_result + share * lost * unit
