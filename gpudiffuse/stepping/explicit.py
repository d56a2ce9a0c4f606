"""Steppers that need no linear solve, and so have a limit on their step."""

import math
from dataclasses import dataclass

from .. import _checks
from ..backend.launcher import Launcher
from ..backend.namespace import Array
from ..models.constraints import Constant
from ..models.linear import Heat
from ..models.parts import Model, gaussian_side
from ..models.state import CompiledState, State
from . import terms
from .stepper import Stepper


@dataclass(frozen=True)
class Explicit(Stepper):
    """Forward Euler. It needs dt <= 1 / (M diag(S) + R), which is 0.25 for the heat equation in 2-D.

    Parameters
    ----------
    dt : float
    blur : float
        Blur each update by a 3-wide Gaussian of this standard deviation. With the same
        `Model.presmoothing`, this evolves Kumar et al. (2.4) as printed and returns G * u.
    """

    blur: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "blur", at_least=0)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        change = self.dt * terms.force(state)
        return state.u + (state.domain.smooth(change, 1, gaussian_side(self.blur)) if self.blur else change)

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        pull = (
            0.0 if model.constraint is None else model.constraint.value if type(model.constraint) is Constant else None
        )
        # Buffers swap in the fused step, which images that have stopped would miss.
        if model.modulator is None and isinstance(pull, float) and not self.blur and state.grid.active is None:
            if state.step % 2:
                out = state.image_buffer("u")
            else:
                out = state.start if state.may_overwrite and not pull else state.image_buffer("work")
            io = {
                "u": state.u,
                "out": out,
                "start": state.start,
                "constraint": pull,
                "chroma": model.chroma,
                "dt": self.dt,
            }
            model.operator._launch(state, change, io)
            state.u, state.constraint = out, pull
            return
        arguments, out = terms.launch_terms(state, model), state.image_buffer("u")
        if self.blur:
            state.launch("Advance", **arguments, gain=self.dt, change=state.su, defer=True)
            blurred = state.smooth(state.su, state.su, 1, gaussian_side(self.blur))
            state.launch("Combine", change, x=state.u, a=1.0, y=blurred, b=1.0, out=out)
        else:
            state.launch("Advance", change, **arguments, gain=self.dt)
        state.u = out

    def _stiffness_weights(self) -> tuple[float, float]:
        return 1.0, 1.0

    def _reach(self) -> int:
        return int(self.blur > 0)


@dataclass(frozen=True)
class SecondOrder(Stepper):
    """Central differences on inertia u_tt + damping u_t + M S(u) = R (u0 - u). Barbu (8) and (10).

    It needs dt^2 (2 M diag(S) + R) <= 4 inertia.

    Parameters
    ----------
    dt : float
    inertia : float
        Larger is more wave-like.
    damping : float
        Larger is slower, and closer to plain diffusion.
    velocity : float or array of the image's spatial shape
        du/dt at the start.
    """

    dt: float = 1.0
    inertia: float = 1.0
    damping: float = 1.0
    velocity: Array = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "inertia", above=0)
        _checks.number_field(self, "damping", at_least=0)
        _checks.number_or_array_field(self, "velocity")

    def _recurrence(self, step: int) -> tuple[float, float]:
        """Weights of the last change (at first, of the velocity) and of the force."""
        mass, drag = self.inertia / self.dt**2, self.damping / (2 * self.dt)
        if step == 1:
            return self.dt * (1 - drag / mass), 1 / (2 * mass)
        return (mass - drag) / (mass + drag), 1 / (mass + drag)

    def _previous(self, state: State) -> Array:
        if state.step > 1:
            return state.memory["change"]
        velocity = state.plane("velocity", self.velocity)
        return velocity if isinstance(velocity, float) else velocity + state.xp.zeros_like(state.u)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        memory, gain = self._recurrence(state.step)
        state.memory["change"] = memory * self._previous(state) + gain * terms.force(state)
        return state.u + state.memory["change"]

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        (memory, gain), previous = self._recurrence(state.step), self._previous(state)
        kept = state.memory["change"] = state.image_buffer("change")
        arguments = terms.launch_terms(state, model)
        state.launch("Advance", change, **arguments, previous=previous, change=kept, memory=memory, gain=gain)
        state.u = state.image_buffer("u")

    def _stiffness_weights(self) -> tuple[float, float]:
        return 2.0, 1.0

    def _limit(self, stiffness: float) -> float:
        return math.sqrt(4 * self.inertia * super()._limit(stiffness))

    def _most_stiffness(self) -> float:
        return 4 * self.inertia / self.dt**2


@dataclass(frozen=True)
class ComplexTime(Stepper):
    """Forward Euler on complex diffusion, du/dt = exp(i angle) lap(u). Barbu (7).

    It takes ``Model(Heat())``, and needs dt <= cos(angle) / diag(S). `Solution.imaginary` holds the
    imaginary part, an edge map: for a small angle, it is angle * t times the smoothed Laplacian.

    Parameters
    ----------
    dt : float
    angle : float
        In radians. 0 is the heat equation.
    """

    angle: float = math.pi / 30

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "angle", above=-math.pi / 2, below=math.pi / 2)

    def _rotation(self, model: Model) -> tuple[float, float]:
        if not isinstance(model.operator, Heat) or len(model._parts) > 1 or model.chroma != 1:
            raise ValueError(f"ComplexTime takes Model(Heat()) with no modulator, constraint or chroma, got {model!r}")
        return self.dt * math.cos(self.angle), self.dt * math.sin(self.angle)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        cos, sin = self._rotation(model)
        imaginary = state.once("imaginary", lambda: state.xp.zeros_like(state.u))
        s_imaginary = terms.apply(state, imaginary)
        state.memory["imaginary"] = imaginary - cos * s_imaginary - sin * state.su
        return state.u - cos * state.su + sin * s_imaginary

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        cos, sin = self._rotation(model)
        terms.launch_terms(state, model)
        imaginary = s_imaginary = 0.0
        if state.step > 1:
            imaginary, s_imaginary = state.memory["imaginary"], state.image_buffer("s_imaginary")
            model.operator._launch(state, None, {"u": imaginary, "out": s_imaginary})
        out = state.memory["imaginary"] = state.image_buffer("imaginary")
        state.launch("Combine", x=imaginary, a=1.0, y=s_imaginary, b=-cos, z=state.su, c=-sin, out=out)
        out = state.image_buffer("u")
        state.launch("Combine", change, x=state.u, a=1.0, y=state.su, b=-cos, z=s_imaginary, c=sin, out=out)
        state.u = out

    def _stiffness_weights(self) -> tuple[float, float]:
        return 1 / math.cos(self.angle), 0.0
