"""scikit-image's total variation filter."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks
from ..backend import devices
from ..backend.arrays import Array, UserArray, numpy_dtype
from ..backend.launcher import Launcher
from ..backend.namespace import add_up, as_array, as_kind_of, cast, clipped, contiguous, namespace, to_host
from ._planes import backward_difference, forward_difference, grid_of, launcher_for


def denoise_tv_chambolle(
    image: UserArray,
    weight: float = 0.1,
    eps: float = 2.0e-4,
    max_num_iter: int = 200,
    *,
    channel_axis: int | None = None,
) -> UserArray:
    """Denoise by total variation, as ``skimage.restoration.denoise_tv_chambolle`` does.

    It takes the same steps, and stops at the same one. Like the original, it spreads NaN.

    Parameters
    ----------
    image : array
        With any number of axes. Integers are first divided by their type's largest value.
    weight : float
        Larger is smoother. It is on the scale of the image after that division.
    eps : float
        It stops when a step changes the energy by less than this share of the first energy.
    max_num_iter : int
        The most iterations.
    channel_axis : int, optional
        Each channel is denoised by itself. Without this, every axis is one of space.

    Returns
    -------
    array
        In float32 for float16 and float32 input, and otherwise in float64. It is of the image's library and device.

    See Also
    --------
    gpudiffuse.denoise : Its method "rof" solves the same problem to a stated gap, and chooses the weight.

    References
    ----------
    A. Chambolle, "An algorithm for total variation minimization and applications", Journal of Mathematical
    Imaging and Vision 20, 2004.

    Examples
    --------
    >>> import numpy as np
    >>> from gpudiffuse.compat import denoise_tv_chambolle
    >>> denoise_tv_chambolle(np.array([0, 0, 255, 255], np.uint8), weight=0.2, eps=1e-9).round(3)
    array([0.1, 0.1, 0.9, 0.9])
    """
    weight = _checks.number("weight", weight, above=0)
    eps = _checks.number("eps", eps)
    if not max_num_iter > 0:
        raise ValueError(f"max_num_iter must be above 0, got {max_num_iter!r}")
    array = as_array(image)
    xp = namespace(array)
    with devices.working_where(array), np.errstate(all="ignore"):
        floats = _as_floats(array)
        if not math.prod(floats.shape):
            result = xp.zeros_like(floats)
        elif channel_axis is None:
            result = _denoised(floats, weight, eps, max_num_iter)
        else:
            axis = operator.index(channel_axis) % floats.ndim
            channels = [_denoised(channel, weight, eps, max_num_iter) for channel in xp.unstack(floats, axis=axis)]
            result = xp.stack(channels, axis=axis)
    return as_kind_of(image, result)


def _as_floats(image: Array) -> Array:
    dtype = numpy_dtype(image)
    if dtype.kind not in "biuf":
        raise TypeError(f"image must hold booleans, integers or real floats, got dtype {dtype}")
    if dtype.kind == "f":
        return cast(image, np.float32 if dtype.itemsize <= 4 else np.float64)
    floats = cast(image, np.float64)
    if dtype.kind != "b":
        floats *= 1 / np.iinfo(dtype).max
    if dtype.kind == "i":
        return clipped(floats, low=-1.0)
    return floats


def _denoised(start: Array, weight: float, eps: float, most_steps: float) -> Array:
    step = 1 / (2 * start.ndim)
    launcher = launcher_for(start)
    run = _OnKernels(start, launcher) if launcher else _OnArrays(start)
    energies = run.energies(step, weight)
    first = previous = next(energies)
    count = 1
    while count < most_steps:
        energy = next(energies)
        count += 1
        if abs(previous - energy) < eps * first:
            break
        previous = energy
    return run.image()


class _OnArrays:
    """The definition. `energies` takes one step for each that it yields, and `image` is what had the last."""

    def __init__(self, start: Array) -> None:
        self._start = start
        self._image = start

    def energies(self, step: float, weight: float) -> Iterator[float]:
        xp = namespace(self._start)
        axes = range(self._start.ndim)
        flux = [xp.zeros_like(self._start) for _ in axes]
        while True:
            removed = add_up(map(backward_difference, flux, axes))
            self._image = self._start - removed
            slopes = [forward_difference(self._image, axis) for axis in axes]
            length = xp.sqrt(add_up(slope**2 for slope in slopes))
            yield float(xp.mean(removed**2 + weight * length))
            growth = 1 + step / weight * length
            flux = [(each - step * slope) / growth for each, slope in zip(flux, slopes, strict=True)]

    def image(self) -> Array:
        return self._image


class _OnKernels:
    """The same, with one pass over the image for each step."""

    def __init__(self, start: Array, launcher: Launcher) -> None:
        self._shape = start.shape
        self._launcher = launcher
        self._grid = grid_of(start)
        self._start = namespace(start).reshape(contiguous(start), self._grid.shape)
        self._flux = self._empty(self._grid.ndim)
        self._flux[...] = 0

    def _empty(self, planes: int) -> Array:
        return self._launcher.empty((1, planes, *self._grid.shape[2:]), self._grid.dtype)

    def _launch(self, totals: Array | None = None, **arguments: Any) -> None:
        self._launcher.launch("ChambolleStep", self._grid, totals, start=self._start, flux=self._flux, **arguments)

    def energies(self, step: float, weight: float) -> Iterator[float]:
        totals = self._launcher.empty((2, 1), np.float64)
        spare = self._empty(self._grid.ndim)
        while True:
            self._launch(totals, next=spare, step=step, weight=weight)
            yield float(to_host(totals)[0, 0])
            self._flux, spare = spare, self._flux

    def image(self) -> Array:
        out = self._empty(1)
        self._launch(image=out)
        return namespace(out).reshape(out, self._shape)
