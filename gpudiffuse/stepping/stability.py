"""Refuses a step beyond its stepper's stability limit, and a run that has diverged."""

from dataclasses import replace

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import to_host
from ..models.parts import Model, bound_of, traits_of
from ..models.state import CompiledState, State
from . import terms
from .stepper import StabilityLimit, Stepper, scheme_of

# In squared pixels. Up to this step, an ADI run whose changes shrink is taken to be sound.
_SAFE_ADI_STEP = 2.5
# How far beyond the image's range, as a share of it, a sound ADI run may go. In 2-D, Crank-Nicolson
# may mirror a pixel about its neighbours, and no more.
_SLACK_IN_IMAGES = 1.5
_SLACK_IN_VOLUMES = 0.5
# The limit as an error prints it, to six digits, must itself pass.
_PRINTING_SLACK = 1 + 1e-5


class DivergenceError(FloatingPointError, ValueError):
    """A run blew up. It is a ValueError too, as the cause is nearly always a dt that is too large."""


def check_range(state: State, model: Model, stepper: Stepper, changes: HostArray) -> None:
    """Refuse a result that lies far outside the range that the exact solution stays in.

    With varying coefficients ADI has no known limit, and in 3-D it can diverge while staying finite.
    """
    operator = traits_of(model.operator)
    spacing = state.domain.spacing
    range_is_known = operator.keeps_range and not operator.obstacle
    if not (len(changes) and range_is_known and scheme_of(stepper, len(spacing)).may_overshoot):
        return
    dt = np.max(stepper.dt)  # each image of a batch may have its own
    if dt <= _SAFE_ADI_STEP * min(spacing) ** 2 and (changes[-1] <= changes[0]).all():
        return
    low, high = _range_of_each_image(state, state.start)
    if operator.reaches_zero:
        low = low.clip(max=0)
        high = high.clip(min=0)
    slack = (high - low) * (_SLACK_IN_VOLUMES if len(spacing) == 3 else _SLACK_IN_IMAGES)
    lowest, highest = _range_of_each_image(state, state.u)
    if (lowest < low - slack).any() or (highest > high + slack).any():
        raise DivergenceError(
            f"dt = {dt:g} is too large for ThetaADI with this model and spacing: the solution left the "
            "image's range; take more and smaller steps, or use AOS"
        )


def _range_of_each_image(state: State, images: Array) -> tuple[HostArray, HostArray]:
    axes = tuple(range(1, images.ndim))
    if state.domain.interleaved > 1:
        images = state.xp.reshape(images, (*images.shape[:-1], -1, state.domain.interleaved))
    return to_host(state.xp.min(images, axis=axes)), to_host(state.xp.max(images, axis=axes))


class StabilityGuard:
    """Checks the step against its limit: before the run if the parts' bounds are known, else afterwards.

    Checking afterwards, from the values that the parts took, keeps the time loop from waiting for a GPU.
    """

    def __init__(self, state: State, model: Model, stepper: Stepper) -> None:
        self._stepper = stepper
        self._is_tensor = traits_of(model.operator).is_tensor
        self._watched: StabilityLimit | None = None
        self._worst: Array | None = None
        limit = scheme_of(stepper, len(state.domain.axes)).limit
        if limit is None:
            return
        if state.u.shape[1] > 1:
            limit = replace(limit, diffusion=limit.diffusion * max(model.chroma, 1))
        self._allowed = limit.most_stiffness(stepper.dt) * _PRINTING_SLACK
        self._diagonal = bound_of(model.operator, state)
        modulator = 1.0 if model.modulator is None else bound_of(model.modulator, state)
        constraint = 0.0 if model.constraint is None else bound_of(model.constraint, state)
        if self._diagonal is None or modulator is None or constraint is None:
            self._watched = limit
        else:
            self._check(limit, limit.diffusion * modulator * self._diagonal + limit.constraint * constraint)

    def watch(self, state: State) -> None:
        """Note the stiffness of the step just taken, without waiting for the device."""
        if self._watched is None:
            return
        xp = state.xp
        now = xp.max(self._stiffness_totals(state, self._watched)[1, ...])
        if self._worst is None:
            self._worst = now
        else:
            # Once the limit is passed, later values only show the blow-up, so keep the first offender.
            self._worst = xp.where(self._worst > self._allowed, self._worst, now)

    def finish(self) -> None:
        """Raise if any step that was watched went beyond the limit."""
        if self._watched is not None and self._worst is not None:
            self._check(self._watched, float(to_host(self._worst)))

    def _stiffness_totals(self, state: State, limit: StabilityLimit) -> Array:
        diagonal = terms.diagonal(state) if self._diagonal is None else self._diagonal
        if isinstance(state, CompiledState):
            totals = state.totals("stiffness")
            state.launch_on_planes(
                "Combine",
                totals,
                y=state.modulator,
                b=limit.diffusion * diagonal,
                z=state.constraint,
                c=limit.constraint,
                out=state.buffer("stiffness"),
            )
            return totals
        stiffness = limit.diffusion * state.modulator * diagonal + limit.constraint * state.constraint
        everywhere = stiffness + state.xp.zeros_like(state.u)
        return state.domain.totals(everywhere, everywhere)

    def _check(self, limit: StabilityLimit, stiffness: float) -> None:
        stepper = self._stepper
        if stiffness > self._allowed:
            alternative = "" if self._is_tensor else ", or use ThetaADI or AOS"
            raise ValueError(
                f"dt = {stepper.dt:g} is beyond the stability limit of {type(stepper).__name__} for this model and "
                f"spacing, {limit.largest_dt(stiffness):.6g}; take more and smaller steps{alternative}"
            )
