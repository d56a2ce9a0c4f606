"""Steppers that need no linear solve, and so have a limit on their step."""

import math
from dataclasses import dataclass

from .. import _checks
from ..backend.arrays import Array, Field, UserArray
from ..backend.launcher import Launcher
from ..models.constraints import Constant
from ..models.linear import Heat
from ..models.parts import Model, Traits, gaussian_side, launch_operator, parts_of
from ..models.state import CompiledState, State
from . import terms
from .stepper import Scheme, StabilityLimit, Stepper


@dataclass(frozen=True)
class Explicit(Stepper):
    """Forward Euler: u <- u + dt (R (u0 - u) - M S u).

    It needs dt <= 1 / (M diag(S) + R), which is 0.25 for the heat equation in 2-D.

    Parameters
    ----------
    dt : float
        The step.
    blur : float
        Blur each update by a 3-wide Gaussian of this standard deviation. With the same
        `Model.presmoothing`, this evolves Kumar et al. (2.4) as printed and returns G * u.

    See Also
    --------
    ThetaADI, AOS : Steppers that take larger steps.
    """

    blur: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "blur", at_least=0)

    def _traits(self) -> Traits:
        return Traits(reach=int(self.blur > 0))

    def _scheme(self, axes: int) -> Scheme:
        return Scheme(limit=StabilityLimit(diffusion=1.0, constraint=1.0))

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        change = self.dt * terms.force(state)
        if self.blur:
            change = state.domain.smooth(change, 1, gaussian_side(self.blur))
        return state.u + change

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        constraint = _uniform_constraint(model)
        # Buffers swap in the fused step, which images that have stopped would miss.
        if model.modulator is None and constraint is not None and not self.blur and state.grid.active is None:
            self._launch_fused(state, model, constraint, change)
            return
        step_terms = terms.launch_terms(state, model)
        out = state.image_buffer("u")
        if self.blur:
            state.launch("Advance", terms=step_terms, gain=self.dt, change=state.su, defer=True)
            blurred = state.smooth(state.su, state.su, 1, gaussian_side(self.blur))
            state.launch("Combine", change, x=state.u, a=1.0, y=blurred, b=1.0, out=out)
        else:
            state.launch("Advance", change, terms=step_terms, gain=self.dt)
        state.u = out

    def _launch_fused(self, state: CompiledState, model: Model, constraint: float, change: Array) -> None:
        """The operator's kernel takes the whole step, from one buffer into another."""
        if state.step % 2:
            out = state.image_buffer("u")
        elif state.may_overwrite and not constraint:
            out = state.start
        else:
            out = state.image_buffer("work")
        io = {
            "u": state.u,
            "out": out,
            "start": state.start,
            "constraint": constraint,
            "chroma": model.chroma,
            "dt": self.dt,
        }
        launch_operator(model.operator, state, change, io)
        state.u = out
        state.constraint = constraint


def _uniform_constraint(model: Model) -> float | None:
    """R, if it is one number for all pixels and steps."""
    if model.constraint is None:
        return 0.0
    if type(model.constraint) is Constant and isinstance(model.constraint.value, float):
        return model.constraint.value
    return None


@dataclass(frozen=True)
class SecondOrder(Stepper):
    """Central differences on the damped wave equation, inertia u_tt + damping u_t + M S(u) = R (u0 - u).

    It needs dt^2 (2 M diag(S) + R) <= 4 inertia.

    Parameters
    ----------
    dt : float
        The step.
    inertia : float
        Larger is more wave-like.
    damping : float
        Larger is slower, and closer to plain diffusion.
    velocity : float or array of the image's spatial shape
        du/dt at the start.

    References
    ----------
    T. Barbu, "Digital image restoration using linear PDE-based filtering models",
    2022, (8) and (10).
    """

    dt: float = 1.0
    inertia: float = 1.0
    damping: float = 1.0
    velocity: UserArray = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "inertia", above=0)
        _checks.number_field(self, "damping", at_least=0)
        _checks.number_or_array_field(self, "velocity")

    def _scheme(self, axes: int) -> Scheme:
        limit = StabilityLimit(diffusion=2.0, constraint=1.0, inertia=self.inertia)
        return Scheme(limit=limit, makes_waves=True, carried=("change",))

    def _recurrence(self, step: int) -> tuple[float, float]:
        """The weights of the last change (on the first step, of the velocity) and of the force."""
        mass = self.inertia / self.dt**2
        drag = self.damping / (2 * self.dt)
        if step == 1:
            return self.dt * (1 - drag / mass), 1 / (2 * mass)
        return (mass - drag) / (mass + drag), 1 / (mass + drag)

    def _previous(self, state: State) -> Field:
        if state.step > 1:
            return state.memory["change"]
        velocity = state.plane("velocity", self.velocity)
        if isinstance(velocity, float):
            return velocity
        return velocity + state.xp.zeros_like(state.u)  # for every channel

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        memory, gain = self._recurrence(state.step)
        state.memory["change"] = memory * self._previous(state) + gain * terms.force(state)
        return state.u + state.memory["change"]

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        memory, gain = self._recurrence(state.step)
        previous = self._previous(state)
        state.memory["change"] = state.image_buffer("change")
        state.launch(
            "Advance",
            change,
            terms=terms.launch_terms(state, model),
            previous=previous,
            change=state.memory["change"],
            memory=memory,
            gain=gain,
        )
        state.u = state.image_buffer("u")


@dataclass(frozen=True)
class ComplexTime(Stepper):
    """Forward Euler on complex diffusion, du/dt = exp(i angle) lap(u).

    It takes ``Model(Heat())``, and needs dt <= cos(angle) / diag(S). `Solution.imaginary` holds the
    imaginary part, an edge map: for a small angle, it is angle * t times the smoothed Laplacian.

    Parameters
    ----------
    dt : float
        The step.
    angle : float
        In radians. 0 is the heat equation.

    References
    ----------
    T. Barbu, "Digital image restoration using linear PDE-based filtering models",
    2022, (7).
    """

    angle: float = math.pi / 30

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "angle", above=-math.pi / 2, below=math.pi / 2)

    def _scheme(self, axes: int) -> Scheme:
        limit = StabilityLimit(diffusion=1 / math.cos(self.angle), constraint=0.0)
        return Scheme(limit=limit, carried=("imaginary",))

    def _complex_step(self, model: Model) -> tuple[float, float]:
        """The real and the imaginary part of dt exp(i angle)."""
        if not isinstance(model.operator, Heat) or len(parts_of(model)) > 1 or model.chroma != 1:
            raise ValueError(f"ComplexTime takes Model(Heat()) with no modulator, constraint or chroma, got {model!r}")
        return self.dt * math.cos(self.angle), self.dt * math.sin(self.angle)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        cos, sin = self._complex_step(model)
        imaginary = state.once("imaginary", lambda: state.xp.zeros_like(state.u))
        s_imaginary = terms.apply_operator(state, imaginary)
        state.memory["imaginary"] = imaginary - cos * s_imaginary - sin * state.su
        return state.u - cos * state.su + sin * s_imaginary

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        cos, sin = self._complex_step(model)
        terms.launch_terms(state, model)
        imaginary: Field = 0.0
        s_imaginary: Field = 0.0
        if state.step > 1:
            imaginary = state.memory["imaginary"]
            s_imaginary = state.image_buffer("s_imaginary")
            launch_operator(model.operator, state, None, {"u": imaginary, "out": s_imaginary})
        next_imaginary = state.image_buffer("imaginary")
        next_real = state.image_buffer("u")
        state.launch("Combine", x=imaginary, a=1.0, y=s_imaginary, b=-cos, z=state.su, c=-sin, out=next_imaginary)
        state.launch("Combine", change, x=state.u, a=1.0, y=state.su, b=-cos, z=s_imaginary, c=sin, out=next_real)
        state.memory["imaginary"] = next_imaginary
        state.u = next_real
