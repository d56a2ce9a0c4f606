"""A FITS header as the cards that it was stored as. Astropy would mend and reformat those that it finds odd."""

import textwrap
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from astropy.io import fits

from ..disk import read_range

BLOCK = 2880
_CARD = 80
_KEYWORD = 8
_END = b"END".ljust(_CARD)
_ALL_ONES = 2**32 - 1
# A checksum is written in digits and letters, so it must avoid the marks between them.
_PUNCTUATION = {*range(ord(":"), ord("A")), *range(ord("["), ord("a"))}


@dataclass
class Cards:
    """It can be edited like a dictionary. Cards that are not touched keep every byte."""

    images: list[bytes]

    @classmethod
    def of(cls, header: bytes) -> "Cards":
        images = [header[start : start + _CARD] for start in range(0, len(header), _CARD)]
        ends = [index for index, image in enumerate(images) if image[:_KEYWORD].rstrip(b" \0") == b"END"]
        return cls(images[: ends[0]])

    def _index(self, keyword: str) -> int | None:
        wanted = keyword.ljust(_KEYWORD).encode()
        return next((index for index, image in enumerate(self.images) if image.startswith(wanted)), None)

    def __contains__(self, keyword: str) -> bool:
        return self._index(keyword) is not None

    def __setitem__(self, keyword: str, value: Any) -> None:
        image = fits.Card(keyword, value).image.encode()
        index = self._index(keyword)
        if index is None:
            self.images.append(image)
        else:
            self.images[index] = image

    def pop(self, keyword: str, default: None) -> None:
        if (index := self._index(keyword)) is not None:
            del self.images[index]

    def add_history(self, text: str) -> None:
        for line in textwrap.wrap(text, _CARD - _KEYWORD):
            self.images.append(f"HISTORY {line}".encode("ascii", "replace").ljust(_CARD))

    def encoded(self) -> bytes:
        content = b"".join([*self.images, _END])
        return content + b" " * (-len(content) % BLOCK)


def with_checksums(file: IO[bytes], start: int, cards: Cards) -> None:
    """Bring up to date the checksums of the unit that has just been written from `start`, if it has any."""
    if "CHECKSUM" not in cards and "DATASUM" not in cards:
        return
    end = file.tell()
    data_sum = sum(map(_sum_of_words, read_range(file, start + len(cards.encoded()), end)))
    if "DATASUM" in cards:
        cards["DATASUM"] = str(_folded(data_sum))
    if "CHECKSUM" in cards:
        cards["CHECKSUM"] = "0" * 16
        cards["CHECKSUM"] = _as_text(_ALL_ONES - _folded(data_sum + _sum_of_words(cards.encoded())))
    file.seek(start)
    file.write(cards.encoded())
    file.seek(end)


def _sum_of_words(content: bytes) -> int:
    return int(np.frombuffer(content, ">u4").sum(dtype=np.uint64))


def _folded(total: int) -> int:
    """The ones' complement sum, in which each carry goes back to the lowest bit."""
    return total and (total - 1) % _ALL_ONES + 1


def _as_text(value: int) -> str:
    """Sixteen characters that add `value` to a header's sum in place of zeros; see the standard's appendix J."""
    columns = []
    for byte in value.to_bytes(4, "big"):
        quarter, remainder = divmod(byte, 4)
        codes = [ord("0") + quarter + remainder, *[ord("0") + quarter] * 3]
        for first in (0, 2):
            while _PUNCTUATION & set(codes[first : first + 2]):
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = "".join(chr(code) for row in zip(*columns, strict=True) for code in row)
    return text[-1] + text[:-1]  # the value starts at the last byte of a word
