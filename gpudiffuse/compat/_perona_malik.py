"""MedPy's anisotropic diffusion."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from .. import _checks
from ..backend import devices
from ..backend.arrays import Array, UserArray, numpy_dtype
from ..backend.launcher import Launcher, as_zyx
from ..backend.namespace import add_up, as_array, as_kind_of, cast, contiguous, namespace
from ..models import diffusivities
from ._planes import backward_difference, forward_difference, grid_of, launcher_for

_DIFFUSIVITY_BY_OPTION = {1: "exponential", 2: "rational", 3: "tukey"}


def anisotropic_diffusion(
    img: UserArray,
    niter: int = 1,
    kappa: float = 50,
    gamma: float = 0.1,
    voxelspacing: Sequence[float] | None = None,
    option: int = 1,
) -> UserArray:
    """Run Perona and Malik's diffusion, as ``medpy.filter.smoothing.anisotropic_diffusion`` does.

    Like the original, it takes values as they are, spreads NaN, and does not refuse an unstable `gamma`.

    Parameters
    ----------
    img : array
        With any number of axes, all of them axes of space.
    niter : int
        The number of steps.
    kappa : float
        Differences between neighbours that are above it count as edges.
    gamma : float
        The step. It is stable up to 1/4 for an image, and 1/6 for a volume.
    voxelspacing : one float for each axis, optional
        The flux along an axis is divided by this, and not by its square.
    option : {1, 2, 3}
        The diffusivity: Perona and Malik's exponential one, their rational one, or Tukey's biweight.

    Returns
    -------
    array
        In float32, and of the image's library and device.

    See Also
    --------
    gpudiffuse.denoise : Its method "perona-malik" chooses kappa and the steps from the noise.

    References
    ----------
    P. Perona and J. Malik, "Scale-space and edge detection using anisotropic diffusion", 1990.

    M. J. Black, G. Sapiro, D. H. Marimont and D. Heeger, "Robust anisotropic diffusion", 1998.

    Examples
    --------
    >>> import numpy as np
    >>> from gpudiffuse.compat import anisotropic_diffusion
    >>> anisotropic_diffusion(np.array([0, 10, 0]), kappa=10, gamma=0.2, option=2)
    array([1., 8., 1.], dtype=float32)
    """
    if option not in _DIFFUSIVITY_BY_OPTION:
        raise ValueError(f"option must be 1, 2 or 3, got {option!r}")
    diffusivity = _DIFFUSIVITY_BY_OPTION[option]
    kappa = _checks.number("kappa", kappa, above=0)
    steps = operator.index(niter)
    array = as_array(img)
    if numpy_dtype(array).kind not in "biuf":
        raise TypeError(f"img must hold booleans, integers or real floats, got dtype {array.dtype}")
    rates = _rates(_checks.number("gamma", gamma), voxelspacing, array.ndim)

    with devices.working_where(array), np.errstate(all="ignore"):
        u = cast(array, np.float32)
        if steps <= 0 or not math.prod(u.shape):
            u = namespace(u).asarray(u, copy=True)
        elif launcher := launcher_for(u):
            u = _on_kernels(u, launcher, steps, kappa, rates, diffusivity)
        else:
            for _ in range(steps):
                u = u + add_up(rate * _inflow(u, axis, kappa, diffusivity) for axis, rate in enumerate(rates))
    return as_kind_of(img, u)


def _rates(gamma: float, voxelspacing: Sequence[float] | None, axes: int) -> list[float]:
    if voxelspacing is None:
        return [gamma] * axes
    distances = list(voxelspacing)[:axes]  # a header often has one more, for time, and MedPy ignores that
    if len(distances) < axes:
        raise ValueError(f"voxelspacing must have a distance for each of {axes} axes, got {voxelspacing!r}")
    return [gamma / _checks.number("voxelspacing", distance, above=0) for distance in distances]


def _inflow(u: Array, axis: int, kappa: float, diffusivity: str) -> Array:
    rise = forward_difference(u, axis)
    return backward_difference(rise * diffusivities.evaluate(diffusivity, (rise / kappa) ** 2), axis)


def _on_kernels(
    start: Array, launcher: Launcher, steps: int, kappa: float, rates: list[float], diffusivity: str
) -> Array:
    xp = namespace(start)
    grid = grid_of(start)
    u = xp.reshape(contiguous(start), grid.shape)
    buffers = [launcher.empty(grid.shape, grid.dtype) for _ in range(min(steps, 2))]
    kind = diffusivities.number_of(diffusivity)
    by_axis = as_zyx(rates, missing=0.0)
    for step in range(steps):
        out = buffers[step % 2]
        launcher.launch("AxisDiffusion", grid, u=u, out=out, rates=by_axis, inverse_k=1 / kappa, kind=kind)
        u = out
    return xp.reshape(u, start.shape)
