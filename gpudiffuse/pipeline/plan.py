"""Everything that is decided about an image as a whole, before any pixel is changed."""

import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from ..backend.namespace import Array
from ..models.operators import CCAD
from ..noise.estimate import ENOUGH_BLOCKS, NoiseEstimate, estimate, plain_sigmas, spectra_of
from ..noise.repair import HOLE_REACH, IMPULSE_REACH, without_impulses
from ..noise.stabiliser import Stabiliser, middles
from ..noise.survey import Extent, Lattice, Survey
from ..recipes import defaults
from ..recipes.catalogue import METHODS
from ..stepping.loop import Problem
from . import detail, learned
from .brightness import without_drift
from .pixels import Pixels
from .request import Request

_log = logging.getLogger("gpudiffuse")
Sampler = Callable[[Array, Lattice], Pixels]  # some images, at a lattice's indices


@dataclass(frozen=True)
class Plan:
    """How to treat some images of a batch, which are alike enough to run together."""

    request: Request
    images: Array  # their indices
    extent: Extent
    middle: Array  # (image, channel): stands in for invalid values
    sigmas: Array  # (image, channel)
    impulses: Array  # (image, channel, ...): the tables of noise/repair.py
    estimate: NoiseEstimate | None  # None for white, constant noise
    stabiliser: Stabiliser | None  # None if there is no noise to remove
    values: dict[str, Any]  # the method's options, with defaults filled in
    statistics: Array = None  # of the whole image, in the order the run asks for them

    @property
    def channels(self) -> Array:
        """Those that have noise. The rest are passed through."""
        return np.flatnonzero(self.sigmas[0] > 0)

    def noise(self, row: int = 0) -> NoiseEstimate:
        kind = "impulse" if removes_impulses(self.request) else "gaussian"
        return self.estimate or NoiseEstimate._white(self.sigmas[row], kind)

    def problem(self, window: tuple[slice, ...] | None = None) -> Problem:
        """`window` is the part of the image to solve on."""
        request = self.request
        whole = _problem(request, self.values)
        if window is None:
            return whole
        values = {name: value[window] if getattr(value, "ndim", 0) else value for name, value in self.values.items()}
        return replace(whole, model=defaults.model(request.method, values, request.strength))

    def select(self, rows: Array) -> "Plan":
        """The plan for some of its images."""
        return replace(
            self,
            images=self.images[rows],
            extent=self.extent[rows],
            middle=self.middle[rows],
            sigmas=self.sigmas[rows],
            impulses=self.impulses[rows],
            stabiliser=self.stabiliser and self.stabiliser[rows],
        )

    @property
    def is_global(self) -> bool:
        return bool(self.values) and self.problem().is_global

    @functools.cached_property
    def halo(self) -> tuple[int, ...]:
        return _halo(self.request, self.problem() if self.values else None)


def _halo(request: Request, problem: Problem | None) -> tuple[int, ...]:
    """How many pixels beyond a tile its result depends on, along each spatial axis."""
    repair = IMPULSE_REACH + HOLE_REACH // 2 if removes_impulses(request) else 0
    if request.method == "learned":
        widths = learned.halo(request)
    else:
        widths = defaults.halo(problem, request.spacing) if problem else (0,) * len(request.spacing)
    return (*widths[:-2], *(width + repair for width in widths[-2:]))


def _possible_problems(request: Request) -> list[Problem]:
    """What might be solved, before anything is known of the image."""
    if request.method == "learned" or not request.strength:
        return []
    details = [defaults.Detail(level, chroma) for level in detail.LEVELS for chroma in detail.LEVELS[[0, -1]]]
    colour, depth = {False, request.layout.inner_shape[1] > 1}, defaults.depth_of(request.spacing)
    choices = (
        defaults.resolve(request.method, request.options, each, kind, depth) for kind in colour for each in details
    )
    return [_problem(request, values) for values in choices]


def _problem(request: Request, values: dict[str, Any]) -> Problem:
    return defaults.problem(request.method, values, request.options.keys(), request.strength, request.spacing)


def widest_halo(request: Request) -> tuple[int, ...]:
    return tuple(np.max([_halo(request, problem) for problem in (None, *_possible_problems(request))], axis=0).tolist())


def may_be_global(request: Request) -> bool:
    if request.method == "learned" or not request.strength:
        return False
    return _problem(request, defaults.resolve(request.method, request.options, defaults.Detail())).is_global


def removes_impulses(request: Request) -> bool:
    return (request.noise.kind if isinstance(request.noise, NoiseEstimate) else request.noise) == "impulse"


def make_plans(request: Request, extent: Extent, sample: Sampler) -> list[Plan]:
    """Survey the images, and decide how to treat each."""
    plans: list[Plan] = []
    for images in _alike(extent.box.reshape(len(extent.box), -1)):
        part = extent[images]
        lattice = Lattice.for_noise(part.box[0], extent.low.shape[1])
        pixels = sample(images, lattice)
        survey = Survey.of(lattice, pixels.floats(request.precision, part.base), pixels.valid, *part.bounds)
        given = None if request.sigma is None else request.sigma[images]
        plans += _plan_alike(request, images, part, survey, given)
    if _log.isEnabledFor(logging.INFO):
        for plan in plans:
            _log.info("%s; method %s", plan.noise(), request.method)
    return plans


def _alike(keys: Array) -> list[Array]:
    """The indices of each set of equal rows."""
    if (keys == keys[0]).all():
        return [np.arange(len(keys))]
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)


def _plan_alike(request: Request, images: Array, extent: Extent, survey: Survey, given: Array) -> Iterator[Plan]:
    noise, sigmas, impulses = request.noise, given, np.zeros((*survey.low.shape, 0))
    if removes_impulses(request):
        known = np.broadcast_to(noise._sigmas, survey.low.shape) if isinstance(noise, NoiseEstimate) else given
        survey, sigmas, impulses = without_impulses(survey, known, request.engine)
    spectra = spectra_of(survey) if given is None or request.method != "learned" or noise != "auto" else None
    estimates: list[NoiseEstimate | None] = [None] * len(images)
    if isinstance(noise, NoiseEstimate):
        estimates = [noise] * len(images)
    elif noise in ("poisson", "speckle") or (
        noise == "auto" and given is None and survey.blocks.shape[2] >= ENOUGH_BLOCKS
    ):
        estimates = [estimate(survey[row], spectra and spectra[row], str(noise)) for row in range(len(images))]
        if given is not None:
            estimates = [found and found._at_level(level) for found, level in zip(estimates, given, strict=True)]
    if estimates[0] is not None:
        sigmas = np.array([found._sigmas for found in estimates if found])
    elif sigmas is None:
        sigmas = plain_sigmas(survey, spectra)
    # Noise below the values' own resolution is none, and would overflow in its own units.
    middle = middles(survey)
    resolution = np.finfo(request.precision).eps * 1e-3 * np.abs(middle)
    tiniest = np.maximum(resolution, (survey.high / 2 - survey.low / 2) * 1e-30)
    sigmas = np.where((survey.high > survey.low) & (sigmas > tiniest), sigmas, 0)

    details = np.zeros((len(images), 2)) if request.method == "learned" else detail.measure(survey, spectra, sigmas)
    apart = np.arange(len(images)) if estimates[0] is not None else np.zeros(len(images))
    for rows in _alike(np.column_stack([apart, details, sigmas > 0])):
        part = survey if len(rows) == len(images) else survey[rows]
        plan = Plan(
            request,
            images[rows],
            extent[rows],
            middle[rows],
            sigmas[rows],
            impulses[rows],
            estimates[rows[0]],
            None,
            {},
        )
        has_work = len(plan.channels) and request.strength
        yield _with_method(plan, part, defaults.Detail(*details[rows[0]].tolist())) if has_work else plan


def _with_method(plan: Plan, survey: Survey, found: defaults.Detail) -> Plan:
    request, channels, values, zero = plan.request, plan.channels, {}, "middle"
    if len(channels) < plan.sigmas.shape[1]:
        survey = survey[:, channels]
    sigmas = plan.sigmas[:, channels] * request.strength
    if request.method != "learned":
        depth = defaults.depth_of(request.spacing)
        values = defaults.resolve(request.method, request.options, found, len(channels) > 1, depth)
        zero = "zero" if values.get("border") == "zero" else METHODS[request.method].zero
    if values.get("guide") is not None and np.ndim(values["guide"]):
        # The model is indifferent to the guide's scale, so match its spread to the image's.
        guide = values["guide"] - np.nanmin(values["guide"])
        values["guide"] = guide * (np.mean((survey.high - survey.low) / sigmas) / (np.nanmax(guide) or 1)) + 1
    if plan.estimate is None or zero != "middle":
        stabiliser = Stabiliser.linear(survey, sigmas, zero)
    else:
        if ((plan.estimate._sigmas > 0) != (plan.sigmas[0] > 0)).any():
            plan = replace(plan, estimate=plan.estimate._restricted(plan.sigmas[0] > 0))
        margin = learned.COARSE_NOISE_MARGIN if request.method == "learned" and plan.noise().correlation else 1.0
        stabiliser = Stabiliser.fitted(survey, plan.noise(), request.strength * margin)
    if "chroma_edges" in values:
        stabiliser = stabiliser.weighted(_checks.number("chroma_edges", values["chroma_edges"], above=0))
    if values and plan.noise().kind in ("poisson", "speckle"):
        problem = _problem(request, without_planes(values))
        if isinstance(problem.model.operator, CCAD):
            stabiliser = without_drift(stabiliser, survey, problem, request)
    return replace(plan, stabiliser=stabiliser, values=values)


def without_planes(values: dict[str, Any]) -> dict[str, Any]:
    """For a run on pieces from all over the image: options given per pixel stand at their means."""
    return {name: float(np.nanmean(v)) if getattr(v, "ndim", 0) else v for name, v in values.items() if name != "guide"}
