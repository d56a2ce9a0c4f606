"""Batched tridiagonal solvers."""

import math

import numpy as np

from .. import _checks
from ..backend import devices, progress
from ..backend import engine as engines
from ..backend.arrays import Array, Field, HostArray, UserArray, numpy_dtype
from ..backend.launcher import Grid, Launcher
from ..backend.namespace import as_array, as_kind_of, cast, contiguous, namespace, working_dtype

_NAMES = ("lower", "diag", "upper", "rhs")
# The Thomas algorithm makes n small NumPy calls, and cyclic reduction log n large ones. With this
# many lines, the small calls are large enough to win.
_LINES_FOR_THOMAS = 256


def solve_tridiagonal(
    lower: UserArray,
    diag: UserArray,
    upper: UserArray,
    rhs: UserArray,
    axis: int = -1,
    algorithm: str = "auto",
    *,
    engine: str = "auto",
) -> UserArray:
    """Solve lower[i] x[i-1] + diag[i] x[i] + upper[i] x[i+1] = rhs[i] on every line along an axis.

    There is no pivoting, so the systems should be diagonally dominant or positive definite.

    Parameters
    ----------
    lower, diag, upper, rhs : array
        All of one shape. The first `lower` and the last `upper` of each line are ignored.
    axis : int
        The axis along which the lines run.
    algorithm : {"auto", "thomas", "cyclic"}
        "auto" chooses by shape and device. On the CPU, "cyclic" runs on the array engine.
    engine : {"auto", "array", "compiled"}
        "auto" runs kernels where they apply, and array operations elsewhere.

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
    system = [as_array(array) for array in (lower, diag, upper, rhs)]
    like = system[-1]
    _check_system(system, axis)
    dtypes = [working_dtype(name, numpy_dtype(array)) for name, array in zip(_NAMES, system, strict=True)]
    gpu = devices.gpu_of(like)
    obstacle = None
    if algorithm == "cyclic" and not gpu:
        obstacle = "cyclic reduction is compiled for CUDA only"
    launcher = engines.choose(engine, like, obstacle, algorithm)

    with devices.working_on(gpu), np.errstate(all="ignore"):
        system = [cast(array, np.result_type(*dtypes)) for array in system]
        if 0 in like.shape:
            return as_kind_of(rhs, namespace(like).zeros_like(system[-1]))
        # The CPU kernel totals its solution on the way, which saves a pass to look for NaN.
        totals = None
        if launcher and not gpu:
            totals = np.zeros((2, math.prod(like.shape[: axis % like.ndim])))
        solution = solve_lines(system, axis, launcher, algorithm, totals)
    if isinstance(solution, np.ndarray) and not np.isfinite(solution if totals is None else totals).all():
        raise ValueError(
            "the solution is not finite: the inputs hold NaN or infinity, or a system is singular or needs "
            "pivoting; scipy.linalg.solve_banded pivots"
        )
    return as_kind_of(rhs, solution)


def _check_system(system: list[Array], axis: int) -> None:
    rhs = system[-1]
    for name, array in zip(_NAMES, system, strict=True):
        if array.shape != rhs.shape:
            raise ValueError(f"{name} must have the shape of rhs, {rhs.shape}, got {array.shape}")
        if namespace(array) is not namespace(rhs) or array.device != rhs.device:
            raise TypeError(f"{name} must be of the same library and on the same device as rhs")
    if not -rhs.ndim <= _checks.integer("axis", axis, at_least=None) < rhs.ndim:
        raise ValueError(f"axis must name one of the {rhs.ndim} axes of rhs, got {axis}")


def solve_lines(
    system: list[Array],
    axis: int,
    launcher: Launcher | None,
    algorithm: str = "auto",
    totals: HostArray | None = None,
) -> Array:
    """Solve a system given as [lower, diagonal, upper, rhs], all of one shape and dtype."""
    xp = namespace(system[-1])
    shape = system[-1].shape
    axis %= len(shape)
    if launcher:
        return _launch_solver(system, axis, launcher, totals)
    lower, diagonal, upper, rhs = (contiguous(xp.moveaxis(array, axis, 0)) for array in system)
    # The first of `lower` and the last of `upper` lie outside the matrix.
    length = shape[axis]
    zero = xp.zeros_like(lower[:1, ...])
    lower = xp.concat([zero, lower[1:, ...]]) if length > 1 else zero
    upper = xp.concat([upper[: length - 1, ...], zero])
    lines = math.prod(shape) // length
    if algorithm == "thomas" or (algorithm == "auto" and xp is np and lines >= _LINES_FOR_THOMAS):
        solution = _thomas(lower, diagonal, upper, rhs)
    else:
        solution = _cyclic_reduction(lower, diagonal, upper, rhs)
    return xp.moveaxis(solution, 0, axis)


def _launch_solver(system: list[Array], axis: int, launcher: Launcher, totals: HostArray | None) -> Array:
    xp = namespace(system[-1])
    shape = system[-1].shape
    outer = math.prod(shape[:axis])
    inner = math.prod(shape[axis + 1 :])
    # The kernel sees the lines as the rows of one image, or as the columns of a batch of images.
    if inner == 1:
        grid_shape = (1, 1, outer, shape[axis])
        grid_axis = 2
    else:
        grid_shape = (outer, 1, shape[axis], inner)
        grid_axis = 1
    count: HostArray | None = None if totals is None else np.ones(outer)
    grid = Grid(grid_shape, numpy_dtype(system[-1]), count=count)
    lower, diagonal, upper, rhs = (xp.reshape(contiguous(array), grid_shape) for array in system)
    out = launcher.empty(grid_shape, grid.dtype)
    launcher.launch(
        "Tridiagonal", grid, totals, axis=grid_axis, lower=lower, diagonal=diagonal, upper=upper, rhs=rhs, out=out
    )
    return xp.reshape(out, shape)


def _thomas(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    """Eliminate forwards along the first axis, and substitute back."""
    length = rhs.shape[0]
    # Entry i + 1 of each list belongs to equation i.
    uppers: list[Field] = [0.0]
    values: list[Field] = [0.0]
    for i in range(length):
        progress.pulse()
        pivot = diagonal[i, ...] - lower[i, ...] * uppers[-1]
        uppers.append(upper[i, ...] / pivot)
        values.append((rhs[i, ...] - lower[i, ...] * values[-1]) / pivot)
    for i in range(length - 1, 0, -1):
        values[i] = values[i] - uppers[i] * values[i + 1]
    return namespace(rhs).stack(values[1:])


def _cyclic_reduction(lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    """Eliminate the even unknowns along the first axis, solve for the odd ones, and substitute back."""
    xp = namespace(rhs)
    length = rhs.shape[0]
    if length == 1:
        return rhs / diagonal
    zero = xp.zeros_like(rhs[:1, ...])
    if length % 2 == 0:  # one more equation, x = 0, gives the last odd unknown two neighbours
        lower, upper, rhs = (xp.concat([array, zero]) for array in (lower, upper, rhs))
        diagonal = xp.concat([diagonal, zero + 1])
    even_lower, even_upper, even_rhs = (array[::2, ...] / diagonal[::2, ...] for array in (lower, upper, rhs))
    odd_lower, odd_diagonal, odd_upper, odd_rhs = (array[1::2, ...] for array in (lower, diagonal, upper, rhs))
    odd = _cyclic_reduction(
        lower=-odd_lower * even_lower[:-1, ...],
        diagonal=odd_diagonal - odd_lower * even_upper[:-1, ...] - odd_upper * even_lower[1:, ...],
        upper=-odd_upper * even_upper[1:, ...],
        rhs=odd_rhs - odd_lower * even_rhs[:-1, ...] - odd_upper * even_rhs[1:, ...],
    )
    odd_before = xp.concat([zero, odd])
    odd_after = xp.concat([odd, zero])
    even = even_rhs - even_lower * odd_before - even_upper * odd_after
    interleaved = xp.reshape(xp.stack([even, odd_after], axis=1), (-1, *rhs.shape[1:]))
    return interleaved[:length, ...]
