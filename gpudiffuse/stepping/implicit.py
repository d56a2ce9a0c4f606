"""Steppers that solve linear systems, with the coefficients frozen at the start of each step."""

from dataclasses import dataclass
from typing import Any

from .. import _checks
from ..backend.launcher import Launcher
from ..backend.namespace import Array
from ..models.parts import Model
from ..models.state import CompiledState, State
from . import terms
from .stepper import Stepper
from .tridiagonal import solve_lines


def _solve_along(state: State, axis: int, dt: float, extra: Array, rhs: Array, launcher: Launcher | None) -> Array:
    """Solve (1 + extra + dt M S_axis) x = rhs."""
    lower, upper, leak = (dt * state.rate * weight for weight in state.weights[axis])
    system = (-lower, 1 + extra + lower + upper + leak, -upper, rhs)
    return solve_lines([state.xp.broadcast_to(part, rhs.shape) for part in system], axis, launcher)


def _launch_sweeps(state: CompiledState, model: Model, kernel: str, change: Array, **arguments: Any) -> None:
    arguments |= terms.launch_terms(state, model, keep_weights=True)
    axes = state.domain.axes
    for axis in reversed(axes):
        last = axis == axes[0]
        place = {"axis": 3 + axis, "first": axis == -1, "last": last, "share": 1 / len(axes)}
        state.launch(kernel, change if last else None, **place, **arguments)
    state.u = arguments["terms"]["next"]


@dataclass(frozen=True)
class _ThetaMethod(Stepper):
    dt: float = 1.0
    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "theta", at_least=0, at_most=1)

    def _stiffness_weights(self) -> tuple[float, float] | None:
        return None if self.theta >= 0.5 else (1 - 2 * self.theta,) * 2


@dataclass(frozen=True)
class ThetaADI(_ThetaMethod):
    """The alternating-direction theta-method, Kim (A.5): one tridiagonal solve per axis.

    Parameters
    ----------
    dt : float
        The step. Beyond about 2 the result may overshoot; `AOS` never does.
    theta : float
        0.5 is Crank-Nicolson, second order in time for a linear model. 1 is fully implicit.
    """

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        # (A.5) with u subtracted from both sides: the same step, with less rounding error.
        axes, implicit_dt = state.domain.axes, self.theta * self.dt
        change, pull = self.dt * terms.force(state), implicit_dt * state.constraint / len(axes)
        for axis in reversed(axes):
            change = _solve_along(state, axis, implicit_dt, pull, change, line_solver)
        return state.u + change

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        _launch_sweeps(state, model, "AdiSweep", change, dt=self.dt, implicit_dt=self.theta * self.dt)


@dataclass(frozen=True)
class Theta(_ThetaMethod):
    """The unsplit theta-method, Kim (A.4) and Lim and Williams (13), which their theorems are about.

    It solves each step by Jacobi iteration, on the array engine only.

    Parameters
    ----------
    dt, theta : float
        As in `ThetaADI`.
    max_iterations : int
        Per step. A step that has not converged by then raises.
    """

    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("max_iterations", self.max_iterations, at_least=1)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        xp, implicit_dt = state.xp, self.theta * self.dt
        rhs = self.dt * terms.force(state)
        diagonal = 1 + implicit_dt * (state.constraint + state.rate * sum(map(sum, state.weights.values())))
        axes = tuple(range(1, rhs.ndim))
        tolerance = 8 * float(xp.finfo(rhs.dtype).eps) * xp.max(xp.abs(rhs), axis=axes)
        change = xp.zeros_like(rhs)
        for _ in range(self.max_iterations):
            pull = state.rate * terms.apply(state, change) + state.constraint * change
            correction = (rhs - change - implicit_dt * pull) / diagonal
            change = change + correction
            if not xp.any(xp.max(xp.abs(correction), axis=axes) > tolerance):
                return state.u + change
        raise RuntimeError(f"step {state.step} did not converge in {self.max_iterations} iterations; lower dt")


@dataclass(frozen=True)
class AOS(Stepper):
    """Additive operator splitting: the mean of one implicit solve per axis. First order in time.

    It keeps the maximum principle at any step size (Weickert, ter Haar Romeny and Viergever, 1998).

    Parameters
    ----------
    dt : float
        The step. Very large ones leave streaks along the axes.
    """

    dt: float = 1.0

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        axes, pull = state.domain.axes, self.dt * state.constraint
        rhs = state.u + pull * state.start
        return sum(_solve_along(state, axis, len(axes) * self.dt, pull, rhs, line_solver) for axis in axes) / len(axes)

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        _launch_sweeps(state, model, "AosSweep", change, dt=self.dt)
