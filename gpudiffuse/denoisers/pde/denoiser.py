"""The denoiser that solves the papers' equation, and the registry row that a recipe makes of it."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ... import _checks
from ...backend import interleaving
from ...backend.arrays import Array, HostArray
from ...backend.per_image import stacked
from ...models.domain import Domain
from ...models.parts import traits_of
from ...noise.detail import DETAIL_STEPS, Detail
from ...stepping.loop import Problem, integrate
from ...stepping.stepper import scheme_of
from ..base import Denoiser, Method, Needs, Noise, Sample, Settings, Tile
from ..calibration import SPACING_MARGIN
from . import defaults
from .brightness import without_drift
from .problem import build_model, build_problem, halo_of
from .recipe import Recipe

# Where a tile starts leaves a trace in its result, and these methods must keep their results.
_ALIGNMENT = 4
# The floats that a run holds for each pixel: copies of the image, two weights for each axis, and M, R and a spare.
_IMAGES_HELD = 6
_PLANES_HELD = 3
_SKEWED_NOISE = ("poisson", "speckle")


@dataclass(frozen=True)
class PdeDenoiser(Denoiser):
    """Advances du/dt + M S(u) = R (u0 - u), with the parts that a recipe names."""

    recipe: Recipe
    settings: Settings
    values: Mapping[str, Any]  # the options given, and the calibrated defaults for these images
    # If it was `joined`, the problems of its parts, and which of them each image has.
    variants: tuple[Problem, ...] = ()
    variant_of_image: HostArray | None = None

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem on the whole image."""
        return build_problem(self.recipe, self.values, self.settings)

    @functools.cached_property
    def needs(self) -> Needs:
        return _needs(self.problem, self.settings)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.values)

    def describe(self) -> str:
        steps = f"{self.problem.steps} steps of {self.problem.stepper.dt:.3g}"
        if self.problem.tol:
            return f"at most {steps}"
        return steps

    def run(self, tile: Tile) -> Array:
        if tile.launcher and self._may_interleave(tile) and interleaving.pays(tile.image, tile.launcher):
            return interleaving.through_lanes(tile.image, tile.launcher, self._run_interleaved)
        space = self.settings.space
        domain = Domain.of(tile.image, space, origin=tile.origin, valid=tile.valid, counted=tile.counted)
        problem = self._problem_on(tile)
        engine = self.settings.engine
        return integrate(tile.image, domain, problem, engine, statistics=tile.statistics, may_overwrite=True).state.u

    def _may_interleave(self, tile: Tile) -> bool:
        """Whether the tile is whole frames without holes, which all take the same steps with the same numbers."""
        problem = self.problem
        is_plain = all(part is None for part in (tile.origin, tile.valid, tile.counted, tile.statistics))
        is_uniform = self.variant_of_image is None and not any(map(_checks.is_array, self.values.values()))
        has_kernels = problem.obstacle is None and traits_of(problem.model.operator).may_interleave
        return is_plain and is_uniform and has_kernels and problem.tol is None

    def _run_interleaved(self, groups: Array, lanes: int) -> Array:
        domain = replace(Domain.of(groups, self.settings.space), interleaved=lanes)
        return integrate(groups, domain, self.problem, self.settings.engine, may_overwrite=True).state.u

    def _problem_on(self, tile: Tile) -> Problem:
        """The problem with its per-pixel options cut to the tile. The step stays that of the whole image."""
        if self.variant_of_image is not None:
            return stacked(self.variants, self.variant_of_image)
        if tile.origin is None:
            return self.problem
        lengths = tile.image.shape[2:]
        window = tuple(slice(start, start + length) for start, length in zip(tile.origin, lengths, strict=True))
        cut = {name: value[window] for name, value in self.values.items() if _checks.is_array(value)}
        return replace(self.problem, model=build_model(self.recipe, {**self.values, **cut}, self.settings.strength))

    @property
    def kind(self) -> Hashable | None:
        """Implicit steps may differ in every number. An explicit one is checked against its limit on the host."""
        problem = self.problem
        if problem.obstacle or problem.tol or any(map(_checks.is_array, self.values.values())):
            return None
        is_limited = scheme_of(problem.stepper, len(self.settings.space.spacing)).limit is not None
        must_agree = {
            name: value
            for name, value in self.values.items()
            if is_limited or problem.model.presmoothing or not isinstance(value, float)
        }
        return (problem.steps, self.settings.space, repr(must_agree))

    def joined(self, denoisers: Sequence[Self]) -> Self:
        counts = [len(denoiser.stabiliser.forward_curves.x) for denoiser in denoisers]
        return replace(
            super().joined(denoisers),
            variants=tuple(denoiser.problem for denoiser in denoisers),
            variant_of_image=np.arange(len(denoisers)).repeat(counts),
        )

    def select(self, rows: HostArray) -> Self:
        if self.variant_of_image is None:
            return super().select(rows)
        return replace(super().select(rows), variant_of_image=self.variant_of_image[rows])

    def for_patches(self) -> Self:
        """Options given for each pixel stand at their means, and a guide gives way to the default one."""
        values = {name: value for name, value in self.values.items() if name != "guide"}
        means = {name: float(np.nanmean(value)) for name, value in values.items() if _checks.is_array(value)}
        return replace(self, values=values | means)


def method_of(recipe: Recipe) -> Method:
    """The registry's row for a recipe."""
    return Method(
        name=recipe.name,
        summary=recipe.build.__doc__ or "",
        needs=functools.partial(_worst_needs, recipe),
        configure=functools.partial(configure, recipe),
        options=recipe.options,
        check=functools.partial(_check, recipe),
        follows_detail=True,
    )


def configure(recipe: Recipe, settings: Settings, sample: Sample, noise: Noise) -> PdeDenoiser:
    """Choose a recipe's defaults for some images, and the units to solve in."""
    if not settings.sigma_is_stated:  # with sigma, these methods keep their results
        settings = settings.with_spacing_of(sample.slices, SPACING_MARGIN)
    colour = noise.sigmas.shape[1] > 1
    values = defaults.resolve(recipe, settings.given, sample.detail, settings.space, colour=colour)
    if recipe.from_noise:
        values |= recipe.from_noise(values, sample, noise) | dict(settings.given)
    if _checks.is_array(values.get("guide")):
        values["guide"] = _matched_guide(values["guide"], sample, noise.sigmas * settings.strength)

    zero = "zero" if values.get("border") == "zero" else recipe.zero
    stabiliser = noise.stabiliser(sample.survey, settings.strength, zero)
    if "chroma_edges" in values:
        stabiliser = stabiliser.with_chroma_weight(values["chroma_edges"])
    denoiser = PdeDenoiser(stabiliser, recipe, settings, values)

    if noise.model is not None and noise.model.kind in _SKEWED_NOISE:
        problem = denoiser.for_patches().problem
        if not traits_of(problem.model.operator).keeps_mean:
            denoiser = replace(denoiser, stabiliser=without_drift(stabiliser, sample.survey, problem, settings))
    return denoiser


def _matched_guide(guide: HostArray, sample: Sample, sigmas: HostArray) -> HostArray:
    """The model is indifferent to the guide's scale, so give it the image's range, starting from 1."""
    image_range = np.mean((sample.survey.high - sample.survey.low) / sigmas)
    guide = guide - np.nanmin(guide)
    return guide * (image_range / (np.nanmax(guide) or 1)) + 1


def _check(recipe: Recipe, settings: Settings) -> None:
    """A wrong option is an error even if the image turns out to need no work."""
    if all(name in settings.given for name in ("time", "dt", "steps")):
        raise ValueError("give at most two of time, dt and steps, since time = dt * steps")
    values = defaults.resolve(recipe, settings.given, Detail(), settings.space, colour=False)
    build_problem(recipe, values, replace(settings, strength=1.0))


def _needs(problem: Problem, settings: Settings) -> Needs:
    spacing = settings.space.spacing
    return Needs(
        halo=halo_of(problem, spacing),
        floats_per_pixel=_IMAGES_HELD * settings.channels + 2 * len(spacing) + _PLANES_HELD,
        alignment=_ALIGNMENT,
        uses_statistics=problem.uses_statistics,
        has_kernels=problem.obstacle is None,
    )


def _worst_needs(recipe: Recipe, settings: Settings) -> Needs:
    """The most that a recipe can need, whatever detail the image turns out to have."""
    # Channels without noise are left out, so even a colour image may run as a grey one.
    cases = [(False, Detail(overall)) for overall in DETAIL_STEPS]
    if settings.channels > 1:
        cases += [(True, Detail(overall, chroma)) for overall in DETAIL_STEPS for chroma in DETAIL_STEPS[[0, -1]]]
    candidates = []
    for colour, detail in cases:
        values = defaults.resolve(recipe, settings.given, detail, settings.space, colour=colour)
        candidates.append(_needs(build_problem(recipe, values, settings), settings))
    widest = np.max([needs.halo for needs in candidates], axis=0)
    return replace(candidates[0], halo=tuple(widest.tolist()))
