"""The options of the papers' methods. Intensities in them are in units of the noise level."""

import math
from collections.abc import Callable
from dataclasses import replace
from types import NoneType
from typing import Any

from ...models.diffusivities import DIFFUSIVITIES
from ...models.operators import SMALLEST_EPS
from ...stepping.explicit import ComplexTime, Explicit, SecondOrder
from ...stepping.implicit import AOS, Theta, ThetaADI
from ...stepping.stepper import Stepper
from ..option import Option

STEPPERS: dict[str, type[Stepper]] = {
    "adi": ThetaADI,
    "aos": AOS,
    "theta": Theta,
    "explicit": Explicit,
    "second-order": SecondOrder,
    "complex": ComplexTime,
}

_POSITIVE = {"above": 0}
_NOT_NEGATIVE = {"at_least": 0}

_OF_MODELS = (
    Option("q", "larger keeps edges sharper", bounds={"at_least": 0, "at_most": 4}),
    Option("p", "the power of the gradient; 2 is a blur, and smaller keeps edges sharper", bounds={"at_most": 2}),
    Option("omega", "how far from convex; larger steepens edges", bounds={"at_least": -1}),
    Option("eps", "gradients well below it are smoothed as if flat", bounds={"at_least": SMALLEST_EPS}),
    Option("k", "gradients above it count as edges", bounds=_POSITIVE),
    Option("g0", "gradients below it count as flat", bounds=_NOT_NEGATIVE),
    Option("g1", "gradients above it count as edges", bounds=_POSITIVE),
    Option("a_max", "limits the diffusion at a pixel, against staircasing", bounds=_POSITIVE, also=(NoneType,)),
    Option("fidelity", "larger stays closer to the input", bounds=_NOT_NEGATIVE, per_pixel=True),
    Option("max_fidelity", "what the fidelity grows to where there is structure", bounds=_NOT_NEGATIVE),
    Option("weighted", "multiply the fidelity by a power of the gradient", bool),
    Option("first_step", "let the fidelity grow on the first step too", bool),
    Option("chi", "larger smooths flat regions more and fine structure less", bounds={"at_least": 0, "below": 1}),
    Option("smoothing", "passes of a 3-wide mean, in the model's local means", int, bounds=_NOT_NEGATIVE),
    Option("residual_smoothing", "passes of a 3-wide mean over the residual", int, bounds=_NOT_NEGATIVE),
    Option("presmoothing", "the width of a Gaussian that blurs the start", bounds=_NOT_NEGATIVE),
    Option("gradient", "whether slopes along a face count too", str, choices=("axis", "full")),
    Option("scale", "how much faster bright regions diffuse", bounds=_POSITIVE),
    Option("c", "larger is smoother", bounds=_POSITIVE),
    Option("alpha", "larger confines diffusion to outlying pixels", bounds=_POSITIVE),
    Option("weight", "larger diffuses faster", bounds=_NOT_NEGATIVE, per_pixel=True),
    Option("diffusivity", "larger diffuses faster", bounds=_NOT_NEGATIVE, per_pixel=True),
    Option("mu", "the spread of the random walk; larger diffuses faster", bounds=_POSITIVE),
    Option("border", "what lies beyond the image", str, choices=("no-flux", "zero")),
    Option("drift", "larger confines the drift to one corner", bounds=_NOT_NEGATIVE, also=(NoneType, tuple, list)),
    Option("guide", "an image to follow; by default the smoothed input", also=(NoneType,), per_pixel=True),
    Option("rate", "larger diffuses faster", bounds=_POSITIVE),
    Option("coherence", "squared gradients must differ by about this much between directions", bounds=_POSITIVE),
    Option("gradient_scale", "the width of a Gaussian that blurs the image for its gradient", bounds=_NOT_NEGATIVE),
    Option("rho", "the width of a Gaussian over which orientation is averaged", bounds=_NOT_NEGATIVE),
    Option("refresh", "the tensor is found again after this many steps", int, bounds={"at_least": 1}),
    Option("q0", "the speckle's standard deviation over the brightness", bounds=_NOT_NEGATIVE),
    Option("gain", "the noise's variance for each unit of brightness, besides speckle"),
    Option("floor", "the noise's variance at a brightness of 0"),
    Option("decay", "how fast the noise is taken to fade", bounds=_NOT_NEGATIVE),
)
# By the name of a builder's parameter in catalogue.py.
MODEL_OPTIONS = {option.name: option for option in _OF_MODELS}

# These give a name above another meaning, in one method each.
TV_FIDELITY = Option(
    "fidelity",
    "larger stays closer to the input; a word lets the noise level set it",
    bounds=_NOT_NEGATIVE,
    choices=("sigma", "local"),
    per_pixel=True,
)
EDGE_STOPPING = Option(
    "diffusivity", "how diffusion falls with the gradient", str, choices=tuple(DIFFUSIVITIES), also=(Callable,)
)
NAMED_EDGE_STOPPING = replace(EDGE_STOPPING, also=())
LEAST_RATE = Option("alpha", "the rate of diffusion across a fibre", bounds={"at_least": 0, "at_most": 1})
FLATNESS = Option("k", "gradients below it count as flat; 0 is the paper's model", bounds=_NOT_NEGATIVE)


def _of_steppers(name: str, help: str, *steppers: str, **facts: Any) -> Option:
    """A field of these steppers, with the default that their class gives it."""
    default = getattr(STEPPERS[steppers[0]], name)
    return Option(name, help, default=default, only_with=("stepper", steppers), **facts)


STEPPER_OPTIONS = (
    _of_steppers("theta", "the implicit share of a step", "adi", "theta", bounds={"at_least": 0, "at_most": 1}),
    _of_steppers("max_iterations", "the most iterations in a step", "theta", kind=int, bounds={"at_least": 1}),
    _of_steppers("blur", "the width of a Gaussian that blurs each update", "explicit", bounds=_NOT_NEGATIVE),
    _of_steppers("inertia", "larger is more wave-like", "second-order", bounds=_POSITIVE),
    _of_steppers("damping", "larger is closer to plain diffusion", "second-order", bounds=_NOT_NEGATIVE),
    _of_steppers("velocity", "du/dt at the start", "second-order", per_pixel=True),
    _of_steppers(
        "angle", "of complex time, in radians", "complex", bounds={"above": -math.pi / 2, "below": math.pi / 2}
    ),
)

COMMON_OPTIONS = (
    Option("time", "how long to diffuse for; time = dt * steps", bounds=_POSITIVE),
    Option("dt", "the length of a step", bounds=_POSITIVE),
    Option("steps", "how many steps to take", int, bounds=_NOT_NEGATIVE),
    Option("tol", "stop when no pixel changes by this much", bounds=_POSITIVE, also=(NoneType,)),
    Option("max_steps", "with tol, give up after this many", int, bounds={"at_least": 1}, also=(NoneType,)),
    Option("stepper", "how a step is taken", str, choices=tuple(STEPPERS)),
    Option("chroma", "how many times as fast colour differences diffuse as brightness", bounds=_POSITIVE),
    Option("chroma_edges", "how much colour differences count in finding edges", bounds=_POSITIVE),
)
