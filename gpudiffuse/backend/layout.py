"""Between a user's axes and the one internal layout, (batch, channel, *spatial)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .namespace import Array, as_array, beside, namespace, numpy_dtype

ChannelAxis = int | str | None
BatchAxis = int | Sequence[int] | None


def _axis(name: str, axis: Any, ndim: int) -> int:
    index = _checks.integer(name, axis, at_least=None)
    if not -ndim <= index < ndim:
        raise ValueError(f"{name} must be from {-ndim} to {ndim - 1} for an array of {ndim} axes, got {axis}")
    return index % ndim


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    batch: tuple[int, ...]
    channel: tuple[int, ...]  # one axis or none

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: ChannelAxis = "auto", batch_axis: BatchAxis = None) -> "Layout":
        ndim = len(shape)
        if ndim == 0 or 0 in shape:
            raise ValueError(f"image is {'empty' if ndim else 'a scalar'} (shape {shape}); pass an array of pixels")
        listed = () if batch_axis is None else batch_axis if isinstance(batch_axis, Sequence) else (batch_axis,)
        batch = tuple(sorted({_axis("batch_axis", axis, ndim) for axis in listed}))
        channel: tuple[int, ...] = ()
        if channel_axis == "auto":
            if ndim - len(batch) >= 3 and ndim - 1 not in batch and shape[-1] <= 4:
                channel = (ndim - 1,)
        elif channel_axis is not None:
            channel = (_axis("channel_axis", channel_axis, ndim),)
            if channel[0] in batch:
                raise ValueError(f"channel_axis and batch_axis both name axis {channel[0]}; give each its own")
        layout = cls(tuple(shape), batch, channel)
        if not 1 <= len(layout.spatial) <= 3:
            raise ValueError(
                f"image must have 1 to 3 spatial axes, but shape {shape} leaves {len(layout.spatial)}; "
                "say what the axes are with channel_axis and batch_axis"
            )
        return layout

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.batch + self.channel)

    @property
    def order(self) -> tuple[int, ...]:
        return self.batch + self.channel + self.spatial

    def sizes(self, axes: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in axes)

    @property
    def inner_shape(self) -> tuple[int, ...]:
        """A signal becomes an image of one row."""
        spatial = self.sizes(self.spatial)
        rows = (1,) if len(spatial) == 1 else ()
        return (math.prod(self.sizes(self.batch)), math.prod(self.sizes(self.channel)), *rows, *spatial)

    def with_shape(self, shape: Sequence[int]) -> "Layout":
        return Layout(tuple(shape), self.batch, self.channel)

    def inward(self, array: Array) -> Array:
        xp = namespace(array)
        return xp.reshape(xp.permute_dims(array, self.order), self.with_shape(array.shape).inner_shape)

    def outward(self, array: Array) -> Array:
        xp = namespace(array)
        back = tuple(self.order.index(axis) for axis in range(len(self.shape)))
        return xp.permute_dims(xp.reshape(array, self.sizes(self.order)), back)

    def outward_plane(self, plane: Array) -> Array:
        """As `outward` for an array with one channel; the channel axis is dropped."""
        single = self.with_shape([1 if axis in self.channel else n for axis, n in enumerate(self.shape)])
        return namespace(plane).squeeze(single.outward(plane), axis=self.channel)

    def spacing(self, spacing: Any) -> tuple[float, ...]:
        """One distance per internal spatial axis."""
        count = len(self.spatial)
        values = [1.0] if spacing is None else list(spacing) if np.ndim(spacing) else [spacing]
        if np.ndim(spacing) and len(values) != count:
            raise ValueError(f"spacing must be one number, or one for each of {count} spatial axes, got {spacing!r}")
        checked = tuple(_checks.number("spacing", h, above=0) for h in values)
        return checked if len(checked) > 1 else checked * max(count, 2)

    def mask_shape(self, mask: Array) -> tuple[int, ...]:
        """The shape in which a mask broadcasts against the image. It may omit channels, or batch too."""
        if numpy_dtype(mask).kind != "b":
            raise TypeError(f"mask must be boolean, True where a pixel is valid, got dtype {mask.dtype}")
        for omitted in ((), self.channel, self.channel + self.batch, self.batch):
            if tuple(mask.shape) == tuple(n for axis, n in enumerate(self.shape) if axis not in omitted):
                return tuple(1 if axis in omitted else n for axis, n in enumerate(self.shape))
        if mask.ndim == len(self.shape) and all(m in (1, n) for m, n in zip(mask.shape, self.shape, strict=True)):
            return tuple(mask.shape)
        raise ValueError(
            f"mask must have the image's shape {self.shape} or its spatial shape {self.sizes(self.spatial)}, "
            f"got {tuple(mask.shape)}"
        )

    def full_mask(self, original: Any, image: Array, mask: Any) -> Array:
        """Join `mask` and a masked array's own; True is valid. None if there is neither."""
        xp = namespace(image)
        if mask is not None:
            mask = as_array(mask)
            shape = self.mask_shape(mask)
            mask = xp.broadcast_to(xp.reshape(beside(image, mask, xp.bool), shape), self.shape)
        if isinstance(original, np.ndarray) and np.ndim(own := getattr(original, "mask", False)):
            return np.logical_not(own) if mask is None else mask & np.logical_not(own)
        return mask
