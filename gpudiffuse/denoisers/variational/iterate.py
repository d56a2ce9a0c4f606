"""The unknowns of a primal-dual run, and the steps that move them, on either engine.

The image is u = start + change. The flux p lies on the face after each pixel, and is dual to the gradient.
A second-order method also has slopes v on those faces, and moments q that are dual to their symmetric gradient.
All of these are 0 across borders and holes. Lengths are root mean squares over the channels, which thus share edges.
"""

import abc
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...backend.arrays import Array, numpy_dtype
from ...backend.launcher import Launcher
from ...backend.namespace import add_up, asarray_like, clipped, contiguous, shifted
from ...models.domain import Domain
from ...models.eigen import upper_triangle

# At an edge the gap is a difference of two large terms, so it is only known to this many roundings of them.
_ROUNDINGS = 4


class Iterate(abc.ABC):
    """Starts from u = start. `active` has a 1 for each image that still moves, and may be changed in place."""

    change: Array

    def __init__(self, start: Array, domain: Domain, chroma: float) -> None:
        self.start = start
        self.domain = domain
        self.chroma_fidelity = 1 / chroma
        self.active = domain.xp.ones_like(domain.count)
        self._below_rounding = 1 - _ROUNDINGS * float(np.finfo(numpy_dtype(start)).eps)

    @abc.abstractmethod
    def add_slopes(self) -> None:
        """Make the run one of second order."""

    @abc.abstractmethod
    def ascend_flux(self, step: float, weight: float) -> None:
        """p moves along grad u - v, at their extrapolated values, and is kept within `weight`."""

    @abc.abstractmethod
    def descend_image(self, step: float, extrapolation: float) -> None:
        """u moves along div p, and is drawn back to the start."""

    @abc.abstractmethod
    def ascend_moments(self, step: float, weight: float) -> None:
        """q moves along the symmetric gradient of the extrapolated v, and is kept within `weight`."""

    @abc.abstractmethod
    def descend_slopes(self, step: float) -> None:
        """v moves along p + div q."""

    @abc.abstractmethod
    def gaps(self, weight: float) -> Array:
        """For each image of a first-order run, the mean of the primal energy less the dual one."""

    def _slope(self, field: Array, axis: int) -> Array:
        return (self.domain.neighbour(field, axis, 1) - field) / self.domain.spacing[axis]

    def _first_slopes(self, axis: int) -> Array:
        """The gentlest of three slopes in a row, or 0 if they disagree. It follows a ramp, and ignores a step."""
        xp = self.domain.xp
        slope = self._slope(self.start, axis)
        before = xp.where(self.domain.passable(axis, -1) > 0, shifted(slope, axis, -1), slope)
        after = xp.where(shifted(self.domain.passable(axis, 1), axis, 1) > 0, shifted(slope, axis, 1), slope)
        least = xp.minimum(xp.minimum(before, after), slope)
        greatest = xp.maximum(xp.maximum(before, after), slope)
        return clipped(least, low=0.0) + clipped(greatest, high=0.0)


class ArrayIterate(Iterate):
    """The definition, in array operations."""

    def __init__(self, start: Array, domain: Domain, chroma: float) -> None:
        super().__init__(start, domain, chroma)
        self.change = domain.xp.zeros_like(start)
        self._ahead = self.change
        self._flux = dict.fromkeys(domain.axes, self.change)
        self._slopes_ahead = self._flux
        self._start_slopes = {axis: self._slope(start, axis) for axis in domain.axes}
        fidelities = [1.0] + [self.chroma_fidelity] * (start.shape[1] - 1)
        self._fidelity = asarray_like(start, np.reshape(fidelities, (-1,) + (1,) * (start.ndim - 2)))

    def add_slopes(self) -> None:
        axes = self.domain.axes
        self._slopes = {axis: self._first_slopes(axis) for axis in axes}
        self._slopes_ahead = self._slopes
        pairs = [(axes[i], axes[j]) for i, j in upper_triangle(len(axes))]
        self._moments = dict.fromkeys(pairs, self.domain.xp.zeros_like(self.start))

    def _backward_slope(self, field: Array, axis: int) -> Array:
        """Minus the adjoint of `_slope`, for a field that is 0 on walls."""
        return (field - self.domain.inside(axis, -1) * shifted(field, axis, -1)) / self.domain.spacing[axis]

    def _divergence(self) -> Array:
        return add_up(self._backward_slope(flux, axis) for axis, flux in self._flux.items())

    def _length(self, entries: Iterable[Array]) -> Array:
        return self.domain.xp.sqrt(self.domain.over_channels(add_up(entry**2 for entry in entries)))

    def _projected(self, field: dict[Any, Array], radius: float) -> dict[Any, Array]:
        scale = radius / clipped(self._length(field.values()), low=radius)
        return {key: scale * entry for key, entry in field.items()}

    def ascend_flux(self, step: float, weight: float) -> None:
        moved = {
            axis: flux + step * (self._start_slopes[axis] + self._slope(self._ahead, axis) - self._slopes_ahead[axis])
            for axis, flux in self._flux.items()
        }
        self._flux = self._projected(moved, weight)

    def descend_image(self, step: float, extrapolation: float) -> None:
        xp = self.domain.xp
        before = self.change
        after = (before + step * self._divergence()) / (1 + step * self._fidelity)
        self.change = xp.where(xp.reshape(self.active, (-1,) + (1,) * (after.ndim - 1)) > 0, after, before)
        self._ahead = after + extrapolation * (after - before)

    def _bend(self, axis: int, other: int) -> Array:
        """An entry of the symmetric gradient. Those off the diagonal count twice, so they carry a root of 2."""
        slopes = self._slopes_ahead
        after = self.domain.passable(axis, 1)
        if axis == other:
            return after * self.domain.passable(axis, -1) * self._backward_slope(slopes[axis], axis)
        whole = after * self.domain.passable(other, 1)
        if self.domain.valid is not None:
            whole = whole * shifted(after, other, 1)
        return math.sqrt(0.5) * whole * (self._slope(slopes[axis], other) + self._slope(slopes[other], axis))

    def ascend_moments(self, step: float, weight: float) -> None:
        moved = {pair: moment + step * self._bend(*pair) for pair, moment in self._moments.items()}
        self._moments = self._projected(moved, weight)

    def descend_slopes(self, step: float) -> None:
        forces = dict(self._flux)
        for (axis, other), moment in self._moments.items():
            if axis == other:
                forces[axis] = forces[axis] + self._slope(moment, axis)
            else:
                forces[axis] = forces[axis] + math.sqrt(0.5) * self._backward_slope(moment, other)
                forces[other] = forces[other] + math.sqrt(0.5) * self._backward_slope(moment, axis)
        self._slopes = {axis: self._slopes[axis] + step * force for axis, force in forces.items()}
        self._slopes_ahead = {axis: self._slopes[axis] + step * force for axis, force in forces.items()}

    def gaps(self, weight: float) -> Array:
        domain = self.domain
        slopes = {axis: slope + self._slope(self.change, axis) for axis, slope in self._start_slopes.items()}
        work = domain.over_channels(add_up(slope * self._flux[axis] for axis, slope in slopes.items()))
        slack = weight * self._below_rounding * self._length(slopes.values()) - work
        misfit = (self._fidelity * self.change - self._divergence()) ** 2 / (2 * self._fidelity)
        gap = clipped(slack, low=0.0) + domain.over_channels(misfit)
        return domain.totals(gap, gap)[0, ...]


class CompiledIterate(Iterate):
    """The same, with the kernels of kernels/variational.h, which work in place."""

    def __init__(self, start: Array, domain: Domain, chroma: float, launcher: Launcher) -> None:
        super().__init__(contiguous(start), domain, chroma)
        self._launcher = launcher
        self._grid = domain.grid(self.active)
        self.change = self._zeros(1)
        self._flux = self._zeros(self._grid.ndim)
        self._slopes_ahead: Array | None = None
        self._totals = launcher.empty((2, start.shape[0]), np.float64)
        self._unknown = {
            "start": self.start,
            "change": self.change,
            "ahead": self._zeros(1),
            "chroma_fidelity": self.chroma_fidelity,
        }

    def _zeros(self, entries: int) -> Array:
        batch, channels, *spatial = self.start.shape
        planes = self._launcher.empty((batch, channels * entries, *spatial), self._grid.dtype)
        planes[...] = 0
        return planes

    def add_slopes(self) -> None:
        ndim = self._grid.ndim
        self._slopes = self._zeros(ndim)
        for axis in self.domain.axes:
            self._slopes[:, ndim + axis :: ndim, ...] = self._first_slopes(axis)
        self._slopes_ahead = self.domain.xp.asarray(self._slopes, copy=True)
        self._moments = self._zeros(len(upper_triangle(ndim)))

    def _launch(self, kernel: str, totals: Array | None = None, **arguments: Any) -> None:
        self._launcher.launch(kernel, self._grid, totals, **arguments)

    def ascend_flux(self, step: float, weight: float) -> None:
        slopes = self._slopes_ahead
        self._launch("FluxAscent", u=self._unknown, slopes=slopes, flux=self._flux, step=step, weight=weight)

    def descend_image(self, step: float, extrapolation: float) -> None:
        self._launch("ImageDescent", u=self._unknown, flux=self._flux, step=step, extrapolation=extrapolation)

    def ascend_moments(self, step: float, weight: float) -> None:
        self._launch("BendAscent", slopes=self._slopes_ahead, moments=self._moments, step=step, weight=weight)

    def descend_slopes(self, step: float) -> None:
        ahead = self._slopes_ahead
        self._launch(
            "SlopeDescent", slopes=self._slopes, ahead=ahead, flux=self._flux, moments=self._moments, step=step
        )

    def gaps(self, weight: float) -> Array:
        self._launch("DualityGap", self._totals, u=self._unknown, flux=self._flux, weight=weight * self._below_rounding)
        return self._totals[0, ...]
