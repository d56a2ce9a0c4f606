"""Refuses a step beyond its stepper's stability limit, and a run that has diverged."""

from ..backend.namespace import Array, to_host
from ..models.linear import Directed, Heat
from ..models.parts import Model, Part
from ..models.state import CompiledState, State
from .implicit import ThetaADI
from .stepper import Stepper

_SAFE_ADI_STEP = 2.5  # in squared pixels


class DivergenceError(FloatingPointError, ValueError):
    """A run blew up. It is a ValueError too, as the cause is nearly always a dt that is too large."""


def check_range(state: State, model: Model, stepper: Stepper, changes: Array) -> None:
    """With varying coefficients ADI has no known limit, and in 3-D it can diverge while staying finite."""
    operator, spacing = model.operator, state.domain.spacing
    if not isinstance(stepper, ThetaADI) or not len(changes) or operator._obstacle() or isinstance(operator, Directed):
        return  # the other operators' exact solutions stay within the image's range
    if stepper.dt <= _SAFE_ADI_STEP * min(spacing) ** 2 and (changes[-1] <= changes[0]).all():
        return
    xp, axes = state.xp, tuple(range(1, state.u.ndim))
    low, high = (to_host(bound(state.start, axis=axes)) for bound in (xp.min, xp.max))
    if isinstance(operator, Heat) and operator.border == "zero":
        low, high = low.clip(max=0), high.clip(min=0)
    # In 2-D, Crank-Nicolson may mirror a pixel about its neighbours, and no more.
    slack = (high - low) * (0.5 if len(spacing) == 3 else 1.5)
    if (
        (to_host(xp.min(state.u, axis=axes)) < low - slack) | (to_host(xp.max(state.u, axis=axes)) > high + slack)
    ).any():
        raise DivergenceError(
            f"dt = {stepper.dt:g} is too large for ThetaADI with this model and spacing: the solution left the "
            "image's range; take more and smaller steps, or use AOS"
        )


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
