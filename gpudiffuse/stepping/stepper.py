"""What every stepper has: a step size, a step, and perhaps a limit on that size."""

import abc
import math
from dataclasses import dataclass

from .. import _checks
from ..backend.launcher import Launcher
from ..backend.namespace import Array
from ..models.parts import Model, Part
from ..models.state import CompiledState, State


@dataclass(frozen=True)
class Stepper(Part, abc.ABC):
    dt: float

    def __post_init__(self) -> None:
        _checks.number_field(self, "dt", above=0)

    @abc.abstractmethod
    def _step(self, state: State, model: Model, line_solver: Launcher | None) -> Array:
        """Return the next u. The state's terms are already evaluated."""

    def _launch(self, state: CompiledState, model: Model, change: Array) -> None:
        """Evaluate the terms, replace `state.u`, and total the change into `change`."""
        raise NotImplementedError

    def _stiffness_weights(self) -> tuple[float, float] | None:
        """(a, b) such that the step is limited by a M diag(S) + b R; None if it never is."""
        return None

    def _limit(self, stiffness: float) -> float:
        """The largest stable dt."""
        return 1 / stiffness if stiffness else math.inf

    def _most_stiffness(self) -> float:
        """The inverse of `_limit` at this dt."""
        return 1 / self.dt
