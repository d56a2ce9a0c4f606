"""Evaluates a model's S, R and M for one step, on either engine."""

import functools
from typing import Any

import numpy as np

from .. import _checks
from ..backend.arrays import Array, Field
from ..backend.namespace import add_up, asarray_like
from ..models.parts import Model, launch_coefficient, launch_operator, traits_of
from ..models.state import CompiledState, State, Weights
from ..models.tensors import TensorOperator
from .tensor_terms import evaluate_tensor


def evaluate(state: State, model: Model) -> None:
    """Fill in the state's weights, su, constraint, modulator and rate, on the array engine."""
    if isinstance(model.operator, TensorOperator):
        evaluate_tensor(state, model.operator, functools.partial(_checked, state, "a tensor's entry"))
    else:
        for axis in state.domain.axes:
            state.weights[axis] = _walled_weights(state, model, axis)
        state.su = apply_operator(state, state.u)
    if model.constraint is not None:
        state.constraint = _checked(state, "the constraint", model.constraint(state))
    if model.modulator is not None:
        state.modulator = _checked(state, "the modulator", model.modulator(state))
    state.rate = state.modulator
    if model.chroma != 1 and state.u.shape[1] > 1:
        state.rate = state.modulator * state.once("chroma", lambda: _channel_speeds(state.u, model.chroma))


def _walled_weights(state: State, model: Model, axis: int) -> Weights:
    """The operator's weights, divided by the squared spacing, and zero across borders and holes."""
    domain = state.domain
    given = Weights(*model.operator.weights(state, axis))
    lower, upper, leak = (_checked(state, "an operator's weight", each) / domain.spacing[axis] ** 2 for each in given)
    if domain.valid is not None:
        leak = leak * domain.valid
    return Weights(lower * domain.passable(axis, -1), upper * domain.passable(axis, 1), leak)


def _channel_speeds(u: Array, chroma: float) -> Array:
    speeds = [1] + [chroma] * (u.shape[1] - 1)
    return asarray_like(u, np.reshape(speeds, (-1,) + (1,) * (u.ndim - 2)))


def _checked(state: State, name: str, value: Any) -> Field:
    """What a part returned, as a float or as an array that broadcasts against the image."""
    if not _checks.is_array(value):
        return float(value)
    shape = state.u.shape
    aligned = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(length not in (1, wanted) for length, wanted in aligned):
        raise ValueError(f"{name} must broadcast to (batch, channel, *spatial) = {shape}, got {value.shape}")
    return asarray_like(state.u, value)


def apply_operator(state: State, field: Array) -> Array:
    """S field, with the weights of the current step."""

    def along(axis: int) -> Array:
        lower, upper, leak = state.weights[axis]
        before = state.domain.neighbour(field, axis, -1)
        after = state.domain.neighbour(field, axis, 1)
        return lower * (field - before) + upper * (field - after) + leak * field

    return add_up(map(along, state.weights))


def diagonal(state: State) -> Array:
    """The diagonal of S, with the weights of the current step."""
    if state.tensor_diagonal is not None:
        return state.tensor_diagonal
    return add_up(add_up(weights) for weights in state.weights.values())


def force(state: State) -> Array:
    """du/dt = R (u0 - u) - M S u."""
    return state.constraint * (state.start - state.u) - state.rate * state.su


def launch_terms(state: CompiledState, model: Model, weights: dict[str, Array] | None = None) -> dict[str, Any]:
    """Do what `evaluate` does, with kernels, and return the `Terms` struct of kernels/steppers.h.

    The operator stores its weights in the buffers in `weights`, by name.
    """
    state.su = state.image_buffer("work")
    energy = None
    if model.modulator is not None and traits_of(model.modulator).uses_statistics:
        energy = state.totals("energy")  # totalling |S u|^2 on the way saves the modulator a pass
    launch_operator(model.operator, state, energy, {"u": state.u, "out": state.su, **(weights or {})})
    if model.constraint is not None:
        state.constraint = launch_coefficient(model.constraint, state)
    if model.modulator is not None:
        state.modulator = launch_coefficient(model.modulator, state)
    return {
        "u": state.u,
        "next": state.image_buffer("u"),
        "start": state.start,
        "modulator": state.modulator,
        "constraint": state.constraint,
        "work": state.su,
        "chroma": model.chroma,
    }
