"""Batched tridiagonal solvers."""

import math

import numpy as np

from .. import _checks
from ..backend import cupy_device, devices
from ..backend import engine as engines
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import (
    Array,
    as_array,
    as_kind_of,
    cast,
    contiguous,
    namespace,
    numpy_dtype,
    section,
    working_dtype,
)

_NAMES = ("lower", "diag", "upper", "rhs")


def solve_tridiagonal(
    lower: Array,
    diag: Array,
    upper: Array,
    rhs: Array,
    axis: int = -1,
    algorithm: str = "auto",
    *,
    engine: str = "auto",
) -> Array:
    """Solve lower[i] x[i-1] + diag[i] x[i] + upper[i] x[i+1] = rhs[i] on every line along an axis.

    There is no pivoting, so the systems should be diagonally dominant or positive definite.

    Parameters
    ----------
    lower, diag, upper, rhs : array
        All of one shape. The first `lower` and the last `upper` of each line are ignored.
    axis : int
    algorithm : {"auto", "thomas", "cyclic"}
        "auto" chooses by shape and device. On the CPU, "cyclic" runs on the array engine.
    engine : {"auto", "array", "compiled"}

    Returns
    -------
    array
        float32 or float64, of the inputs' library and on their device.

    Raises
    ------
    ValueError
        If a NumPy solution is not finite. Other libraries return it, to avoid waiting for a device.

    Examples
    --------
    >>> import gpudiffuse as gd
    >>> gd.solve_tridiagonal([0, -1, -1], [2, 2, 2], [-1, -1, 0], [1, 0, 1]).round(12)
    array([1., 1., 1.])
    """
    _checks.choice("algorithm", algorithm, ("auto", "thomas", "cyclic"))
    arrays = [as_array(array) for array in (lower, diag, upper, rhs)]
    like = arrays[3]
    for name, array in zip(_NAMES, arrays, strict=True):
        if array.shape != like.shape:
            raise ValueError(f"{name} must have the shape of rhs, {like.shape}, got {array.shape}")
        if namespace(array) is not namespace(like) or array.device != like.device:
            raise TypeError(f"{name} must be of the same library and on the same device as rhs")
    if not -like.ndim <= _checks.integer("axis", axis, at_least=None) < like.ndim:
        raise ValueError(f"axis must name one of the {like.ndim} axes of rhs, got {axis}")
    dtype = np.result_type(*(working_dtype(name, numpy_dtype(a)) for name, a in zip(_NAMES, arrays, strict=True)))
    gpu = cupy_device.device_of(like)
    obstacle = "cyclic reduction is compiled for CUDA only" if algorithm == "cyclic" and not gpu else None
    launcher = engines.choose(engine, like, obstacle, algorithm)
    with devices.working_on(gpu), np.errstate(all="ignore"):
        arrays = [cast(array, dtype) for array in arrays]
        if 0 in like.shape:
            return as_kind_of(rhs, namespace(like).zeros_like(arrays[3]))
        totals = np.zeros((2, math.prod(like.shape[: axis % like.ndim]))) if launcher and not gpu else None
        solution = solve_lines(arrays, axis, launcher, algorithm, totals)
    if isinstance(solution, np.ndarray) and not np.isfinite(solution if totals is None else totals).all():
        raise ValueError(
            "the solution is not finite: the inputs hold NaN or infinity, or a system is singular or needs "
            "pivoting; scipy.linalg.solve_banded pivots"
        )
    return as_kind_of(rhs, solution)


def solve_lines(
    system: list[Array], axis: int, launcher: Launcher | None, algorithm: str = "auto", totals: Array = None
) -> Array:
    """Solve checked arrays of one shape and dtype."""
    xp, shape = namespace(system[3]), system[3].shape
    axis %= len(shape)
    outer, n, inner = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    if launcher:
        grid_shape = (1, 1, outer, n) if inner == 1 else (outer, 1, n, inner)
        count = None if totals is None else np.ones(outer)
        grid = Grid(grid_shape, numpy_dtype(system[3]), count=count)
        a, b, c, d = (xp.reshape(contiguous(array), grid_shape) for array in system)
        out = launcher.empty(grid_shape, grid.dtype)
        launcher.launch(
            "Tridiagonal", grid, totals, axis=2 if inner == 1 else 1, lower=a, diagonal=b, upper=c, rhs=d, out=out
        )
        return xp.reshape(out, shape)
    a, b, c, d = (contiguous(xp.moveaxis(array, axis, 0)) for array in system)
    zero = xp.zeros_like(a[:1, ...])
    a, c = xp.concat([zero, section(a, 0, 1, n) if n > 1 else a[:0, ...]]), xp.concat([c[: n - 1, ...], zero])
    # Thomas makes n small calls, and cyclic reduction log n large ones.
    thomas_wins = xp is np and outer * inner >= 256
    solver = _thomas if algorithm == "thomas" or (algorithm == "auto" and thomas_wins) else _cyclic_reduction
    return xp.moveaxis(solver(a, b, c, d), 0, axis)


def _thomas(a: Array, b: Array, c: Array, d: Array) -> Array:
    uppers, values = [0.0], [0.0]
    for i in range(a.shape[0]):
        pivot = b[i, ...] - a[i, ...] * uppers[-1]
        uppers.append(c[i, ...] / pivot)
        values.append((d[i, ...] - a[i, ...] * values[-1]) / pivot)
    for i in range(a.shape[0] - 1, 0, -1):
        values[i] = values[i] - uppers[i] * values[i + 1]
    return namespace(d).stack(values[1:])


def _cyclic_reduction(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Eliminate the even unknowns, solve for the odd ones, and substitute back."""
    xp, n = namespace(d), d.shape[0]
    if n == 1:
        return d / b
    zero = xp.zeros_like(d[:1, ...])
    if n % 2 == 0:  # one more equation, x = 0, gives the last odd unknown two neighbours
        a, b, c, d = (xp.concat([array, zero + fill]) for array, fill in ((a, 0), (b, 1), (c, 0), (d, 0)))
    even_a, even_c, even_d = (array[::2, ...] / b[::2, ...] for array in (a, c, d))
    odd_a, odd_b, odd_c, odd_d = (array[1::2, ...] for array in (a, b, c, d))
    odd = _cyclic_reduction(
        -odd_a * even_a[:-1, ...],
        odd_b - odd_a * even_c[:-1, ...] - odd_c * even_a[1:, ...],
        -odd_c * even_c[1:, ...],
        odd_d - odd_a * even_d[:-1, ...] - odd_c * even_d[1:, ...],
    )
    after = xp.concat([odd, zero])
    even = even_d - even_a * xp.concat([zero, odd]) - even_c * after
    return xp.reshape(xp.stack([even, after], axis=1), (-1, *d.shape[1:]))[:n, ...]
