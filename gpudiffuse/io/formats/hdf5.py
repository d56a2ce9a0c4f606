"""HDF5 and NeXus, through h5py. The file is copied, and one dataset in the copy gets new values."""

import contextlib
import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...scale.tiles import windows
from .. import conventions
from ..disk import PIECE_BYTES, DiskArray, Stored
from ..export import exported
from ..format import Handler, Opened, Options
from ..inventory import Inventory
from ..picture import FileError, Picture

_NEW_DATASET = "data"
_VOXEL_SIZE = "element_size_um"  # the attribute that Fiji and ilastik read
_OF_SCALES = ("DIMENSION_LIST", "REFERENCE_LIST")  # attributes that the library keeps itself
_MOST_CHUNK_OVERHANG = 2**26  # values by which one chunk may exceed its dataset


class Hdf5(Handler):
    def open(self, path: Path, options: Options) -> Opened:
        with h5py.File(path, "r") as file:
            dataset = _chosen(file, options.dataset)
            name = dataset.name
            present = dataset.id.get_storage_size()
            options.check(dataset.shape, dataset.size, streams=True, present=present)
            picture = _picture(dataset, _values(dataset, options))
            notes = [f"its dataset {name} is the image"] * (options.dataset is None and len(_datasets(file)) > 1)
            if any(isinstance(link, h5py.ExternalLink) for _, link in _links(file)):
                notes.append("it links to other files, which are not copied")

        def rewrite(target: Path, arrays: list[Stored]) -> None:
            shutil.copyfile(path, target)
            if arrays[0] is picture.data:
                return
            with h5py.File(target, "r+") as file:
                if file[name].dtype.name != arrays[0].dtype.name:
                    _retype(file, name, arrays[0].dtype.name)
                _fill(file[name], arrays[0])

        return Opened([picture], rewrite, notes=tuple(notes))

    def write_new(self, target: Path, picture: Picture) -> list[str]:
        picture = exported(picture, "*")
        data = picture.data
        spatial = [letter for letter in picture.axes if letter in "XYZ"]
        sizes = conventions.in_one_unit({key: (size, picture.unit) for key, size in picture.spacing.items()}, "µm")
        keeps_spacing = set(spatial) <= set(sizes)
        with h5py.File(target, "w") as file:
            dataset = file.create_dataset(_NEW_DATASET, data.shape, data.dtype)
            for dimension, name in zip(dataset.dims, conventions.names_of(picture.axes), strict=True):
                dimension.label = name
            if keeps_spacing:
                dataset.attrs[_VOXEL_SIZE] = [sizes[letter] for letter in spatial]
            if isinstance(picture.nodata, int | float):
                dataset.attrs["missing_value"] = picture.nodata
            _fill(dataset, data)
        losses = {"the pixel size": picture.spacing and not keeps_spacing}
        losses["the nodata value"] = isinstance(picture.nodata, tuple)
        return [name for name, is_lost in losses.items() if is_lost]

    def inventory(self, path: Path) -> Inventory:
        inventory = Inventory()
        with h5py.File(path, "r") as file:
            _list_attributes(file, file, inventory)
            for name, link in sorted(_links(file), key=lambda pair: pair[0]):
                if not isinstance(link, h5py.HardLink):
                    inventory.add("the links", (name, link.path))
                    continue
                inventory.structure.append((name, getattr(file[name], "shape", None)))
                _list_attributes(file, file[name], inventory)
            if len(_datasets(file)) > 1:
                inventory.add("the other datasets")
        return inventory


def _links(file: Any) -> list[tuple[str, Any]]:
    links: list[tuple[str, Any]] = []
    file.visititems_links(lambda name, link: links.append((name, link)))
    return links


def _datasets(file: Any) -> dict[str, Any]:
    """Each dataset once, under one of its names."""
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    return {f"/{name}": node for name, node in nodes.items() if isinstance(node, h5py.Dataset)}


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # a type that h5py cannot read
            attributes[name] = node.attrs[name]
    return attributes


def _list_attributes(file: Any, node: Any, inventory: Inventory) -> None:
    for name, value in sorted(_attributes(node).items()):
        if isinstance(value, h5py.Reference):
            value = value and _name_at(file, value)
        if name not in _OF_SCALES:
            is_carried = name in (_VOXEL_SIZE, "missing_value", "DIMENSION_LABELS")
            kind = "basic attributes" if is_carried else "the attributes"
            inventory.add(kind, (name, np.asarray(value).tolist()), is_carried=is_carried)


def _name_at(file: Any, reference: Any) -> str | None:
    with contextlib.suppress(KeyError, ValueError, OSError):
        return file[reference].name
    return None


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return ":".join(map(_text, value.ravel()))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _chosen(file: Any, name: str | None) -> Any:
    """The dataset to denoise. Its values must be in this file, as writing them would else change another."""
    if name is None:
        datasets = _datasets(file)
        images = {path: each for path, each in datasets.items() if conventions.could_be_an_image(each)}
        if len(datasets) == 1:
            images = datasets
        default = _nexus_default(file)
        name = next((path for path, each in images.items() if each == default), None)
        name = name or conventions.only_image(sorted(images))
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise FileError(f"it has no dataset named {name!r}")
    if dataset.file.filename != file.filename or dataset.is_virtual or dataset.external:
        raise FileError(f"the values of {name} lie in other files; denoise those")
    if dataset.dtype.kind not in "iuf" or h5py.check_enum_dtype(dataset.dtype) or not dataset.shape:
        raise FileError(f"{name} holds {dataset.dtype} of shape {dataset.shape}, not an image")
    if math.prod(dataset.chunks or ()) > dataset.size + _MOST_CHUNK_OVERHANG:
        raise FileError(f"it is corrupt: {name} claims chunks of {dataset.chunks} for shape {dataset.shape}")
    return dataset


def _nexus_default(file: Any) -> Any:
    """The dataset that a NeXus file says to show; None if it does not say."""
    node = file
    for attribute in ("default", "default", "signal"):
        node = node.get(_text(node.attrs.get(attribute, "-"))) if isinstance(node, h5py.Group) else None
    return node


def _chunk_windows(dataset: Any) -> Iterator[tuple[slice, ...]]:
    """Whole chunks, and many small ones at a time."""
    chunks = dataset.chunks or (1,) * dataset.ndim
    return windows(dataset.shape, conventions.steps_in_chunks(dataset.shape, chunks, PIECE_BYTES // 4))


def _values(dataset: Any, options: Options) -> Stored:
    if dataset.nbytes <= options.most_loaded:
        return dataset[...]
    offset = dataset.id.get_offset()
    if (
        offset is not None
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        and not dataset.file.userblock_size
    ):
        return DiskArray.reading(Path(dataset.file.filename), offset, dataset.shape, dataset.dtype)
    unpacked = DiskArray.scratch(options.scratch, dataset.shape, dataset.dtype)
    for window in _chunk_windows(dataset):
        unpacked[window] = dataset[window]
    return unpacked


def _fill(dataset: Any, values: Stored) -> None:
    for window in _chunk_windows(dataset):
        dataset[window] = values[window]


def _axis_names(dataset: Any) -> list[str]:
    """From the dimensions' labels or scales, or from NeXus's attribute."""
    names = [each.label or (each[0].name.rpartition("/")[2] if len(each) else "") for each in dataset.dims]
    stated = dataset.attrs.get("axes", dataset.parent.attrs.get("axes"))
    if not any(names) and stated is not None:
        return _text(stated).replace(",", ":").split(":")
    return names


def _picture(dataset: Any, data: Stored) -> Picture:
    attributes = _attributes(dataset)
    picture = conventions.labelled_picture(data, _axis_names(dataset), attributes, dataset.fillvalue)
    if "NX_class" in dataset.parent.attrs and set(conventions.letters_of(_axis_names(dataset))) <= {"Q"}:
        picture = replace(picture, axes=picture.axes.replace("Z", "Q"))  # a detector's frames
    spatial = [letter for letter in picture.axes if letter in "XYZ"]
    sizes = np.ravel(attributes.get(_VOXEL_SIZE, ()))
    if sizes.dtype.kind in "iuf" and len(sizes) >= len(spatial):
        return replace(picture, spacing=dict(zip(spatial[::-1], sizes[::-1].tolist(), strict=False)), unit="µm")
    return picture


def _retype(file: Any, name: str, dtype: str) -> None:
    """Put a dataset of another type in the place of one, under all its names."""
    old = file[name]
    names = [path for path, link in _links(file) if isinstance(link, h5py.HardLink) and file[path] == old]
    new = file.create_dataset(
        None,
        old.shape,
        dtype,
        chunks=old.chunks,
        maxshape=old.maxshape if old.chunks else None,
        compression=old.compression,
        compression_opts=old.compression_opts,
        shuffle=old.shuffle,
        fletcher32=old.fletcher32,
        fillvalue=old.fillvalue,
    )
    for key in old.attrs.keys() - set(_OF_SCALES):
        # The CF conventions want a fill value to have the type of the data.
        new.attrs.create(key, old.attrs[key], dtype=dtype if key == "_FillValue" else old.attrs.get_id(key).dtype)
    scales = [dimension.values() for dimension in old.dims]
    for dimension, attached in zip(old.dims, scales, strict=True):
        for scale in attached:
            dimension.detach_scale(scale)
    for path in names:
        del file[path]
        file[path] = new
    for dimension, attached in zip(new.dims, scales, strict=True):
        for scale in attached:
            dimension.attach_scale(scale)
