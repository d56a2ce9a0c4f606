"""Files that are the slices of one volume or series: finding them, and reading them as one picture."""

import collections
import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend.arrays import HostArray
from .disk import DiskArray
from .errors import while_reading
from .export import in_physical_values
from .format import Options, SlicePlace
from .formats import format_by_content
from .opening import OpenFile
from .picture import FileError, Picture, origin_of, stored_mask, valid_pixels, with_stored_mask

_NUMBER = re.compile(r"(\d+)")
_SAME_PLACE = 1e-3  # in the unit of the positions
_MOST_UNEVENNESS = 0.1  # of the distance between slices


@dataclass(frozen=True)
class Stack:
    """Files in the order of their axis."""

    paths: tuple[Path, ...]
    axis: str = "Z"
    distance: float | None = None  # between slices, if the files say where they lie
    notes: tuple[str, ...] = ()


def find_stacks(paths: Sequence[Path], axis: str | None) -> list[Stack]:
    """Put files together. Without an `axis`, only those that say themselves that they are slices of a volume."""
    placed: dict[Any, list[tuple[float, Path]]] = collections.defaultdict(list)
    numbered: dict[Any, list[Path]] = collections.defaultdict(list)
    alone = []
    for path in paths:
        if axis != "T" and (place := _slice_place(path)):
            placed[path.parent, place.volume].append((place.position, path))
        elif axis:
            numbered[path.parent, *_NUMBER.split(path.name.lower())[::2]].append(path)
        else:
            alone.append(Stack((path,)))
    stacks = [stack for slices in placed.values() for stack in _by_position(sorted(slices))]
    stacks += [_by_number(names, axis) for names in numbered.values() if axis]
    order = {path: index for index, path in enumerate(paths)}
    return sorted(stacks + alone, key=lambda stack: min(map(order.__getitem__, stack.paths)))


def _slice_place(path: Path) -> SlicePlace | None:
    with contextlib.suppress(FileError, OSError), while_reading(path):  # a bad file is reported when it is read
        file_format = format_by_content(path)
        if file_format and file_format.has_slices:
            return file_format.load_handler().slice_place(path)
    return None


def _by_position(slices: list[tuple[float, Path]]) -> Iterator[Stack]:
    paths = tuple(path for _, path in slices)
    steps = np.diff([position for position, _ in slices])
    if len(paths) == 1:
        yield Stack(paths)
    elif steps.min() < _SAME_PLACE:
        note = "its series has several images at one place, so each is denoised alone"
        yield from (Stack((path,), notes=(note,) * (path == paths[0])) for path in paths)
    else:
        distance = float(np.median(steps))
        note = f"its slices lie {steps.min():.3g} to {steps.max():.3g} apart, and are taken to be {distance:.3g} apart"
        yield Stack(paths, "Z", distance, (note,) * bool(np.ptp(steps) > _MOST_UNEVENNESS * distance))


def _by_number(paths: list[Path], axis: str) -> Stack:
    """Files whose names differ only in their numbers, in natural order."""

    def numbers_in(path: Path) -> list[int]:
        return [int(digits) for digits in _NUMBER.findall(path.name)]

    paths = sorted(paths, key=numbers_in)
    if len(paths) == 1:
        return Stack(tuple(paths), notes=("no other file is numbered like it, so it is denoised alone",))
    varying = [sorted(set(column)) for column in zip(*map(numbers_in, paths), strict=True) if len(set(column)) > 1]
    if len(varying) > 1 and math.prod(map(len, varying)) == len(paths):
        raise ValueError(
            f"the names from {paths[0]} to {paths[-1].name} count along {len(varying)} axes; "
            "give --stack the files of one, with a pattern"
        )
    has_gaps = len(varying) == 1 and len(set(np.diff(np.array(varying[0], object)))) > 1
    return Stack(tuple(paths), axis, notes=("the numbers of its slices have gaps, which are ignored",) * has_gaps)


def open_slice(path: Path, options: Options) -> OpenFile:
    """Open a file that must hold one image, which is to be denoised."""
    file = OpenFile.of(path, replace(options, most_loaded=math.inf))
    if len(file.opened.pictures) > 1 or file.opened.left:
        raise FileError(f"{path} is not one plain image, so it cannot be a slice of a stack")
    return file


def load_stack(stack: Stack, options: Options) -> Picture:
    """The slices along a new first axis. If they are scaled differently, it holds physical values."""
    picture = _loaded(stack, options, is_physical=False) or _loaded(stack, options, is_physical=True)
    assert picture is not None
    return picture


def _loaded(stack: Stack, options: Options, *, is_physical: bool) -> Picture | None:
    """None if the slices differ in their scaling, and are not wanted in physical values."""
    pictures = (open_slice(path, options).opened.pictures[0] for path in stack.paths)
    first = None
    valid = None
    for index, original in enumerate(pictures):
        picture = _in_floats(original) if is_physical else original
        if first is None:
            first = picture
            shape = (len(stack.paths), *first.data.shape)
            options.check(shape, math.prod(shape), streams=True)
            values = _empty(shape, first.data.dtype, options)
        if picture.scaling != first.scaling:
            return None
        _check_alike(picture, first)
        values[index : index + 1] = picture.data[None]
        if valid is None and (stored_mask(picture) is not None or picture.nodata != first.nodata):
            valid = _empty(shape, bool, options)
            for earlier in range(index):
                valid[earlier : earlier + 1] = _validity(first, values[earlier : earlier + 1][0])
        if valid is not None:
            valid[index : index + 1] = _validity(picture, picture.data)
    assert first is not None
    axes = stack.axis + first.axes.replace(stack.axis, "Q")
    spacing = {letter: size for letter, size in first.spacing.items() if letter != "Z" or stack.axis != "Z"}
    if stack.distance:
        spacing["Z"] = stack.distance
    whole = Picture(
        values,
        axes,
        spacing,
        first.unit,
        nodata=first.nodata if valid is None else None,
        alpha=first.alpha,
        colour=first.colour,
        bits=first.bits,
        scaling=first.scaling,
    )
    return with_stored_mask(whole, valid)


def _in_floats(picture: Picture) -> Picture:
    picture = in_physical_values(picture)
    return replace(picture, data=picture.data.astype(np.float32), bits=None)


def _validity(picture: Picture, values: HostArray) -> HostArray:
    valid = valid_pixels(picture, values, ...)
    return np.broadcast_to(True if valid is None else valid, (1, *values.shape))


def _empty(shape: tuple[int, ...], dtype: Any, options: Options) -> HostArray | DiskArray:
    if math.prod(shape) * np.dtype(dtype).itemsize > options.most_loaded:
        return DiskArray.scratch(options.scratch, shape, dtype)
    return np.empty(shape, dtype)


def _check_alike(picture: Picture, first: Picture) -> None:
    def kind(each: Picture) -> str:
        return f"{each.data.dtype.name} of shape {each.data.shape}, axes {each.axes}, orientation {each.orientation}"

    if kind(picture) != kind(first):
        names = [origin.path.name for each in (picture, first) if (origin := origin_of(each))]
        raise FileError(f"{names[0]} holds {kind(picture)}, but {names[1]} holds {kind(first)}; they are not one stack")


def series_in_folder(folder: Path, options: Options) -> Picture:
    """The one volume that a folder's files say that they are the slices of."""
    stacks = [each for each in find_stacks(sorted(filter(Path.is_file, folder.iterdir())), None) if each.distance]
    if len(stacks) != 1:
        raise FileError(f"cannot read {folder}: it is a folder with {len(stacks)} DICOM series, and not an image")
    return load_stack(stacks[0], options)
