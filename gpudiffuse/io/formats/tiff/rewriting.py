"""Writes a TIFF again with new pixels.

Usually the file is copied, and only its strips and the tags that point to them change. If its pixels
get another type, or it outgrows 4 GB, it is repacked: all directories first, and then all strips.
"""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from tifffile import COMPRESSION

from ....backend.arrays import HostArray
from ...directories import ASCII, Entry, Form, append_chain, read_directories, store
from ...disk import Stored, read_range
from ...picture import FileError
from ...pyramid import reduced
from ..palette import indices_in
from . import ome, reading, tags
from .encoding import Encoding
from .images import Image
from .placing import FRAME_BYTES, Segment, Space, ghost_block, ranges_of, write_segments

CLASSIC_LIMIT = 2**32 - 2**27  # of a file that is not BigTIFF, with room for the tags that grow
_ALIGNMENT = 16  # of the first strip, so that plain pixels can be memory-mapped


class _Change(NamedTuple):
    """New pixels for the pages of one series or level."""

    series: Any
    stack: Stored
    encoding: Encoding


class _OutOfRoom(Exception):
    """The file must be repacked as BigTIFF."""


def rewrite(source: Path, target: Path, changed: Sequence[tuple[Image, Stored]]) -> None:
    """Write the file again, with these arrays for some of its images."""
    changes = [change for image, array in changed for change in _changes(image, array)]
    is_retyped = any(change.encoding.is_retyped for change in changes)
    with source.open("rb") as old, target.open("wb") as new:
        with contextlib.suppress(_OutOfRoom):
            _Rewriter(old, new, changes).run(source.name, target.name, repacks=is_retyped, as_big=False)
            return
        new.seek(0)
        new.truncate()
        _Rewriter(old, new, changes).run(source.name, target.name, repacks=True, as_big=True)


def _changes(image: Image, array: Any) -> Iterator[_Change]:
    page = image.series.keyframe
    separate, _, rows, columns, samples = page.shaped
    palette = reading.colour_table(image.series)
    is_indexed = False
    nodata = None
    if palette is None:
        nodata = reading.stored_nodata(page)
    elif (indices := _as_indices(image.series, palette, array)) is not None:
        array = indices
        is_indexed = True
    else:
        samples = array.shape[-1]
    page_shape = (separate, rows, columns, samples)
    stack = array.reshape((math.prod(array.shape) // math.prod(page_shape), *page_shape))
    stack = reading.inverted(page, stack, sample_axis=1 if separate > 1 else 4)
    yield _Change(image.series, stack, Encoding.of(page, stack))
    for level in image.levels:
        shape = (*stack.shape[:2], level.keyframe.imagelength, level.keyframe.imagewidth, samples)
        smaller = reduced(stack, shape, nodata, averages=not is_indexed)
        yield _Change(level, smaller, Encoding.of(level.keyframe, smaller))


def _as_indices(series: Any, palette: HostArray, colours: Any) -> HostArray | None:
    """The stored values that give these colours; None if the palette lacks some."""
    if not isinstance(colours, np.ndarray) or colours.dtype != palette.dtype:
        return None
    stored = reading.loaded_values(series)
    if series.keyframe.samplesperpixel == 1:
        return indices_in(palette, colours, stored)
    indices = indices_in(palette, colours[..., :3], stored[..., 0])
    if indices is None:
        return None
    return np.stack([indices, colours[..., 3] // reading.alpha_factor(palette)], axis=-1).astype(stored.dtype)


class _Rewriter:
    """One attempt at writing the output."""

    def __init__(self, source: IO[bytes], target: IO[bytes], changes: Sequence[_Change]) -> None:
        self._source = source
        self._target = target
        self._changes = changes
        self._chain = read_directories(source)
        self._form = self._chain[0].form
        self._pages = {page.offset: page for page in tags.pages_of(self._chain)}  # by their old offsets
        self._ghost = ghost_block(source, len(self._form.header(0)))
        self._is_framed = b"BLOCK_LEADER=SIZE_AS_UINT4" in self._ghost

    def run(self, old_name: str, new_name: str, *, repacks: bool, as_big: bool) -> None:
        before = {offset: list(page.entries) for offset, page in self._pages.items()}
        kept = [(0, len(self._form.header(0))), *ranges_of(self._chain)]
        segments = [segment for change in self._changes for segment in self._new_segments(change)]
        self._edit_tags(old_name, new_name)
        changed = {segment.page for segment in segments}
        others = [each for offset in self._pages if offset not in changed for each in self._old_segments(offset)]
        repacks = repacks or any(len(page.entries) > len(before[offset]) for offset, page in self._pages.items())
        if repacks or (self._is_framed and segments):  # there, each tile of a mask must follow the image's
            segments += others
            others = []

        if repacks:
            space = self._write_directories_first(Form(self._form.order, self._form.is_big or as_big))
            before = {offset: list(page.entries) for offset, page in self._pages.items()}
        else:
            margin = FRAME_BYTES * self._is_framed
            kept += [(each.old_offset, each.old_offset + each.old_size) for each in others]
            freed = [(each.old_offset - margin, each.old_offset + each.old_size + margin) for each in segments]
            space = Space.in_copy(self._source, self._target, [part for part in freed if part[0] > 0], kept)
        self._write_pixels(space, segments)
        self._store_changed_tags(before)

    def _new_segments(self, change: _Change) -> Iterator[Segment]:
        series, stack, encoding = change
        is_plain = encoding.compression == COMPRESSION.NONE
        pages = list(series.pages)
        for index in range(stack.shape[0]):
            if index < len(pages):
                owner = pages[index].offset
                if owner not in self._pages:
                    raise FileError("it has pages that its chain of directories does not reach")
                places = list(zip(pages[index].dataoffsets, pages[index].databytecounts, strict=False))
                encoding.describe_in(self._pages[owner])
            else:  # ImageJ and MetaMorph may give only the first slice a directory, and the others follow it
                owner = None
                places = [(offset + series.keyframe.nbytes, size) for offset, size in places]
            for number, (window, place) in enumerate(zip(encoding.windows(stack, index), places, strict=False)):
                offset, size = place
                raw_size = encoding.raw_size(window)
                if not size and (stack[window] == series.keyframe.nodata).all():  # it stays sparse
                    continue
                if is_plain and not encoding.is_retyped:
                    size = min(size, raw_size)
                encode = functools.partial(encoding.encode, stack, window)
                yield Segment(offset, size, raw_size, encode, raw_size if is_plain else None, owner, number)

    def _old_segments(self, page_offset: int) -> Iterator[Segment]:
        """The strips or tiles of a page that does not change."""
        page = self._pages[page_offset]
        offsets, sizes = map(page.integers, tags.layout_tags(page))
        end = self._source.seek(0, os.SEEK_END)
        for number, (offset, size) in enumerate(zip(offsets, sizes, strict=False)):
            if offset + size > end:
                raise FileError("it is truncated: a page's pixels lie beyond its end")
            if size:
                read = functools.partial(read_range, self._source, offset, offset + size)
                yield Segment(offset, size, 0, read, size, page_offset, number)

    def _edit_tags(self, old_name: str, new_name: str) -> None:
        """Mend the descriptions that name the file, or the type or shape of its pixels."""
        retyped = next((change for change in self._changes if change.encoding.is_retyped), None)
        for page in self._pages.values():
            for index, entry in enumerate(page.entries):
                if entry.code == tags.DESCRIPTION and tags.is_ome(entry):
                    text = ome.renamed(entry.value, old_name, new_name)
                    if retyped and retyped.stack.dtype.name in ome.PIXEL_TYPES:
                        text = ome.retyped(text, retyped.stack.dtype)
                    if text != entry.value:
                        page.entries[index] = Entry(entry.code, ASCII, len(text), text)
        for series, stack, encoding in self._changes:
            has_new_shape = encoding.samples != series.keyframe.samplesperpixel
            lacks_type = series.kind == "ome" and stack.dtype.name not in ome.PIXEL_TYPES
            if lacks_type or (has_new_shape and series.kind in ("shaped", "ome", "imagej")):
                self._pages[series.keyframe.offset].remove(tags.DESCRIPTION)

    def _write_directories_first(self, form: Form) -> Space:
        for first in self._chain:
            for directory in first.walk():
                directory.remove(*tags.IMMOVABLE)
        for page in self._pages.values():
            if page.integers(tags.COMPRESSION) == (COMPRESSION.OJPEG,):
                raise FileError("a page in old-style JPEG cannot be moved")
            offsets_tag, sizes_tag = tags.layout_tags(page)
            for code in (offsets_tag, sizes_tag) * bool(page.integers(offsets_tag)):
                page.set_integers(code, [0] * len(page.integers(offsets_tag)), form.offset_type)
        self._target.write(form.header(0) + self._ghost)
        append_chain(self._target, form, self._chain)
        end = self._target.seek(0, os.SEEK_END)
        self._target.seek(0)
        self._target.write(form.header(self._chain[0].offset))
        self._form = form
        return Space([], end + -end % _ALIGNMENT)

    def _write_pixels(self, space: Space, segments: list[Segment]) -> None:
        placed: dict[int, dict[int, tuple[int, int]]] = collections.defaultdict(dict)
        for segment, offset, size in write_segments(self._target, space, segments, is_framed=self._is_framed):
            if segment.page is None:
                continue
            if not self._form.is_big and offset + size > max(CLASSIC_LIMIT, segment.old_offset + segment.old_size):
                raise _OutOfRoom
            placed[segment.page][segment.number] = (offset, size)
        for page_offset, places in placed.items():
            page = self._pages[page_offset]
            for which, code in enumerate(tags.layout_tags(page)):
                if entry := page.find(code):
                    values = dict(enumerate(page.integers(code))) | {n: place[which] for n, place in places.items()}
                    page.set_integers(code, [values[number] for number in sorted(values)], entry.type)

    def _store_changed_tags(self, before: dict[int, list[Entry]]) -> None:
        """A changed value takes the place of the old one if it fits there, and no other tag shares that."""
        users = collections.Counter(entry.place for entries in before.values() for entry in entries)
        for offset, page in self._pages.items():
            old_entries = {entry.code: entry for entry in reversed(before[offset])}
            for index, entry in enumerate(page.entries):
                old = old_entries.get(entry.code)
                if entry.place or old is None:
                    continue
                if entry.content == old.content:
                    page.entries[index] = old
                elif page.form.offset_bytes < len(entry.value) <= len(old.value) and users[old.place] == 1:
                    self._target.seek(old.place)
                    self._target.write(entry.value.ljust(len(old.value), b"\0"))
                    page.entries[index] = replace(entry, place=old.place)
                    users[old.place] += 1
            if page.entries != before[offset]:
                store(self._target, page)
