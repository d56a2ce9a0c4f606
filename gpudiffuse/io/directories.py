"""The directories of tags that TIFF and EXIF are made of, read and written without interpreting them.

No library writes every tag back as it was, and that is what a rewritten file needs.
"""

import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import IO

from .picture import FileError

# Types of tag, with the bytes that one item of each takes.
ASCII = 2
SHORT = 3
LONG = 4
LONG8 = 16
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_INTEGER_FORMATS = {1: "B", SHORT: "H", LONG: "I", 13: "I", LONG8: "Q", 18: "Q"}
_DIRECTORY_TYPES = (13, 18)

# Tags that point to other directories.
SUB_IMAGES = 330
EXIF = 34665
GPS = 34853
_POINTERS = (SUB_IMAGES, 400, EXIF, GPS, 40965)
_DEEPEST = 4
# Directories may share values, but a file that claims to hold this many times its size is corrupt.
_MOST_REUSE = 4
_SMALL_FILE = 1 << 20


@dataclass(frozen=True)
class Form:
    """The byte order of a file, and whether it is BigTIFF."""

    order: str  # "<" or ">"
    is_big: bool = False

    @property
    def offset_bytes(self) -> int:
        return 8 if self.is_big else 4

    @property
    def offset_type(self) -> int:
        return LONG8 if self.is_big else LONG

    @property
    def count(self) -> struct.Struct:
        """A directory's number of entries."""
        return struct.Struct(self.order + ("Q" if self.is_big else "H"))

    @property
    def offset(self) -> struct.Struct:
        return struct.Struct(self.order + _INTEGER_FORMATS[self.offset_type])

    @property
    def entry(self) -> struct.Struct:
        """Code, type, count, and the value or its offset."""
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))

    def header(self, first_directory: int) -> bytes:
        mark = {"<": b"II", ">": b"MM"}[self.order]
        if self.is_big:
            return mark + struct.pack(f"{self.order}HHHQ", 43, 8, 0, first_directory)
        return mark + struct.pack(f"{self.order}HI", 42, first_directory)

    def table_bytes(self, entries: int) -> int:
        return self.count.size + entries * self.entry.size + self.offset_bytes


@dataclass(frozen=True)
class Entry:
    """One tag, as it is stored."""

    code: int
    type: int
    length: int
    value: bytes
    place: int = 0  # the offset of a value that does not fit in the entry
    is_broken: bool = False  # then `value` is just what the entry holds

    @property
    def content(self) -> tuple[int, int, int, bytes]:
        """What it says, wherever that is stored."""
        return self.code, self.type, self.length, self.value


@dataclass
class Directory:
    """The tags of a page, or of its EXIF or GPS data."""

    form: Form
    entries: list[Entry]
    children: dict[int, list["Directory"]] = field(default_factory=dict)  # by the tag that points to them
    offset: int = 0
    following: int = 0

    def find(self, code: int) -> Entry | None:
        return next((entry for entry in self.entries if entry.code == code and not entry.is_broken), None)

    def integers(self, code: int) -> tuple[int, ...]:
        """A tag's values; empty if it is missing or holds something else."""
        entry = self.find(code)
        if entry is None or entry.type not in _INTEGER_FORMATS:
            return ()
        return struct.unpack(f"{self.form.order}{entry.length}{_INTEGER_FORMATS[entry.type]}", entry.value)

    def set_integers(self, code: int, values: Sequence[int], kind: int = SHORT) -> None:
        """Give a tag these values, in this type or in a wider one if they need it."""
        if max(values) >= 256 ** _ITEM_BYTES[kind]:
            kind = LONG if max(values) < 2**32 else LONG8
        value = struct.pack(f"{self.form.order}{len(values)}{_INTEGER_FORMATS[kind]}", *values)
        self.put(Entry(code, kind, len(values), value))

    def put(self, entry: Entry) -> None:
        """Replace the first tag that has this code, or add it in its place."""
        if old := self.find(entry.code):
            self.entries[self.entries.index(old)] = entry
        else:
            self.entries.insert(sum(other.code < entry.code for other in self.entries), entry)

    def remove(self, *codes: int) -> None:
        self.entries = [entry for entry in self.entries if entry.code not in codes]
        self.children = {code: each for code, each in self.children.items() if code not in codes}

    def walk(self) -> Iterator["Directory"]:
        """It, and every directory under it."""
        yield self
        for children in self.children.values():
            for child in children:
                yield from child.walk()


def read_directories(file: IO[bytes]) -> list[Directory]:
    """The chain of a file's directories, each with those under it."""
    return _Reader(file).chain()


class _Reader:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._size = file.seek(0, os.SEEK_END)
        self._allowance = _MOST_REUSE * self._size + _SMALL_FILE
        self._values: dict[tuple[int, int], bytes] = {}
        header = self._read(0, 4)
        if header[:2] not in (b"II", b"MM"):
            raise FileError("it is corrupt: it has no byte order")
        self._form = Form("<" if header[:2] == b"II" else ">", is_big=b"+" in header[2:])

    def _read(self, offset: int, size: int) -> bytes:
        if offset + size > self._size:
            raise FileError("it is truncated or corrupt: a directory of tags lies beyond its end")
        self._allowance -= size
        if self._allowance < 0:
            raise FileError("it is corrupt: its tags overlap without end")
        self._file.seek(offset)
        return self._file.read(size)

    def chain(self) -> list[Directory]:
        size = self._form.offset_bytes
        return self._chain_from(self._form.offset.unpack(self._read(size, size)), depth=0)

    def _chain_from(self, offsets: Sequence[int], depth: int, *, follows: bool = True) -> list[Directory]:
        found: dict[int, Directory] = {}
        for offset in offsets:
            while offset and offset not in found:
                found[offset] = self._directory(offset, depth)
                offset = found[offset].following * follows
        return list(found.values())

    def _directory(self, offset: int, depth: int) -> Directory:
        form = self._form
        [count] = form.count.unpack(self._read(offset, form.count.size))
        table = self._read(offset + form.count.size, count * form.entry.size)
        directory = Directory(form, [self._entry(*fields) for fields in form.entry.iter_unpack(table)], offset=offset)
        end = offset + form.table_bytes(count)
        if end <= self._size:  # some writers leave the last pointer out
            [directory.following] = form.offset.unpack(self._read(end - form.offset_bytes, form.offset_bytes))
        for entry in directory.entries:
            if (entry.code in _POINTERS or entry.type in _DIRECTORY_TYPES) and depth < _DEEPEST:
                self._add_children(directory, entry.code, depth + 1)
        return directory

    def _add_children(self, directory: Directory, code: int, depth: int) -> None:
        try:
            children = self._chain_from(directory.integers(code), depth, follows=code == SUB_IMAGES)
        except FileError:
            if code == SUB_IMAGES or self._allowance < 0:
                raise
            return  # the pixels do not depend on it
        if children:
            directory.children[code] = children

    def _entry(self, code: int, kind: int, length: int, held: bytes) -> Entry:
        size = length * _ITEM_BYTES.get(kind, 0)
        if kind in _ITEM_BYTES and size <= len(held):
            return Entry(code, kind, length, held[:size])
        [place] = self._form.offset.unpack(held)
        if kind not in _ITEM_BYTES or not place or place + size > self._size:
            return Entry(code, kind, length, held, is_broken=True)
        if (place, size) not in self._values:
            self._values[place, size] = self._read(place, size)
        return Entry(code, kind, length, self._values[place, size], place)


def append(file: IO[bytes], content: bytes) -> int:
    """Write at the next even offset after the end of a file, and return that offset."""
    file.write(bytes(file.seek(0, os.SEEK_END) % 2))
    offset = file.tell()
    file.write(content)
    return offset


def store(file: IO[bytes], directory: Directory) -> None:
    """Write a directory at its offset. Values that have no place yet go to the end of the file."""
    form = directory.form
    table = [form.count.pack(len(directory.entries))]
    for index, entry in enumerate(directory.entries):
        held = entry.value
        if len(held) > form.offset_bytes:
            directory.entries[index] = replace(entry, place=entry.place or append(file, held))
            held = form.offset.pack(directory.entries[index].place)
        table.append(form.entry.pack(entry.code, entry.type, entry.length, held))
    file.seek(directory.offset)
    file.write(b"".join(table) + form.offset.pack(directory.following))


def append_chain(file: IO[bytes], form: Form, chain: Sequence[Directory], last_pointer: int = 0) -> None:
    """Write directories from another file at the end of this one, and update them to say where they now are.

    Broken tags are left out, and so are pointers to directories that could not be read.
    """
    for directory in chain:
        directory.form = form
        directory.entries = [
            replace(entry, place=0)
            for entry in directory.entries
            if entry.code in directory.children
            or not (entry.is_broken or entry.code in _POINTERS or entry.type in _DIRECTORY_TYPES)
        ]
        directory.offset = append(file, bytes(form.table_bytes(len(directory.entries))))
    for directory, following in zip(chain, [*(each.offset for each in chain[1:]), last_pointer], strict=True):
        directory.following = following
        for code, children in directory.children.items():
            append_chain(file, form, children)
            directory.set_integers(code, [child.offset for child in children], form.offset_type)
        store(file, directory)
