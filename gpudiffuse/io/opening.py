"""An open file of any format, and saving it with new pixels under the rule that nothing is lost in silence."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from . import sidecars, zipped
from .atomic import atomic
from .errors import while_reading, while_writing
from .export import not_held_by
from .format import Format, Opened, Options
from .formats import FORMATS, format_by_content
from .inventory import Inventory, in_words
from .picture import FileError, Origin, Picture, with_origin
from .sidecars import Sidecar


def fingerprint(path: Path) -> tuple[int, int]:
    """A file's size and time, which show whether it has changed."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class OpenFile:
    """An input, with the inventory that its output is held against."""

    path: Path
    format: Format
    opened: Opened
    inventory: Inventory
    unzipped: zipped.Unzipped | None  # held so that its file lasts

    @classmethod
    def of(cls, path: Path, options: Options) -> "OpenFile":
        """Recognise a file by its content, and read it."""
        with while_reading(path):
            file_format = format_by_content(path)
            if file_format is None:
                raise FileError(f"it is not an image in any of {', '.join(row.title for row in FORMATS.values())}")
            handler = file_format.load_handler()
            unzipped = None
            if file_format.may_be_zipped and zipped.is_zipped(path):
                unzipped = zipped.Unzipped(path, options.scratch)
            plain = unzipped.path if unzipped else path
            opened = handler.open(plain, options)
            inventory = handler.inventory(plain)
        pictures = [
            with_origin(picture, Origin(path.resolve(), series, fingerprint(path), options.dataset))
            for series, picture in enumerate(opened.pictures)
        ]
        if len(pictures) == 1 and pictures[0].nodata is None:
            pictures = [replace(pictures[0], nodata=sidecars.nodata_beside(path))]
        return cls(path, file_format, replace(opened, pictures=pictures), inventory, unzipped)

    def other_format_for(self, target: Path, wanted: Format | None) -> Format | None:
        """The format to convert to; None if the output is this file again."""
        lacks_dialect = any(
            target.name.lower().endswith(suffixes) and part not in self.inventory.digests()
            for part, suffixes in self.format.dialects
        )
        if wanted in (None, self.format):
            return self.format if lacks_dialect and target.name != self.path.name else None
        return wanted

    def rewrite(self, target: Path, pictures: Sequence[Picture], overwrite: bool) -> list[str]:
        """Write the file again with these pictures' data. Returns the names of the parts that are not kept."""
        with contextlib.ExitStack() as until_renamed, atomic(target, overwrite) as draft, while_writing(target):
            self.opened.rewrite(draft, [picture.data for picture in pictures])
            lost = self.inventory.not_kept_in(_finished(draft, self.format))
            return lost + self._bring_sidecars(target, until_renamed)

    def convert(self, target: Path, target_format: Format, picture: Picture, overwrite: bool) -> list[str]:
        """Write one picture as a new file. Returns the names of the parts that are not kept."""
        with contextlib.ExitStack() as until_renamed, atomic(target, overwrite) as draft, while_writing(target):
            lost = _write_new(draft, target_format, picture)
            return self.inventory.not_carried() + lost + self._bring_sidecars(target, until_renamed)

    def _bring_sidecars(self, target: Path, stack: contextlib.ExitStack) -> list[str]:
        """They go first, so that an output which exists has them all. Returns those that are left behind."""
        wanted = sidecars.sidecars_of(self.path, target)
        left = []
        if overviews := sidecars.overviews_of(self.path):
            left.append(f"the overviews in {overviews.name}")
        if companion := self.opened.companion:
            if target.name == self.path.name:
                wanted.append(Sidecar(companion, target.with_name(companion.name)))
            else:
                left.append(f"{companion.name}, which knows it by its old name")
        stack.enter_context(sidecars.copied(wanted, may_replace=target.exists()))
        return left


def create(target: Path, target_format: Format, picture: Picture, overwrite: bool) -> list[str]:
    """Write a picture that has no one file of its own. Returns the names of the attributes that are not kept."""
    with atomic(target, overwrite) as draft, while_writing(target):
        return _write_new(draft, target_format, picture)


def _write_new(draft: Path, target_format: Format, picture: Picture) -> list[str]:
    lost = target_format.load_handler().write_new(draft, picture) or []
    if not _finished(draft, target_format).structure:
        raise FileError("the output would hold no image, so it was discarded")
    return not_held_by(picture, target_format.holds) + lost


def _finished(draft: Path, file_format: Format) -> Inventory:
    """Read a draft's structure back, and zip it if its name asks for that."""
    inventory = file_format.load_handler().inventory(draft)
    if file_format.may_be_zipped and zipped.wants_zip(draft):
        zipped.zip_in_place(draft)
    return inventory


def sentence_on_loss(source: Path | str, target: Path, lost: Sequence[str] | str) -> str:
    """What the user is told of the parts that an output does not keep."""
    if not isinstance(lost, str):
        lost = in_words(lost)
    return f"{target} does not keep these parts of {source}: {lost}"
