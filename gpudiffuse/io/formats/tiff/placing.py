"""Puts new strips and tiles into a copy of a TIFF in which nothing else moves.

Vendors' tags, and blocks that no tag names, may point anywhere in a file. They stay valid because only
the old pixels' space is reused. What does not fit there goes to the end.
"""

import bisect
import collections
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, NamedTuple

from ....backend import cpu
from ...directories import Directory
from ...disk import PIECE_BYTES, read_range

# GDAL's cloud-optimised files say in this block that each tile follows its size, and repeats its last 4 bytes.
_GHOST_START = b"GDAL_STRUCTURAL_METADATA_SIZE="
_GHOST_DIGITS = 6
_GHOST_FIRST_LINE = 43
FRAME_BYTES = 4

Range = tuple[int, int]


class Segment(NamedTuple):
    """A strip or tile to write."""

    old_offset: int
    old_size: int
    raw_size: int  # what encoding it holds in memory
    encode: Callable[[], Iterator[bytes]]
    new_size: int | None  # if that is known before it is encoded
    page: int | None  # the old offset of its directory; None for a slice that has none
    number: int  # among its page's


def ghost_block(source: IO[bytes], header_size: int) -> bytes:
    """GDAL's block after the header; empty if there is none."""
    source.seek(header_size)
    line = source.read(_GHOST_FIRST_LINE)
    digits = line[len(_GHOST_START) :][:_GHOST_DIGITS]
    if not (line.startswith(_GHOST_START) and digits.isdigit()):
        return b""
    return line + source.read(int(digits))


def ranges_of(chain: Sequence[Directory]) -> Iterator[Range]:
    """Where some directories and their values lie."""
    for first in chain:
        for directory in first.walk():
            yield directory.offset, directory.offset + directory.form.table_bytes(len(directory.entries))
            yield from ((entry.place, entry.place + len(entry.value)) for entry in directory.entries if entry.place)


def _merged(ranges: Iterable[Range]) -> list[Range]:
    merged: list[Range] = []
    for start, stop in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        elif stop > start:
            merged.append((start, stop))
    return merged


def _gaps(ranges: Iterable[Range], size: int) -> list[Range]:
    """The parts of a file that these ranges leave."""
    edges = [0, *(min(edge, size) for each in _merged(ranges) for edge in each), size]
    return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop > start]


class Space:
    """The free parts of the output. Each fills from its start, and the last has no end."""

    def __init__(self, free: Sequence[Range], end: int) -> None:
        self._starts = [start for start, _ in free]
        self._cursors = list(self._starts)
        self._stops = [stop for _, stop in free]
        self.end = end

    @classmethod
    def in_copy(cls, source: IO[bytes], target: IO[bytes], freed: Iterable[Range], kept: Iterable[Range]) -> "Space":
        """Copy a file but for the `freed` ranges. Byte counts can be too large, so what is `kept` overrules them."""
        size = source.seek(0, os.SEEK_END)
        copied = _merged([*_gaps(freed, size), *((start, min(stop, size)) for start, stop in kept)])
        for start, stop in copied:
            target.seek(start)
            target.writelines(read_range(source, start, stop))
        end = copied[-1][1]
        return cls(_gaps(copied, end), end)

    def take(self, old_offset: int, size: int) -> int:
        """An offset for so many bytes, in the part that held the old ones if they fit there."""
        part = bisect.bisect_right(self._starts, old_offset) - 1
        if part >= 0 and old_offset < self._stops[part] and self._cursors[part] + size <= self._stops[part]:
            self._cursors[part] += size
            return self._cursors[part] - size
        self.end += size
        return self.end - size


def write_segments(
    target: IO[bytes], space: Space, segments: Iterable[Segment], *, is_framed: bool
) -> Iterator[tuple[Segment, int, int]]:
    """Write segments in their old order. Yields each with its new offset and size."""
    margin = FRAME_BYTES * is_framed
    for segment, pieces in _encoded(sorted(segments, key=lambda segment: segment.old_offset)):
        size = segment.new_size
        if size is None or is_framed:
            content = b"".join(pieces)
            size = len(content)
            pieces = iter([content])
            if is_framed:
                leader = size.to_bytes(FRAME_BYTES, "little")
                pieces = iter([leader, content, (leader + content)[-FRAME_BYTES:]])
        offset = space.take(segment.old_offset, size + 2 * margin)
        target.seek(offset)
        target.writelines(pieces)
        yield segment, offset + margin, size


def _encoded(segments: Sequence[Segment]) -> Iterator[tuple[Segment, Iterator[bytes]]]:
    """Compress a few megabytes ahead, on several threads."""
    with ThreadPoolExecutor(cpu.get_threads()) as pool:
        waiting: collections.deque[tuple[Segment, Callable[[], Iterator[bytes]]]] = collections.deque()
        held = 0
        for segment in segments:
            is_compressed = segment.new_size is None
            waiting.append((segment, pool.submit(segment.encode).result if is_compressed else segment.encode))
            held += segment.raw_size
            while held > PIECE_BYTES:
                oldest, result = waiting.popleft()
                held -= oldest.raw_size
                yield oldest, result()
        for oldest, result in waiting:
            yield oldest, result()
