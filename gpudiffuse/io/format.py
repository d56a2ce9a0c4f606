"""What a file format is to the rest of the package: a `Format` row, and the `Handler` that it names."""

import abc
import math
import pkgutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .disk import Stored
from .inventory import Inventory
from .picture import FileError, Picture

MAX_PIXELS = 2**36  # in a file that can be streamed
MAX_LOADED_PIXELS = 2**30  # in one that must be decoded whole
DEFLATE_RATIO = 1032  # the most that a deflate stream can expand
# Some codecs, and files that leave blank parts out, have no such bound. A large image is not
# believed if it has more pixels for each byte than this.
_MOST_PIXELS_PER_BYTE = 10_000
_MOST_UNQUESTIONED_PIXELS = 2**24


@dataclass(frozen=True)
class Options:
    """How to open a file."""

    max_pixels: int | None = None
    most_loaded: float = math.inf  # bytes; a larger image stays on disk if its format allows
    scratch: Path | None = None  # where to unpack one that does
    dataset: str | None = None  # which one, in a format that holds many
    history: str = "new pixels written by gpudiffuse"  # for formats that record what was done to them

    def check(self, shape: Sequence[int], pixels: int, *, streams: bool, present: float = math.inf) -> None:
        """Refuse an image that is too large, before anything is allocated for it. It is stored in `present` bytes."""
        if min(shape, default=0) < 1:
            raise FileError(f"it is empty or corrupt: its header claims shape {tuple(shape)}")
        is_streamed = streams and self.most_loaded < math.inf
        limit = MAX_PIXELS if is_streamed else MAX_LOADED_PIXELS
        believable = max(_MOST_UNQUESTIONED_PIXELS, present * _MOST_PIXELS_PER_BYTE)
        limit = self.max_pixels or int(min(limit, believable))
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
    # It takes the target, and an array for each picture. A picture's own `data` means no change.
    rewrite: Callable[[Path, list[Stored]], object]
    left: Mapping[int, str] = field(default_factory=dict)  # pictures that are not to be denoised, and what they are
    notes: tuple[str, ...] = ()  # whatever else the user should know
    companion: Path | None = None  # a file that holds its metadata


class SlicePlace(NamedTuple):
    """Where a file lies in a volume that is stored one slice to a file."""

    volume: Hashable  # the same for all its slices
    position: float


class Handler(abc.ABC):
    """Reads and writes one format. The caller makes writes atomic, checks them, and names the file in errors."""

    @abc.abstractmethod
    def open(self, path: Path, options: Options) -> Opened:
        """Read a file of this format."""

    @abc.abstractmethod
    def write_new(self, target: Path, picture: Picture) -> list[str] | None:
        """Write a picture from an array or another format. Returns what it lost despite `Format.holds`."""

    def inventory(self, path: Path) -> Inventory:
        """List the parts of a file. A format that has more than pixels must override this."""
        return Inventory([picture.data.shape for picture in self.open(path, Options(MAX_PIXELS)).pictures])

    def slice_place(self, path: Path) -> SlicePlace | None:
        """Where a file lies in a volume, if it says that it is a slice of one."""
        return None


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
    may_be_zipped: bool = False  # whether a gzip around it is taken off and put on for its handler
    has_slices: bool = False  # whether its handler has a `slice_place`
    # Parts of the inventory that an output must have if its name has one of these suffixes.
    dialects: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # What a new file can hold: attributes of `Picture`, and "floats", which its `rewrite` then takes too.
    holds: tuple[str, ...] = ()

    def load_handler(self) -> Handler:
        """Import the format's code, or raise an error that says what to install."""
        if not isinstance(self.handler, str):
            return self.handler()
        try:
            return pkgutil.resolve_name(self.handler)()
        except ModuleNotFoundError as error:
            remedy = f"the extra {self.extra}" if self.extra else "its dependencies"
            raise FileError(f"this format needs the package {error.name}; install gpudiffuse with {remedy}") from error
