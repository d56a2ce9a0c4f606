"""Barbu's linear operators."""

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from ..backend.namespace import Array
from .parts import Operator
from .state import CompiledState, State, Weights


def laplacian_diagonal(state: State) -> float:
    """An axis of length 1 has only walls, so it does not count."""
    return sum(2 / state.domain.spacing[axis] ** 2 for axis in state.domain.axes if state.start.shape[axis] > 1)


def face_means(state: State, field: Array, axis: int) -> list[Array]:
    if isinstance(field, float):
        return [field, field]
    return [0.5 * (field + state.domain.beside(field, axis, side)) for side in (-1, 1)]


@dataclass(frozen=True)
class Heat(Operator):
    """Linear diffusion, S u = -div(D grad u) + E . grad u. Barbu (3), (4), and with drift (10), (15).

    Parameters
    ----------
    diffusivity : float or array of the image's spatial shape
        D. Larger diffuses faster; D = 1 for a time t is a Gaussian blur of sqrt(2 t) pixels.
    drift : float or one float per spatial axis, optional
        The decay rates in E = (exp(-drift[0] r^2), exp(-drift[1] r^2)), Barbu (11), where r is the
        distance from the origin and the first pixel is at (1, 1). Larger confines the drift to that
        corner. None is no drift.
    border : {"no-flux", "zero"}
        "zero" is Barbu's Dirichlet border. It darkens the image's edges.
    """

    diffusivity: Array = 1.0
    drift: Any = None
    border: str = "no-flux"

    _stores = ("lower", "upper", "leak")

    def __post_init__(self) -> None:
        _checks.number_or_array_field(self, "diffusivity", at_least=0)
        _checks.choice("border", self.border, ("no-flux", "zero"))
        if isinstance(self.drift, tuple | list):
            object.__setattr__(self, "drift", tuple(_checks.number("drift", rate, at_least=0) for rate in self.drift))
        elif self.drift is not None:
            _checks.number_field(self, "drift", at_least=0)

    def _decay(self, ndim: int) -> tuple[float, ...]:
        rates = self.drift if isinstance(self.drift, tuple) else (self.drift or 0.0,) * ndim
        if len(rates) != ndim:
            raise ValueError(f"drift must be one number, or one for each of {ndim} spatial axes, got {self.drift!r}")
        return rates

    def weights(self, state: State, axis: int) -> Weights:
        domain = state.domain
        lower, upper = face_means(state, state.plane("diffusivity", self.diffusivity, at_least=0), axis)
        if self.drift is not None:
            radius2 = sum(((domain.position(a) + 1) * domain.spacing[a]) ** 2 for a in domain.axes)
            drift = state.xp.exp(-self._decay(len(domain.axes))[axis] * radius2) * (0.5 * domain.spacing[axis])
            lower, upper = lower + drift, upper - drift
        if self.border == "zero":
            return Weights(lower, upper, lower * (1 - domain.inside(axis, -1)) + upper * (1 - domain.inside(axis, 1)))
        return Weights(lower, upper)

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        state.launch(
            "Heat",
            totals,
            io=io,
            conductance=state.plane("diffusivity", self.diffusivity, at_least=0),
            zero_border=self.border == "zero",
            drifts=self.drift is not None,
            decay=(0.0, *self._decay(len(state.domain.axes)))[-3:],
        )

    def _bound(self, state: State) -> float:
        peak = state.peak("diffusivity", self.diffusivity)
        diagonal = sum(2 / h**2 for h in state.domain.spacing) if self.border == "zero" else laplacian_diagonal(state)
        return max(peak * diagonal, self._drift_stiffness(peak, state.domain.spacing))

    def _drift_stiffness(self, diffusivity: float, spacing: tuple[float, ...]) -> float:
        """Central differences also need dt <= 2 D / |E|^2, where E holds over the few pixels that a wave needs."""
        if self.drift is None:
            return 0.0
        radius2 = sum((4 * h) ** 2 for h in spacing)
        speed2 = sum(math.exp(-2 * rate * radius2) for rate in self._decay(len(spacing)))
        return speed2 / (2 * diffusivity) if diffusivity else math.inf


@dataclass(frozen=True)
class Directed(Operator):
    """Directed diffusion, S u = u lap(A) - A lap(u), which draws u towards a multiple of A. Barbu (6).

    Parameters
    ----------
    guide : array of the image's spatial shape, optional
        Not negative. By default, the magnitude of the image, smoothed.
    rate : float
        A = rate * guide. Larger diffuses faster.
    smoothing : int
        Passes of a 3-wide mean that make the default guide.
    """

    guide: Array = None
    rate: float = 1.0
    smoothing: int = 2

    _stores = ("lower", "upper", "leak")

    def __post_init__(self) -> None:
        if self.guide is not None and not getattr(self.guide, "ndim", 0):
            raise TypeError(f"guide must be an array of the image's spatial shape, or None, got {self.guide!r}")
        _checks.number_field(self, "rate", above=0)
        _checks.integer("smoothing", self.smoothing)

    def _field(self, state: State) -> Array:
        if self.guide is not None:
            return self.rate * state.plane("guide", self.guide, at_least=0)
        if isinstance(state, CompiledState):
            field = state.buffer("guide")
            state.launch_blurred("LocalMean", state.start, 0.0, self.smoothing, times=self.rate, out=field)
            return field
        return self.rate * state.domain.smooth(state.domain.magnitude(state.start), self.smoothing)

    def weights(self, state: State, axis: int) -> Weights:
        a = state.once("guide", lambda: self._field(state))
        return Weights(a, a, (state.domain.beside(a, axis, -1) - a) + (state.domain.beside(a, axis, 1) - a))

    def _launch(self, state: CompiledState, totals: Array, io: dict[str, Any]) -> None:
        state.launch("Directed", totals, io=io, guide=state.once("guide", lambda: self._field(state)))

    def _bound(self, state: State) -> float:
        xp, field = state.xp, state.once("guide", lambda: self._field(state))
        return float(xp.max(field)) * laplacian_diagonal(state)
