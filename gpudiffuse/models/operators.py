"""Nonlinear diffusion operators."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .. import _checks
from ..backend import devices
from ..backend.arrays import Array, UserArray
from ..backend.namespace import as_array, cast, clipped, namespace
from . import diffusivities
from .diffusivities import Diffusivity
from .linear import face_means, laplacian_diagonal
from .parts import Operator, Traits
from .state import CompiledState, State, Weights, largest_value

SMALLEST_EPS = 1e-15  # its square must not vanish in float32
_LARGEST_FACTOR = 1e37  # still finite in float32
# An edge-stopping diffusivity is well below 1 wherever there is noise, so a step may come this near its limit.
_EDGE_STOPPING_MARGIN = 0.9


@dataclass(frozen=True)
class CCAD(Operator):
    """Convex-concave anisotropic diffusion, S u = -|grad u|^q div(grad u / |grad u|^q).

    With q = 0 it is the heat equation. With q = 1 it is improved total variation (ITV), which
    without a constraint is motion by mean curvature.

    Parameters
    ----------
    q : float
        Larger keeps edges sharper. Kim's range is 0 <= q < 2.
    eps : float
        Gradients well below it are smoothed as if flat. Larger is smoother.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (2.7) and (2.8), by the scheme (A.6)-(A.10).
    """

    q: float = 1.8
    eps: float = 0.05

    def __post_init__(self) -> None:
        _checks.number_field(self, "q", at_least=0, at_most=4)
        _checks.number_field(self, "eps", at_least=SMALLEST_EPS)

    def weights(self, state: State, axis: int) -> Weights:
        before, after = state.domain.face_gradients2(state.u, axis)
        ratio = (before + self.eps**2) / (after + self.eps**2)
        lower = 2 / (1 + ratio ** (self.q / 2))  # (A.10), divided through by d_E
        return Weights(lower, 2 - lower)

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        state.launch("Ccad", totals, io=io, q=self.q, eps=self.eps)

    def _traits(self) -> Traits:
        # The upper weight is 2 minus the lower.
        return Traits(stored_weights=("lower",), keeps_mean=False, may_interleave=True)

    def _bound(self, state: State) -> float:
        return laplacian_diagonal(state)


def _algebraically_scaled(state: State, lower: Array, upper: Array, a_max: float | None) -> Weights:
    """Joo (3.1): scale a row down until its diagonal is at most a_max."""
    if a_max is None:
        return Weights(lower, upper)
    scale = clipped(a_max / (lower + upper), high=1.0)
    return Weights(lower * scale, upper * scale)


def _capped(conductance: float, a_max: float | None) -> float:
    """The largest conductance that algebraic scaling leaves."""
    if a_max is None:
        return conductance
    return min(conductance, a_max / 2)


def inverse_square(k: float) -> float:
    """1 / k^2, within the range of float32."""
    return min(k**-2, _LARGEST_FACTOR)


@dataclass(frozen=True)
class TV(Operator):
    """Total variation and its powers, S u = -div(grad u / |grad u|^(2 - p)).

    Parameters
    ----------
    eps : float
        Regularises |grad u|. Larger means less staircasing and more blur.
    p : float
        1 is total variation, and 2 is the heat equation. Smaller keeps edges sharper, and below 1
        steepens them. Joo's non-convex model (4.2) is p = 1 - omega.
    a_max : float, optional
        Joo's algebraic scaling (3.1), against staircasing; he recommends 2.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (2.4), for p = 1.

    K. Joo, "Image restoration using partial differential equation", (2.8).
    """

    eps: float = 0.05
    p: float = 1.0
    a_max: float | None = None

    def __post_init__(self) -> None:
        _checks.number_field(self, "eps", at_least=SMALLEST_EPS)
        _checks.number_field(self, "p", at_most=2)
        if self.a_max is not None:
            _checks.number_field(self, "a_max", above=0)

    def weights(self, state: State, axis: int) -> Weights:
        faces = state.domain.face_gradients2(state.u, axis)
        lower, upper = ((gradient2 + self.eps**2) ** (self.p / 2 - 1) for gradient2 in faces)
        return _algebraically_scaled(state, lower, upper, self.a_max)

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        state.launch("TotalVariation", totals, io=io, p=self.p, eps=self.eps, a_max=self.a_max)

    def _traits(self) -> Traits:
        return Traits(may_interleave=True)

    def _bound(self, state: State) -> float:
        return laplacian_diagonal(state) * self._largest()

    def _largest(self) -> float:
        return _capped(self.eps ** (self.p - 2), self.a_max)


@dataclass(frozen=True)
class VariableP(Operator):
    """S u = -div(grad u / |grad u|^(2 - p)), with p falling from 2 to 1 as |grad u| rises from g0 to g1.

    It is heat flow in flat regions and total variation at edges. Between them, p follows a cosine.

    Parameters
    ----------
    g0, g1 : float
        Larger treats more of the image as flat.
    eps : float
        Regularises |grad u|. Larger means less staircasing and more blur.
    a_max : float, optional
        Joo's algebraic scaling (3.1), against staircasing.

    References
    ----------
    K. Joo, "Image restoration using partial differential equation", (2.9).
    """

    g0: float = math.sqrt(3) / 16
    g1: float = math.sqrt(3) / 4
    eps: float = 0.05
    a_max: float | None = None

    def __post_init__(self) -> None:
        _checks.number_field(self, "g0", at_least=0)
        _checks.number_field(self, "g1", above=self.g0)
        _checks.number_field(self, "eps", at_least=SMALLEST_EPS)
        if self.a_max is not None:
            _checks.number_field(self, "a_max", above=0)

    def weights(self, state: State, axis: int) -> Weights:
        xp = state.xp

        def conductance(gradient2: Array) -> Array:
            towards_edge = clipped((xp.sqrt(gradient2) - self.g0) / (self.g1 - self.g0), 0.0, 1.0)
            p = (xp.cos(math.pi * towards_edge) + 3) / 2
            return (gradient2 + self.eps**2) ** (p / 2 - 1)

        lower, upper = map(conductance, state.domain.face_gradients2(state.u, axis))
        return _algebraically_scaled(state, lower, upper, self.a_max)

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        state.launch("TotalVariation", totals, io=io, eps=self.eps, g0=self.g0, g1=self.g1, a_max=self.a_max)

    def _traits(self) -> Traits:
        return Traits(may_interleave=True)

    def _bound(self, state: State) -> float:
        conductance = max(1.0, 1 / math.hypot(self.g0, self.eps))
        return laplacian_diagonal(state) * _capped(conductance, self.a_max)


@dataclass(frozen=True)
class PeronaMalik(Operator):
    """Perona-Malik diffusion, S u = -div(c(|grad u| / k) grad u).

    Parameters
    ----------
    k : float
        Gradients above it count as edges. Larger is smoother.
    diffusivity : {"rational", "exponential", "tukey", "charbonnier"} or callable
        c(s) = 1 / (1 + s^2), exp(-s^2), max(0, 1 - s^2 / 2)^2 / 2, or 1 / sqrt(1 + s^2). A function
        is given the array s, and runs on the array engine.
    gradient : {"axis", "full"}
        "axis" uses only the difference across each face, as Perona and Malik, MedPy and MATLAB do.
        "full" adds the derivatives along the face, as in Kim (A.6).

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (2.6).
    """

    k: float
    diffusivity: Diffusivity = "rational"
    gradient: str = "axis"

    def __post_init__(self) -> None:
        _checks.number_field(self, "k", above=0)
        diffusivities.check(self.diffusivity)
        _checks.choice("gradient", self.gradient, ("axis", "full"))

    def weights(self, state: State, axis: int) -> Weights:
        faces = state.domain.face_gradients2(state.u, axis, tangential=self.gradient == "full")
        lower, upper = (diffusivities.evaluate(self.diffusivity, gradient2 / self.k**2) for gradient2 in faces)
        return Weights(lower, upper)

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        state.launch(
            "PeronaMalik",
            totals,
            io=io,
            inverse_k2=inverse_square(self.k),
            kind=diffusivities.number_of(str(self.diffusivity)),
            tangential=self.gradient == "full",
        )

    def _traits(self) -> Traits:
        traits = Traits(step_margin=_EDGE_STOPPING_MARGIN, may_interleave=True)
        if callable(self.diffusivity):
            return replace(traits, obstacle="the diffusivity is a Python function")
        return traits

    def _bound(self, state: State) -> float:
        return self._largest() * laplacian_diagonal(state)

    def _largest(self) -> float:
        return diffusivities.peak(self.diffusivity) or 1.0


@dataclass(frozen=True)
class Charbonnier(Operator):
    """Charbonnier diffusion, S u = -div(weight c(|grad u| / k) grad u), with c(s) = 1 / sqrt(1 + s^2).

    As in the paper's scheme, c is found at pixels and averaged onto the faces between them.

    Parameters
    ----------
    k : float
        Gradients above it count as edges. Larger is smoother.
    weight : float or array of the image's spatial shape
        The paper's alpha(x). Larger diffuses faster, and 0 not at all.

    References
    ----------
    S. Kumar, M. Sarfaraz and M. K. Ahmad, "An efficient PDE-based nonlinear anisotropic diffusion
    model for image denoising", (2.3) and (2.5).
    """

    k: float
    weight: UserArray = 1.0

    def __post_init__(self) -> None:
        _checks.number_field(self, "k", above=0)
        _checks.number_or_array_field(self, "weight", at_least=0)

    def weights(self, state: State, axis: int) -> Weights:
        diffusivity = diffusivities.evaluate("charbonnier", state.domain.pixel_gradient2(state.u) / self.k**2)
        weight = state.plane("weight", self.weight, at_least=0)
        return Weights(*face_means(state, weight * diffusivity, axis))

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        conductance = state.buffer("diffusivity")
        weight = state.plane("weight", self.weight, at_least=0)
        state.launch("PixelDiffusivity", u=io["u"], weight=weight, out=conductance, inverse_k2=inverse_square(self.k))
        state.launch("Heat", totals, io=io, conductance=conductance)

    def _traits(self) -> Traits:
        return Traits(reach=1, step_margin=_EDGE_STOPPING_MARGIN, may_interleave=True)

    def _bound(self, state: State) -> float:
        return state.peak("weight", self.weight) * laplacian_diagonal(state)

    def _largest(self) -> float:
        return largest_value(self.weight)


def tv_energy(gradient: UserArray, p: float = 1.0, eps: float = 0.0) -> float:
    """Return the energy that `TV` lowers, the sum of (|gradient|^2 + eps^2)^(p/2).

    Parameters
    ----------
    gradient : array
        Gradient magnitudes, or for a signal simply its differences.
    p : float
        The power; 1 gives the total variation.
    eps : float
        Regularises the magnitude.

    Returns
    -------
    float

    References
    ----------
    K. Joo, "Image restoration using partial differential equation", (2.7) and Table 1, without the fidelity term.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> gd.tv_energy(np.diff([0, 0, 0.5, 1, 1]), p=2)
    0.5
    """
    array = as_array(gradient)
    eps = _checks.number("eps", eps, at_least=0)
    p = _checks.number("p", p, above=0)
    with devices.working_where(array):
        values = cast(array, "float64")
        return float(namespace(values).sum((values**2 + eps**2) ** (p / 2)))
