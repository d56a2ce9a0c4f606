"""Steppers that solve linear systems, with the coefficients frozen at the start of each step."""

from dataclasses import dataclass, replace
from typing import Any

from .. import _checks
from ..backend.arrays import Array, Field
from ..backend.launcher import Launcher
from ..backend.namespace import add_up
from ..models.parts import Model, traits_of
from ..models.state import CompiledState, State
from . import terms
from .stepper import Scheme, StabilityLimit, Stepper
from .tridiagonal import solve_lines

# Jacobi iteration ends when its correction is this many rounding errors of the right-hand side.
_JACOBI_ROUNDINGS = 8


def _solve_along(state: State, axis: int, dt: float, extra: Field, rhs: Array, launcher: Launcher | None) -> Array:
    """Solve (1 + extra + dt M S_axis) x = rhs."""
    lower, upper, leak = (dt * state.rate * weight for weight in state.weights[axis])
    system = (-lower, 1 + extra + lower + upper + leak, -upper, rhs)
    return solve_lines([state.xp.broadcast_to(part, rhs.shape) for part in system], axis, launcher)


def _launch_sweeps(state: CompiledState, model: Model, kernel: str, change: Array, **arguments: Any) -> None:
    """Take a step by one line kernel for each axis, the last axis first."""
    axes = state.domain.axes
    weights = {name: state.buffer(name, state.grid.ndim) for name in traits_of(model.operator).stored_weights}
    step_terms = terms.launch_terms(state, model, weights)
    for axis in reversed(axes):
        is_last = axis == axes[0]
        state.launch(
            kernel,
            change if is_last else None,
            axis=3 + axis,
            terms=step_terms,
            weights=weights,
            share=1 / len(axes),
            first=axis == -1,
            last=is_last,
            **arguments,
        )
    state.u = step_terms["next"]


@dataclass(frozen=True)
class _ThetaMethod(Stepper):
    """Takes a share theta of the step implicitly, and the rest explicitly."""

    dt: float = 1.0
    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number_field(self, "theta", at_least=0, at_most=1)

    def _scheme(self, axes: int) -> Scheme:
        if self.theta >= 0.5:
            return Scheme(implicit_weight=self.theta)
        explicit_excess = 1 - 2 * self.theta
        return Scheme(limit=StabilityLimit(explicit_excess, explicit_excess), implicit_weight=self.theta)


@dataclass(frozen=True)
class ThetaADI(_ThetaMethod):
    """The alternating-direction theta-method: one tridiagonal solve for each axis.

    A step solves prod over axes of (1 + theta dt A_axis) (u_next - u) = dt (R (u0 - u) - M S u), where
    A_axis is that axis's part of M S, plus an equal share of R.

    Parameters
    ----------
    dt : float
        The step. Beyond about 2 the result may overshoot; `AOS` never does.
    theta : float
        0.5 is Crank-Nicolson, second order in time for a linear model. 1 is fully implicit.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (A.5).
    """

    def _scheme(self, axes: int) -> Scheme:
        return replace(super()._scheme(axes), may_overshoot=True)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        # Solving for the change rather than for u is the same step, with less rounding error.
        axes = state.domain.axes
        implicit_dt = self.theta * self.dt
        pull = implicit_dt * state.constraint / len(axes)
        change = self.dt * terms.force(state)
        for axis in reversed(axes):
            change = _solve_along(state, axis, implicit_dt, pull, change, line_solver)
        return state.u + change

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        _launch_sweeps(state, model, "AdiSweep", change, dt=self.dt, implicit_dt=self.theta * self.dt)


@dataclass(frozen=True)
class Theta(_ThetaMethod):
    """The unsplit theta-method, (1 + theta dt (M S + R)) (u_next - u) = dt (R (u0 - u) - M S u).

    The papers' theorems are about this scheme. It solves each step by Jacobi iteration, on the
    array engine only.

    Parameters
    ----------
    dt : float
        The step.
    theta : float
        0.5 is Crank-Nicolson, and 1 is fully implicit.
    max_iterations : int
        The most iterations in one step. A step that has not converged by then raises.

    References
    ----------
    S. Kim, "Image denoising via diffusion modulation", (A.4).

    H. Lim and T. N. Williams, "A non-standard anisotropic diffusion for speckle noise removal", (13).
    """

    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("max_iterations", self.max_iterations, at_least=1)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        xp = state.xp
        implicit_dt = self.theta * self.dt
        rhs = self.dt * terms.force(state)
        diagonal = 1 + implicit_dt * (state.constraint + state.rate * terms.diagonal(state))
        per_image = tuple(range(1, rhs.ndim))
        tolerance = _JACOBI_ROUNDINGS * float(xp.finfo(rhs.dtype).eps) * xp.max(xp.abs(rhs), axis=per_image)
        change = xp.zeros_like(rhs)
        for _ in range(self.max_iterations):
            pull = state.rate * terms.apply_operator(state, change) + state.constraint * change
            correction = (rhs - change - implicit_dt * pull) / diagonal
            change = change + correction
            if not xp.any(xp.max(xp.abs(correction), axis=per_image) > tolerance):
                return state.u + change
        raise RuntimeError(f"step {state.step} did not converge in {self.max_iterations} iterations; lower dt")


@dataclass(frozen=True)
class AOS(Stepper):
    """Additive operator splitting: the mean of one implicit solve for each of the m axes.

    Each solves (1 + dt R + m dt M S_axis) x = u + dt R u0. The scheme is first order in time, and
    keeps the maximum principle at any step size.

    Parameters
    ----------
    dt : float
        The step. Very large ones leave streaks along the axes.

    References
    ----------
    Weickert, ter Haar Romeny and Viergever, 1998.
    """

    dt: float = 1.0

    def _scheme(self, axes: int) -> Scheme:
        return Scheme(implicit_weight=axes)

    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        axes = state.domain.axes
        pull = self.dt * state.constraint
        rhs = state.u + pull * state.start
        solutions = (_solve_along(state, axis, len(axes) * self.dt, pull, rhs, line_solver) for axis in axes)
        return add_up(solutions) / len(axes)

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        _launch_sweeps(state, model, "AosSweep", change, dt=self.dt)
