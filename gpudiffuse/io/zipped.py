"""Files inside gzip."""

import contextlib
import gzip
import shutil
import tempfile
import weakref
from pathlib import Path

from .disk import PIECE_BYTES
from .picture import FileError

LEVEL = 4  # higher levels take far longer, and gain little on images
_SIGNATURE = b"\x1f\x8b"


def is_zipped(path: Path) -> bool:
    """Whether a file starts as gzip does."""
    with path.open("rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def wants_zip(target: Path) -> bool:
    """Whether an output's name asks for gzip."""
    return target.suffix.lower() == ".gz"


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, or of what it holds if it is gzip."""
    if is_zipped(path):
        with contextlib.suppress(Exception), gzip.open(path) as unzipped:  # a broken archive is no image
            return unzipped.read(count)
    with path.open("rb") as file:
        return file.read(count)


class Unzipped:
    """A plain copy of a file, which lasts as long as this object."""

    def __init__(self, source: Path, scratch: Path | None) -> None:
        folder = Path(tempfile.mkdtemp(prefix=".gpudiffuse-", dir=scratch))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = folder / "plain"
        room = shutil.disk_usage(folder).free / 2
        with gzip.open(source) as archive, self.path.open("wb") as plain:
            while piece := archive.read(PIECE_BYTES):
                plain.write(piece)
                if plain.tell() > room:
                    raise FileError("unzipped, it would fill half of the free disk")


def zip_in_place(path: Path) -> None:
    """Put a file inside gzip, under the same name."""
    plain = path.rename(path.with_name(f"plain-{path.name}"[:100]))
    with plain.open("rb") as content, gzip.open(path, "wb", compresslevel=LEVEL) as archive:
        shutil.copyfileobj(content, archive, PIECE_BYTES)
    plain.unlink()
