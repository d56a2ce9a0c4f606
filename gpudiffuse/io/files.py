"""Which format a file is in, and reading and writing it."""

import contextlib
import gzip
import importlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import _checks
from ..backend.namespace import Array, as_array, to_host
from .atomic import atomic
from .picture import FileError, Limits, Opened, Picture

PathLike = str | os.PathLike[str]
# The first suffix of each is the one we give. Zarr is a folder.
SUFFIXES = {
    "png": (".png",),
    "jpeg": (".jpg", ".jpeg"),
    "tiff": (".tif", ".tiff", ".btf", ".tf8"),
    "npy": (".npy",),
    "nifti": (".nii.gz", ".nii"),
    "zarr": (".zarr",),
}
_SIGNATURES = {
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
}


def format_by_content(path: Path) -> str | None:
    if path.is_dir():
        return "zarr" if any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")) else None
    with path.open("rb") as file:
        start = file.read(348)
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    if start.startswith(b"\x1f\x8b"):
        with contextlib.suppress(Exception), gzip.open(path) as unzipped:  # a broken archive is no image
            start = unzipped.read(348)
    return "nifti" if start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0" else None


def suffix_of(path: Path) -> tuple[str | None, str]:
    """The format that a name suggests, and the suffix that says so."""
    for name, suffixes in SUFFIXES.items():
        for suffix in suffixes:
            if path.name.lower().endswith(suffix):
                return name, suffix
    return None, ""


def _module(name: str) -> Any:
    try:
        return importlib.import_module(f"{__package__}.{'zarr_store' if name == 'zarr' else name}")
    except ModuleNotFoundError as error:
        extra = f"the extra {name}" if name in ("nifti", "zarr") else "its dependencies"
        raise FileError(f"this format needs the package {error.name}; install gpudiffuse with {extra}") from error


@contextlib.contextmanager
def blaming(path: Path, doing: str) -> Iterator[None]:
    """Codecs raise anything on a bad file. Turn that into one error that names the file."""
    try:
        yield
    except FileError as error:
        raise FileError(f"cannot {doing} {path}: {error}") from error
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        cause = "it is corrupt or unsupported: " if doing == "read" else ""
        raise FileError(f"cannot {doing} {path}: {cause}{error or type(error).__name__}") from error


def _fingerprint(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def open_file(path: Path, limits: Limits) -> tuple[str, Opened]:
    with blaming(path, "read"):
        name = format_by_content(path)
        if name is None:
            raise FileError("it is not a PNG, JPEG, TIFF, .npy, NIfTI or Zarr image")
        opened = _module(name).open_file(path, limits)
    source, fingerprint = path.resolve(), _fingerprint(path)
    pictures = [replace(picture, _source=(source, i, fingerprint)) for i, picture in enumerate(opened.pictures)]
    return name, replace(opened, pictures=pictures)


def write_new(target: Path, draft: Path, name: str, picture: Picture) -> None:
    with blaming(target, "write"):
        _module(name).write_new(draft, picture)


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

    Raises
    ------
    FileError
        If the file is corrupt, truncated, unsupported or too large.
    """
    pictures = open_file(Path(path), Limits(max_pixels))[1].pictures
    if _checks.integer("series", series) >= len(pictures):
        raise ValueError(f"series must be below {len(pictures)}, the number of images in {path}, got {series}")
    return pictures[series]


def write(path: PathLike, image: Array, *, like: Picture | None = None, overwrite: bool = False) -> None:
    """Write an image, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : path
    image : array
    like : Picture, optional
        From `read`, and of the same shape. In the same format and dtype, all of its file's metadata
        is kept, which needs that file to be unchanged. Otherwise the attributes of `Picture` are.
    overwrite : bool

    Raises
    ------
    FileError
        If the format cannot hold the data.
    FileExistsError
    """
    target, data = Path(path), to_host(as_array(image))
    name = suffix_of(target)[0]
    if name is None:
        raise ValueError(f"path must end in one of {', '.join(sum(SUFFIXES.values(), ()))}, got {target.name!r}")
    if data.dtype.kind not in "iuf" or not data.ndim or not data.size:
        raise ValueError(f"image must be an array of integers or floats, got {data.dtype} of shape {data.shape}")
    if like is not None and data.shape != like.data.shape:
        raise ValueError(f"image must have the shape of like, {like.data.shape}, got {data.shape}")
    fits = like is not None and data.dtype.name == like.data.dtype.name and (not like.bits or data.max() < 2**like.bits)
    if like is not None and like._source and fits:
        source, index, fingerprint = like._source
        if not source.exists() or _fingerprint(source) != fingerprint:
            raise FileError(f"{source} has changed since it was read, so its metadata is gone; read it again")
        if format_by_content(source) == name:
            opened = open_file(source, Limits(max(data.size, 2**30)))[1]
            with atomic(target, overwrite) as draft, blaming(target, "write"):
                opened.rewrite(draft, [data if i == index else other.data for i, other in enumerate(opened.pictures)])
            return
    picture = Picture._bare(data) if like is None else replace(like, data=data, bits=like.bits if fits else None)
    with atomic(target, overwrite) as draft:
        write_new(target, draft, name, picture)
