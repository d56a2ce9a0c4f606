"""The one time loop, for every engine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _checks
from ..backend import engine as engines
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import Array, contiguous, to_host
from ..models.domain import Domain
from ..models.parts import Model, Part, gaussian_side
from ..models.state import CompiledState, State, Statistics
from . import terms
from .stability import DivergenceError, StabilityGuard, check_range
from .stepper import Stepper

DEFAULT_MAX_STEPS = 1000


@dataclass(frozen=True)
class Problem:
    """What is solved, how a step is taken, and when to stop: after `steps`, or sooner by `tol`."""

    model: Model
    stepper: Stepper
    steps: int
    tol: float | None = None

    @classmethod
    def checked(
        cls, model: Model, stepper: Stepper, steps: int | None, tol: float | None, max_steps: int | None
    ) -> "Problem":
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model such as Model(CCAD()), got {model!r}")
        if not isinstance(stepper, Stepper):
            raise TypeError(f"stepper must be a stepper such as ThetaADI(dt=1.0), got {stepper!r}")
        if (steps is None) == (tol is None) or (tol is None and max_steps is not None):
            raise ValueError(
                f"give either steps, or tol with an optional max_steps; got {steps=}, {tol=}, {max_steps=}"
            )
        if tol is None:
            return cls(model, stepper, _checks.integer("steps", steps))
        most = DEFAULT_MAX_STEPS if max_steps is None else _checks.integer("max_steps", max_steps, at_least=1)
        return cls(model, stepper, most, _checks.number("tol", tol, above=0))

    @property
    def obstacle(self) -> str | None:
        """Why the compiled engine cannot run this."""
        for part in (*self.model._parts, self.stepper):
            if reason := part._obstacle() if isinstance(part, Part) else f"{part!r} is a Python function":
                return reason
        return None

    @property
    def is_global(self) -> bool:
        return self.tol is not None or any(part._global for part in self.model._parts)


@dataclass(frozen=True)
class Outcome:
    state: State
    changes: Array  # NumPy, (steps, batch): the max-norm of each step's change; 0 once an image has stopped
    converged: bool


def march(
    start: Array,
    domain: Domain,
    problem: Problem,
    engine: str,
    statistics: Statistics | None = None,
    after_step: Callable[[State], None] | None = None,
    may_overwrite: bool = False,
) -> Outcome:
    """Advance a float image of the internal layout, with finite values in its holes."""
    xp, model, stepper, batch = domain.xp, problem.model, problem.stepper, start.shape[0]
    statistics = statistics or Statistics()
    launcher = engines.choose(engine, start, problem.obstacle)
    # In a batch, each image stops by itself.
    active = xp.ones((batch,), dtype=domain.count.dtype, device=start.device) if problem.tol else None
    if launcher:
        stops = active if batch > 1 else None
        state: State = CompiledState(contiguous(start), domain, statistics, launcher, stops, may_overwrite)
    else:
        state = State(start, domain, statistics)
    line_solver = launcher or engines.choose("array" if engine == "array" else "auto", start)
    guard = StabilityGuard(state, model, stepper)
    history = _History(problem.steps)
    converged = problem.tol is None
    with np.errstate(all="ignore"):
        _presmooth(state, model)
        while state.step < problem.steps:
            state.step += 1
            if isinstance(state, CompiledState):
                change = history.slot(state)
                stepper._launch(state, model, change)
            else:
                change = history.keep(_array_step(state, problem, line_solver, active))
            guard.watch(state)
            if after_step:
                after_step(state)
            if problem.tol:
                active, any_moving = _stop_test(state, statistics.settle(change), active, problem.tol)
                converged = not any_moving
                if converged:
                    break
    guard.finish()
    changes = history.changes(state.step, batch)
    check_range(state, model, stepper, changes)
    return Outcome(state, changes, converged)


def _presmooth(state: State, model: Model) -> None:
    if not model.presmoothing:
        return
    side = gaussian_side(model.presmoothing)
    if isinstance(state, CompiledState):
        state.u = state.smooth(state.start, state.image_buffer("presmoothed"), 1, side)
    else:
        state.u = state.domain.smooth(state.start, 1, side)


def _array_step(state: State, problem: Problem, line_solver: Launcher | None, active: Array) -> Array:
    xp, before = state.xp, (state.u, state.constraint, state.memory.get("imaginary"))
    terms.evaluate(state, problem.model)
    state.u = problem.stepper._step(state, problem.model, line_solver)
    if active is not None and state.step > 1:
        moving = xp.reshape(active, (-1,) + (1,) * (state.u.ndim - 1)) > 0
        state.u = xp.where(moving, state.u, before[0])
        if not isinstance(state.constraint, float):
            state.constraint = xp.where(moving, state.constraint, before[1] + xp.zeros_like(state.constraint))
        if before[2] is not None:
            state.memory["imaginary"] = xp.where(moving, state.memory["imaginary"], before[2])
    change = state.u - before[0]
    return state.domain.totals(change - change, xp.abs(change))  # the mean is 0, or NaN after a blow-up


def _stop_test(state: State, change: Array, active: Array, tol: float) -> tuple[Array, bool]:
    """Retire the images whose change fell below `tol`. This reads one number back from a GPU."""
    xp = state.xp
    if not isinstance(state, CompiledState):
        active = active * xp.astype(change[0, ...] + change[1, ...] >= tol, active.dtype)
        return active, bool(xp.any(active > 0))
    row = (1, 1, 1, active.shape[0])
    flag = state.once("flag", lambda: state.launcher.empty((2, 1), np.float64))
    finite, peak, flags = (xp.reshape(values, row) for values in (change[0, ...], change[1, ...], active))
    grid = Grid(row, np.dtype(np.float64), count=state.grid.count)
    state.launcher.launch("StopTest", grid, flag, finite=finite, change=peak, active=flags, tolerance=tol)
    return active, float(flag[1, 0]) > 0


class _History:
    """Each step's totals of its change, kept on the device until the run ends."""

    def __init__(self, most_steps: int) -> None:
        self._page_length = max(1, min(most_steps, 1024))  # max_steps may be far more than a run needs
        self._pages: list[Array] = []

    def slot(self, state: CompiledState) -> Array:
        """Where this step's kernel is to write."""
        page, row = divmod(state.step - 1, self._page_length)
        if page == len(self._pages):
            self._pages.append(state.launcher.empty((self._page_length, 2, state.u.shape[0]), np.float64))
        return self._pages[page][row, ...]

    def keep(self, totals: Array) -> Array:
        self._pages.append(totals[None, ...])
        return totals

    def changes(self, steps: int, batch: int) -> Array:
        if not steps:
            return np.zeros((0, batch))
        totals = np.concatenate([to_host(page) for page in self._pages])[:steps]
        finite = np.isfinite(totals).all(axis=(1, 2))
        if not finite.all():
            raise DivergenceError(
                f"the solution became NaN or infinite at step {np.argmin(finite) + 1}; lower dt, or check the "
                "model's parameters against the scale of the image"
            )
        return totals[:, 1]
