"""Zarr arrays and OME-Zarr images, in local folders."""

import json
import math
import shutil
import stat
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ...scale.tiles import windows
from .. import conventions
from ..disk import Stored, loaded_if_small
from ..export import exported
from ..format import Handler, Opened, Options
from ..inventory import Inventory
from ..picture import FileError, Picture
from ..pyramid import reduced

_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")
_VALUES_PER_WRITE = 1 << 22
_MOST_CHUNK_OVERHANG = 2**26  # values by which one chunk may exceed its array
# The chunks of a new array.
_CHUNK_SIDE_IN_IMAGES = 1024
_CHUNK_SIDE_IN_VOLUMES = 128
_CHANNELS_PER_CHUNK = 4


@dataclass(frozen=True)
class _Image:
    levels: list[Any]  # Zarr arrays, largest first
    multiscales: dict[str, Any]  # its entry in the OME metadata; empty for a plain array
    is_labels: bool = False


class Zarr(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        root = _open(path)
        if isinstance(root, zarr.Array):
            images = [_Image([root], {}, is_labels="image-label" in _ome_attributes(path.parent))]
        elif options.dataset or not (images := list(_ome_images(root))):
            images = [_Image([_chosen_array(root, options.dataset)], {})]
        pictures = []
        for image in images:
            data = image.levels[0]
            if data.dtype.kind not in "iuf" or math.prod(data.chunks) > data.size + _MOST_CHUNK_OVERHANG:
                raise FileError(f"it holds {data.dtype} of shape {data.shape} in chunks of {data.chunks}, not an image")
            options.check(data.shape, math.prod(data.shape), streams=True, present=data.nbytes_stored())
            pictures.append(_picture(image, loaded_if_small(data, options.most_loaded / len(images))))

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            together = zip(images, pictures, arrays, strict=True)
            changed = [(image, picture, array) for image, picture, array in together if array is not picture.data]
            _rewrite(path, target, changed)

        return Opened(pictures, rewrite, left={index: "labels" for index, each in enumerate(images) if each.is_labels})

    def write_new(self, target: Path, picture: Picture) -> list[str]:
        """Write a plain array with named axes, or OME-Zarr 0.5 if there is a pixel size to keep."""
        if picture.spacing:
            picture = exported(picture, "*CZYX")
            metadata = {"ome": {"version": "0.5", "multiscales": [_multiscales(picture)]}}
            array = zarr.create_group(target, attributes=metadata).create_array("0", **_array_settings(picture))
        else:
            picture = exported(picture, "*")
            array = zarr.create_array(target, **_array_settings(picture))
        _fill(array, picture.data)
        return ["the nodata value"] * isinstance(picture.nodata, tuple)

    def inventory(self, path: Path) -> Inventory:
        root = _open(path)
        nodes = {"": root}
        if isinstance(root, zarr.Group):
            nodes |= dict(root.members(max_depth=None))
        inventory = Inventory([(name, node.shape) for name, node in sorted(nodes.items()) if hasattr(node, "shape")])
        for _, node in sorted(nodes.items()):
            if attributes := dict(node.attrs):
                inventory.add("the attributes", json.dumps(attributes, sort_keys=True))
        if len(inventory.structure) > 1:
            inventory.add("the other arrays")
        return inventory


def _open(path: Path) -> Any:
    if (path / ".zgroup").exists() or json.loads(_text_of(path / "zarr.json")).get("node_type") == "group":
        return zarr.open_group(path, mode="r", use_consolidated=False)  # that copy may be out of date
    return zarr.open(path, mode="r")


def _text_of(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b"{}"


def _ome_attributes(folder: Path) -> dict[str, Any]:
    """Those of the group in a folder; empty if it is none."""
    attributes = json.loads(_text_of(folder / ".zattrs")) | json.loads(_text_of(folder / "zarr.json")).get(
        "attributes", {}
    )
    return attributes.get("ome", attributes)


def _ome_images(group: Any) -> Iterator[_Image]:
    """The images under a group. The labels that belong to an image are left out."""
    attributes = dict(group.attrs)
    attributes = attributes.get("ome", attributes)
    entries = attributes.get("multiscales", [])
    is_labels = "image-label" in attributes
    for entry in entries:
        yield _Image([group[dataset["path"]] for dataset in entry["datasets"]], entry, is_labels)
    if not entries:
        for name, member in sorted(group.groups()):
            for image in _ome_images(member) if name != "labels" else ():
                yield replace(image, is_labels=image.is_labels or "labels" in attributes)


def _chosen_array(group: Any, name: str | None) -> Any:
    arrays = {path: node for path, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}
    name = name or conventions.only_image(
        sorted(path for path in arrays if conventions.could_be_an_image(arrays[path]))
    )
    if name.strip("/") not in arrays:
        raise FileError(f"it has no array named {name!r}")
    return arrays[name.strip("/")]


def _picture(image: _Image, data: Stored) -> Picture:
    array = image.levels[0]
    entry = image.multiscales
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", [])
    picture = conventions.labelled_picture(data, names, dict(array.attrs), array.fill_value)
    if not entry:
        return picture
    # Early versions of OME-Zarr give bare names for the axes, or none.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in entry.get("axes", "tczyx"[-array.ndim :])]
    letters = conventions.letters_of(
        [axis["type"] if axis.get("type") in ("channel", "time") else axis["name"] for axis in axes]
    )
    scale = np.ones(array.ndim)
    for owner in (entry["datasets"][0], entry):
        for transform in owner.get("coordinateTransformations", []):
            scale = scale * transform.get("scale", 1)
    unit = axes[-1].get("unit", "")
    sizes = {
        letter: (float(size), str(axis.get("unit", unit)))
        for letter, size, axis in zip(letters, scale, axes, strict=True)
        if letter in "XYZ"
    }
    spacing = conventions.in_one_unit(sizes, unit)
    return replace(picture, axes=letters, spacing=spacing, unit=conventions.unit_symbol(unit), colour="grey")


def _rewrite(source: Path, target: Path, changed: list[tuple[_Image, Picture, Stored]]) -> None:
    """Copy everything but the images' chunks, and then fill those in."""
    replaced = {source / level.path for image, _, _ in changed for level in image.levels}

    def old_chunks(folder: str, names: list[str]) -> list[str]:
        if Path(folder) not in replaced:
            return []
        return [name for name in names if name not in _METADATA_FILES]

    shutil.copytree(source, target, ignore=old_chunks, copy_function=shutil.copyfile)
    for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
        folder.chmod(folder.stat().st_mode | stat.S_IWUSR)  # the input may be read-only
    is_retyped = False
    for image, picture, result in changed:
        for level in image.levels:
            if level.dtype.name == result.dtype.name:
                array = zarr.open_array(target / level.path, mode="r+")
            else:
                array = _retyped(level, target / level.path, result.dtype.name)
                is_retyped = True
            _fill(array, result if level.shape == result.shape else reduced(result, level.shape, picture.nodata))
    if is_retyped and ((target / ".zmetadata").exists() or b'"kind": "inline"' in _text_of(target / "zarr.json")):
        zarr.consolidate_metadata(target)


def _retyped(old: Any, folder: Path, dtype: str) -> Any:
    """An empty array like the old one. Filters are left out, as they are made for one type."""
    return zarr.create_array(
        folder,
        overwrite=True,
        shape=old.shape,
        dtype=dtype,
        chunks=old.chunks,
        shards=old.shards,
        compressors=old.compressors or None,
        fill_value=old.fill_value,
        zarr_format=old.metadata.zarr_format,
        attributes=dict(old.attrs),
        dimension_names=getattr(old.metadata, "dimension_names", None),
        chunk_key_encoding=getattr(old.metadata, "chunk_key_encoding", None)
        or {"name": "v2", "separator": old.metadata.dimension_separator},
    )


def _fill(array: Any, source: Stored) -> None:
    """Write whole chunks, and many small ones at a time."""
    steps = conventions.steps_in_chunks(array.shape, array.shards or array.chunks, _VALUES_PER_WRITE)
    for window in windows(array.shape, steps):
        array[window] = source[window]


def _array_settings(picture: Picture) -> dict[str, Any]:
    data = picture.data
    side = _CHUNK_SIDE_IN_VOLUMES if "Z" in picture.axes else _CHUNK_SIDE_IN_IMAGES
    longest = {"X": side, "Y": side, "Z": side, "C": _CHANNELS_PER_CHUNK}
    chunks = [min(length, longest.get(letter, 1)) for letter, length in zip(picture.axes, data.shape, strict=True)]
    has_nodata = isinstance(picture.nodata, int | float) and math.isfinite(picture.nodata)
    return {
        "shape": data.shape,
        "dtype": data.dtype,
        "chunks": chunks,
        "attributes": {"missing_value": float(picture.nodata)} if has_nodata else {},
        "dimension_names": conventions.names_of(picture.axes),
    }


def _multiscales(picture: Picture) -> dict[str, Any]:
    """The OME metadata of an image with one level."""
    unit = conventions.unit_name(picture.unit)
    types = {"X": "space", "Y": "space", "Z": "space", "C": "channel"}
    axes = []
    for letter, name in zip(picture.axes, conventions.names_of(picture.axes), strict=True):
        axis = {"name": name, "type": types.get(letter, "time")}
        if unit and axis["type"] == "space":
            axis["unit"] = unit
        axes.append(axis)
    scale = {"type": "scale", "scale": [picture.spacing.get(letter, 1.0) for letter in picture.axes]}
    return {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
