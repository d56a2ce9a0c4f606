"""Evaluates a model's S, R and M for one step, on either engine."""

from typing import Any

import numpy as np

from ..backend.namespace import Array, beside
from ..models.parts import Model
from ..models.state import CompiledState, State, Weights


def evaluate(state: State, model: Model) -> None:
    """Fill in the state's weights, su, constraint and modulator."""
    domain = state.domain
    for axis in domain.axes:
        given = Weights(*model.operator.weights(state, axis))
        lower, upper, leak = (_coefficient(state, "an operator's weight", w) / domain.spacing[axis] ** 2 for w in given)
        leak = leak if domain.valid is None else leak * domain.valid
        state.weights[axis] = Weights(lower * domain.passable(axis, -1), upper * domain.passable(axis, 1), leak)
    state.su = apply(state, state.u)
    if model.constraint is not None:
        state.constraint = _coefficient(state, "the constraint", model.constraint(state))
    if model.modulator is not None:
        state.modulator = _coefficient(state, "the modulator", model.modulator(state))
    state.rate = state.modulator
    if model.chroma != 1 and (channels := state.u.shape[1]) > 1:
        factors = np.reshape([1] + [model.chroma] * (channels - 1), (-1, *(1 for _ in domain.axes)))
        state.rate = state.modulator * state.once("chroma", lambda: beside(state.u, factors))


def _coefficient(state: State, name: str, value: Any) -> Array:
    if not getattr(value, "ndim", 0):
        return float(value)
    shape = state.u.shape
    if value.ndim > len(shape) or any(n not in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"{name} must broadcast to (batch, channel, *spatial) = {shape}, got {value.shape}")
    return beside(state.u, value)


def apply(state: State, field: Array) -> Array:
    """S field, with the weights of the current step."""
    neighbour = state.domain.beside
    return sum(
        w.lower * (field - neighbour(field, axis, -1)) + w.upper * (field - neighbour(field, axis, 1)) + w.leak * field
        for axis, w in state.weights.items()
    )


def force(state: State) -> Array:
    """du/dt = R (u0 - u) - M S u."""
    return state.constraint * (state.start - state.u) - state.rate * state.su


def launch_terms(state: CompiledState, model: Model, keep_weights: bool = False) -> dict[str, Any]:
    """As `evaluate`. Returns the `Terms` of kernels/steppers.h, and its `Weights` if they are kept."""
    stored = model.operator._stores if keep_weights else ()
    weights = {name: state.buffer(name, len(state.domain.axes)) for name in stored}
    state.su = state.image_buffer("work")
    state.energy = state.totals("energy") if model.modulator is not None and model.modulator._global else None
    model.operator._launch(state, state.energy, {"u": state.u, "out": state.su, **weights})
    if model.constraint is not None:
        state.constraint = model.constraint._launch(state)
    if model.modulator is not None:
        state.modulator = model.modulator._launch(state)
    terms = {
        "u": state.u,
        "next": state.image_buffer("u"),
        "start": state.start,
        "modulator": state.modulator,
        "constraint": state.constraint,
        "work": state.su,
        "chroma": model.chroma,
    }
    return {"terms": terms, "weights": weights} if keep_weights else {"terms": terms}
