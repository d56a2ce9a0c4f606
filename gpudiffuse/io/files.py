"""Reading and writing a file, in whichever format it is."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from .. import _checks
from ..backend.arrays import HostArray, UserArray
from ..backend.namespace import as_array, to_host
from .atomic import atomic
from .format import MAX_LOADED_PIXELS, Format, Limits, Opened
from .formats import FORMATS, format_by_content, format_by_name
from .picture import FileError, Origin, Picture, bare_picture, origin_of, with_origin

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def _errors_naming(path: Path, action: str, unknown_cause: str = "") -> Iterator[None]:
    """Codecs raise anything on a bad file. Turn that into one error that names the file."""
    try:
        yield
    except FileError as error:
        raise FileError(f"cannot {action} {path}: {error}") from error
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        raise FileError(f"cannot {action} {path}: {unknown_cause}{error or type(error).__name__}") from error


@contextlib.contextmanager
def writing(target: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to. It becomes `target` if the block ends well, and errors name `target`."""
    with atomic(target, overwrite) as draft, _errors_naming(target, "write"):
        yield draft


def _fingerprint(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def open_file(path: Path, limits: Limits) -> tuple[Format, Opened]:
    """Recognise a file by its content, and read it."""
    with _errors_naming(path, "read", unknown_cause="it is corrupt or unsupported: "):
        file_format = format_by_content(path)
        if file_format is None:
            *titles, last = (row.title for row in FORMATS.values())
            raise FileError(f"it is not a {', '.join(titles)} or {last} image")
        opened = file_format.load_handler().open(path, limits)
    source = path.resolve()
    fingerprint = _fingerprint(path)
    pictures = [with_origin(picture, Origin(source, i, fingerprint)) for i, picture in enumerate(opened.pictures)]
    return file_format, replace(opened, pictures=pictures)


def read(path: PathLike, series: int = 0, *, max_pixels: int | None = None) -> Picture:
    """Read an image into memory. The file's content, not its name, decides how.

    Parameters
    ----------
    path : path
        PNG, JPEG, TIFF, .npy, NIfTI (extra ``nifti``) or Zarr (extra ``zarr``).
    series : int
        Which image, in a file that holds several of unlike shapes.
    max_pixels : int, optional
        Refuse a larger image before allocating anything; 2**30 by default.

    Returns
    -------
    Picture

    Raises
    ------
    FileError
        If the file is corrupt, truncated, unsupported or too large.
    """
    _, opened = open_file(Path(path), Limits(max_pixels))
    pictures = opened.pictures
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
        From `read`, and of the same shape. In the same format and dtype, all of its file's metadata
        is kept, which needs that file to be unchanged. Otherwise the attributes of `Picture` are.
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
        picture = bare_picture(data)
    elif data.shape != like.data.shape:
        raise ValueError(f"image must have the shape of like, {like.data.shape}, got {data.shape}")
    elif not _has_same_depth(data, like):
        picture = replace(like, data=data, bits=None)
    elif (origin := origin_of(like)) and _present_format(origin) == file_format:
        _rewrite(origin, target, data, overwrite)
        return
    else:
        picture = replace(like, data=data)
    with writing(target, overwrite) as draft:
        file_format.load_handler().write_new(draft, picture)


def _has_same_depth(data: HostArray, like: Picture) -> bool:
    return data.dtype.name == like.data.dtype.name and (not like.bits or data.max() < 2**like.bits)


def _present_format(origin: Origin) -> Format | None:
    """The format of the file that a picture came from, which must be as it was."""
    if not origin.path.exists() or _fingerprint(origin.path) != origin.fingerprint:
        raise FileError(f"{origin.path} has changed since it was read, so its metadata is gone; read it again")
    return format_by_content(origin.path)


def _rewrite(origin: Origin, target: Path, data: HostArray, overwrite: bool) -> None:
    """Write a picture's own file again, with other pixels for that one picture."""
    _, opened = open_file(origin.path, Limits(max(data.size, MAX_LOADED_PIXELS)))
    arrays = [picture.data for picture in opened.pictures]
    arrays[origin.series] = data
    with writing(target, overwrite) as draft:
        opened.rewrite(draft, arrays)
