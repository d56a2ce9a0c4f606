"""An image from a file, with what the file says about it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import HostArray, UserArray
from ..backend.layout import MOST_GUESSED_CHANNELS
from .disk import Stored

# The largest float is a common nodata value, and is usually written with few digits, as -3.4e38.
_NEARLY = 0.999


class FileError(ValueError):
    """A file is corrupt, unsupported or too large, or a format cannot hold the data."""


@dataclass(frozen=True, eq=False)
class Picture:
    """One image of a file.

    Attributes
    ----------
    data : numpy.ndarray
        Intensities at their stored depth and in their stored order. Palettes are looked up, and
        min-is-white is turned so that larger is brighter.
    axes : str
        A letter for each axis: X, Y and Z are space, C is channels, T is time, and any other is a batch.
    spacing : dict
        The size of a pixel along "X", "Y" and "Z", where the file gives it.
    unit : str
        Of `spacing`; empty if unknown.
    nodata : number, tuple or None
        The value that marks a hole; a tuple marks the pixels of exactly that colour.
    alpha : tuple of int
        The channels that are passed through rather than denoised.
    colour : {"grey", "rgb", "cmyk", "other"}
        What the channels mean.
    bits : int or None
        How many bits each value uses, if fewer than its dtype has.
    scaling : tuple
        Physical values are ``data * scaling[0] + scaling[1]``.
    orientation : int
        The EXIF orientation, 1 to 8. It has not been applied to `data`.
    icc, exif : bytes or None
        The colour profile and the EXIF block, as stored.
    dpi : tuple or None
        The print resolution along X and Y.
    """

    data: UserArray
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str = ""
    nodata: Any = None
    alpha: tuple[int, ...] = ()
    colour: str = "grey"
    bits: int | None = None
    scaling: tuple[float, float] = (1.0, 0.0)
    orientation: int = 1
    icc: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    # The functions below give access to these three.
    _mask: Stored | None = field(default=None, repr=False)
    _source: tuple[Any, ...] | None = field(default=None, repr=False)
    _time_is_in_doubt: bool = field(default=False, repr=False)

    @property
    def arguments(self) -> dict[str, Any]:
        """What `denoise` needs to know about `data`: ``gd.denoise(picture.data, **picture.arguments)``.

        Alpha is masked out, so it comes back unchanged. A T axis is among the batch axes; to use it as
        time, take it out of them and name it as `time_axis`.
        """
        mask = valid_pixels(self, self.data, ...)
        if self.alpha:
            mask = np.ones(self.data.shape, bool) if mask is None else mask.copy()
            np.moveaxis(mask, self.axes.index("C"), 0)[list(self.alpha)] = False
        return axis_arguments(self) | {"mask": mask}


class Origin(NamedTuple):
    """The file that a picture was read from."""

    path: Path
    series: int
    fingerprint: tuple[int, int]  # its size and time, which show whether it has changed since
    dataset: str | None = None


def origin_of(picture: Picture) -> Origin | None:
    """Where a picture was read from; None if it was made from an array."""
    source = picture._source
    if source is None:
        return None
    return Origin(*source)


def with_origin(picture: Picture, origin: Origin) -> Picture:
    """The picture, marked as read from a file."""
    return replace(picture, _source=origin)


def stored_mask(picture: Picture) -> Stored | None:
    """The mask that its file stores apart from the data, True where valid; None if there is none."""
    return picture._mask


def with_stored_mask(picture: Picture, mask: Stored | None) -> Picture:
    """The picture with a mask that its file stores apart from the data."""
    return replace(picture, _mask=mask)


def time_is_in_doubt(picture: Picture) -> bool:
    """Whether its format gives the name T to any series of volumes, be they times or contrasts."""
    return picture._time_is_in_doubt


def with_time_in_doubt(picture: Picture, is_in_doubt: bool) -> Picture:
    return replace(picture, _time_is_in_doubt=is_in_doubt)


def bare_picture(data: Stored) -> Picture:
    """The picture of an array with nothing said about it, by the rule of ``channel_axis="auto"``."""
    has_channels = data.ndim >= 3 and data.shape[-1] <= MOST_GUESSED_CHANNELS
    last_axes = "ZYXC" if has_channels else "ZYX"
    padded = "Q" * data.ndim + last_axes
    axes = padded[len(padded) - data.ndim :]
    if has_channels and data.shape[-1] >= 3:
        return Picture(data, axes, colour="rgb")
    return Picture(data, axes)


def axis_arguments(picture: Picture) -> dict[str, Any]:
    """The `channel_axis`, `batch_axis` and `spacing` that describe a picture's data to `denoise`."""
    axes = picture.axes
    spacing = tuple(picture.spacing.get(letter, 0) for letter in axes if letter in "XYZ")
    return {
        "channel_axis": axes.index("C") if "C" in axes else None,
        "batch_axis": tuple(axis for axis, letter in enumerate(axes) if letter not in "XYZC"),
        "spacing": spacing if all(0 < distance < np.inf for distance in spacing) else None,
    }


def valid_pixels(picture: Picture, values: HostArray, window: Any) -> HostArray | None:
    """The mask for the values in a window that holds all channels; None if the file marks no holes."""
    valid = _differ_from_nodata(values, picture.nodata)
    mask = stored_mask(picture)
    if mask is None:
        return valid
    if valid is None:
        return mask[window]
    return valid & mask[window]


def _differ_from_nodata(values: HostArray, nodata: Any) -> HostArray | None:
    if nodata is None:
        return None
    if isinstance(nodata, tuple):  # a colour
        return np.broadcast_to((values != nodata).any(axis=-1, keepdims=True), values.shape)
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            nodata = values.dtype.type(nodata)  # rounded as the stored values were
        if values.dtype.itemsize > 2 and np.isfinite(nodata) and abs(nodata) > _NEARLY * np.finfo(values.dtype).max:
            return np.sign(nodata) * values < _NEARLY * np.finfo(values.dtype).max
    return values != nodata
