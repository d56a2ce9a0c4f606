"""An image's values and holes, on their way from any dtype to floats and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import devices
from ..backend.arrays import Array, DType, HostArray, UserArray, numpy_dtype
from ..backend.cuda import Gpu
from ..backend.layout import Layout
from ..backend.namespace import as_array, asarray_like, cast, clipped, namespace, working_dtype
from ..noise.extent import Extent
from ..noise.subject import Subject
from ..noise.survey import pick

_PIECE = 1 << 16


@dataclass(frozen=True)
class Pixels:
    """Values in the internal layout and their original dtype, and which of them are valid."""

    values: Array
    valid: Array | None = None  # of the same shape; None if all are

    @classmethod
    def of(cls, layout: Layout, image: UserArray, mask: UserArray = None) -> "Pixels":
        """Take the user's array, or a block of it, to the internal layout."""
        array = as_array(image)
        layout = layout.with_shape(array.shape)
        return cls(layout.to_inner(array), layout.inner_mask(image, array, mask))

    def measured(self, origin: Sequence[int] | None = None) -> tuple["Pixels", Extent]:
        """Return the pixels with NaN and infinity marked as holes, and their extent."""
        values = self.values
        dtype = numpy_dtype(values)
        if dtype.kind == "f":
            values = cast(values, working_dtype("image", dtype))  # NumPy is slow on float16
        if self.valid is None:
            # A finite range shows that all values are finite, which saves a pass.
            extent = Extent.of(values, None, origin)
            if np.isfinite(extent.low).all() and np.isfinite(extent.high).all():
                return self, extent
        valid = Pixels(values, self.valid).with_holes_marked().valid
        return Pixels(self.values, valid), Extent.of(values, valid, origin)

    def subjects(self, origin: Sequence[int] | None = None) -> tuple[Subject, ...]:
        """Each image's subject. Holes all count as one value, so that their own values affect nothing."""
        xp = namespace(self.values)
        values = self.values
        if self.valid is not None:
            values = xp.where(self.valid, values, xp.zeros_like(values))
        return tuple(Subject.of(values[image : image + 1, ...], origin) for image in range(values.shape[0]))

    def with_holes_marked(self) -> "Pixels":
        """The pixels with NaN and infinity invalid, and with no mask if nothing is."""
        xp = namespace(self.values)
        valid = self.valid
        if numpy_dtype(self.values).kind == "f":
            finite = xp.isfinite(self.values)
            valid = finite if valid is None else finite & valid
        if valid is None or xp.all(valid):
            return Pixels(self.values)
        return Pixels(self.values, valid)

    def within(self, extent: Extent) -> "Pixels":
        """The pixels with every value outside the extent's range marked as a hole."""
        values = self.values
        inside = (values >= per_channel(values, extent.low)) & (values <= per_channel(values, extent.high))
        if self.valid is None:
            return Pixels(values, inside)
        return Pixels(values, inside & self.valid)

    def map(self, function: Callable[[Array], Array]) -> "Pixels":
        """Apply a function that rearranges or moves an array to both the values and the mask."""
        if self.valid is None:
            return Pixels(function(self.values))
        return Pixels(function(self.values), function(self.valid))

    def __getitem__(self, key: Any) -> "Pixels":
        return self.map(lambda array: array[key])

    def of_images(self, images: HostArray) -> "Pixels":
        """Some images of the batch."""
        return self.map(lambda array: pick(array, [images], first_axis=0))

    def at(self, indices: Sequence[HostArray]) -> "Pixels":
        """The pixels at every combination of some indices along each spatial axis."""
        return self.map(lambda array: pick(array, indices))

    def moved_to(self, gpu: Gpu | None) -> "Pixels":
        """The pixels on a GPU, or off one if `gpu` is None."""
        return self.map(lambda array: devices.move(array, gpu))

    def as_floats(self, precision: DType, base: HostArray | None) -> Array:
        """The values as floats, less `Extent.base`."""
        if base is None and isinstance(self.values, np.ndarray) and self.values.dtype != precision:
            return self.values.astype(precision, order="C")  # which saves a second copy if the channels come last
        if base is None:
            return cast(self.values, precision)
        return cast(self.values - per_channel(self.values, base), precision)


def per_channel(like: Array, values: HostArray) -> Array:
    """(batch, channel) values, ready to broadcast against an image."""
    return asarray_like(like, np.reshape(values, values.shape + (1,) * (like.ndim - 2)))


def from_floats(floats: Array, dtype: DType, base: HostArray | None = None) -> Array:
    """Undo `Pixels.as_floats`, rounding and clipping to `dtype`."""
    xp = namespace(floats)
    native = dtype.newbyteorder("=")
    if base is not None and native != base.dtype:  # only the input's own dtype can take the base back exactly
        floats = floats + per_channel(floats, base.astype(float))
        base = None
    if dtype.kind == "f":
        return cast(floats, dtype)
    limits = np.iinfo(native)
    real = numpy_dtype(floats).type
    top = real(limits.max)
    if int(top) > limits.max:  # the nearest float to the largest integer may lie above it
        top = np.nextafter(top, real(0))
    if isinstance(floats, np.ndarray):
        whole: Array = _rounded_in_pieces(floats, native, float(limits.min), float(top))
    else:
        whole = cast(clipped(xp.round(floats), float(limits.min), float(top)), native)
    if base is not None:
        whole = whole + per_channel(whole, base)
    return cast(whole, dtype)


def _rounded_in_pieces(floats: HostArray, dtype: DType, low: float, high: float) -> HostArray:
    """Round, clip and convert, with temporary arrays so small that they stay in cache."""
    flat = floats.reshape(-1)
    whole = np.empty(flat.shape, dtype)
    for start in range(0, len(flat), _PIECE):
        piece = np.rint(flat[start : start + _PIECE])
        whole[start : start + _PIECE] = piece.clip(low, high, out=piece)
    return whole.reshape(floats.shape)


def unchanged(values: Array, dtype: DType) -> Array:
    """The values as they are, as nearly as `dtype` allows. It may be the same array."""
    xp = namespace(values)
    own_dtype = numpy_dtype(values)
    if dtype.kind == "f" or np.can_cast(own_dtype, dtype):
        return cast(values, dtype)
    floats = cast(values, working_dtype("image", own_dtype))
    return from_floats(xp.where(xp.isnan(floats), xp.zeros_like(floats), floats), dtype)
