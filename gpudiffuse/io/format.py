"""What a file format is to the rest of the package: a `Format` row, and the `Handler` that it names."""

import abc
import math
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .disk import Stored
from .picture import FileError, Picture

MAX_PIXELS = 2**36  # in a file that can be streamed
MAX_LOADED_PIXELS = 2**30  # in one that must be decoded whole
DEFLATE_RATIO = 1032  # the most that a deflate stream can expand


@dataclass(frozen=True)
class Limits:
    """How large an image may be, and how large before it stays on disk."""

    max_pixels: int | None = None
    most_loaded: float = math.inf  # bytes; a larger image stays on disk if its format allows
    scratch: Path | None = None  # where to unpack one that does

    def check(self, shape: Sequence[int], pixels: int, *, streams: bool) -> None:
        """Refuse an image that is too large, before anything is allocated for it."""
        is_streamed = streams and self.most_loaded < math.inf
        limit = self.max_pixels or (MAX_PIXELS if is_streamed else MAX_LOADED_PIXELS)
        if pixels > limit:
            raise FileError(
                f"its header claims shape {tuple(shape)}, over the limit of {limit} pixels; raise max-pixels for it"
            )


def check_fits(shape: Sequence[int], needed: float, present: int) -> None:
    """Refuse a file with fewer bytes `present` than are `needed` to encode an image of this shape."""
    if needed > present:
        raise FileError(
            f"it is truncated or corrupt: its header claims shape {tuple(shape)}, which {present} bytes cannot hold"
        )


@dataclass(frozen=True)
class Opened:
    """A file's images, and a way to write that file again with other pixels."""

    pictures: list[Picture]
    rewrite: Callable[[Path, list[Stored]], None]  # takes the target, and an array for each picture
    special: str = ""  # names the metadata that only this format can keep


class Handler(abc.ABC):
    """Reads and writes one format. The caller makes writes atomic, and puts the file's name into errors."""

    @abc.abstractmethod
    def open(self, path: Path, limits: Limits) -> Opened:
        """Read a file of this format."""

    @abc.abstractmethod
    def write_new(self, target: Path, picture: Picture) -> None:
        """Write a picture that came from an array or from another format."""


@dataclass(frozen=True)
class Format:
    """A row of the table in formats/__init__.py."""

    name: str  # as --format takes it
    title: str  # as messages give it
    suffixes: tuple[str, ...]  # the first is the one that we give
    # The class, or "module:Class" so that its libraries load only when they are needed.
    handler: type[Handler] | str
    # A file is recognised by one of these first bytes, or else by this test.
    signatures: tuple[bytes, ...] = ()
    recognises: Callable[[Path], bool] | None = None
    extra: str | None = None  # the extra of gpudiffuse that installs its libraries
    is_folder: bool = False

    def load_handler(self) -> Handler:
        """Import the format's code, or raise an error that says what to install."""
        if not isinstance(self.handler, str):
            return self.handler()
        try:
            return pkgutil.resolve_name(self.handler)()
        except ModuleNotFoundError as error:
            remedy = f"the extra {self.extra}" if self.extra else "its dependencies"
            raise FileError(f"this format needs the package {error.name}; install gpudiffuse with {remedy}") from error
