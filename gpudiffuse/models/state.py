"""What a part sees of a run: `State` on the array engine, `CompiledState` on the compiled one."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend.arrays import Array, Field
from ..backend.launcher import Launcher
from ..backend.namespace import asarray_like, contiguous, to_host
from ..backend.per_image import Numbers
from .domain import Domain

_MAX_BLUR_RADIUS = 8  # as in kernels/site.h
_Value = TypeVar("_Value")


class Weights(NamedTuple):
    """An operator along one axis, before division by the squared spacing::

        (S u)[i] = lower (u[i] - u[i-1]) + upper (u[i] - u[i+1]) + leak u[i]

    Each is a number, or an array that broadcasts to (batch, 1, *spatial). Borders and holes need no
    care, since the weights across them are set to zero afterwards.
    """

    lower: Any
    upper: Any
    leak: Any = 0.0


class Statistics:
    """Every mean and peak that a run uses passes through here, so that a tile can be given its image's.

    This class is for a run on whole images. pipeline/statistics.py has those for tiles.
    """

    def of_whole_image(self, totals: Array) -> Array:
        """Take each image's mean and peak as measured here, shape (2, batch), and return those to use."""
        return totals


class State:
    """A run in progress, as operators, modulators and constraints see it.

    Attributes
    ----------
    u, start : array
        The current and the original image, of shape (batch, channel, *spatial). Never write to them.
    su : array
        S(u). Modulators and constraints may use it.
    step : int
        The step being taken, from 1.
    time : float
        The time at which that step starts.
    domain : Domain
        Finite differences that respect spacing, borders and holes.
    xp : module
        The array namespace.
    """

    def __init__(self, start: Array, domain: Domain, statistics: Statistics) -> None:
        self.start = start
        self.u = start
        self.domain = domain
        self.statistics = statistics
        self.xp = domain.xp
        self.step = 0
        self.time = 0.0
        # The terms of the current step.
        self.su: Array = None  # type: ignore[assignment]  # set before any part but the operator runs
        self.weights: dict[int, Weights] = {}
        self.tensor_diagonal: Array | None = None  # stands for the sum of the weights, with a user's tensor
        self.modulator: Field = 1.0
        self.rate: Field = 1.0  # the modulator for each channel
        self.constraint: Field = 0.0
        # Whatever parts carry from step to step.
        self.memory: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Call `make` the first time `key` is asked for in this run, and keep the result."""
        if key not in self.memory:
            self.memory[key] = make()
        return self.memory[key]

    def mean_and_peak(self, averaged: Array, peaked: Array) -> tuple[Array, Array]:
        """Each image's mean of one plane and maximum of another, ready to broadcast."""
        totals = self.statistics.of_whole_image(self.domain.totals(averaged, peaked))
        totals = self.xp.astype(totals, self.u.dtype)
        totals = self.xp.reshape(totals, (2, -1) + (1,) * (self.u.ndim - 1))
        return totals[0, ...], totals[1, ...]

    def plane(self, name: str, values: Field, at_least: float | None = None) -> Field:
        """A number as it is, or a user's array of the image's spatial shape as (1, 1, *spatial).

        The array is checked and moved to the image's device once in a run. `name` is for errors.
        """
        if isinstance(values, float | Numbers):
            return values
        return self.once((name, id(values)), lambda: self._checked_plane(name, values, at_least))

    def peak(self, name: str, values: Field) -> float:
        """The largest value of a non-negative `plane`."""
        plane = self.plane(name, values, at_least=0)
        if isinstance(plane, float):
            return plane
        return self.memory[name, id(values), "peak"]

    def _checked_plane(self, name: str, values: Array, at_least: float | None) -> Array:
        xp = self.xp
        spatial = self.start.shape[2:]
        plane = asarray_like(self.start, values)
        if _without_ones(plane.shape) != _without_ones(spatial):
            raise ValueError(f"{name} must be a number or have the image's shape {spatial}, got {plane.shape}")
        plane = xp.reshape(plane, (1, 1, *spatial))
        if self.domain.valid is not None:
            plane = xp.where(self.domain.valid > 0, plane, xp.zeros_like(plane))
        low, high = to_host(xp.stack([xp.min(plane), xp.max(plane)]))
        if not np.isfinite([low, high]).all() or (at_least is not None and low < at_least):
            wanted = "finite" if at_least is None else f"finite and at least {at_least:g}"
            raise ValueError(f"{name} must be {wanted}, got values from {low:g} to {high:g}")
        self.memory[name, id(values), "peak"] = float(high)
        return contiguous(plane)


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


@functools.cache
def _taps(passes: int) -> tuple[float, ...]:
    """The kernel of several passes of a 3-wide mean, from its centre outwards."""
    kernel = np.ones(1)
    for _ in range(passes):
        kernel = np.convolve(kernel, np.full(3, 1 / 3))
    return tuple(kernel[passes:].tolist())


class CompiledState(State):
    """A `State` with kernel launches, and with buffers that are allocated once and then overwritten."""

    def __init__(
        self,
        start: Array,
        domain: Domain,
        statistics: Statistics,
        *,
        launcher: Launcher,
        active: Array | None,
        may_overwrite: bool,
    ) -> None:
        super().__init__(start, domain, statistics)
        self.launcher = launcher
        self.may_overwrite = may_overwrite  # `start`, once the model is done with it
        self.grid = domain.grid(active)
        self._plane_grid = self.grid
        if start.shape[1] > 1:
            self._plane_grid = replace(self.grid, shape=(start.shape[0], 1, *start.shape[2:]))

    def buffer(self, name: Hashable, planes: int = 1) -> Array:
        """The array of this name, with `planes` channels. It holds whatever was last written to it."""
        shape = (self.start.shape[0], planes, *self.start.shape[2:])
        return self.once(("buffer", name, planes), lambda: self.launcher.empty(shape, self.grid.dtype))

    def image_buffer(self, name: Hashable) -> Array:
        """A `buffer` with as many channels as the image."""
        return self.buffer(name, self.start.shape[1])

    def totals(self, name: str) -> Array:
        """The array of this name, shape (2, batch), that a kernel writes each image's mean and peak to."""
        return self.once(("totals", name), lambda: self.launcher.empty((2, self.domain.images), np.float64))

    def launch(self, kernel: str, totals: Array | None = None, **arguments: Any) -> None:
        """Run a kernel over the image."""
        self.launcher.launch(kernel, self.grid, totals, **arguments)

    def launch_on_planes(self, kernel: str, totals: Array | None = None, **arguments: Any) -> None:
        """Run a kernel over one channel, for those that work on M and R rather than on the image."""
        self.launcher.launch(kernel, self._plane_grid, totals, **arguments)

    def _launch_over(self, field: Array) -> Callable[..., None]:
        return self.launch if field.shape[1] > 1 else self.launch_on_planes

    def smooth(self, source: Array, out: Array, passes: int, side: float = 1 / 3) -> Array:
        """Do what `Domain.smooth` does, into `out`, which may be `source` itself."""
        launch = self._launch_over(source)
        spare = self.buffer("smoothing", source.shape[1])
        for axis in list(self.domain.axes) * passes:
            target = out if source is spare else spare
            launch("SmoothAxis", source=source, out=target, side=side, axis=3 + axis)
            source = target
        if source is not out:
            launch("Combine", x=source, a=1.0, out=out)
        return out

    def launch_blurred(
        self, kernel: str, a: Array, b: Field, passes: int, totals: Array | None = None, **arguments: Any
    ) -> None:
        """Run a kernel that is handed the local mean of |a - b|, by `passes` of a 3-wide mean."""
        launch = self._launch_over(a)
        if not passes or (self.domain.valid is None and passes <= _MAX_BLUR_RADIUS):
            launch(kernel, totals, source={"a": a, "b": b, "radius": passes, "taps": _taps(passes)}, **arguments)
            return
        # One wide kernel would reach through walls, so smooth pass by pass.
        local = self.buffer("magnitude")
        unsmoothed = None if totals is None else self.totals("raw")
        launch("LocalMean", unsmoothed, source={"a": a, "b": b, "taps": (1.0,)}, times=1.0, out=local)
        self.smooth(local, local, passes)
        self.launch_blurred(kernel, local, 0.0, 0, totals, **arguments)
        if totals is not None and unsmoothed is not None:
            totals[0, ...] = unsmoothed[0, ...]  # the mean square is that of the magnitude before smoothing


def largest_value(values: Field) -> float:
    """A number as it is, or the maximum of an array, NaN aside."""
    if isinstance(values, float):
        return values
    return float(np.nanmax(to_host(values)))
