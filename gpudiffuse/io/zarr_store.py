"""Zarr arrays and OME-Zarr images, in local folders."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..backend.namespace import Array
from .disk import reduced, windows
from .picture import FileError, Limits, Opened, Picture

_METADATA = ("zarr.json", ".zarray", ".zattrs")
_UNITS = {"meter": "m", "millimeter": "mm", "micrometer": "µm", "nanometer": "nm"}


def _images(group: Any) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """Each image's levels, largest first, with its multiscales entry. Label images are not intensities."""
    attributes = dict(group.attrs)
    entries = attributes.get("ome", attributes).get("multiscales", [])
    for entry in entries:
        yield [group[dataset["path"]] for dataset in entry["datasets"]], entry
    if not entries:
        for name, member in sorted(group.groups()):
            if name != "labels":
                yield from _images(member)


def _letters(names: list[Any]) -> str:
    return "".join(
        {"x": "X", "y": "Y", "z": "Z", "c": "C", "channel": "C", "t": "T", "time": "T"}.get(str(n).lower(), "Q")
        for n in names
    )


def _described(array: Any, entry: dict[str, Any], data: Array) -> Picture:
    if not entry:
        letters = _letters(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", []))
        return Picture(data, letters) if "X" in letters and len(letters) == array.ndim else Picture._bare(data)
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in entry.get("axes", "tczyx"[-array.ndim :])]
    letters = _letters([axis["type"] if axis.get("type") in ("channel", "time") else axis["name"] for axis in axes])
    transforms = entry["datasets"][0].get("coordinateTransformations", []) + entry.get("coordinateTransformations", [])
    scale = np.prod([np.ones(array.ndim), *(step["scale"] for step in transforms if "scale" in step)], axis=0)
    spacing = {letter: float(h) for letter, h in zip(letters, scale, strict=True) if letter in "XYZ"}
    return Picture(data, letters, spacing, _UNITS.get(axes[-1].get("unit", ""), ""))


def open_file(path: Path, limits: Limits) -> Opened:
    root = zarr.open(path, mode="r")
    images = [([root], {})] if isinstance(root, zarr.Array) else list(_images(root))
    if not images:
        raise FileError("it is a Zarr group with no OME-Zarr image; name the folder of one array in it")
    pictures = []
    for (array, *_), entry in images:
        limits.check(array.shape, math.prod(array.shape), streams=True)
        pictures.append(
            _described(array, entry, array if array.nbytes * len(images) > limits.most_loaded else array[...])
        )
    replaced = {path / level.path for levels, _ in images for level in levels}

    def rewrite(target: Path, arrays: list[Array]) -> None:
        def old_chunks(folder: str, names: list[str]) -> list[str]:
            return [name for name in names if name not in _METADATA] if Path(folder) in replaced else []

        shutil.copytree(path, target, ignore=old_chunks, copy_function=shutil.copyfile)
        for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
            folder.chmod(folder.stat().st_mode | 0o200)  # the input may be read-only
        for (levels, _), result in zip(images, arrays, strict=True):
            for level in levels:
                source = result if level.shape == result.shape else reduced(result, level.shape)
                _fill(zarr.open_array(target / level.path, mode="r+"), source)

    return Opened(pictures, rewrite)


def _fill(array: Any, source: Array) -> None:
    step = list(array.shards or array.chunks)
    for axis in reversed(range(array.ndim)):  # many small chunks to a write
        step[axis] *= max(1, min(-(-array.shape[axis] // step[axis]), (1 << 22) // math.prod(step)))
    for window in windows(array.shape, step):
        array[window] = source[window]


def write_new(target: Path, picture: Picture) -> None:
    """A plain array with named axes; OME-Zarr 0.5 if there is a pixel size to keep."""
    picture = picture._exported("*CZYX" if picture.spacing else "*")
    data, axes = picture.data, picture.axes
    edge = 128 if "Z" in axes else 1024
    chunks = [
        min(n, edge if letter in "XYZ" else 4 if letter == "C" else 1)
        for letter, n in zip(axes, data.shape, strict=True)
    ]
    names = [letter.lower() + (str(i) if axes.count(letter) > 1 else "") for i, letter in enumerate(axes)]
    settings = {"shape": data.shape, "dtype": data.dtype, "chunks": chunks, "dimension_names": names}
    if not picture.spacing:
        return _fill(zarr.create_array(target, **settings), data)
    unit = {short: {"unit": name} for name, short in _UNITS.items()}.get(picture.unit, {})
    kinds = [
        {"type": "space", **unit} if letter in "XYZ" else {"type": "channel" if letter == "C" else "time"}
        for letter in axes
    ]
    scale = {"type": "scale", "scale": [picture.spacing.get(letter, 1.0) for letter in axes]}
    entry = {
        "axes": [{"name": name, **kind} for name, kind in zip(names, kinds, strict=True)],
        "datasets": [{"path": "0", "coordinateTransformations": [scale]}],
    }
    group = zarr.create_group(target, attributes={"ome": {"version": "0.5", "multiscales": [entry]}})
    return _fill(group.create_array("0", **settings), data)
