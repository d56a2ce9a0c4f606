"""A picture of an input, its output, and what was removed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ..backend.arrays import HostArray
from ..io.atomic import atomic
from ..io.disk import Stored
from ..io.export import exported
from ..io.picture import Picture, valid_pixels

_LARGEST_SIDE = 768  # shrinking would hide the noise, so a larger image shows its middle
_CAPTION_HEIGHT = 18
_MARGIN = 2
_BLACK_AND_WHITE = [0.002, 0.998]  # quantiles, so that a few outliers do not set the contrast
_RESIDUAL_DEVIATIONS = 3  # from grey to white


def write_preview(target: Path, picture: Picture, result: Stored, overwrite: bool) -> None:
    """Write a PNG with the input, the result and their difference side by side."""
    before = _middle(picture, picture.data)
    valid = np.isfinite(before)
    before = np.where(valid, before, 0)
    after = np.where(valid, _middle(picture, result), 0)
    black, white = np.quantile(before[valid], _BLACK_AND_WHITE) if valid.any() else (0, 1)
    contrast = white - black or 1
    residual = before - after
    reach = _RESIDUAL_DEVIATIONS * float(residual.std()) or 1.0
    panels = {
        "input": (before - black) / contrast,
        "output": (after - black) / contrast,
        f"residual, -{reach:.3g} to {reach:.3g}": 0.5 + residual / (2 * reach),
    }

    padding = ((_CAPTION_HEIGHT, 0), (_MARGIN, _MARGIN), (0, 0))
    strip = np.concatenate([np.pad(panel * valid, padding) for panel in panels.values()], axis=1)
    image = Image.fromarray((strip.clip(0, 1) * np.full(3, 255)).round().astype(np.uint8))
    for index, caption in enumerate(panels):
        left = index * image.width // len(panels)
        ImageDraw.Draw(image).text((left + 4, 3), caption, fill="white")
    with atomic(target, overwrite) as draft:
        image.save(draft, "PNG")


def _shown_part(letter: str, length: int) -> slice:
    if letter == "C":
        return slice(None)
    if letter in "YX":
        return slice(max(0, (length - _LARGEST_SIDE) // 2), (length + _LARGEST_SIDE) // 2)
    return slice(length // 2, length // 2 + 1)


def _middle(picture: Picture, data: Stored) -> HostArray:
    """The middle slice, upright, as (row, column, 1 or 3 channels) with NaN in its holes."""
    window = tuple(map(_shown_part, picture.axes, data.shape))
    values = data[window].astype(float)
    valid = valid_pixels(picture, picture.data[window], window)
    if valid is not None:
        values = np.where(valid, values, np.nan)
    upright = exported(replace(picture, data=values, bits=None, exif=None), "*ZYXC")
    sizes = dict(zip(upright.axes, upright.data.shape, strict=True))
    planes = upright.data.reshape([sizes.get(letter, 1) for letter in "YXC"])
    planes = np.delete(planes, picture.alpha, axis=2)
    shown_channels = 3 if planes.shape[2] >= 3 else 1
    if picture.colour == "cmyk":  # more ink is darker
        planes = -planes
    return planes[..., :shown_channels]
