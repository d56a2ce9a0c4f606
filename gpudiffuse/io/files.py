"""Reading a file into a `Picture`, and writing an array as a file."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from .. import _checks
from ..backend.arrays import HostArray, UserArray
from ..backend.namespace import as_array, to_host
from .format import MAX_PIXELS, Format, Options
from .formats import FORMATS, format_by_content, format_by_name
from .opening import OpenFile, create, fingerprint, sentence_on_loss
from .picture import FileError, Picture, bare_picture, origin_of
from .stacks import series_in_folder

PathLike = str | os.PathLike[str]


def read(path: PathLike, series: int = 0, *, max_pixels: int | None = None, dataset: str | None = None) -> Picture:
    """Read an image into memory. The file's content, not its name, decides how.

    Parameters
    ----------
    path : path
        A file in any format of the manual's table, or a folder that holds one DICOM series.
    series : int
        Which image, in a file that holds several of unlike shapes.
    max_pixels : int, optional
        Refuse a larger image before allocating anything; 2**30 by default.
    dataset : str, optional
        Which array of an HDF5 file or a Zarr group, if it holds several images.

    Returns
    -------
    Picture

    Raises
    ------
    FileError
        If the file is corrupt, truncated, unsupported or too large.
    """
    source = Path(path)
    options = Options(max_pixels, dataset=dataset)
    if source.is_dir() and format_by_content(source) is None:
        pictures = [series_in_folder(source, options)]
    else:
        pictures = OpenFile.of(source, options).opened.pictures
    if _checks.integer("series", series) >= len(pictures):
        raise ValueError(f"series must be below {len(pictures)}, the number of images in {path}, got {series}")
    return pictures[series]


def write(path: PathLike, image: UserArray, *, like: Picture | None = None, overwrite: bool = False) -> None:
    """Write an image, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : path
        The file to write.
    image : array
        Integers or floats.
    like : Picture, optional
        From `read`, and of the same shape. In the same format, its file's metadata and sidecars
        are kept, which needs that file to be unchanged. In another, the attributes of `Picture` are.
        A warning names whatever is not kept.
    overwrite : bool
        Replace the file if it exists.

    Raises
    ------
    FileError
        If the format cannot hold the data.
    FileExistsError
        If the file exists and may not be overwritten.
    """
    target = Path(path)
    data = to_host(as_array(image))
    file_format = format_by_name(target)
    if file_format is None:
        suffixes = [suffix for row in FORMATS.values() for suffix in row.suffixes]
        raise ValueError(f"path must end in one of {', '.join(suffixes)}, got {target.name!r}")
    if data.dtype.kind not in "iuf" or not data.ndim or not data.size:
        raise ValueError(f"image must be an array of integers or floats, got {data.dtype} of shape {data.shape}")

    if like is None:
        create(target, file_format, bare_picture(data), overwrite)
        return
    if data.shape != like.data.shape:
        raise ValueError(f"image must have the shape of like, {like.data.shape}, got {data.shape}")
    if lost := _write_like(target, file_format, data, like, overwrite):
        warnings.warn(sentence_on_loss("its model", target, lost), stacklevel=2)


def _write_like(target: Path, file_format: Format, data: HostArray, like: Picture, overwrite: bool) -> list[str]:
    """Returns the names of the parts that are not kept."""
    has_same_type = data.dtype.name == like.data.dtype.name
    has_same_depth = has_same_type and (not like.bits or data.max() < 2**like.bits)
    picture = replace(like, data=data, bits=like.bits if has_same_depth else None)
    origin = origin_of(like)
    if origin is None:
        return create(target, file_format, picture, overwrite)
    if not origin.path.exists() or fingerprint(origin.path) != origin.fingerprint:
        if has_same_depth:
            raise FileError(f"{origin.path} has changed since it was read, so its metadata is gone; read it again")
        return [f"the metadata of {origin.path}, which has changed", *create(target, file_format, picture, overwrite)]

    source = OpenFile.of(origin.path, Options(MAX_PIXELS, dataset=origin.dataset))
    takes_data = has_same_depth or (not has_same_type and "floats" in file_format.holds)
    if source.other_format_for(target, file_format) or not takes_data:
        return source.convert(target, file_format, picture, overwrite)
    pictures = list(source.opened.pictures)
    pictures[origin.series] = picture
    return source.rewrite(target, pictures, overwrite)
