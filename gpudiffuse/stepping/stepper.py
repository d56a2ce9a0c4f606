"""What every stepper has: a step size, a step, and perhaps a limit on that size.

Steppers are public classes, so what the library needs of them has underscore names. Other modules
do not touch those: they call the functions at the end of this one.
"""

import abc
import math
from dataclasses import dataclass

from .. import _checks
from ..backend.arrays import Array
from ..backend.launcher import Launcher
from ..models.parts import Model, Part
from ..models.state import CompiledState, State


@dataclass(frozen=True)
class StabilityLimit:
    """How the stiffness, diffusion * M * diag(S) + constraint * R, limits a step."""

    diffusion: float
    constraint: float
    inertia: float | None = None  # for an equation of second order in time

    def largest_dt(self, stiffness: float) -> float:
        """The largest stable step at this stiffness."""
        if not stiffness:
            return math.inf
        first_order = 1 / stiffness
        if self.inertia is None:
            return first_order
        return math.sqrt(4 * self.inertia * first_order)

    def most_stiffness(self, dt: float) -> float:
        """The largest stiffness at which this step is stable."""
        if self.inertia is None:
            return 1 / dt
        return 4 * self.inertia / dt**2


@dataclass(frozen=True)
class Scheme:
    """What a stepper declares about itself, so that no other code needs to know its class."""

    # None if any step is stable.
    limit: StabilityLimit | None = None
    # The w in the system (1 + w dt S) x = b that it solves along an axis; None if it solves none.
    implicit_weight: float | None = None
    # Whether it can leave the image's range although it has no known limit.
    may_overshoot: bool = False
    # Whether a disturbance travels as a wave, rather than spreading like a Gaussian.
    makes_waves: bool = False
    # The images that it keeps in the state's memory from step to step, besides u.
    carried: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stepper(Part, abc.ABC):
    """A way to advance a model by a time `dt`."""

    dt: float

    def __post_init__(self) -> None:
        _checks.number_field(self, "dt", above=0)

    @abc.abstractmethod
    def _scheme(self, axes: int) -> Scheme:
        """What it declares, for an image with this many spatial axes."""

    @abc.abstractmethod
    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        """Return the next u. The state's terms are already evaluated."""

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        """Evaluate the terms, replace `state.u`, and total the change into `change`."""
        raise NotImplementedError


def scheme_of(stepper: Stepper, axes: int) -> Scheme:
    """What a stepper declares, for an image with this many spatial axes."""
    return stepper._scheme(axes)


def array_step(stepper: Stepper, state: State, model: Model, line_solver: Launcher | None) -> Array:
    """Return the next u, on the array engine. `line_solver` may still solve tridiagonal systems with kernels."""
    return stepper._step(state, model, line_solver)


def launch_step(stepper: Stepper, state: CompiledState, model: Model, change: Array) -> None:
    """Replace `state.u` by the next u, with kernels, and total the change into `change`."""
    stepper._launch(state, model, change)
