"""Accounts for every part of a file, so that none can vanish or change without the user being told.

The inventory of an input is held against that of its output before the output gets its name. What is
rebuilt from the new pixels, such as a pyramid or a checksum, is listed without its content.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .picture import FileError

_MOST_NAMED_PARTS = 8


@dataclass
class Inventory:
    """What a file is made of. Parts are named as a user would know them, and may share a name."""

    structure: list[Any] = field(default_factory=list)  # such as each page's size; it must not change
    _contents: dict[str, Any] = field(default_factory=dict)
    _carried: set[str] = field(default_factory=set)

    def add(self, name: str, content: Any = b"", *, is_carried: bool = False) -> None:
        """List a part. It `is_carried` if a `Picture` holds it, or if it means nothing to another format."""
        if not isinstance(content, bytes):
            content = repr(content).encode()
        self._contents.setdefault(name, hashlib.sha1(usedforsecurity=False)).update(content)
        if is_carried:
            self._carried.add(name)

    def digests(self) -> dict[str, bytes]:
        """A digest of each part's content."""
        return {name: content.digest() for name, content in self._contents.items()}

    def not_kept_in(self, output: "Inventory") -> list[str]:
        """The parts that a file of the same format has dropped or changed. Its structure must be the same."""
        if output.structure != self.structure:
            raise FileError("the output would not have the structure of the input, so it was discarded")
        written = output.digests()
        return [name for name, digest in self.digests().items() if written.get(name) != digest]

    def not_carried(self) -> list[str]:
        """The parts that are lost to any other format."""
        return [name for name in self._contents if name not in self._carried]


def in_words(names: Sequence[str]) -> str:
    """Some parts' names as one phrase; empty if there are none."""
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMED_PARTS:
        names[_MOST_NAMED_PARTS - 1 :] = [f"{len(names) - _MOST_NAMED_PARTS + 1} more parts"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"
