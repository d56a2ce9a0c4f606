"""Refuses a step beyond its stepper's stability limit."""

from ..backend.namespace import Array, to_host
from ..models.parts import Model, Part
from ..models.state import CompiledState, State
from .stepper import Stepper


class StabilityGuard:
    """Checks before the run if the parts' bounds are known, else afterwards from the values they took.

    Checking afterwards keeps the time loop from waiting for a GPU.
    """

    def __init__(self, state: State, model: Model, stepper: Stepper) -> None:
        self._stepper = stepper
        self._allowed = stepper._most_stiffness() * (1 + 1e-5)  # the limit as printed must pass
        self._watched: tuple[float, float] | None = None
        self._worst: Array = None
        weights = stepper._stiffness_weights()
        if weights is None:
            return
        weights = (weights[0] * (max(model.chroma, 1) if state.u.shape[1] > 1 else 1), weights[1])
        self._diagonal, modulator, constraint = (
            absent if part is None else part._bound(state) if isinstance(part, Part) and not part._obstacle() else None
            for part, absent in ((model.operator, None), (model.modulator, 1.0), (model.constraint, 0.0))
        )
        if self._diagonal is None or modulator is None or constraint is None:
            self._watched = weights
        else:
            self._check(weights[0] * modulator * self._diagonal + weights[1] * constraint)

    def watch(self, state: State) -> None:
        """Call after each step."""
        if self._watched is None:
            return
        xp, (a, b) = state.xp, self._watched
        diagonal = sum(map(sum, state.weights.values())) if self._diagonal is None else self._diagonal
        if isinstance(state, CompiledState):
            totals, out = state.totals("stiffness"), state.buffer("stiffness")
            state.launch_on_planes(
                "Combine", totals, y=state.modulator, b=a * diagonal, z=state.constraint, c=b, out=out
            )
        else:
            stiffness = a * state.modulator * diagonal + b * state.constraint + xp.zeros_like(state.u)
            totals = state.domain.totals(stiffness, stiffness)
        # Once the limit is passed, later values only show the blow-up, so keep the first offender.
        now = xp.max(totals[1, ...])
        self._worst = now if self._worst is None else xp.where(self._worst > self._allowed, self._worst, now)

    def finish(self) -> None:
        if self._worst is not None:
            self._check(float(to_host(self._worst)))

    def _check(self, stiffness: float) -> None:
        stepper = self._stepper
        if stiffness > self._allowed:
            raise ValueError(
                f"dt = {stepper.dt:g} is beyond the stability limit of {type(stepper).__name__} for this model and "
                f"spacing, {stepper._limit(stiffness):.6g}; take more and smaller steps, or use ThetaADI or AOS"
            )
