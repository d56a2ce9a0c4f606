"""An image from a file, with what the file says about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.namespace import Array

MAX_PIXELS = 2**36  # in a file that can be streamed
MAX_LOADED_PIXELS = 2**30  # in one that must be decoded whole
DEFLATE_RATIO = 1032  # the most that a deflate stream can expand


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
        A letter for each axis: X, Y and Z are space, C is channels, and any other is a batch.
    spacing : dict
        The size of a pixel along "X", "Y" and "Z", where the file gives it.
    unit : str
        Of `spacing`; empty if unknown.
    nodata : number, tuple or None
        The value that marks a hole; a tuple marks the pixels of exactly that colour.
    alpha : tuple of int
        The channels that are passed through rather than denoised.
    colour : {"grey", "rgb", "cmyk", "other"}
    bits : int or None
        How many bits each value uses, if fewer than its dtype has.
    scaling : tuple
        Physical values are ``data * scaling[0] + scaling[1]``.
    orientation : int
        The EXIF orientation, 1 to 8. It has not been applied to `data`.
    icc, exif : bytes or None
    dpi : tuple or None
        Along X and Y.
    """

    data: Array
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
    _mask: Array = field(default=None, repr=False)  # stored apart from the data; True is valid
    _source: Any = field(default=None, repr=False)  # (path, index, size and time) of the file it came from

    @classmethod
    def _bare(cls, data: Array) -> "Picture":
        """For an array with nothing said about it, by the rule of `channel_axis="auto"`."""
        channels = "C" if data.ndim >= 3 and data.shape[-1] <= 4 else ""
        axes = ("Q" * data.ndim + "ZYX" + channels)[-data.ndim :] if data.ndim else ""
        return cls(data, axes, colour="rgb" if channels and data.shape[-1] >= 3 else "grey")

    @property
    def arguments(self) -> dict[str, Any]:
        """What `denoise` needs to know about `data`: ``gd.denoise(picture.data, **picture.arguments)``.

        Alpha is masked out, so it comes back unchanged.
        """
        mask = self._valid(self.data, ...)
        if self.alpha:
            mask = np.ones(self.data.shape, bool) if mask is None else mask.copy()
            np.moveaxis(mask, self.axes.index("C"), 0)[list(self.alpha)] = False
        return self._layout | {"mask": mask}

    @property
    def _layout(self) -> dict[str, Any]:
        spatial = [letter for letter in self.axes if letter in "XYZ"]
        known = all(0 < self.spacing.get(letter, 0) < np.inf for letter in spatial)
        return {
            "channel_axis": self.axes.index("C") if "C" in self.axes else None,
            "batch_axis": tuple(axis for axis, letter in enumerate(self.axes) if letter not in "XYZC"),
            "spacing": tuple(self.spacing[letter] for letter in spatial) if known else None,
        }

    def _valid(self, values: Array, window: Any) -> Array:
        """The mask of a window that holds all channels; None if the file marks no holes."""
        valid = None
        if isinstance(self.nodata, tuple):
            valid = np.broadcast_to((values != self.nodata).any(axis=-1, keepdims=True), values.shape)
        elif self.nodata is not None:
            with np.errstate(over="ignore"):
                valid = values != (values.dtype.type(self.nodata) if values.dtype.kind == "f" else self.nodata)
        if self._mask is None:
            return valid
        return self._mask[window] if valid is None else valid & self._mask[window]

    def _exported(self, order: str) -> "Picture":
        """For another format: upright, in physical values, with its space and channel axes in `order`."""
        picture, data = self, self.data
        if self.scaling != (1.0, 0.0):
            data = (data[...] * self.scaling[0] + self.scaling[1]).astype(
                np.float32 if data.dtype.itemsize < 4 else float
            )
        if self.bits and self.bits < 8:  # other formats would show these as black
            nodata = self.nodata if self.nodata is None else self.nodata * (255 // (2**self.bits - 1))
            data, picture = data[...] * np.uint8(255 // (2**self.bits - 1)), replace(self, bits=None, nodata=nodata)
        if 2 <= self.orientation <= 8:
            y, x = self.axes.index("Y"), self.axes.index("X")
            if self.orientation >= 5:
                data, picture = np.swapaxes(data[...], y, x), replace(picture, dpi=self.dpi and self.dpi[::-1])
            data = np.flip(
                data[...], (y,) * (self.orientation in (3, 4, 7, 8)) + (x,) * (self.orientation in (2, 3, 6, 7))
            )
            picture = replace(picture, exif=self.exif and _upright(self.exif))
        ranks = [order.find(letter if letter in order else "*") for letter in self.axes]
        moves = np.argsort(ranks, kind="stable")
        if (moves != np.arange(len(moves))).any():
            data = np.transpose(data[...], moves)
        return replace(picture, data=data, axes="".join(self.axes[i] for i in moves), orientation=1, scaling=(1.0, 0.0))

    def _flat(self, name: str, dtypes: Sequence[str], channels: Sequence[int]) -> Array:
        """The data as (row, column, channel), for a format that holds one plain 2-D image."""
        sizes = [(letter, n) for letter, n in zip(self.axes, self.data.shape, strict=True) if n > 1 or letter in "YX"]
        count = dict(sizes).get("C", 1)
        if self.data.dtype.name not in dtypes:
            raise FileError(f"{name} holds {' or '.join(dtypes)}, not {self.data.dtype.name}; write TIFF instead")
        if "".join(letter for letter, _ in sizes) not in ("YX", "YXC") or count not in channels:
            raise FileError(f"{name} cannot hold shape {self.data.shape} with axes {self.axes}; write TIFF instead")
        return np.ascontiguousarray(self.data[...], self.data.dtype.name).reshape(sizes[0][1], sizes[1][1], count)


def exif_orientation(exif: bytes | None) -> int:
    if not exif:
        return 1
    from PIL import Image

    tags = Image.Exif()
    try:
        tags.load(exif)
        return int(tags.get(274, 1))
    except (SyntaxError, ValueError, TypeError):  # the pixels are sound, and the block is kept as it is
        return 1


def _upright(exif: bytes) -> bytes:
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif)
    tags.pop(274, None)
    return tags.tobytes().removeprefix(b"Exif\0\0")


@dataclass(frozen=True)
class Limits:
    max_pixels: int | None = None
    most_loaded: float = np.inf  # bytes; a larger image stays on disk if its format allows
    scratch: Path | None = None  # where to unpack one that does

    def check(self, shape: Sequence[int], pixels: int, streams: bool) -> None:
        limit = self.max_pixels or (MAX_PIXELS if streams and self.most_loaded < np.inf else MAX_LOADED_PIXELS)
        if pixels > limit:
            raise FileError(
                f"its header claims shape {tuple(shape)}, over the limit of {limit} pixels; raise max-pixels for it"
            )


def check_fits(shape: Sequence[int], needed: float, present: int) -> None:
    """`needed` is the fewest bytes that could encode an image of this shape."""
    if needed > present:
        raise FileError(
            f"it is truncated or corrupt: its header claims shape {tuple(shape)}, which {present} bytes cannot hold"
        )


@dataclass(frozen=True)
class Opened:
    """A file's images, and a way to write that file again with other pixels."""

    pictures: list[Picture]
    rewrite: Callable[[Path, list[Array]], None]
    special: str = ""  # metadata that only this format can keep
