"""What a part sees of a run: `State` on the array engine, `CompiledState` on the compiled one."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend.launcher import Grid, Launcher
from ..backend.namespace import Array, beside, contiguous, numpy_dtype, to_host
from .domain import Domain

_MAX_BLUR_RADIUS = 8  # as in kernels/site.h


class Weights(NamedTuple):
    """An operator along one axis, before division by the squared spacing::

        (S u)[i] = lower (u[i] - u[i-1]) + upper (u[i] - u[i+1]) + leak u[i]

    Each is a number, or an array that broadcasts to (batch, 1, *spatial). Walls need no care.
    """

    lower: Array
    upper: Array
    leak: Array = 0.0


class Statistics:
    """The seam that every per-image statistic passes through, so that tiles can be given the image's."""

    def settle(self, totals: Array) -> Array:
        """Take each image's mean and peak, shape (2, batch), and return those to use."""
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
    domain : Domain
        Finite differences that respect spacing, borders and holes.
    xp : module
        The array namespace.
    """

    def __init__(self, start: Array, domain: Domain, statistics: Statistics) -> None:
        self.start = self.u = start
        self.domain = domain
        self.xp = domain.xp
        self.step = 0
        self.su: Array = None
        self.weights: dict[int, Weights] = {}
        self.modulator: Array = 1.0
        self.rate: Array = 1.0  # the modulator for each channel
        self.constraint: Array = 0.0
        self.statistics = statistics
        self.memory: dict[Any, Any] = {}  # whatever parts carry from step to step

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Call `make` the first time `key` is asked for in this run, and keep the result."""
        if key not in self.memory:
            self.memory[key] = make()
        return self.memory[key]

    def mean_and_peak(self, averaged: Array, peaked: Array) -> tuple[Array, Array]:
        """Each image's mean of one plane and maximum of another, ready to broadcast."""
        totals = self.xp.astype(self.statistics.settle(self.domain.totals(averaged, peaked)), self.u.dtype)
        totals = self.xp.reshape(totals, (2, -1) + (1,) * (self.u.ndim - 1))
        return totals[0, ...], totals[1, ...]

    def plane(self, name: str, values: Array, at_least: float | None = None) -> Array:
        """A number as it is, or a user's array of the image's spatial shape as (1, 1, *spatial)."""
        if isinstance(values, float):
            return values

        def convert() -> Array:
            plane, spatial = beside(self.start, values), self.start.shape[2:]
            if plane.shape != spatial and (1, *plane.shape) != spatial:
                raise ValueError(f"{name} must be a number or have the image's shape {spatial}, got {plane.shape}")
            plane = self.xp.reshape(plane, (1, 1, *spatial))
            if self.domain.valid is not None:
                plane = self.xp.where(self.domain.valid > 0, plane, self.xp.zeros_like(plane))
            low, high = to_host(self.xp.stack([self.xp.min(plane), self.xp.max(plane)]))
            if not np.isfinite([low, high]).all() or (at_least is not None and low < at_least):
                wanted = "finite" if at_least is None else f"finite and at least {at_least:g}"
                raise ValueError(f"{name} must be {wanted}, got values from {low:g} to {high:g}")
            self.memory[name, "peak"] = float(high)
            return contiguous(plane)

        return self.once((name, id(values)), convert)

    def peak(self, name: str, values: Array) -> float:
        """The largest value of a non-negative `plane`."""
        plane = self.plane(name, values, at_least=0)
        return plane if isinstance(plane, float) else self.memory[name, "peak"]


@functools.cache
def _taps(passes: int) -> tuple[float, ...]:
    """The kernel of several passes of a 3-wide mean, from its centre outwards."""
    return tuple(functools.reduce(np.convolve, [np.full(3, 1 / 3)] * passes, np.ones(1))[passes:].tolist())


class CompiledState(State):
    """Adds buffers, which are allocated once and then overwritten, and kernel launches."""

    def __init__(
        self,
        start: Array,
        domain: Domain,
        statistics: Statistics,
        launcher: Launcher,
        active: Array,
        may_overwrite: bool,
    ) -> None:
        super().__init__(start, domain, statistics)
        self.launcher = launcher
        self.may_overwrite = may_overwrite  # `start`, once the model is done with it
        self.grid = Grid(
            start.shape, numpy_dtype(start), domain.spacing, domain.origin, domain.valid, domain.counted,
            domain.count, active,
        )  # fmt: skip
        self._planes = (
            self.grid if start.shape[1] == 1 else replace(self.grid, shape=(start.shape[0], 1, *start.shape[2:]))
        )
        self.energy: Array = None  # the totals of |S u|^2, not yet settled

    def buffer(self, name: str, planes: int = 1) -> Array:
        shape = (self.start.shape[0], planes, *self.start.shape[2:])
        return self.once(("buffer", name, planes), lambda: self.launcher.empty(shape, self.grid.dtype))

    def image_buffer(self, name: str) -> Array:
        return self.buffer(name, self.start.shape[1])

    def totals(self, name: str) -> Array:
        return self.once(("totals", name), lambda: self.launcher.empty((2, self.start.shape[0]), np.float64))

    def launch(self, kernel: str, totals: Array = None, **arguments: Any) -> None:
        self.launcher.launch(kernel, self.grid, totals, **arguments)

    def launch_on_planes(self, kernel: str, totals: Array = None, **arguments: Any) -> None:
        """Launch over one channel, for kernels that work on M and R rather than on the image."""
        self.launcher.launch(kernel, self._planes, totals, **arguments)

    def smooth(self, source: Array, out: Array, passes: int, side: float = 1 / 3) -> Array:
        """As `Domain.smooth`, into `out`, which may be `source` itself."""
        launch = self.launch if source.shape[1] > 1 else self.launch_on_planes
        spare = self.buffer("smoothing", source.shape[1])
        for axis in list(self.domain.axes) * passes:
            target = out if source is spare else spare
            launch("SmoothAxis", source=source, out=target, side=side, axis=3 + axis)
            source = target
        if source is not out:
            launch("Combine", x=source, a=1.0, out=out)
        return out

    def launch_blurred(self, kernel: str, a: Array, b: Array, passes: int, totals: Array = None, **rest: Any) -> None:
        """Launch a kernel that takes the local mean of |a - b|."""
        launch = self.launch if a.shape[1] > 1 else self.launch_on_planes
        if not passes or (self.domain.valid is None and passes <= _MAX_BLUR_RADIUS):
            launch(kernel, totals, source={"a": a, "b": b, "radius": passes, "taps": _taps(passes)}, **rest)
            return
        # One wide kernel would reach through walls, so smooth pass by pass. The mean square is
        # that of the magnitude before smoothing.
        local, raw = self.buffer("magnitude"), None if totals is None else self.totals("raw")
        launch("LocalMean", raw, source={"a": a, "b": b, "taps": (1.0,)}, times=1.0, out=local)
        self.launch_blurred(kernel, self.smooth(local, local, passes), 0.0, 0, totals, **rest)
        if raw is not None:
            totals[0, ...] = raw[0, ...]
