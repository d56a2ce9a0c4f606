"""Turns a method's name and options into a problem to solve.

In units of the noise, what is left to depend on is the image's `Detail`. Each default is a power of it.
"""

import dataclasses
import functools
import inspect
import json
import math
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from ..backend.namespace import to_host
from ..models.constraints import Constant
from ..models.linear import Directed, Heat
from ..models.modulators import END
from ..models.operators import TV, Charbonnier, PeronaMalik
from ..models.parts import Model
from ..stepping.explicit import ComplexTime, Explicit, SecondOrder
from ..stepping.implicit import AOS, Theta, ThetaADI
from ..stepping.loop import Problem
from ..stepping.stepper import Stepper
from .catalogue import METHODS

TABLE = Path(__file__).with_name("defaults.json")
TYPICAL_DETAIL = 0.25  # photographs at sigma = 25 / 255
_CLEAN_DETAIL = 1.5  # beyond it the time falls fast, so that a clean image is left nearly alone
STEPPERS: dict[str, Any] = {
    "adi": ThetaADI,
    "aos": AOS,
    "theta": Theta,
    "explicit": Explicit,
    "second-order": SecondOrder,
    "complex": ComplexTime,
}
_COMMON = ("time", "dt", "steps", "tol", "max_steps", "stepper", "chroma", "chroma_edges")
_CEILINGS = {"q": 1.95, "omega": 1.2, "alpha": 2.0, "presmoothing": 1.0}
_MORE_STEPS = {"end-ccad": 5}  # for chroma, which diffuses faster, and for a third axis, which ADI splits less well
_ORDERED = (("fidelity", "max_fidelity"), ("g0", "g1"))


class Detail(NamedTuple):
    """By how much a typical 8 x 8 block's standard deviation exceeds the noise's, in units of the noise."""

    overall: float = TYPICAL_DETAIL
    chroma: float = TYPICAL_DETAIL  # four times that of the colour differences, for the options named after it

    def relative(self, option: str) -> float:
        return float(self.chroma if option.startswith("chroma") else self.overall) / TYPICAL_DETAIL


@functools.cache
def table() -> dict[str, dict[str, dict[str, list[float]]]]:
    """method -> "grey", "colour" or "volume" -> option -> [value at typical detail, exponent]."""
    return json.loads(TABLE.read_text(encoding="utf-8"))


def _stepper_fields(name: str, options: Mapping[str, Any]) -> list[str]:
    kind = STEPPERS[_checks.choice("stepper", options.get("stepper", METHODS[name].stepper), STEPPERS)]
    return [field.name for field in dataclasses.fields(kind) if field.name != "dt"]


@functools.cache
def _model_fields(name: str) -> tuple[str, ...]:
    return tuple(inspect.signature(METHODS[name].build).parameters)


def option_names(name: str, options: Mapping[str, Any]) -> list[str]:
    """They depend on `options` through the choice of stepper."""
    return [] if name == "learned" else [*_model_fields(name), *_stepper_fields(name, options), *_COMMON]


def check_options(name: str, options: Mapping[str, Any]) -> None:
    known = option_names(name, options)
    if unknown := [option for option in options if option not in known]:
        advice = f"its options are {', '.join(known)}" if known else "name another method, such as 'end-ccad'"
        raise TypeError(f"method {name!r} has no option {unknown[0]!r}; {advice}")
    if all(option in options for option in ("time", "dt", "steps")):
        raise ValueError("give at most two of time, dt and steps, since time = dt * steps")


def depth_of(spacing: tuple[float, ...]) -> float:
    """How far a third axis takes part in the diffusion: 0 for an image, and 1 for even voxels."""
    return max(0.0, sum(h**-2 for h in spacing) - 2)


def resolve(
    name: str, options: Mapping[str, Any], detail: Detail, colour: bool = False, depth: float = 0.0
) -> dict[str, Any]:
    """The method's calibrated defaults, overridden by `options`."""
    rows, values = table()[name], dict[str, Any]()
    for option, (value, exponent) in rows["colour" if colour else "grey"].items():
        if depth and option in rows["volume"]:
            value *= (rows["volume"][option][0] / rows["grey"][option][0]) ** depth
        values[option] = min(value * detail.relative(option) ** exponent, _CEILINGS.get(option, math.inf))
    values["time"] /= 1 + float(detail.overall / _CLEAN_DETAIL) ** 2
    if (colour or depth) and name in _MORE_STEPS and options.keys().isdisjoint(("dt", "steps", "tol", "stepper")):
        values["steps"] = _MORE_STEPS[name]
    values |= options
    for low, high in _ORDERED:  # a default gives way to keep the pair in order
        if high in values and high not in options:
            values[high] = max(values[high], 1.01 * _checks.number(low, values[low]))
        elif high in values and low not in options:
            values[low] = min(values[low], 0.99 * _checks.number(high, values[high]))
    return values


def model(name: str, values: Mapping[str, Any], strength: float) -> Model:
    """`strength` has already scaled the noise level; here it also weakens the fidelity."""
    arguments = {option: values[option] for option in _model_fields(name) if option in values}
    for option in ("fidelity", "max_fidelity"):
        if not isinstance(given := arguments.get(option, ""), str):
            arguments[option] = (
                given if getattr(given, "ndim", 0) else _checks.number(option, given, at_least=0)
            ) / strength
    if "presmoothing" in arguments:
        arguments["presmoothing"] = _checks.number("presmoothing", arguments["presmoothing"]) * min(strength, 1) ** 0.5
    built = METHODS[name].build(**arguments)
    if isinstance(built.operator, Directed):  # its diffusivity is an intensity, which has shrunk as much
        built = dataclasses.replace(
            built, operator=dataclasses.replace(built.operator, rate=built.operator.rate * strength)
        )
    return dataclasses.replace(built, chroma=values.get("chroma", 1.0))


def problem(
    name: str, values: Mapping[str, Any], given: Set[str], strength: float, spacing: tuple[float, ...]
) -> Problem:
    """`given` names the values that the user chose. The time to diffuse for is multiplied by `strength`."""
    keeps_time = "time" in given or given.isdisjoint(("dt", "steps"))
    method, equation = METHODS[name], model(name, values, strength)
    kind = values.get("stepper", method.stepper)
    settings = (method.stepping if kind == method.stepper else {}) | dict(values)
    stepper = STEPPERS[kind](1.0, **{key: settings[key] for key in _stepper_fields(name, values) if key in settings})

    time = _checks.number("time", values["time"], above=0)
    dt = _checks.number("dt", values["dt"], above=0) if "dt" in values else None
    steps = _checks.integer("steps", values["steps"]) if "steps" in values else None
    usual = _safe_dt(equation, stepper, spacing) if stepper._stiffness_weights() else time / (method.steps or 4)
    if steps is not None and dt is None:
        dt = time / max(steps, 1) if keeps_time else usual
    if steps is None and dt is None and stepper._stiffness_weights():
        steps = math.ceil(time * strength / usual)
        dt = time * strength / steps
    else:
        dt = dt or usual
        if steps is None:
            steps = max(1, round(time / dt)) if keeps_time or method.steps is None else method.steps
        # Less strength shortens the steps, and more adds steps, so that none grows unstable.
        more = math.ceil(steps * max(strength, 1) - 1e-9)
        dt, steps = dt * strength * steps / more if more else dt, more
    stepper = dataclasses.replace(stepper, dt=dt)
    if values.get("tol") is None or "steps" in values:
        return Problem.checked(equation, stepper, steps, values.get("tol"), values.get("max_steps"))
    return Problem.checked(equation, stepper, None, values["tol"], values.get("max_steps"))


def _peak(value: Any) -> float:
    return value if isinstance(value, float) else float(np.nanmax(to_host(value)))


def fastest(model: Model) -> float:
    """About the largest diffusivity M * D that a named method's model reaches."""
    operator, rate = model.operator, 1.0
    if isinstance(operator, Heat):
        rate = _peak(operator.diffusivity)
    elif isinstance(operator, Charbonnier):
        rate = _peak(operator.weight)
    elif isinstance(operator, TV):
        rate = min(operator.eps ** (operator.p - 2), (operator.a_max or math.inf) / 2)
    elif isinstance(operator, PeronaMalik) and operator.diffusivity == "tukey":
        rate = 0.5
    if model.modulator is not None:
        rate *= model.modulator._bound(None) or 4.0
    return max(rate, 1e-6) * max(model.chroma, 1)


def _safe_dt(model: Model, stepper: Stepper, spacing: tuple[float, ...]) -> float:
    """Short of the stability limit, at which the finest pattern would flip sign rather than fade."""
    a, b = stepper._stiffness_weights() or (1.0, 1.0)
    diagonal = fastest(model) * sum(2 / h**2 for h in spacing)
    if isinstance(model.operator, Heat):
        diagonal = max(diagonal, model.operator._drift_stiffness(fastest(model), spacing))
    constraint = model.constraint
    pull = (
        0.0
        if constraint is None
        else _peak(constraint.value)
        if isinstance(constraint, Constant)
        else getattr(constraint, "high", 4.0)
    )
    margin = 0.9 if isinstance(model.operator, PeronaMalik | Charbonnier) else 0.5  # c < 1 wherever there is noise
    return margin * stepper._limit(a * diagonal + b * pull)


def halo(problem: Problem, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """Along each axis, how far a tile's own border disturbs its result by a noticeable part of the noise."""
    model, stepper, steps = problem.model, problem.stepper, max(problem.steps, 1)
    stencil = 1 + max(part._reach() for part in (*model._parts, stepper))
    # END nears its bound only where nothing is left to smooth.
    rate, start = (
        min(fastest(model), 6 * max(model.chroma, 1)) if isinstance(model.modulator, END) else fastest(model),
        int(model.presmoothing > 0),
    )
    widths = []
    for h in spacing:
        # Diffusion spreads like a Gaussian, and each step's coefficients look a stencil further.
        spread = 3.5 * math.sqrt(2 * rate * stepper.dt * steps) / h + 1.5 * stencil * math.sqrt(steps) + start
        if isinstance(stepper, ThetaADI | Theta | AOS):
            # An implicit solve decays by a factor r per pixel, with s (1 - r)^2 = r.
            s = getattr(stepper, "theta", len(spacing)) * stepper.dt * rate / h**2
            decay = math.acosh(1 + 1 / (2 * s)) if s else math.inf
            widths.append(math.ceil(max(spread, 6 / decay + stencil * min(steps, 3))))
        else:
            exact = steps * stencil + start
            widths.append(exact if isinstance(stepper, SecondOrder) else min(exact, math.ceil(1.5 * spread)))
    return tuple(widths)
