"""A picture of an input, its output, and what was removed."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ..backend.namespace import Array
from ..io.atomic import atomic
from ..io.picture import Picture

_LARGEST = 768  # shrinking would hide the noise, so a larger image shows its middle
_CAPTION = 18


def _middle(picture: Picture, data: Array) -> tuple[Array, Array]:
    """(row, column, 1 or 3 channels) of the middle slice, upright, and where it is valid."""
    shown = [letter for letter in "YX" if letter in picture.axes] + ["C"]
    window = tuple(
        slice(None)
        if letter == "C"
        else slice(max(0, (n - _LARGEST) // 2), (n + _LARGEST) // 2)
        if letter in shown
        else slice(n // 2, n // 2 + 1)
        for letter, n in zip(picture.axes, data.shape, strict=True)
    )
    values = data[window].astype(float)
    valid = picture._valid(picture.data[window], window)
    values = values if valid is None else np.where(valid, values, np.nan)
    upright = replace(picture, data=values, bits=None, exif=None)._exported("*ZYXC")
    sizes = dict(zip(upright.axes, upright.data.shape, strict=True))
    planes = np.delete(upright.data.reshape([sizes.get(letter, 1) for letter in "YXC"]), picture.alpha, axis=2)
    planes = planes[..., :3] if planes.shape[2] >= 3 else planes[..., :1]
    return (-planes if picture.colour == "cmyk" else planes), np.isfinite(planes)


def write_preview(target: Path, picture: Picture, result: Array, overwrite: bool) -> None:
    (before, valid), (after, _) = _middle(picture, picture.data), _middle(picture, result)
    before, after = np.where(valid, before, 0), np.where(valid, after, 0)
    low, high = np.quantile(before[valid], [0.002, 0.998]) if valid.any() else (0, 1)
    residual = before - after
    reach = 3 * float(residual.std()) or 1.0
    panels = [(before - low) / (high - low or 1), (after - low) / (high - low or 1), 0.5 + residual / (2 * reach)]
    strip = np.concatenate([np.pad(panel * valid, ((_CAPTION, 0), (2, 2), (0, 0))) for panel in panels], axis=1)
    image = Image.fromarray((strip.clip(0, 1) * np.full(3, 255)).round().astype(np.uint8))
    for index, caption in enumerate(("input", "output", f"residual, -{reach:.3g} to {reach:.3g}")):
        ImageDraw.Draw(image).text((4 + index * image.width // 3, 3), caption, fill="white")
    with atomic(target, overwrite) as draft:
        image.save(draft, "PNG")
