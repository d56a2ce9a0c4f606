"""Measure, sample, plan: the one way from a request to its plans, wherever the image is."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..backend import progress
from ..backend.arrays import HostArray
from ..denoisers.base import Noise, Sample
from ..noise.detail import Detail, measure_detail, typical_details
from ..noise.estimate import estimate_of
from ..noise.extent import Extent
from ..noise.slices import Slices
from ..noise.survey import Survey
from .cubes import Cubes
from .findings import find_noise
from .light import is_dim
from .plan import Plan
from .request import Request
from .sampling import Sampler
from .source import Source
from .statistics_pass import is_huge, sampled_statistics

_log = logging.getLogger("gpudiffuse")

# Noise below this share of the values' own resolution is none. Noise below this share of their
# range would make them overflow in its units.
_LEAST_SHARE_OF_RESOLUTION = 1e-3
_LEAST_SHARE_OF_RANGE = 1e-30


def plan_images(request: Request, source: Source) -> list[Plan]:
    """Measure and sample the images, and decide how to treat each."""
    extent = source.measure().around_subjects()
    plans: list[Plan] = []
    # Images whose valid pixels fill the same box are sampled on the same lattice.
    for images in _sets_of_equal_rows(extent.box.reshape(len(extent.box), -1)):
        if request.settings.space.is_volume:
            plans += _plan_volumes(request, source, images, extent)
        else:
            plans += _plan_surveyed(request, Sampler(request, source, images, extent[images]), cubes=None)
    if _log.isEnabledFor(logging.INFO):
        for plan in plans:
            _log.info("%s; method %s", estimate_of(plan.noise), request.method.name)
    return plans


def plan_run(request: Request, source: Source) -> list[Plan]:
    """Plan the images, and add the whole-image statistics that their denoisers will ask for."""
    plans = []
    for plan in plan_images(request, source):
        if not plan.needs.uses_statistics:
            plans.append(plan)
        elif is_huge(request):
            singles = (plan.select(np.array([row])) for row in range(len(plan.images)))
            plans += [replace(single, statistics=sampled_statistics(single, source)) for single in singles]
        else:
            plans.append(replace(plan, statistics=source.exact_statistics(plan)))
    return plans


def _sets_of_equal_rows(keys: HostArray) -> list[HostArray]:
    """The indices of each set of equal rows."""
    if (keys == keys[0]).all():
        return [np.arange(len(keys))]
    order = np.lexsort(keys.T[::-1])
    differs_from_next = np.diff(keys[order], axis=0).any(axis=1)
    return np.split(order, np.flatnonzero(differs_from_next) + 1)


def _plan_volumes(request: Request, source: Source, images: HostArray, extent: Extent) -> Iterator[Plan]:
    """Plan volumes that share a box. Each is surveyed within its slices, along whichever axis those lie."""
    cubes = Cubes.sampled(request, source, images, extent[images])
    thick_axes = cubes.thick_axes(request)
    for rows in _sets_of_equal_rows(thick_axes[:, None]):
        sampler = Sampler(request, source, images[rows], extent[images[rows]], int(thick_axes[rows[0]]))
        yield from _plan_surveyed(request, sampler, cubes[rows])


def _plan_surveyed(request: Request, sampler: Sampler, cubes: Cubes | None) -> Iterator[Plan]:
    """Plan images that share a lattice. Those that would get the same denoiser share a plan."""
    images = sampler.images
    _check_range_fits(request, sampler.extent)
    found = find_noise(request, sampler)
    survey = found.survey
    middles = survey.middles()
    resolution = np.finfo(request.precision).eps * _LEAST_SHARE_OF_RESOLUTION * np.abs(middles)
    least_sigmas = np.maximum(resolution, (survey.high / 2 - survey.low / 2) * _LEAST_SHARE_OF_RANGE)
    sigmas = np.where((survey.high > survey.low) & (found.sigmas > least_sigmas), found.sigmas, 0)

    details = typical_details(len(images))
    if request.method.follows_detail:
        details = measure_detail(survey, found.spectra, sigmas)
    keys = [details, sigmas > 0]
    slices = [Slices()] * len(images)
    if cubes is not None and request.settings.strength:
        slices = cubes.slices(sigmas)
        keys.append(np.reshape(slices, (len(images), -1)))
    if found.models is not None:  # an image with a model of its own runs alone
        keys.insert(0, np.arange(len(images)))

    for rows in _sets_of_equal_rows(np.column_stack(keys)):
        progress.pulse()
        plan = Plan(
            request=request,
            images=images[rows],
            extent=sampler.extent[rows],
            has_fill=sampler.has_fill,
            middles=middles[rows],
            sigmas=sigmas[rows],
            impulse_tables=None if found.impulse_tables is None else found.impulse_tables[rows],
            noise_model=None if found.models is None else found.models[rows[0]],
        )
        if len(plan.noisy_channels) and request.settings.strength:
            own_survey = survey if len(rows) == len(images) else survey[rows]
            plan = _with_denoiser(plan, own_survey, Detail(*details[rows[0]].tolist()), slices[rows[0]])
        yield plan


def _check_range_fits(request: Request, extent: Extent) -> None:
    """Refuse values that `dtype` would turn into infinity or into nothing."""
    if request.precision == request.sample_precision:
        return
    limits = np.finfo(request.precision)
    largest = np.abs(extent.bounds).max(axis=0)
    is_unfit = (largest > float(limits.max)) | ((largest > 0) & (largest < float(limits.smallest_normal)))
    if is_unfit.any():
        raise ValueError(
            f"dtype {request.dtype.name} cannot hold an image whose values reach {largest[is_unfit][0]:.3g}; "
            "leave dtype out, or rescale the image"
        )


def _with_denoiser(plan: Plan, survey: Survey, detail: Detail, slices: Slices) -> Plan:
    request = plan.request
    channels = plan.noisy_channels
    if len(channels) < request.layout.channels:
        survey = survey[:, channels]
    model = plan.noise_model
    if model is not None:
        model = model.restricted_to(plan.sigmas[0] > 0)
    denoiser = request.method.configure(
        request.settings, Sample(survey, detail, slices), Noise(plan.sigmas[:, channels], model)
    )
    restores_light = (
        request.may_restore_light
        and model is not None
        and is_dim(survey, plan.sigmas[:, channels], denoiser.stabiliser)
    )
    return replace(plan, noise_model=model, denoiser=denoiser, restores_light=restores_light)
