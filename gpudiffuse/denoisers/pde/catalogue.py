"""The methods that solve the papers' equation, by name. Arguments are in units of the noise level.

A builder's parameters are the method's options. Those without a default here get theirs from
defaults.json, which scripts/calibrate.py writes.
"""

import math
from collections.abc import Callable
from typing import Any

from ...backend.arrays import Field, HostArray
from ...models.constraints import ODOP, TFR, Constant, GradientWeighted, LocalResidual, NoiseMatched, ResidualAdaptive
from ...models.diffusivities import Diffusivity
from ...models.linear import Directed, Heat
from ...models.modulators import END, NSAD, InverseCurvature, Speckle
from ...models.operators import CCAD, TV, Charbonnier, PeronaMalik, VariableP
from ...models.parts import Constraint, Model
from ...models.speckle import SRAD
from ...models.tensors import CoherenceEnhancing, EdgeEnhancing
from .fibres import flatness_option
from .options import EDGE_STOPPING, FLATNESS, LEAST_RATE, NAMED_EDGE_STOPPING, TV_FIDELITY
from .recipe import Recipe
from .speckle import variance_options

_Builder = Callable[..., Model]

RECIPES: dict[str, Recipe] = {}

_ITV_POWER = 1.0  # CCAD with this q is improved total variation
_WAVE = {"inertia": 0.1, "damping": 1.0}


def _recipe(name: str, **facts: Any) -> Callable[[_Builder], _Builder]:
    """Add the builder below to RECIPES. The keywords are the fields of `Recipe`."""

    def register(build: _Builder) -> _Builder:
        RECIPES[name] = Recipe(name, build, **facts)
        return build

    return register


def _weighted_if(weighted: bool, constraint: Constraint, q: float, eps: float) -> Constraint:
    if weighted:
        return GradientWeighted(constraint, q, eps)
    return constraint


# Stars set the mean square that END divides by. All else then diffuses 1 / (1 - chi) times as fast, and ADI rings.
@_recipe("end-ccad", stepper="adi", steps=3, steps_for_colour_or_volume=5, with_outliers={"chi": 0.5})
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


@_recipe("ccad", stepper="adi", steps=4)
def _ccad(q: float, eps: float, fidelity: Field, weighted: bool = False) -> Model:
    """convex-concave anisotropic diffusion"""
    return Model(CCAD(q, eps), constraint=_weighted_if(weighted, Constant(fidelity), q, eps))


@_recipe("tv", stepper="adi", steps=6, stepping={"theta": 0.75}, special_options=(TV_FIDELITY,))
def _tv(eps: float, fidelity: Field | str, p: float = 1.0, smoothing: int = 2) -> Model:
    """total variation"""
    if not isinstance(fidelity, str):
        return Model(TV(eps, p), constraint=Constant(fidelity))
    if fidelity == "sigma":
        return Model(TV(eps, p), constraint=NoiseMatched(sigma=1.0))
    return Model(
        TV(eps, p), InverseCurvature(eps=0.5, smoothing=smoothing), LocalResidual(sigma=1.0, smoothing=smoothing)
    )


@_recipe("perona-malik", stepper="explicit", special_options=(EDGE_STOPPING,))
def _perona_malik(k: float, diffusivity: Diffusivity = "rational", gradient: str = "full") -> Model:
    """Perona-Malik diffusion"""
    return Model(PeronaMalik(k, diffusivity, gradient))


@_recipe("itv", stepper="adi", steps=4)
def _itv(eps: float, fidelity: Field, weighted: bool = True) -> Model:
    """Marquina and Osher's improved total variation"""
    return Model(CCAD(_ITV_POWER, eps), constraint=_weighted_if(weighted, Constant(fidelity), _ITV_POWER, eps))


@_recipe("variable-p", stepper="adi", steps=4)
def _variable_p(g0: float, g1: float, eps: float, fidelity: Field, a_max: float | None = None) -> Model:
    """heat flow in flat regions, total variation at edges"""
    return Model(VariableP(g0, g1, eps, a_max), constraint=Constant(fidelity))


@_recipe("etvm", stepper="adi", steps=8)
def _etvm(
    omega: float, eps: float, fidelity: float, max_fidelity: float, a_max: float | None, smoothing: int = 2
) -> Model:
    """Joo's enhanced TV: non-convex, scaled, with an operator-driven constraint"""
    return Model(TV(eps, p=1 - omega, a_max=a_max), constraint=ODOP(fidelity, max_fidelity, smoothing))


@_recipe("curvature", stepper="adi", steps=4)
def _curvature(eps: float) -> Model:
    """motion by mean curvature, which shrinks isolated specks first"""
    return Model(CCAD(_ITV_POWER, eps))


@_recipe("speckle-tv", stepper="adi", steps=4, zero="minimum")
def _speckle_tv(scale: float, eps: float, fidelity: Field) -> Model:
    """ITV that diffuses faster where the image is bright"""
    return Model(CCAD(_ITV_POWER, eps), Speckle(scale), GradientWeighted(Constant(fidelity), _ITV_POWER, eps))


@_recipe("nsad", stepper="adi", steps=8)
def _nsad(c: float, alpha: float, eps: float, fidelity: float, max_fidelity: float, smoothing: int = 1) -> Model:
    """Lim and Williams's non-standard anisotropic diffusion, with their TFR constraint"""
    schedule = TFR(fidelity, max_fidelity, smoothing=2)
    return Model(CCAD(_ITV_POWER, eps), NSAD(c, alpha, smoothing), GradientWeighted(schedule, _ITV_POWER, eps))


@_recipe("itv-tfr", stepper="adi", steps=6)
def _itv_tfr(eps: float, fidelity: float, max_fidelity: float, smoothing: int = 2, weighted: bool = False) -> Model:
    """ITV with the texture-free residual constraint"""
    schedule = TFR(fidelity, max_fidelity, smoothing)
    return Model(CCAD(_ITV_POWER, eps), constraint=_weighted_if(weighted, schedule, _ITV_POWER, eps))


@_recipe("charbonnier", stepper="explicit")
def _charbonnier(k: float, fidelity: Field, weight: Field = 1.0) -> Model:
    """Charbonnier diffusion-reaction"""
    return Model(Charbonnier(k, weight), constraint=Constant(fidelity))


@_recipe("charbonnier-smoothed", stepper="explicit")
def _charbonnier_smoothed(k: float, fidelity: Field, presmoothing: float, weight: Field = 1.0) -> Model:
    """Charbonnier diffusion-reaction from a slightly blurred start"""
    return Model(Charbonnier(k, weight), constraint=Constant(fidelity), presmoothing=presmoothing)


@_recipe("heat", stepper="explicit")
def _heat(diffusivity: Field = 1.0, border: str = "no-flux") -> Model:
    """linear diffusion, a Gaussian blur"""
    return Model(Heat(diffusivity, border=border))


@_recipe("directed", stepper="adi", steps=3, zero="minimum", stepping={"theta": 0.75})
def _directed(rate: float = 0.2, guide: HostArray | None = None, smoothing: int = 1) -> Model:
    """linear diffusion towards a guide image"""
    return Model(Directed(guide, rate, smoothing))


@_recipe("complex", stepper="complex", stepping={"angle": math.pi / 30})
def _complex(diffusivity: Field = 1.0, border: str = "no-flux") -> Model:
    """the real part of linear complex diffusion"""
    return Model(Heat(diffusivity, border=border))


@_recipe("hyperbolic", stepper="second-order", stepping=_WAVE)
def _hyperbolic(fidelity: Field, diffusivity: Field = 1.0, border: str = "no-flux") -> Model:
    """Barbu's damped wave equation with a fidelity term"""
    return Model(Heat(diffusivity, border=border), constraint=Constant(fidelity))


@_recipe("hyperbolic-drift", stepper="second-order", stepping=_WAVE)
def _hyperbolic_drift(diffusivity: Field = 1.0, drift: Any = 0.1, border: str = "no-flux") -> Model:
    """Barbu's damped wave equation with a drift field"""
    return Model(Heat(diffusivity, drift, border))


@_recipe("stochastic", stepper="explicit")
def _stochastic(mu: float = 0.7, drift: Any = 0.1, border: str = "no-flux") -> Model:
    """the Kolmogorov equation of Barbu's stochastic model"""
    return Model(Heat(mu**2 / 2, drift, border))


@_recipe(
    "coherence-enhancing",
    stepper="explicit",
    wears_detail_away=False,
    from_noise=flatness_option,
    special_options=(LEAST_RATE, FLATNESS),
)
def _coherence_enhancing(
    k: float, coherence: float, gradient_scale: float, rho: float, alpha: float = 0.001, refresh: int = 4
) -> Model:
    """Weickert's diffusion along lines, fibres and sheets, which closes their gaps"""
    return Model(CoherenceEnhancing(coherence, gradient_scale, rho, alpha, k, refresh))


@_recipe("edge-enhancing", stepper="explicit", special_options=(NAMED_EDGE_STOPPING,))
def _edge_enhancing(
    k: float, gradient_scale: float, diffusivity: str = "rational", rho: float = 0.0, refresh: int = 1
) -> Model:
    """Weickert's diffusion that slows across edges and goes on along them"""
    return Model(EdgeEnhancing(k, gradient_scale, diffusivity, rho, refresh))


@_recipe("srad", stepper="explicit", zero="zero", from_noise=variance_options)
def _srad(decay: float, q0: float | None = None, gain: float | None = None, floor: float | None = None) -> Model:
    """Yu and Acton's speckle-reducing diffusion, which keeps the mean"""
    return Model(SRAD(q0 or 0.0, decay, gain or 0.0, 1.0 if floor is None else floor))
