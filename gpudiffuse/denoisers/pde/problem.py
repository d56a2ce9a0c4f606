"""Turns the values of a method's options into a problem to solve: a model, a step and a number of steps."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from ...backend.layout import Space
from ...models.parts import Model, drift_stiffness_of, effective_of, largest_of, traits_of
from ...models.tensors import tensor_diagonal
from ...stepping.loop import Problem
from ...stepping.stepper import StabilityLimit, Stepper, scheme_of
from ..base import Settings
from .options import STEPPERS
from .recipe import Recipe, parameters_of

_USUAL_STEPS = 4  # for an explicit method that is given an implicit stepper
_SLOWEST_RATE = 1e-6  # keeps a step finite where the diffusivity is 0

# A halo ends where a tile's own border disturbs its result by no noticeable part of the noise.
_GAUSSIAN_WIDTHS = 3.5  # standard deviations of the diffusion's spread
_STENCIL_WALK = 1.5  # stencils for each root of the number of steps, as the coefficients look further each step
_IMPLICIT_DECAYS = 6  # factors of e by which an implicit solve has decayed
_STEPS_THAT_ADD_A_STENCIL = 3
_EXPLICIT_MARGIN = 1.5


def build_model(recipe: Recipe, values: Mapping[str, Any], strength: float) -> Model:
    """The recipe's model. `strength` has already scaled the noise level; here it scales some options too."""
    arguments = {name: values.get(name, default) for name, default in parameters_of(recipe.build).items()}
    for name in ("fidelity", "max_fidelity"):
        if name in arguments and not isinstance(arguments[name], str):
            arguments[name] = arguments[name] / strength
    if "presmoothing" in arguments:
        arguments["presmoothing"] *= min(strength, 1) ** 0.5
    for name in ("q0", "gain"):  # all of SRAD's variance must grow, as its floor does in these units
        if arguments.get(name):
            arguments[name] *= strength
    if "rate" in arguments:  # it multiplies an intensity, which has shrunk as much
        arguments["rate"] *= strength
    return dataclasses.replace(recipe.build(**arguments), chroma=values.get("chroma", 1.0))


def build_problem(recipe: Recipe, values: Mapping[str, Any], settings: Settings) -> Problem:
    """The problem that a recipe solves, given the values of all its options."""
    model = build_model(recipe, values, settings.strength)
    stepper = _unit_stepper(recipe, values)
    dt, steps = _schedule(recipe, values, settings, model, stepper)
    stops_by_tolerance = values.get("tol") is not None and "steps" not in values
    return Problem.checked(
        model,
        dataclasses.replace(stepper, dt=dt),
        steps=None if stops_by_tolerance else steps,
        tol=values.get("tol"),
        max_steps=values.get("max_steps"),
    )


def _unit_stepper(recipe: Recipe, values: Mapping[str, Any]) -> Stepper:
    """The stepper with all its fields set, but for a dt of 1."""
    name = values.get("stepper", recipe.stepper)
    chosen = dict(values)
    if name == recipe.stepper:
        chosen = {**recipe.stepping, **values}
    kind = STEPPERS[name]
    fields = {field.name: chosen[field.name] for field in dataclasses.fields(kind) if field.name in chosen}
    return kind(**fields | {"dt": 1.0})


def _schedule(
    recipe: Recipe, values: Mapping[str, Any], settings: Settings, model: Model, stepper: Stepper
) -> tuple[float, int]:
    """The step and the number of steps. Their product is the time, multiplied by the strength."""
    strength = settings.strength
    time = values["time"]
    dt = values.get("dt")
    steps = values.get("steps")
    limit = scheme_of(stepper, len(settings.space.spacing)).limit
    if limit is None:
        usual_dt = time / (recipe.steps or _USUAL_STEPS)
    else:
        usual_dt = _safe_dt(model, limit, settings.space)
        if dt is None and steps is None:
            steps = math.ceil(time * strength / usual_dt)
            return time * strength / steps, steps

    # A user who gives only dt, or only steps, keeps the usual value of the other and so changes the time.
    keeps_time = "time" in settings.given or settings.given.keys().isdisjoint(("dt", "steps"))
    if dt is None and steps is not None and keeps_time:
        dt = time / max(steps, 1)
    dt = dt or usual_dt
    if steps is None and not keeps_time:
        steps = recipe.steps
    if steps is None:
        steps = max(1, round(time / dt))

    # Less strength shortens the steps, and more adds steps, so that none grows unstable.
    stronger_steps = math.ceil(steps * max(strength, 1) - 1e-9)
    if not stronger_steps:
        return dt, 0
    return dt * strength * steps / stronger_steps, stronger_steps


def _fastest_rate(model: Model) -> float:
    """About the largest diffusivity, M times D, that a recipe's model reaches in any channel."""
    rate = largest_of(model.operator)
    if model.modulator is not None:
        rate *= largest_of(model.modulator)
    return max(rate, _SLOWEST_RATE) * max(model.chroma, 1)


def _safe_dt(model: Model, limit: StabilityLimit, space: Space) -> float:
    """A step that is short of the stability limit. A signal takes an image's, as its results must be kept."""
    rate = _fastest_rate(model)
    diagonal = rate * sum(2 / distance**2 for distance in space.spacing)
    if traits_of(model.operator).is_tensor:
        diagonal = tensor_diagonal(rate, space.spacing)
    diagonal = max(diagonal, drift_stiffness_of(model.operator, rate, space))
    constraint = 0.0 if model.constraint is None else largest_of(model.constraint)
    stiffness = limit.diffusion * diagonal + limit.constraint * constraint
    return traits_of(model.operator).step_margin * limit.largest_dt(stiffness)


def halo_of(problem: Problem, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """Along each axis, how far a tile's own border disturbs its result by a noticeable part of the noise."""
    model = problem.model
    dt = problem.stepper.dt
    steps = max(problem.steps, 1)
    stencil = problem.stencil
    scheme = scheme_of(problem.stepper, len(spacing))
    presmoothing = int(model.presmoothing > 0)
    rate = _fastest_rate(model)
    if model.modulator is not None:
        rate = min(rate, effective_of(model.modulator) * max(model.chroma, 1))

    def width(distance: float) -> int:
        diffusion = _GAUSSIAN_WIDTHS * math.sqrt(2 * rate * dt * steps) / distance
        spread = diffusion + _STENCIL_WALK * stencil * math.sqrt(steps) + presmoothing
        if scheme.implicit_weight is not None:
            decay = _decay_per_pixel(scheme.implicit_weight * dt * rate / distance**2)
            return math.ceil(max(spread, _IMPLICIT_DECAYS / decay + stencil * min(steps, _STEPS_THAT_ADD_A_STENCIL)))
        exact = steps * stencil + presmoothing
        if scheme.makes_waves:
            return exact
        return min(exact, math.ceil(_EXPLICIT_MARGIN * spread))

    return tuple(map(width, spacing))


def _decay_per_pixel(s: float) -> float:
    """A solve of (1 - s d^2/dx^2) decays by a factor r a pixel, where s (1 - r)^2 = r. This is -log(r)."""
    if not s:
        return math.inf
    return math.acosh(1 + 1 / (2 * s))
