"""The table of file formats, and finding a file's row in it. A new format is one row and one `Handler`."""

import contextlib
import gzip
from pathlib import Path

from ..format import Format

_NIFTI_HEADER_BYTES = 348
_GZIP_SIGNATURE = b"\x1f\x8b"
_LONGEST_SIGNATURE = 64


def _is_nifti(path: Path) -> bool:
    """Whether it has the magic string of NIfTI-1 or NIfTI-2, perhaps inside gzip."""
    with path.open("rb") as file:
        header = file.read(_NIFTI_HEADER_BYTES)
    if header.startswith(_GZIP_SIGNATURE):
        with contextlib.suppress(Exception), gzip.open(path) as unzipped:  # a broken archive is no image
            header = unzipped.read(_NIFTI_HEADER_BYTES)
    return header[344:348] == b"n+1\0" or header[4:8] == b"n+2\0"


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


_ROWS = [
    Format("png", "PNG", (".png",), f"{__name__}.png:Png", signatures=(b"\x89PNG",)),
    Format("jpeg", "JPEG", (".jpg", ".jpeg"), f"{__name__}.jpeg:Jpeg", signatures=(b"\xff\xd8\xff",)),
    Format(
        "tiff",
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        f"{__name__}.tiff:Tiff",
        signatures=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    ),
    Format("npy", ".npy", (".npy",), f"{__name__}.npy:Npy", signatures=(b"\x93NUMPY",)),
    Format("nifti", "NIfTI", (".nii.gz", ".nii"), f"{__name__}.nifti:Nifti", recognises=_is_nifti, extra="nifti"),
    Format(
        "zarr", "Zarr", (".zarr",), f"{__name__}.zarr_store:Zarr", recognises=_is_zarr, extra="zarr", is_folder=True
    ),
]
FORMATS = {row.name: row for row in _ROWS}


def format_by_content(path: Path) -> Format | None:
    """The format that a file or folder is in, whatever its name."""
    is_folder = path.is_dir()
    candidates = [row for row in FORMATS.values() if row.is_folder == is_folder]
    if not is_folder:
        with path.open("rb") as file:
            start = file.read(_LONGEST_SIGNATURE)
        for row in candidates:
            if start.startswith(row.signatures):
                return row
    return next((row for row in candidates if row.recognises and row.recognises(path)), None)


def format_by_name(path: Path) -> Format | None:
    """The format that a name's suffix suggests."""
    return next((row for row in FORMATS.values() if path.name.lower().endswith(row.suffixes)), None)


def renamed_for(path: Path, target: Format) -> Path:
    """The path with the target's suffix in place of any other format's."""
    current = format_by_name(path)
    if current == target:
        return path
    name = path.name
    if current is not None:
        suffix = next(suffix for suffix in current.suffixes if name.lower().endswith(suffix))
        name = name[: -len(suffix)]
    return path.with_name(name + target.suffixes[0])
