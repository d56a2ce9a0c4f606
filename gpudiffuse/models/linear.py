"""Barbu's linear operators."""

import math
from dataclasses import dataclass
from typing import Any

from .. import _checks
from ..backend.arrays import Array, Field, UserArray
from ..backend.launcher import as_zyx
from ..backend.layout import Space
from ..backend.namespace import add_up
from .parts import Operator, Traits
from .state import CompiledState, State, Weights, largest_value

_WITH_LEAK = ("lower", "upper", "leak")
# The drift dies away from the first pixel. It can make a step unstable only if it is still strong
# this many pixels on, since a wave needs that much room.
_SHORTEST_WAVE = 4


def laplacian_diagonal(state: State) -> float:
    """The diagonal of the negative Laplacian. An axis of length 1 has only walls, so it does not count."""
    domain = state.domain
    return sum(2 / domain.spacing[axis] ** 2 for axis in domain.axes if state.start.shape[axis] > 1)


def face_means(state: State, field: Field, axis: int) -> list[Field]:
    """A field's values on the faces before and after each pixel."""
    if isinstance(field, float):
        return [field, field]
    return [0.5 * (field + state.domain.neighbour(field, axis, side)) for side in (-1, 1)]


@dataclass(frozen=True)
class Heat(Operator):
    """Linear diffusion, S u = -div(D grad u) + E . grad u.

    Parameters
    ----------
    diffusivity : float or array of the image's spatial shape
        D. Larger diffuses faster; D = 1 for a time t is a Gaussian blur of sqrt(2 t) pixels.
    drift : float or one float per spatial axis, optional
        The decay rates in E = (exp(-drift[0] r^2), exp(-drift[1] r^2)), where r is the distance
        from the origin and the first pixel is at (1, 1). Larger confines the drift to that corner.
        None is no drift.
    border : {"no-flux", "zero"}
        "zero" is Barbu's Dirichlet border. It darkens the image's edges.

    References
    ----------
    T. Barbu, "Digital image restoration using linear PDE-based filtering models",
    2022, (3) and (4); with drift, (10), (11) and (15).
    """

    diffusivity: UserArray = 1.0
    drift: Any = None
    border: str = "no-flux"

    def __post_init__(self) -> None:
        _checks.number_or_array_field(self, "diffusivity", at_least=0)
        _checks.choice("border", self.border, ("no-flux", "zero"))
        if isinstance(self.drift, tuple | list):
            object.__setattr__(self, "drift", tuple(_checks.number("drift", rate, at_least=0) for rate in self.drift))
        elif self.drift is not None:
            _checks.number_field(self, "drift", at_least=0)

    def _decay_rates(self, space: Space) -> tuple[float, ...]:
        if isinstance(self.drift, tuple):
            return space.per_axis("drift", self.drift)
        return (self.drift or 0.0,) * len(space.shape)

    def weights(self, state: State, axis: int) -> Weights:
        domain = state.domain
        lower, upper = face_means(state, state.plane("diffusivity", self.diffusivity, at_least=0), axis)
        if self.drift is not None:
            radius2 = add_up(((domain.position(each) + 1) * domain.spacing[each]) ** 2 for each in domain.axes)
            decay = self._decay_rates(domain.space)[axis]
            drift = state.xp.exp(-decay * radius2) * (0.5 * domain.spacing[axis])
            lower = lower + drift
            upper = upper - drift
        if self.border == "zero":
            leak = lower * (1 - domain.inside(axis, -1)) + upper * (1 - domain.inside(axis, 1))
            return Weights(lower, upper, leak)
        return Weights(lower, upper)

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        state.launch(
            "Heat",
            totals,
            io=io,
            conductance=state.plane("diffusivity", self.diffusivity, at_least=0),
            zero_border=self.border == "zero",
            first_axis=3 + state.domain.axes[0],
            drifts=self.drift is not None,
            decay=as_zyx(self._decay_rates(state.domain.space), missing=0.0),
        )

    def _traits(self) -> Traits:
        return Traits(stored_weights=_WITH_LEAK, reaches_zero=self.border == "zero")

    def _bound(self, state: State) -> float:
        peak = state.peak("diffusivity", self.diffusivity)
        diagonal = laplacian_diagonal(state)
        if self.border == "zero":  # even an axis of length 1 leaks
            diagonal = sum(2 / state.domain.spacing[axis] ** 2 for axis in state.domain.axes)
        return max(peak * diagonal, self._drift_stiffness(peak, state.domain.space))

    def _largest(self) -> float:
        return largest_value(self.diffusivity)

    def _drift_stiffness(self, diffusivity: float, space: Space) -> float:
        """Central differences on the drift need dt <= 2 D / |E|^2."""
        if self.drift is None:
            return 0.0
        real_axes = slice(-space.dimensions, None)
        radius2 = sum((_SHORTEST_WAVE * distance) ** 2 for distance in space.spacing[real_axes])
        speed2 = sum(math.exp(-2 * rate * radius2) for rate in self._decay_rates(space)[real_axes])
        if not diffusivity:
            return math.inf
        return speed2 / (2 * diffusivity)


@dataclass(frozen=True)
class Directed(Operator):
    """Directed diffusion, S u = u lap(A) - A lap(u), which draws u towards a multiple of the guide A.

    Parameters
    ----------
    guide : array of the image's spatial shape, optional
        It must not be negative. By default it is the magnitude of the image, smoothed.
    rate : float
        A = rate * guide. Larger diffuses faster.
    smoothing : int
        The default guide is smoothed by this many passes of a 3-wide mean.

    References
    ----------
    T. Barbu, "Digital image restoration using linear PDE-based filtering models",
    2022, (6).
    """

    guide: UserArray = None
    rate: float = 1.0
    smoothing: int = 2

    def __post_init__(self) -> None:
        if self.guide is not None and not _checks.is_array(self.guide):
            raise TypeError(f"guide must be an array of the image's spatial shape, or None, got {self.guide!r}")
        _checks.number_field(self, "rate", above=0)
        _checks.integer("smoothing", self.smoothing)

    def _scaled_guide(self, state: State) -> Array:
        """A, which is made once in a run."""
        return state.once(
            ("scaled guide", id(self.guide), self.rate, self.smoothing), lambda: self._make_scaled_guide(state)
        )

    def _make_scaled_guide(self, state: State) -> Any:
        if self.guide is not None:
            return self.rate * state.plane("guide", self.guide, at_least=0)
        if isinstance(state, CompiledState):
            guide = state.buffer("guide")
            state.launch_blurred("LocalMean", state.start, 0.0, self.smoothing, times=self.rate, out=guide)
            return guide
        return self.rate * state.domain.smooth(state.domain.magnitude(state.start), self.smoothing)

    def weights(self, state: State, axis: int) -> Weights:
        guide = self._scaled_guide(state)
        return Weights(guide, guide, leak=state.domain.second_difference(guide, axis))

    def _launch(self, state: CompiledState, totals: Array | None, io: dict[str, Any]) -> None:
        state.launch("Directed", totals, io=io, guide=self._scaled_guide(state))

    def _traits(self) -> Traits:
        return Traits(reach=self.smoothing, stored_weights=_WITH_LEAK, keeps_range=False)

    def _bound(self, state: State) -> float:
        return float(state.xp.max(self._scaled_guide(state))) * laplacian_diagonal(state)
