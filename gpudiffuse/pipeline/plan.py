"""Everything that is decided about an image as a whole, before any pixel is changed."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backend.arrays import HostArray
from ..denoisers.base import Denoiser, Needs
from ..noise.extent import Extent
from ..noise.model import NoiseModel
from ..noise.repair import impulse_reach
from ..series import merging
from .light import with_needs_of_restoring
from .request import Request

# How deep a hole is filled for the pipeline's own steps, which look at a pixel's neighbours or other channels.
LEAST_HOLE_FILL = 4
# The copies of the image that removing impulses holds, those that merely converting it does, and a series's.
_IMAGES_FOR_IMPULSES = 4
_IMAGES_FOR_CONVERTING = 4
_IMAGES_FOR_SERIES = 9


@dataclass(frozen=True)
class Plan:
    """How to treat some images of a batch, which are alike enough to run together."""

    request: Request
    images: HostArray  # their indices in the batch
    extent: Extent
    has_fill: bool  # whether there are values outside the extent, which count as holes
    middles: HostArray  # (image, channel): a typical value, which stands in for invalid ones
    sigmas: HostArray  # (image, channel); 0 for a channel without noise
    impulse_tables: HostArray | None  # (image, channel, 5), for noise/repair.py; None to leave impulses
    noise_model: NoiseModel | None  # None for white, constant noise
    denoiser: Denoiser | None = None  # None if there is no noise to remove
    restores_light: bool = False  # see light.py
    statistics: HostArray | None = None  # of the whole image, in the order that the run asks for them

    @property
    def noisy_channels(self) -> HostArray:
        """The channels that have noise. The others are passed through."""
        return np.flatnonzero(self.sigmas[0] > 0)

    @property
    def noise(self) -> NoiseModel:
        """The noise of the first of its images."""
        model = self.noise_model or NoiseModel.white(self.sigmas[0])
        if self.request.removes_impulses:
            return replace(model, kind="impulse")
        return model

    @functools.cached_property
    def needs(self) -> Needs:
        """What the denoiser and the pipeline's own steps need together."""
        if self.denoiser is None:
            return _with_repair(self.request, _needs_of_no_work(self.request))
        needs = self.denoiser.needs
        if self.restores_light:
            needs = with_needs_of_restoring(needs, self.request.layout.channels)
        return _with_repair(self.request, needs)

    def select(self, rows: HostArray) -> "Plan":
        """The plan for some of its images."""
        return replace(
            self,
            images=self.images[rows],
            extent=self.extent[rows],
            middles=self.middles[rows],
            sigmas=self.sigmas[rows],
            impulse_tables=None if self.impulse_tables is None else self.impulse_tables[rows],
            denoiser=None if self.denoiser is None else self.denoiser.select(rows),
        )


def worst_needs(request: Request) -> Needs:
    """The most that any plan for this request can need. No pixel is read."""
    if not request.settings.strength:
        return _with_repair(request, _needs_of_no_work(request))
    needs = request.method.needs(request.settings)
    if request.may_restore_light:
        needs = with_needs_of_restoring(needs, request.layout.channels)
    return _with_neighbours(request, _with_repair(request, needs))


def needs_of_series(plans: Sequence[Plan]) -> Needs:
    """What some frames with plans of their own need together."""
    needs = replace(
        plans[0].needs,
        halo=tuple(np.max([plan.needs.halo for plan in plans], axis=0).tolist()),
        alignment=math.lcm(*(plan.needs.alignment for plan in plans)),
    )
    return _with_neighbours(plans[0].request, needs)


def _with_neighbours(request: Request, needs: Needs) -> Needs:
    """Add what averaging over time needs. It works within slices, and a denoiser takes half the frames at most."""
    if request.time_axis is None:
        return needs
    *across_slices, down, along = needs.halo
    return replace(
        needs,
        halo=(*across_slices, max(down, merging.HALO), max(along, merging.HALO)),
        alignment=math.lcm(needs.alignment, merging.ALIGNMENT),
        floats_per_pixel=needs.floats_per_pixel // 2 + _IMAGES_FOR_SERIES * request.layout.channels,
    )


def _needs_of_no_work(request: Request) -> Needs:
    return Needs(
        halo=(0,) * len(request.settings.space.shape),
        floats_per_pixel=_IMAGES_FOR_CONVERTING * request.layout.channels,
        has_kernels=True,
    )


def _with_repair(request: Request, needs: Needs) -> Needs:
    """Add what removing impulses needs. It works within slices, on the last two axes."""
    if not request.removes_impulses:
        return needs
    *across_slices, down, along = needs.halo
    reach = impulse_reach(is_signal=request.settings.space.dimensions == 1) + LEAST_HOLE_FILL
    return replace(
        needs,
        halo=(*across_slices, down + reach, along + reach),
        floats_per_pixel=needs.floats_per_pixel + _IMAGES_FOR_IMPULSES * request.layout.channels,
    )
