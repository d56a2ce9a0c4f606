"""Finite differences on the array engine. Borders and holes are both no-flux walls."""

import functools
from dataclasses import dataclass

from ..backend.namespace import Array, Namespace, namespace, shifted, widest_float


@dataclass(frozen=True, eq=False)
class Domain:
    """Where the equation is solved. Arrays are (batch, channel, *spatial), and axes are negative."""

    like: Array  # any array of the right shape, dtype and device
    spacing: tuple[float, ...]
    origin: tuple[int, ...]
    valid: Array = None  # (batch, 1, *spatial), 0 in holes and 1 elsewhere
    counted: Array = None  # likewise, 1 where a pixel enters statistics

    @property
    def xp(self) -> Namespace:
        return namespace(self.like)

    @property
    def axes(self) -> range:
        return range(-len(self.spacing), 0)

    def position(self, axis: int) -> Array:
        """Each pixel's index along an axis of the whole image, ready to broadcast."""
        start, n = self.origin[axis], self.like.shape[axis]
        indices = self.xp.arange(start, start + n, dtype=self.like.dtype, device=self.like.device)
        return self.xp.reshape(indices, (n,) + (1,) * (-1 - axis))

    def inside(self, axis: int, side: int) -> Array:
        """1 where the neighbour on this side is within the image, else 0."""
        last = 0 if side < 0 else self.like.shape[axis] - 1
        indices = self.xp.arange(self.like.shape[axis], dtype=self.xp.int32, device=self.like.device)
        return self.xp.reshape(self.xp.astype(indices != last, self.like.dtype), (-1,) + (1,) * (-1 - axis))

    def passable(self, axis: int, side: int) -> Array:
        """1 where flux may cross the face on this side, else 0."""
        inside = self.inside(axis, side)
        return inside if self.valid is None else inside * self.valid * shifted(self.valid, axis, side)

    def beside(self, field: Array, axis: int, side: int) -> Array:
        """Each pixel's neighbour, or the pixel itself where a wall is in the way."""
        there = shifted(field, axis, side)
        return there if self.valid is None else self.xp.where(self.passable(axis, side) > 0, there, field)

    def derivative(self, field: Array, axis: int) -> Array:
        return (self.beside(field, axis, 1) - self.beside(field, axis, -1)) * (0.5 / self.spacing[axis])

    def over_channels(self, field: Array) -> Array:
        return field if field.shape[1] == 1 else self.xp.mean(field, axis=1, keepdims=True)

    def magnitude(self, field: Array) -> Array:
        """|field|, as the root mean square over channels."""
        return self.xp.abs(field) if field.shape[1] == 1 else self.xp.sqrt(self.over_channels(field**2))

    def pixel_gradient2(self, u: Array) -> Array:
        """|grad u|^2 by central differences, averaged over channels so that they share their edges."""
        return self.over_channels(sum(self.derivative(u, axis) ** 2 for axis in self.axes))

    def face_gradients2(self, u: Array, axis: int, tangential: bool = True) -> list[Array]:
        """|grad u|^2 on the faces before and after each pixel, Kim (A.6)."""
        tangents = [self.derivative(u, other) for other in self.axes if other != axis and tangential]
        return [
            self.over_channels(
                ((self.beside(u, axis, side) - u) / self.spacing[axis]) ** 2
                + sum((0.5 * (t + self.beside(t, axis, side))) ** 2 for t in tangents)
            )
            for side in (-1, 1)
        ]

    def smooth(self, field: Array, passes: int, side: float = 1 / 3) -> Array:
        """Apply (side, 1 - 2 side, side) along each axis, `passes` times: by default a 3-wide mean."""
        for _ in range(passes):
            for axis in self.axes:
                bend = (self.beside(field, axis, -1) - field) + (self.beside(field, axis, 1) - field)
                field = field + side * bend
        return field

    @functools.cached_property
    def count(self) -> Array:
        """How many pixels of each image enter its statistics; at least 1."""
        xp, like = self.xp, self.like
        if self.counted is None:
            pixels = like.size // (like.shape[0] * like.shape[1])
            return xp.full((like.shape[0],), pixels, dtype=widest_float(like), device=like.device)
        return xp.clip(xp.sum(self.counted, axis=tuple(range(1, like.ndim)), dtype=widest_float(like)), 1.0, None)

    def totals(self, averaged: Array, peaked: Array) -> Array:
        """Each image's mean of one plane and maximum of another, as shape (2, batch)."""
        xp, axes = self.xp, tuple(range(1, self.like.ndim))
        if self.counted is not None:
            averaged, peaked = (xp.where(self.counted > 0, p, xp.zeros_like(p)) for p in (averaged, peaked))
        mean = xp.sum(averaged, axis=axes, dtype=self.count.dtype) / self.count
        return xp.stack([mean, xp.astype(xp.max(peaked, axis=axes), mean.dtype)])
