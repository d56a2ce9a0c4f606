"""An image's values and holes, on their way from any dtype to floats and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.namespace import Array, beside, cast, namespace, numpy_dtype, working_dtype
from ..noise.survey import Extent, pick


@dataclass(frozen=True)
class Pixels:
    """In the internal layout and the original dtype."""

    values: Array
    valid: Array = None  # of the same shape; None if all are

    def inspected(self, origin: Sequence[int] | None = None) -> tuple["Pixels", Extent]:
        """Mark NaN and infinity as invalid, and find the extent."""
        values, valid, dtype = self.values, self.valid, numpy_dtype(self.values)
        if dtype.kind == "f":
            values = cast(values, working_dtype("image", dtype))  # NumPy is slow on float16
        if valid is None:
            extent = Extent.of(values, None, origin)
            if np.isfinite(extent.low).all() and np.isfinite(extent.high).all():
                return self, extent
        valid = Pixels(values, valid).marked().valid
        return Pixels(self.values, valid), Extent.of(values, valid, origin)

    def marked(self) -> "Pixels":
        """With NaN and infinity invalid."""
        xp, valid = namespace(self.values), self.valid
        if numpy_dtype(self.values).kind == "f":
            valid = xp.isfinite(self.values) if valid is None else xp.isfinite(self.values) & valid
        return Pixels(self.values, None if valid is None or xp.all(valid) else valid)

    def __getitem__(self, key: Any) -> "Pixels":
        return Pixels(self.values[key], None if self.valid is None else self.valid[key])

    def picked(self, indices: Sequence[Array], first_axis: int = 2) -> "Pixels":
        valid = None if self.valid is None else pick(self.valid, indices, first_axis)
        return Pixels(pick(self.values, indices, first_axis), valid)

    def floats(self, precision: np.dtype[Any], base: Array) -> Array:
        """`base` is `Extent.base`."""
        return cast(self.values if base is None else self.values - per_channel(self.values, base), precision)


def per_channel(like: Array, values: Array, dtype: Any = None) -> Array:
    """(batch, channel) values, ready to broadcast against an image."""
    return beside(like, np.reshape(values, (*values.shape, *(1,) * (like.ndim - 2))), dtype)


def converted(floats: Array, dtype: np.dtype[Any], base: Array = None) -> Array:
    """Undo `Pixels.floats`, rounding and clipping to `dtype`."""
    xp, native = namespace(floats), dtype.newbyteorder("=")
    if base is not None and native != base.dtype:
        floats, base = floats + per_channel(floats, base.astype(float)), None
    if dtype.kind == "f":
        return cast(floats, dtype)
    limits, real = np.iinfo(native), numpy_dtype(floats).type
    # The nearest float to the largest integer may lie above it.
    top = real(limits.max) if int(real(limits.max)) <= limits.max else np.nextafter(real(limits.max), real(0))
    whole = cast(xp.clip(xp.round(floats), float(limits.min), float(top)), native)
    return cast(whole if base is None else whole + per_channel(whole, base), dtype)


def unchanged(values: Array, dtype: np.dtype[Any]) -> Array:
    """The values as they are, as nearly as `dtype` allows. May be the same array."""
    xp, own = namespace(values), numpy_dtype(values)
    if dtype.kind == "f" or np.can_cast(own, dtype):
        return cast(values, dtype)
    floats = cast(values, working_dtype("image", own))
    return converted(xp.where(xp.isnan(floats), xp.zeros_like(floats), floats), dtype)
