"""Zarr arrays and OME-Zarr images, in local folders."""

import math
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from ...scale.tiles import windows
from ..disk import Stored, reduced
from ..export import exported
from ..format import Handler, Limits, Opened
from ..picture import FileError, Picture, bare_picture

_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")
_UNITS = {"meter": "m", "millimeter": "mm", "micrometer": "µm", "nanometer": "nm"}
_LETTERS = {"x": "X", "y": "Y", "z": "Z", "c": "C", "channel": "C", "t": "T", "time": "T"}
_VALUES_PER_WRITE = 1 << 22
# The chunks of a new array.
_CHUNK_SIDE_IN_IMAGES = 1024
_CHUNK_SIDE_IN_VOLUMES = 128
_CHANNELS_PER_CHUNK = 4


class _Image(NamedTuple):
    levels: list[Any]  # Zarr arrays, largest first
    multiscales: dict[str, Any]  # its entry in the OME metadata; empty for a plain array


class Zarr(Handler):
    def open(self, path: Path, limits: Limits) -> Opened:
        images = list(_images(zarr.open(path, mode="r")))
        if not images:
            raise FileError("it is a Zarr group with no OME-Zarr image; name the folder of one array in it")
        pictures = []
        for image in images:
            data = image.levels[0]
            limits.check(data.shape, math.prod(data.shape), streams=True)
            if data.nbytes * len(images) <= limits.most_loaded:
                data = data[...]
            pictures.append(_picture(image, data))
        return Opened(pictures, rewrite=lambda target, arrays: _rewrite(path, target, images, arrays))

    def write_new(self, target: Path, picture: Picture) -> None:
        """Write a plain array with named axes, or OME-Zarr 0.5 if there is a pixel size to keep."""
        if not picture.spacing:
            picture = exported(picture, "*")
            _fill(zarr.create_array(target, **_array_settings(picture)), picture.data)
            return
        picture = exported(picture, "*CZYX")
        metadata = {"ome": {"version": "0.5", "multiscales": [_multiscales(picture)]}}
        group = zarr.create_group(target, attributes=metadata)
        _fill(group.create_array("0", **_array_settings(picture)), picture.data)


def _images(node: Any) -> Iterator[_Image]:
    """The images in an array or under a group. Label images are not intensities, and are left out."""
    if isinstance(node, zarr.Array):
        yield _Image([node], {})
        return
    attributes = dict(node.attrs)
    entries = attributes.get("ome", attributes).get("multiscales", [])
    for entry in entries:
        yield _Image([node[dataset["path"]] for dataset in entry["datasets"]], entry)
    if not entries:
        for name, member in sorted(node.groups()):
            if name != "labels":
                yield from _images(member)


def _letters(names: list[Any]) -> str:
    return "".join(_LETTERS.get(str(name).lower(), "Q") for name in names)


def _picture(image: _Image, data: Stored) -> Picture:
    array = image.levels[0]
    entry = image.multiscales
    if not entry:
        letters = _letters(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", []))
        if "X" in letters and len(letters) == array.ndim:
            return Picture(data, letters)
        return bare_picture(data)
    # Early versions of OME-Zarr give bare names for the axes, or none.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in entry.get("axes", "tczyx"[-array.ndim :])]
    letters = _letters([axis["type"] if axis.get("type") in ("channel", "time") else axis["name"] for axis in axes])
    scale = np.ones(array.ndim)
    for owner in (entry["datasets"][0], entry):
        for transform in owner.get("coordinateTransformations", []):
            scale = scale * transform.get("scale", 1)
    spacing = {letter: float(size) for letter, size in zip(letters, scale, strict=True) if letter in "XYZ"}
    return Picture(data, letters, spacing, unit=_UNITS.get(axes[-1].get("unit", ""), ""))


def _rewrite(source: Path, target: Path, images: list[_Image], arrays: list[Stored]) -> None:
    """Copy everything but the images' chunks, and then fill those in."""
    replaced = {source / level.path for image in images for level in image.levels}

    def old_chunks(folder: str, names: list[str]) -> list[str]:
        if Path(folder) not in replaced:
            return []
        return [name for name in names if name not in _METADATA_FILES]

    shutil.copytree(source, target, ignore=old_chunks, copy_function=shutil.copyfile)
    for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
        folder.chmod(folder.stat().st_mode | stat.S_IWUSR)  # the input may be read-only
    for image, result in zip(images, arrays, strict=True):
        for level in image.levels:
            values = result if level.shape == result.shape else reduced(result, level.shape)
            _fill(zarr.open_array(target / level.path, mode="r+"), values)


def _fill(array: Any, source: Stored) -> None:
    """Write whole chunks, and many small ones at a time."""
    steps = list(array.shards or array.chunks)
    for axis in reversed(range(array.ndim)):
        chunks_along = math.ceil(array.shape[axis] / steps[axis])
        steps[axis] *= max(1, min(chunks_along, _VALUES_PER_WRITE // math.prod(steps)))
    for window in windows(array.shape, steps):
        array[window] = source[window]


def _dimension_names(axes: str) -> list[str]:
    """The letters in lower case, with a number where one is repeated."""
    return [letter.lower() + (str(axis) if axes.count(letter) > 1 else "") for axis, letter in enumerate(axes)]


def _array_settings(picture: Picture) -> dict[str, Any]:
    data = picture.data
    side = _CHUNK_SIDE_IN_VOLUMES if "Z" in picture.axes else _CHUNK_SIDE_IN_IMAGES
    longest = {"X": side, "Y": side, "Z": side, "C": _CHANNELS_PER_CHUNK}
    chunks = [min(length, longest.get(letter, 1)) for letter, length in zip(picture.axes, data.shape, strict=True)]
    return {
        "shape": data.shape,
        "dtype": data.dtype,
        "chunks": chunks,
        "dimension_names": _dimension_names(picture.axes),
    }


def _multiscales(picture: Picture) -> dict[str, Any]:
    """The OME metadata of an image with one level."""
    unit = {short: name for name, short in _UNITS.items()}.get(picture.unit)
    types = {"X": "space", "Y": "space", "Z": "space", "C": "channel"}
    axes = []
    for letter, name in zip(picture.axes, _dimension_names(picture.axes), strict=True):
        axis = {"name": name, "type": types.get(letter, "time")}
        if unit and axis["type"] == "space":
            axis["unit"] = unit
        axes.append(axis)
    scale = {"type": "scale", "scale": [picture.spacing.get(letter, 1.0) for letter in picture.axes]}
    return {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
