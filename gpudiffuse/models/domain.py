"""Finite differences on the array engine. Borders and holes are both no-flux walls."""

import functools
import math
from dataclasses import dataclass

from ..backend.arrays import Array, Namespace, numpy_dtype
from ..backend.launcher import Grid
from ..backend.layout import Space
from ..backend.namespace import add_up, cast, clipped, contiguous, namespace, shifted, widest_float


@dataclass(frozen=True, eq=False)
class Domain:
    """Where the equation is solved.

    Arrays are (batch, channel, *spatial). Axes count from -1, the last. A side is -1 for the
    neighbour before a pixel, and 1 for the one after it.
    """

    like: Array  # any array of the right shape, dtype and device
    space: Space  # of the whole image
    origin: tuple[int, ...]  # of this tile in the whole image
    valid: Array | None = None  # (batch, 1, *spatial), 0 in holes and 1 elsewhere
    counted: Array | None = None  # likewise, 1 where a pixel enters statistics
    interleaved: int = 1  # how many frames share each row, which only kernels can work on

    @classmethod
    def of(
        cls,
        image: Array,
        space: Space,
        *,
        origin: tuple[int, ...] | None = None,
        valid: Array | None = None,
        counted: Array | None = None,
    ) -> "Domain":
        """The domain of an image or a tile. `valid` and `counted` are boolean, and a hole is never counted."""

        def as_floats(plane: Array | None) -> Array | None:
            if plane is None:
                return None
            return contiguous(cast(plane, numpy_dtype(image)))

        walls = as_floats(valid)
        if counted is None:
            counted = walls
        elif valid is None:
            counted = as_floats(counted)
        else:
            counted = as_floats(counted & valid)
        return cls(image, space, origin or (0,) * len(space.spacing), walls, counted)

    @property
    def xp(self) -> Namespace:
        """The array namespace."""
        return namespace(self.like)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between pixels, indexed by axis."""
        return self.space.spacing

    @property
    def axes(self) -> range:
        """The spatial axes. A signal has one, although its arrays have a row axis too."""
        return range(-self.space.dimensions, 0)

    @property
    def images(self) -> int:
        """How many images there are, each with statistics of its own."""
        return self.like.shape[0] * self.interleaved

    def grid(self, active: Array | None) -> Grid:
        """The same pixels, as kernels take them. `active` has a 0 for each image that has stopped."""
        return Grid(
            self.like.shape,
            numpy_dtype(self.like),
            spacing=self.spacing,
            origin=self.origin,
            valid=self.valid,
            counted=self.counted,
            count=self.count,
            active=active,
            interleaved=self.interleaved,
        )

    def position(self, axis: int) -> Array:
        """Each pixel's index along an axis of the whole image, ready to broadcast."""
        start = self.origin[axis]
        stop = start + self.like.shape[axis]
        return self._along(axis, self.xp.arange(start, stop, dtype=self.like.dtype, device=self.like.device))

    def inside(self, axis: int, side: int) -> Array:
        """1 where the neighbour on this side is within the image, else 0."""
        length = self.like.shape[axis]
        border = 0 if side < 0 else length - 1
        indices = self.xp.arange(length, dtype=self.xp.int32, device=self.like.device)
        return self._along(axis, self.xp.astype(indices != border, self.like.dtype))

    def _along(self, axis: int, values: Array) -> Array:
        return self.xp.reshape(values, (-1,) + (1,) * (-1 - axis))

    def passable(self, axis: int, side: int) -> Array:
        """1 where flux may cross the face on this side, else 0."""
        inside = self.inside(axis, side)
        if self.valid is None:
            return inside
        return inside * self.valid * shifted(self.valid, axis, side)

    def neighbour(self, field: Array, axis: int, side: int) -> Array:
        """Each pixel's neighbour, or the pixel itself where a wall is in the way."""
        neighbours = shifted(field, axis, side)
        if self.valid is None:
            return neighbours
        return self.xp.where(self.passable(axis, side) > 0, neighbours, field)

    beside = neighbour  # users' own parts may call it by this name

    def derivative(self, field: Array, axis: int) -> Array:
        """The central difference along an axis."""
        return (self.neighbour(field, axis, 1) - self.neighbour(field, axis, -1)) * (0.5 / self.spacing[axis])

    def second_difference(self, field: Array, axis: int) -> Array:
        """field[i - 1] - 2 field[i] + field[i + 1] along an axis, not divided by the spacing."""
        return (self.neighbour(field, axis, -1) - field) + (self.neighbour(field, axis, 1) - field)

    def over_channels(self, field: Array) -> Array:
        """The mean over channels, as an array with one channel."""
        if field.shape[1] == 1:
            return field
        return self.xp.mean(field, axis=1, keepdims=True)

    def magnitude(self, field: Array) -> Array:
        """|field|, as the root mean square over channels."""
        if field.shape[1] == 1:
            return self.xp.abs(field)
        return self.xp.sqrt(self.over_channels(field**2))

    def pixel_gradient2(self, u: Array) -> Array:
        """|grad u|^2 by central differences, averaged over channels so that they share their edges."""
        return self.over_channels(add_up(self.derivative(u, axis) ** 2 for axis in self.axes))

    def face_gradients2(self, u: Array, axis: int, tangential: bool = True) -> list[Array]:
        """|grad u|^2 on the faces before and after each pixel, Kim (A.6).

        Without `tangential`, only the difference across each face counts.
        """
        tangents = [self.derivative(u, other) for other in self.axes if other != axis and tangential]
        faces = []
        for side in (-1, 1):
            across = (self.neighbour(u, axis, side) - u) / self.spacing[axis]
            along = [0.5 * (tangent + self.neighbour(tangent, axis, side)) for tangent in tangents]
            faces.append(self.over_channels(across**2 + sum(slope**2 for slope in along)))
        return faces

    def smooth(self, field: Array, passes: int, side: float = 1 / 3) -> Array:
        """Apply (side, 1 - 2 side, side) along each axis, `passes` times: by default a 3-wide mean."""
        for _ in range(passes):
            for axis in self.axes:
                field = field + side * self.second_difference(field, axis)
        return field

    @functools.cached_property
    def count(self) -> Array:
        """How many pixels of each image enter its statistics; at least 1."""
        xp = self.xp
        dtype = widest_float(self.like)
        if self.counted is None:
            pixels = math.prod(self.like.shape[2:]) // self.interleaved
            return xp.full((self.images,), pixels, dtype=dtype, device=self.like.device)
        return clipped(xp.sum(self.counted, axis=self._axes_of_an_image, dtype=dtype), low=1.0)

    def totals(self, averaged: Array, peaked: Array) -> Array:
        """Each image's mean of one plane and maximum of another, as shape (2, batch)."""
        xp = self.xp
        if self.counted is not None:
            averaged = xp.where(self.counted > 0, averaged, xp.zeros_like(averaged))
            peaked = xp.where(self.counted > 0, peaked, xp.zeros_like(peaked))
        mean = xp.sum(averaged, axis=self._axes_of_an_image, dtype=self.count.dtype) / self.count
        peak = xp.max(peaked, axis=self._axes_of_an_image)
        return xp.stack([mean, xp.astype(peak, mean.dtype)])

    @property
    def _axes_of_an_image(self) -> tuple[int, ...]:
        return tuple(range(1, self.like.ndim))
