"""The one time loop, for every engine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _checks
from ..backend import engine as engines
from ..backend import progress
from ..backend.arrays import Array, HostArray
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import contiguous, to_host
from ..models.domain import Domain
from ..models.parts import Model, Traits, gaussian_side, parts_of, traits_of
from ..models.state import CompiledState, State, Statistics
from . import terms
from .stability import DivergenceError, StabilityGuard, check_range
from .stepper import Stepper, array_step, launch_step, scheme_of

DEFAULT_MAX_STEPS = 1000
_HISTORY_PAGE = 1024  # steps; max_steps may be far more than a run needs, so room is made a page at a time


@dataclass(frozen=True)
class Problem:
    """What is solved, how a step is taken, and when to stop: after `steps`, or sooner by `tol`."""

    model: Model
    stepper: Stepper
    steps: int
    tol: float | None = None

    @classmethod
    def checked(
        cls, model: Model, stepper: Stepper, *, steps: int | None, tol: float | None, max_steps: int | None
    ) -> "Problem":
        """Make a problem from the arguments of `solve`."""
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model such as Model(CCAD()), got {model!r}")
        if not isinstance(stepper, Stepper):
            raise TypeError(f"stepper must be a stepper such as ThetaADI(dt=1.0), got {stepper!r}")
        if traits_of(model.operator).is_tensor and scheme_of(stepper, axes=2).implicit_weight is not None:
            raise ValueError(
                f"{type(model.operator).__name__} has mixed derivatives, which {type(stepper).__name__} cannot solve "
                "for; use an explicit stepper"
            )
        if steps is not None and tol is None and max_steps is None:
            return cls(model, stepper, _checks.integer("steps", steps))
        if steps is not None or tol is None:
            raise ValueError(
                f"give either steps, or tol with an optional max_steps; got {steps=}, {tol=}, {max_steps=}"
            )
        if max_steps is None:
            max_steps = DEFAULT_MAX_STEPS
        most_steps = _checks.integer("max_steps", max_steps, at_least=1)
        return cls(model, stepper, most_steps, _checks.number("tol", tol, above=0))

    @property
    def _traits(self) -> list[Traits]:
        return [traits_of(part) for part in (*parts_of(self.model), self.stepper)]

    @property
    def obstacle(self) -> str | None:
        """Why the compiled engine cannot run this; None if it can."""
        return next((traits.obstacle for traits in self._traits if traits.obstacle), None)

    @property
    def uses_statistics(self) -> bool:
        """Whether a pixel's result depends on a mean or a peak of the whole image."""
        return self.tol is not None or any(traits.uses_statistics for traits in self._traits)

    @property
    def stencil(self) -> int:
        """How many pixels away the coefficients of one step look."""
        return 1 + max(traits.reach for traits in self._traits)


@dataclass(frozen=True)
class Outcome:
    """How a run ended. The result is `state.u`."""

    state: State
    changes: HostArray  # (steps, batch): the max-norm of each step's change; 0 once an image has stopped
    converged: bool


def integrate(
    start: Array,
    domain: Domain,
    problem: Problem,
    engine: str,
    *,
    statistics: Statistics | None = None,
    after_step: Callable[[State], None] | None = None,
    may_overwrite: bool = False,
) -> Outcome:
    """Advance a float image of the internal layout, which has finite values in its holes.

    With `may_overwrite`, the run may use `start` as a buffer.
    """
    batch = domain.images
    statistics = statistics or Statistics()
    launcher = engines.choose(engine, start, problem.obstacle)
    # With a tolerance, each image of a batch stops by itself. This is 1 for those still moving.
    active = None
    if problem.tol:
        active = domain.xp.ones((batch,), dtype=domain.count.dtype, device=start.device)
    state: State
    if launcher:
        state = CompiledState(
            contiguous(start),
            domain,
            statistics,
            launcher=launcher,
            active=active if batch > 1 else None,
            may_overwrite=may_overwrite,
        )
    else:
        state = State(start, domain, statistics)
    line_solver = launcher or engines.choose(engines.relaxed(engine), start)
    guard = StabilityGuard(state, problem.model, problem.stepper)
    history = _History(problem.steps)
    converged = problem.tol is None

    with np.errstate(all="ignore"):  # a blow-up is reported once, after the run
        _presmooth(state, problem.model)
        while state.step < problem.steps:
            progress.reach(state.step / problem.steps)
            state.time = state.step * problem.stepper.dt
            state.step += 1
            if isinstance(state, CompiledState):
                change = history.next_slot(state)
                launch_step(problem.stepper, state, problem.model, change)
            else:
                change = _step_on_arrays(state, problem, line_solver, active)
                history.append(change)
            guard.watch(state)
            if after_step:
                after_step(state)
            if problem.tol and active is not None:
                active, any_moving = _stop_test(state, statistics.of_whole_image(change), active, problem.tol)
                if not any_moving:
                    converged = True
                    break

    guard.finish()
    changes = history.changes(state.step, batch)
    check_range(state, problem.model, problem.stepper, changes)
    return Outcome(state, changes, converged)


def _presmooth(state: State, model: Model) -> None:
    if not model.presmoothing:
        return
    side = gaussian_side(model.presmoothing)
    if isinstance(state, CompiledState):
        state.u = state.smooth(state.start, state.image_buffer("presmoothed"), 1, side)
    else:
        state.u = state.domain.smooth(state.start, 1, side)


def _step_on_arrays(state: State, problem: Problem, line_solver: Launcher | None, active: Array | None) -> Array:
    """Take one step on the array engine, and return the totals of its change."""
    xp = state.xp
    u_before = state.u
    constraint_before = state.constraint
    carried = scheme_of(problem.stepper, len(state.domain.axes)).carried
    carried_before = {name: state.memory.get(name) for name in carried}

    terms.evaluate(state, problem.model)
    state.u = array_step(problem.stepper, state, problem.model, line_solver)

    if active is not None and state.step > 1:
        # Images that have stopped were stepped along with the rest, so put them back.
        moving = xp.reshape(active, (-1,) + (1,) * (state.u.ndim - 1)) > 0
        state.u = xp.where(moving, state.u, u_before)
        if not isinstance(state.constraint, float):
            state.constraint = xp.where(moving, state.constraint, constraint_before + xp.zeros_like(state.constraint))
        for name, before in carried_before.items():
            state.memory[name] = xp.where(moving, state.memory[name], before)
    change = state.u - u_before
    return state.domain.totals(change - change, xp.abs(change))  # the mean is 0, or NaN after a blow-up


def _stop_test(state: State, change: Array, active: Array, tol: float) -> tuple[Array, bool]:
    """Retire the images whose change fell below `tol`, and say whether any is left.

    This reads one number back from a GPU.
    """
    xp = state.xp
    zero_or_nan = change[0, ...]
    peak = change[1, ...]
    if not isinstance(state, CompiledState):
        active = active * xp.astype(zero_or_nan + peak >= tol, active.dtype)
        return active, bool(xp.any(active > 0))
    # The kernel sees the batch as one row of pixels, and updates `active` in place.
    row = (1, 1, 1, active.shape[0])
    any_moving = state.once("any moving", lambda: state.launcher.empty((2, 1), np.float64))
    state.launcher.launch(
        "StopTest",
        Grid(row, np.dtype(np.float64), count=state.grid.count),
        any_moving,
        finite=xp.reshape(zero_or_nan, row),
        change=xp.reshape(peak, row),
        active=xp.reshape(active, row),
        tolerance=tol,
    )
    return active, float(any_moving[1, 0]) > 0


class _History:
    """Each step's totals of its change, kept on the device until the run ends."""

    def __init__(self, most_steps: int) -> None:
        self._page_length = max(1, min(most_steps, _HISTORY_PAGE))
        self._pages: list[Array] = []

    def next_slot(self, state: CompiledState) -> Array:
        """Where this step's kernel is to write its totals."""
        page, row = divmod(state.step - 1, self._page_length)
        if page == len(self._pages):
            self._pages.append(state.launcher.empty((self._page_length, 2, state.domain.images), np.float64))
        return self._pages[page][row, ...]

    def append(self, totals: Array) -> None:
        """Keep the totals of a step on the array engine."""
        self._pages.append(totals[None, ...])

    def changes(self, steps: int, batch: int) -> HostArray:
        """The peak of each step's change, shape (steps, batch). Raises if the run blew up."""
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
