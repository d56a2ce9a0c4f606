"""Evaluates a tensor operator on the array engine, and checks a user's tensor."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from ..backend.arrays import Array, Field
from ..models import cells, eigen
from ..models.parts import traits_of
from ..models.state import State
from ..models.tensors import TensorOperator, tensor_diagonal

_ROUNDINGS = 64  # of its largest entry, by which a tensor may miss being symmetric or non-negative


def evaluate_tensor(state: State, operator: TensorOperator, checked: Callable[[Any], Field]) -> None:
    """Fill in the state's su, and its tensor_diagonal if the tensor is a user's. `checked` takes each entry."""
    size = len(state.domain.axes)
    rows = operator.tensor(state)
    if len(rows) != size or any(not hasattr(row, "__len__") or len(row) != size for row in rows):
        raise ValueError(f"a tensor must have {size} rows of {size} entries, one for each spatial axis of the image")
    zeros = state.xp.zeros_like(state.u[:, :1, ...])
    full = {(i, j): zeros + checked(rows[i][j]) for i in range(size) for j in range(size)}
    tensor = {place: full[place] for place in eigen.upper_triangle(size)}
    if traits_of(operator).obstacle:
        state.tensor_diagonal = tensor_diagonal(_largest_eigenvalue(state, full, size), state.domain.spacing)
    state.su = cells.apply_tensor(state.domain, tensor, state.u)


def _largest_eigenvalue(state: State, full: dict[tuple[int, int], Array], size: int) -> Array:
    """At each pixel. It refuses a tensor that would not diffuse."""
    xp = state.xp
    if not all(xp.all(xp.isfinite(entry)) for entry in full.values()):
        raise ValueError(f"the tensor is NaN or infinite somewhere, at step {state.step}")
    slack = _ROUNDINGS * xp.finfo(state.u.dtype).eps * functools.reduce(xp.maximum, map(xp.abs, full.values()))
    if any(xp.any(xp.abs(full[i, j] - full[j, i]) > slack) for i, j in itertools.combinations(range(size), 2)):
        raise ValueError("a tensor must be symmetric")
    values = eigen.decompose(full, size).values
    if any(xp.any(value < -slack) for value in values):
        raise ValueError(f"the tensor has a negative eigenvalue at step {state.step}, so noise would grow without end")
    return functools.reduce(xp.maximum, values)
