"""The table of file formats, and finding a file's row in it. A new format is one row and one `Handler`."""

from pathlib import Path

from ..format import Format
from ..zipped import first_bytes

_START_BYTES = 4096
_BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_PLACES = (0, 512, 1024, 2048)  # a block of the user's own may come first


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)


def _is_dicom(path: Path) -> bool:
    return _start(path)[128:132] == b"DICM"


def _is_nifti(path: Path) -> bool:
    header = first_bytes(path, _START_BYTES)
    return header[344:348] == b"n+1\0" or header[4:8] == b"n+2\0"


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def _is_fits(path: Path) -> bool:
    return first_bytes(path, _START_BYTES).startswith(b"SIMPLE  =")


def _is_mrc(path: Path) -> bool:
    return first_bytes(path, _START_BYTES)[208:212] in (b"MAP ", b"MAP\0")


def _is_hdf5(path: Path) -> bool:
    start = _start(path)
    return any(start.startswith(_HDF5_SIGNATURE, place) for place in _HDF5_PLACES)


def _is_bmp(path: Path) -> bool:
    start = _start(path)
    return start.startswith(b"BM") and int.from_bytes(start[14:18], "little") in _BMP_HEADER_SIZES


def _is_webp(path: Path) -> bool:
    start = _start(path)
    return start.startswith(b"RIFF") and start[8:12] == b"WEBP"


_ROWS = [
    # It goes first, as the bytes before its mark may make it a TIFF as well.
    Format(
        "dicom", "DICOM", (".dcm",), f"{__name__}.dicom:Dicom", recognises=_is_dicom, extra="dicom", has_slices=True
    ),
    Format(
        "png",
        "PNG",
        (".png",),
        f"{__name__}.png:Png",
        signatures=(b"\x89PNG",),
        holds=("nodata", "alpha", "icc", "exif", "dpi"),
    ),
    Format(
        "jpeg",
        "JPEG",
        (".jpg", ".jpeg", ".mpo"),
        f"{__name__}.jpeg:Jpeg",
        signatures=(b"\xff\xd8\xff",),
        holds=("icc", "exif", "dpi"),
    ),
    Format(
        "tiff",
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        f"{__name__}.tiff:Tiff",
        signatures=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        dialects=(("OME metadata", (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8")),),
        holds=("floats", "spacing", "nodata", "alpha", "icc", "exif", "dpi"),
    ),
    Format("npy", ".npy", (".npy",), f"{__name__}.npy:Npy", signatures=(b"\x93NUMPY",), holds=("floats",)),
    Format(
        "nifti",
        "NIfTI",
        (".nii.gz", ".nii"),
        f"{__name__}.nifti:Nifti",
        recognises=_is_nifti,
        extra="nifti",
        holds=("floats", "spacing"),
    ),
    Format(
        "zarr",
        "Zarr",
        (".zarr",),
        f"{__name__}.zarr_store:Zarr",
        recognises=_is_zarr,
        extra="zarr",
        is_folder=True,
        holds=("floats", "spacing", "nodata"),
    ),
    Format(
        "fits",
        "FITS",
        (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"),
        f"{__name__}.fits:Fits",
        recognises=_is_fits,
        extra="fits",
        may_be_zipped=True,
        holds=("floats", "nodata"),
    ),
    Format(
        "mrc",
        "MRC",
        (".mrc", ".mrcs", ".map", ".mrc.gz", ".map.gz"),
        f"{__name__}.mrc:Mrc",
        recognises=_is_mrc,
        extra="mrc",
        may_be_zipped=True,
        holds=("floats", "spacing"),
    ),
    Format(
        "hdf5",
        "HDF5",
        (".h5", ".hdf5", ".nxs", ".nx5"),
        f"{__name__}.hdf5:Hdf5",
        recognises=_is_hdf5,
        extra="hdf5",
        holds=("floats", "spacing", "nodata"),
    ),
    Format("bmp", "BMP", (".bmp",), f"{__name__}.bmp:Bmp", recognises=_is_bmp, holds=("dpi",)),
    Format("webp", "WebP", (".webp",), f"{__name__}.webp:WebP", recognises=_is_webp, holds=("alpha", "icc", "exif")),
    Format(
        "jpeg2000",
        "JPEG 2000",
        (".jp2", ".j2k", ".j2c"),
        f"{__name__}.jpeg2000:Jpeg2000",
        signatures=(b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  \r\n\x87\n"),
        dialects=(("box ftyp", (".jp2",)), ("the bare stream", (".j2k", ".j2c"))),
        holds=("alpha",),
    ),
]
FORMATS = {row.name: row for row in _ROWS}


def format_by_content(path: Path) -> Format | None:
    """The format that a file or folder is in, whatever its name."""
    is_folder = path.is_dir()
    start = b"" if is_folder else _start(path)
    for row in FORMATS.values():
        if row.is_folder == is_folder and (
            start.startswith(row.signatures) or (row.recognises and row.recognises(path))
        ):
            return row
    return None


def format_by_name(path: Path) -> Format | None:
    """The format that a name's suffix suggests."""
    return next((row for row in FORMATS.values() if path.name.lower().endswith(row.suffixes)), None)


def stem_of(path: Path) -> str:
    """A name without its suffix, which may be a double one such as .nii.gz."""
    if row := format_by_name(path):
        suffix = next(suffix for suffix in row.suffixes if path.name.lower().endswith(suffix))
        return path.name[: -len(suffix)]
    return path.stem


def renamed_for(path: Path, target: Format) -> Path:
    """The path with the target's suffix in place of any other format's."""
    current = format_by_name(path)
    if current == target:
        return path
    if current is None:
        return path.with_name(path.name + target.suffixes[0])
    return path.with_name(stem_of(path) + target.suffixes[0])
