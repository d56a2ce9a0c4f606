"""Between a user's axes and the one internal layout, (batch, channel, *spatial)."""

import enum
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from .arrays import Array, HostArray, UserArray, Window, numpy_dtype
from .namespace import as_array, asarray_like, namespace

ChannelAxis: TypeAlias = int | str | None
BatchAxis: TypeAlias = int | Sequence[int] | None

# A last axis of up to this length is taken as channels: grey and alpha, RGB or RGBA.
MOST_GUESSED_CHANNELS = 4


class Role(enum.Enum):
    """What an axis of a user's array means."""

    BATCH = enum.auto()  # separate images, each with its own noise
    TIME = enum.auto()  # frames of one scene. They are planned as a batch, and then help each other
    CHANNEL = enum.auto()  # several values at one place, such as colours or stains
    SPACE = enum.auto()  # neighbouring pixels, between which values diffuse
    FLAT = enum.auto()  # space that is one pixel long, so that the internal layout leaves it out


@dataclass(frozen=True)
class Space:
    """The spatial axes of the internal layout. There are two or three, as a signal is an image of one row."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    # For each of the user's spatial axes, whether it is one of these. Flat ones are not.
    kept: tuple[bool, ...]

    def per_axis(self, name: str, values: Sequence[float]) -> tuple[float, ...]:
        """A value for each of these axes, from one for each of the user's spatial axes."""
        if len(values) == len(self.kept):
            values = list(itertools.compress(values, self.kept))
        elif len(values) != len(self.shape):
            raise ValueError(
                f"{name} must be one number, or one for each of {len(self.kept)} spatial axes, got {values!r}"
            )
        if len(values) == 1:
            return (values[0], values[0])
        return tuple(values)

    @property
    def dimensions(self) -> int:
        """How many of its axes are real: 1 for a signal, whose row axis is only there for the kernels."""
        return sum(self.kept)

    @property
    def is_volume(self) -> bool:
        return len(self.shape) == 3


@dataclass(frozen=True)
class Layout:
    """The shape of a user's array, and the role of each of its axes."""

    shape: tuple[int, ...]
    roles: tuple[Role, ...]

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        channel_axis: ChannelAxis = "auto",
        batch_axis: BatchAxis = None,
        time_axis: int | None = None,
    ) -> "Layout":
        """Give each axis its role, from the arguments of `denoise`."""
        if not shape:
            raise ValueError(f"image is a scalar (shape {shape}); pass an array of pixels")
        if 0 in shape:
            raise ValueError(f"image is empty (shape {shape}); pass an array of pixels")
        roles = [Role.SPACE] * len(shape)
        for axis in _listed(batch_axis):
            roles[_axis_index("batch_axis", axis, len(shape))] = Role.BATCH
        if time_axis is not None:
            _name_role(roles, "time_axis", time_axis, Role.TIME)
        if channel_axis == "auto":
            if roles.count(Role.SPACE) >= 3 and roles[-1] is Role.SPACE and shape[-1] <= MOST_GUESSED_CHANNELS:
                roles[-1] = Role.CHANNEL
        elif channel_axis is not None:
            _name_role(roles, "channel_axis", channel_axis, Role.CHANNEL)
        if not 1 <= roles.count(Role.SPACE) <= 3:
            raise ValueError(
                f"image must have 1 to 3 spatial axes, but shape {shape} leaves {roles.count(Role.SPACE)}; "
                "say what the axes are with channel_axis and batch_axis, or with time_axis"
            )
        return cls(tuple(shape), tuple(roles))

    def without_flat_axes(self) -> "Layout":
        """The layout in which (1, y, x) is an image and (n, 1) a signal. A single pixel keeps one axis."""
        roles = list(self.roles)
        if self.time is not None and self.shape[self.time] == 1:
            roles[self.time] = Role.BATCH
        for axis in self.spatial:
            if self.shape[axis] == 1 and roles.count(Role.SPACE) > 1:
                roles[axis] = Role.FLAT
        return Layout(self.shape, tuple(roles))

    def axes(self, *roles: Role) -> tuple[int, ...]:
        """The axes that have one of these roles, in the user's order."""
        return tuple(axis for axis, role in enumerate(self.roles) if role in roles)

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes along which each image has a plan of its own. Time is one of them."""
        return self.axes(Role.BATCH, Role.TIME)

    @property
    def time(self) -> int | None:
        """The time axis, if there is one."""
        return next(iter(self.axes(Role.TIME)), None)

    @property
    def series(self) -> HostArray:
        """(series, frame): the indices of the images, for a layout with a time axis."""
        images = np.arange(self.images).reshape(self.sizes(self.batch))
        images = np.moveaxis(images, self.batch.index(self.time), -1)
        return images.reshape(-1, images.shape[-1])

    @property
    def channel(self) -> tuple[int, ...]:
        """The channel axis, as a tuple of one axis or none."""
        return self.axes(Role.CHANNEL)

    @property
    def spatial(self) -> tuple[int, ...]:
        return self.axes(Role.SPACE)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        """The shape of one channel of one image as the user has it, flat axes included."""
        return self.sizes(self.axes(Role.SPACE, Role.FLAT))

    @property
    def order(self) -> tuple[int, ...]:
        """The user's axes in the order of the internal layout."""
        return self.batch + self.channel + self.axes(Role.SPACE, Role.FLAT)

    def sizes(self, axes: Sequence[int]) -> tuple[int, ...]:
        """The lengths of some of the user's axes."""
        return tuple(self.shape[axis] for axis in axes)

    @property
    def images(self) -> int:
        """How many images the batch holds; 1 without a batch axis."""
        return math.prod(self.sizes(self.batch))

    @property
    def channels(self) -> int:
        """How many channels each image has; 1 without a channel axis."""
        return math.prod(self.sizes(self.channel))

    @property
    def inner_shape(self) -> tuple[int, ...]:
        """The shape in the internal layout, where a signal is an image of one row."""
        lengths = self.sizes(self.spatial)
        if len(lengths) == 1:
            lengths = (1, *lengths)
        return (self.images, self.channels, *lengths)

    def with_shape(self, shape: Sequence[int]) -> "Layout":
        """The layout of a part of the array. Its axes keep their roles."""
        return Layout(tuple(shape), self.roles)

    def to_inner(self, array: Array) -> Array:
        """Take the user's array, or a part of it, to the internal layout."""
        xp = namespace(array)
        return xp.reshape(xp.permute_dims(array, self.order), self.with_shape(array.shape).inner_shape)

    def to_outer(self, array: Array) -> Array:
        """Take an array of the internal layout back to the user's shape."""
        xp = namespace(array)
        order = self.order
        inverse_order = tuple(order.index(axis) for axis in range(len(self.shape)))
        return xp.permute_dims(xp.reshape(array, self.sizes(order)), inverse_order)

    def plane_to_outer(self, plane: Array) -> Array:
        """Take an array with one channel back to the user's shape, without the channel axis."""
        one_channel = self.with_shape(self._shape_with_ones(self.channel))
        return namespace(plane).squeeze(one_channel.to_outer(plane), axis=self.channel)

    def inner_window(self, window: Sequence[slice]) -> Window:
        """The spatial part of a window on the user's array, on the axes of the internal layout."""
        spatial = tuple(window[axis] for axis in self.spatial)
        if len(spatial) == 1:
            return (slice(0, 1), *spatial)
        return spatial

    def by_spatial_axis(self, values: Sequence[Any]) -> dict[int, Any]:
        """Take a value for each internal spatial axis, and key them by the user's axes."""
        return dict(zip(self.spatial, values[-len(self.spatial) :], strict=True))

    def space(self, spacing: Any = None) -> Space:
        """The internal spatial axes, given the `spacing` argument of `denoise`."""
        kept = tuple(self.roles[axis] is Role.SPACE for axis in self.axes(Role.SPACE, Role.FLAT))
        distances = tuple(itertools.compress(checked_spacing(spacing, len(kept)), kept))
        if len(distances) == 1:
            distances *= 2
        return Space(self.inner_shape[2:], distances, kept)

    def mask_shape(self, mask: Array) -> tuple[int, ...]:
        """The shape in which a mask broadcasts against the image. It may omit channels, or batch too."""
        if numpy_dtype(mask).kind != "b":
            raise TypeError(f"mask must be boolean, True where a pixel is valid, got dtype {mask.dtype}")
        shape = tuple(mask.shape)
        for omitted in ((), self.channel, self.channel + self.batch, self.batch):
            kept = [axis for axis in range(len(self.shape)) if axis not in omitted]
            if shape == self.sizes(kept):
                return self._shape_with_ones(omitted)
        if len(shape) == len(self.shape) and all(m in (1, n) for m, n in zip(shape, self.shape, strict=True)):
            return shape
        raise ValueError(
            f"mask must have the image's shape {self.shape} or its spatial shape {self.spatial_shape}, got {shape}"
        )

    def inner_mask(self, original: UserArray, image: Array, mask: UserArray) -> Array | None:
        """Join `mask` and a masked array's own, in the internal layout. True is valid; None is no mask.

        `original` is the image as the user gave it, and `image` the plain array in it.
        """
        xp = namespace(image)
        valid = None
        if mask is not None:
            mask = as_array(mask)
            shape = self.mask_shape(mask)
            valid = xp.broadcast_to(xp.reshape(asarray_like(image, mask, xp.bool), shape), self.shape)
        if isinstance(original, np.ndarray) and np.ndim(masked := getattr(original, "mask", False)):
            unmasked = np.logical_not(masked)
            valid = unmasked if valid is None else valid & unmasked
        if valid is None:
            return None
        return self.to_inner(valid)

    def _shape_with_ones(self, axes: Sequence[int]) -> tuple[int, ...]:
        shape = list(self.shape)
        for axis in axes:
            shape[axis] = 1
        return tuple(shape)


def checked_spacing(spacing: Any, count: int) -> tuple[float, ...]:
    """One distance for each of `count` axes, from None, one number or a number for each."""
    if spacing is None:
        return (1.0,) * count
    if not np.ndim(spacing):
        return (_checks.number("spacing", spacing, above=0),) * count
    if len(spacing) != count:
        raise ValueError(f"spacing must be one number, or one for each of {count} spatial axes, got {spacing!r}")
    return tuple(_checks.number("spacing", distance, above=0) for distance in spacing)


def _listed(batch_axis: BatchAxis) -> Sequence[int]:
    if batch_axis is None:
        return ()
    if isinstance(batch_axis, Sequence):
        return batch_axis
    return (batch_axis,)


def _name_role(roles: list[Role], name: str, axis: Any, role: Role) -> None:
    index = _axis_index(name, axis, len(roles))
    if roles[index] is not Role.SPACE:
        raise ValueError(f"{name} and {roles[index].name.lower()}_axis both name axis {index}; give each its own")
    roles[index] = role


def _axis_index(name: str, axis: Any, ndim: int) -> int:
    index = _checks.integer(name, axis, at_least=None)
    if not -ndim <= index < ndim:
        raise ValueError(f"{name} must be from {-ndim} to {ndim - 1} for an array of {ndim} axes, got {axis}")
    return index % ndim
