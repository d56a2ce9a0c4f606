"""The papers' methods, by name. Arguments are in units of the noise level.

A builder's parameters are the method's options. Those without a default here get theirs from
defaults.json, which scripts/calibrate.py writes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .. import _checks
from ..backend.namespace import Array
from ..models.constraints import (
    ODOP,
    TFR,
    Constant,
    GradientWeighted,
    LocalResidual,
    NoiseMatched,
    ResidualAdaptive,
)
from ..models.diffusivities import Diffusivity
from ..models.linear import Directed, Heat
from ..models.modulators import END, NSAD, InverseCurvature, Speckle
from ..models.operators import CCAD, TV, Charbonnier, PeronaMalik, VariableP
from ..models.parts import Constraint, Model

_Builder = Callable[..., Model]


@dataclass(frozen=True)
class Method:
    build: _Builder
    stepper: str
    steps: int | None  # None for as many as an explicit step's limit calls for
    zero: str = "middle"  # the intensity that the model must see as 0
    stepping: dict[str, Any] = field(default_factory=dict)

    @property
    def summary(self) -> str:
        return self.build.__doc__ or ""


METHODS: dict[str, Method] = {}


def _method(
    name: str, stepper: str, steps: int | None = None, zero: str = "middle", **stepping: Any
) -> Callable[[_Builder], _Builder]:
    def register(build: _Builder) -> _Builder:
        METHODS[name] = Method(build, stepper, steps, zero, stepping)
        return build

    return register


def _constant(fidelity: Array, weighted: bool = False, q: float = 1.0, eps: float = 1.0) -> Constraint:
    return GradientWeighted(Constant(fidelity), q, eps) if weighted else Constant(fidelity)


@_method("end-ccad", "adi", 3)
def _end_ccad(
    q: float,
    eps: float,
    fidelity: float,
    max_fidelity: float,
    chi: float = 0.97,
    smoothing: int = 2,
    residual_smoothing: int = 2,
    first_step: bool = False,
) -> Model:
    """Kim's CCAD with equalized net diffusion and an adaptive constraint"""
    constraint = ResidualAdaptive(fidelity, max_fidelity, residual_smoothing, first_step)
    return Model(CCAD(q, eps), END(chi, smoothing), constraint)


@_method("ccad", "adi", 4)
def _ccad(q: float, eps: float, fidelity: Array, weighted: bool = False) -> Model:
    """convex-concave anisotropic diffusion"""
    return Model(CCAD(q, eps), constraint=_constant(fidelity, weighted, q, eps))


@_method("tv", "adi", 6, theta=0.75)
def _tv(eps: float, fidelity: Array, p: float = 1.0, smoothing: int = 2) -> Model:
    """total variation"""
    if not isinstance(fidelity, str):
        return Model(TV(eps, p), constraint=Constant(fidelity))
    if _checks.choice("fidelity", fidelity, ("sigma", "local")) == "sigma":
        return Model(TV(eps, p), constraint=NoiseMatched(1.0))
    return Model(TV(eps, p), InverseCurvature(0.5, smoothing), LocalResidual(1.0, smoothing))


@_method("perona-malik", "explicit")
def _perona_malik(k: float, diffusivity: Diffusivity = "rational", gradient: str = "full") -> Model:
    """Perona-Malik diffusion"""
    return Model(PeronaMalik(k, diffusivity, gradient))


@_method("itv", "adi", 4)
def _itv(eps: float, fidelity: Array, weighted: bool = True) -> Model:
    """Marquina and Osher's improved total variation"""
    return Model(CCAD(1.0, eps), constraint=_constant(fidelity, weighted, 1.0, eps))


@_method("variable-p", "adi", 4)
def _variable_p(g0: float, g1: float, eps: float, fidelity: Array, a_max: float | None = None) -> Model:
    """heat flow in flat regions, total variation at edges"""
    return Model(VariableP(g0, g1, eps, a_max), constraint=Constant(fidelity))


@_method("etvm", "adi", 8)
def _etvm(
    omega: float, eps: float, fidelity: float, max_fidelity: float, a_max: float | None, smoothing: int = 2
) -> Model:
    """Joo's enhanced TV: non-convex, scaled, with an operator-driven constraint"""
    return Model(
        TV(eps, 1 - _checks.number("omega", omega, at_least=-1), a_max), None, ODOP(fidelity, max_fidelity, smoothing)
    )


@_method("curvature", "adi", 4)
def _curvature(eps: float) -> Model:
    """motion by mean curvature, which shrinks isolated specks first"""
    return Model(CCAD(1.0, eps))


@_method("speckle-tv", "adi", 4, zero="minimum")
def _speckle_tv(scale: float, eps: float, fidelity: Array) -> Model:
    """ITV that diffuses faster where the image is bright"""
    return Model(CCAD(1.0, eps), Speckle(scale), _constant(fidelity, True, 1.0, eps))


@_method("nsad", "adi", 8)
def _nsad(c: float, alpha: float, eps: float, fidelity: float, max_fidelity: float, smoothing: int = 1) -> Model:
    """Lim and Williams's non-standard anisotropic diffusion, with their TFR constraint"""
    return Model(CCAD(1.0, eps), NSAD(c, alpha, smoothing), GradientWeighted(TFR(fidelity, max_fidelity, 2), 1.0, eps))


@_method("itv-tfr", "adi", 6)
def _itv_tfr(eps: float, fidelity: float, max_fidelity: float, smoothing: int = 2, weighted: bool = False) -> Model:
    """ITV with the texture-free residual constraint"""
    schedule = TFR(fidelity, max_fidelity, smoothing)
    return Model(CCAD(1.0, eps), None, GradientWeighted(schedule, 1.0, eps) if weighted else schedule)


@_method("charbonnier", "explicit")
def _charbonnier(k: float, fidelity: Array, weight: Array = 1.0) -> Model:
    """Charbonnier diffusion-reaction"""
    return Model(Charbonnier(k, weight), constraint=Constant(fidelity))


@_method("charbonnier-smoothed", "explicit")
def _charbonnier_smoothed(k: float, fidelity: Array, presmoothing: float, weight: Array = 1.0) -> Model:
    """Charbonnier diffusion-reaction from a slightly blurred start"""
    return Model(Charbonnier(k, weight), constraint=Constant(fidelity), presmoothing=presmoothing)


@_method("heat", "explicit")
def _heat(diffusivity: Array = 1.0, border: str = "no-flux") -> Model:
    """linear diffusion, a Gaussian blur"""
    return Model(Heat(diffusivity, border=border))


@_method("directed", "adi", 3, zero="minimum", theta=0.75)
def _directed(rate: float = 0.2, guide: Array = None, smoothing: int = 1) -> Model:
    """linear diffusion towards a guide image"""
    return Model(Directed(guide, rate, smoothing))


@_method("complex", "complex", angle=math.pi / 30)
def _complex(diffusivity: Array = 1.0, border: str = "no-flux") -> Model:
    """the real part of linear complex diffusion"""
    return Model(Heat(diffusivity, border=border))


@_method("hyperbolic", "second-order", inertia=0.1, damping=1.0)
def _hyperbolic(fidelity: Array, diffusivity: Array = 1.0, border: str = "no-flux") -> Model:
    """Barbu's damped wave equation with a fidelity term"""
    return Model(Heat(diffusivity, border=border), constraint=Constant(fidelity))


@_method("hyperbolic-drift", "second-order", inertia=0.1, damping=1.0)
def _hyperbolic_drift(diffusivity: Array = 1.0, drift: Any = 0.1, border: str = "no-flux") -> Model:
    """Barbu's damped wave equation with a drift field"""
    return Model(Heat(diffusivity, drift, border))


@_method("stochastic", "explicit")
def _stochastic(mu: float = 0.7, drift: Any = 0.1, border: str = "no-flux") -> Model:
    """the Kolmogorov equation of Barbu's stochastic model"""
    return Model(Heat(_checks.number("mu", mu, above=0) ** 2 / 2, drift, border))


def methods() -> tuple[str, ...]:
    """Return the names that `denoise` takes as `method`, besides "auto".

    Examples
    --------
    >>> import gpudiffuse as gd
    >>> gd.methods()[:3]
    ('learned', 'end-ccad', 'ccad')
    """
    return ("learned", *METHODS)
