"""Nonlinear diffusion operators. docs/papers.md lists the papers whose equations are cited."""

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from ..backend.namespace import Array, as_array, cast, namespace
from . import diffusivities
from .diffusivities import Diffusivity
from .linear import face_means, laplacian_diagonal
from .parts import Operator
from .state import CompiledState, State, Weights

_SMALLEST_EPS = 1e-15  # its square must not vanish in float32


@dataclass(frozen=True)
class CCAD(Operator):
    """Convex-concave anisotropic diffusion, S u = -|grad u|^q div(grad u / |grad u|^q).

    Kim (2.8), by the scheme (A.6)-(A.10). q = 0 is the heat equation, and q = 1 is ITV (2.7), which
    without a constraint is motion by mean curvature.

    Parameters
    ----------
    q : float
        Larger keeps edges sharper. Kim's range is 0 <= q < 2.
    eps : float
        Gradients well below it are smoothed as if flat. Larger is smoother.
    """

    q: float = 1.8
    eps: float = 0.05

    _stores = ("lower",)

    def __post_init__(self) -> None:
        _checks.number_field(self, "q", at_least=0, at_most=4)
        _checks.number_field(self, "eps", at_least=_SMALLEST_EPS)

    def weights(self, state: State, axis: int) -> Weights:
        before, after = (g2 + self.eps**2 for g2 in state.domain.face_gradients2(state.u, axis))
        lower = 2 / (1 + (before / after) ** (self.q / 2))  # (A.10), divided through by d_E
        return Weights(lower, 2 - lower)

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        state.launch("Ccad", totals, io=io, q=self.q, eps=self.eps)

    def _bound(self, state: State) -> float:
        return laplacian_diagonal(state)


def _scaled(state: State, lower: Array, upper: Array, a_max: float | None) -> Weights:
    """Joo (3.1): scale a row down until its diagonal is at most a_max."""
    scale = 1.0 if a_max is None else state.xp.clip(a_max / (lower + upper), None, 1.0)
    return Weights(lower * scale, upper * scale)


def _scaled_bound(state: State, conductance: float, a_max: float | None) -> float:
    return laplacian_diagonal(state) * min(conductance, math.inf if a_max is None else a_max / 2)


@dataclass(frozen=True)
class TV(Operator):
    """Total variation and its powers, S u = -div(grad u / |grad u|^(2 - p)).

    Kim (2.4) for p = 1, Joo (2.8) otherwise. Joo's non-convex model (4.2) is p = 1 - omega.

    Parameters
    ----------
    eps : float
        Regularises |grad u|. Larger means less staircasing and more blur.
    p : float
        2 is the heat equation. Smaller keeps edges sharper, and below 1 steepens them.
    a_max : float, optional
        Joo's algebraic scaling (3.1), against staircasing; he recommends 2.
    """

    eps: float = 0.05
    p: float = 1.0
    a_max: float | None = None

    def __post_init__(self) -> None:
        _checks.number_field(self, "eps", at_least=_SMALLEST_EPS)
        _checks.number_field(self, "p", at_most=2)
        if self.a_max is not None:
            _checks.number_field(self, "a_max", above=0)

    def weights(self, state: State, axis: int) -> Weights:
        lower, upper = ((g2 + self.eps**2) ** (self.p / 2 - 1) for g2 in state.domain.face_gradients2(state.u, axis))
        return _scaled(state, lower, upper, self.a_max)

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        state.launch("TotalVariation", totals, io=io, p=self.p, eps=self.eps, a_max=self.a_max)

    def _bound(self, state: State) -> float:
        return _scaled_bound(state, self.eps ** (self.p - 2), self.a_max)


@dataclass(frozen=True)
class VariableP(Operator):
    """`TV` with p falling from 2 to 1, along a cosine, as |grad u| rises from g0 to g1. Joo (2.9).

    Parameters
    ----------
    g0, g1 : float
        Larger treats more of the image as flat.
    eps, a_max : float
        As in `TV`.
    """

    g0: float = math.sqrt(3) / 16
    g1: float = math.sqrt(3) / 4
    eps: float = 0.05
    a_max: float | None = None

    def __post_init__(self) -> None:
        _checks.number_field(self, "g0", at_least=0)
        _checks.number_field(self, "g1", above=self.g0)
        _checks.number_field(self, "eps", at_least=_SMALLEST_EPS)
        if self.a_max is not None:
            _checks.number_field(self, "a_max", above=0)

    def weights(self, state: State, axis: int) -> Weights:
        xp = state.xp

        def conductance(g2: Array) -> Array:
            p = (xp.cos(math.pi * xp.clip((xp.sqrt(g2) - self.g0) / (self.g1 - self.g0), 0.0, 1.0)) + 3) / 2
            return (g2 + self.eps**2) ** (p / 2 - 1)

        lower, upper = map(conductance, state.domain.face_gradients2(state.u, axis))
        return _scaled(state, lower, upper, self.a_max)

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        state.launch("TotalVariation", totals, io=io, eps=self.eps, g0=self.g0, g1=self.g1, a_max=self.a_max)

    def _bound(self, state: State) -> float:
        return _scaled_bound(state, max(1.0, 1 / math.hypot(self.g0, self.eps)), self.a_max)


@dataclass(frozen=True)
class PeronaMalik(Operator):
    """S u = -div(c(|grad u| / k) grad u). Kim (2.6).

    Parameters
    ----------
    k : float
        Gradients above it count as edges. Larger is smoother.
    diffusivity : {"rational", "exponential", "tukey", "charbonnier"} or callable
        c(s) = 1 / (1 + s^2), exp(-s^2), max(0, 1 - s^2 / 2)^2 / 2, or 1 / sqrt(1 + s^2). A function
        is given the array s, and runs on the array engine.
    gradient : {"axis", "full"}
        "axis" uses only the difference across each face, as Perona and Malik, MedPy and MATLAB do.
        "full" adds the derivatives along the face, Kim (A.6).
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
        return Weights(*(diffusivities.evaluate(self.diffusivity, g2 / self.k**2) for g2 in faces))

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        kind, full = list(diffusivities.DIFFUSIVITIES).index(str(self.diffusivity)), self.gradient == "full"
        state.launch("PeronaMalik", totals, io=io, inverse_k2=min(self.k**-2, 1e37), kind=kind, tangential=full)

    def _obstacle(self) -> str | None:
        return "the diffusivity is a Python function" if callable(self.diffusivity) else super()._obstacle()

    def _bound(self, state: State) -> float | None:
        peak = diffusivities.peak(self.diffusivity)
        return peak and peak * laplacian_diagonal(state)


@dataclass(frozen=True)
class Charbonnier(Operator):
    """S u = -div(weight c(|grad u| / k) grad u), with c(s) = 1 / sqrt(1 + s^2).

    Kumar et al. (2.3) and (2.5), by their scheme: c is found at pixels and averaged onto faces.

    Parameters
    ----------
    k : float
        Gradients above it count as edges. Larger is smoother.
    weight : float or array of the image's spatial shape
        Their alpha(x). Larger diffuses faster, and 0 not at all.
    """

    k: float
    weight: Array = 1.0

    def __post_init__(self) -> None:
        _checks.number_field(self, "k", above=0)
        _checks.number_or_array_field(self, "weight", at_least=0)

    def weights(self, state: State, axis: int) -> Weights:
        c = diffusivities.evaluate("charbonnier", state.domain.pixel_gradient2(state.u) / self.k**2)
        return Weights(*face_means(state, state.plane("weight", self.weight, at_least=0) * c, axis))

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        c, weight = state.buffer("diffusivity"), state.plane("weight", self.weight, at_least=0)
        state.launch("PixelDiffusivity", u=io["u"], weight=weight, out=c, inverse_k2=min(self.k**-2, 1e37))
        state.launch("Heat", totals, io=io, conductance=c)

    def _bound(self, state: State) -> float:
        return state.peak("weight", self.weight) * laplacian_diagonal(state)

    def _reach(self) -> int:
        return 1


def tv_energy(gradient: Array, p: float = 1.0, eps: float = 0.0) -> float:
    """Joo's functional F of (2.7) and Table 1, without its fidelity term: sum (|g|^2 + eps^2)^(p/2).

    Parameters
    ----------
    gradient : array
        Gradient magnitudes, or for a signal simply its differences.

    Examples
    --------
    >>> import numpy as np, gpudiffuse as gd
    >>> gd.tv_energy(np.diff([0, 0, 0.5, 1, 1]), p=2)
    0.5
    """
    values = cast(as_array(gradient), "float64")
    squares = values**2 + _checks.number("eps", eps, at_least=0) ** 2
    return float(namespace(values).sum(squares ** (_checks.number("p", p, above=0) / 2)))
