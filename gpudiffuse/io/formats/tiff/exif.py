"""Carries EXIF and GPS directories into a rewritten TIFF, which tifffile cannot do.

A page is written with a placeholder tag. Afterwards the old directory is appended to the file, and
the placeholder becomes the pointer to it.
"""

import os
import struct
from pathlib import Path
from typing import IO, Any

import tifffile

POINTERS = (34665, 34853)  # the tags that point to the EXIF and the GPS directory
_NESTED = 40965  # the interoperability directory says nothing of the picture, and is left out
# The types of a tag that holds an offset, in TIFF and in BigTIFF.
_LONG = 4
_LONG8 = 16


def placeholder(code: int) -> tuple[int, int, int, int, bool]:
    """A tag that holds a pointer's place. It is numbered just below, so that the page's tags stay sorted."""
    return code - 1, _LONG, 1, 0, True


def copy_directories(source: Any, target: Path) -> None:
    """Append the directories of an open TIFF to its rewritten copy, and point the placeholders at them."""
    pages = [(index, page.aspage()) for index, page in enumerate(source.pages)]
    wanted = [(index, page.tags[code]) for index, page in pages for code in POINTERS if code in page.tags]
    if not wanted:
        return
    with tifffile.TiffFile(target) as written:
        form = written.tiff
        places = [written.pages[index].aspage().tags[tag.code - 1].offset for index, tag in wanted]
    offset_type = _LONG8 if form.is_bigtiff else _LONG
    with target.open("rb+") as file:
        for place, (_, tag) in zip(places, wanted, strict=True):
            offset = _append(file, form, _entries(source, tag.valueoffset))
            file.seek(place)
            file.write(
                struct.pack(form.tagheaderformat, tag.code, offset_type, 1, struct.pack(form.offsetformat, offset))
            )


def _entries(source: Any, offset: int) -> list[tuple[int, int, int, bytes]]:
    """Each tag of the directory at an offset, as (code, type, count, value)."""
    form = source.tiff
    file = source.filehandle
    file.seek(offset)
    [count] = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    entries = []
    for code, kind, length, value in struct.iter_unpack(form.tagheaderformat, file.read(count * form.tagsize)):
        size = length * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "0B"))
        if code == _NESTED or not 0 < size < file.size:
            continue
        if size > form.offsetsize:
            file.seek(struct.unpack(form.offsetformat, value)[0])
            value = file.read(size)
        entries.append((code, kind, length, value[:size]))
    return entries


def _append(file: IO[bytes], form: Any, entries: list[tuple[int, int, int, bytes]]) -> int:
    """Write a directory at the end of the file, and return its offset."""

    def put(content: bytes) -> int:
        file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))  # offsets must be even
        start = file.tell()
        file.write(content)
        return start

    table = b""
    for *head, value in entries:
        if len(value) > form.offsetsize:
            value = struct.pack(form.offsetformat, put(value))
        table += struct.pack(form.tagheaderformat, *head, value)
    return put(struct.pack(form.tagnoformat, len(entries)) + table + bytes(form.offsetsize))
