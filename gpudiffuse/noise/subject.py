"""Finds the subject on a blank frame, so that a large image's samples are not spent on the frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.arrays import Array, HostArray
from ..backend.namespace import namespace, section, to_host


@dataclass(frozen=True)
class Subject:
    """The part of one image, or of a tile, that lies inside any blank frame.

    It starts where a pixel first differs from the first one, and stops where one last differs from
    the last one. Put that way, the tiles' subjects give the image's exactly.
    """

    first: HostArray  # (channel,)
    last: HostArray
    box: HostArray  # (spatial axis, 2); where no pixel differs, it starts at its outline's stop
    outline: HostArray  # the box of the whole tile

    @classmethod
    def of(cls, image: Array, origin: Sequence[int] | None) -> "Subject":
        """Look at (1, channel, *spatial)."""
        ndim = image.ndim - 2
        outline = np.array([(0, length) for length in image.shape[2:]])
        first = image[(..., *[slice(0, 1)] * ndim)]
        last = image[(..., *(slice(length - 1, length) for length in image.shape[2:]))]
        box = outline.copy()
        for side, corner in enumerate((first, last)):
            if not _all_faces_differ(image, corner, side):
                differs = ~(image == corner)
                spans = np.array([span_along(differs, axis)[0] for axis in range(2, image.ndim)])
                box[:, side] = spans[:, side] if spans.any() else outline[:, 1 - side]
        offset = np.array(origin or (0,) * ndim)[:, None]
        # These are copies, as views would keep every tile in memory.
        return cls(to_host(first).flatten(), to_host(last).flatten(), box + offset, outline + offset)

    @classmethod
    def merge(cls, parts: Sequence["Subject"]) -> "Subject":
        """Join the tiles of one image."""
        first = min(parts, key=lambda part: part.outline[:, 0].sum()).first
        last = max(parts, key=lambda part: part.outline[:, 1].sum()).last
        outlines = np.array([part.outline for part in parts])
        outline = np.column_stack([outlines[..., 0].min(axis=0), outlines[..., 1].max(axis=0)])
        starts = [outline[:, 1]]
        stops = [outline[:, 0]]
        for part in parts:
            if not np.array_equal(part.first, first):
                starts.append(part.outline[:, 0])
            elif (part.box[:, 0] < part.outline[:, 1]).all():
                starts.append(part.box[:, 0])
            if not np.array_equal(part.last, last):
                stops.append(part.outline[:, 1])
            elif (part.box[:, 1] > part.outline[:, 0]).all():
                stops.append(part.box[:, 1])
        return cls(first, last, np.column_stack([np.min(starts, axis=0), np.max(stops, axis=0)]), outline)


def _all_faces_differ(image: Array, corner: Array, side: int) -> bool:
    """Whether every border that meets in a corner has some other value. That saves a pass over most images."""
    for axis in range(2, image.ndim):
        index = side * (image.shape[axis] - 1)
        if namespace(image).all(section(image, axis, index, index + 1) == corner):
            return False
    return True


def span_along(mask: Array, axis: int) -> HostArray:
    """(batch, 2): where each image's True values start and stop along an axis; (0, 0) if it has none."""
    others = tuple(other for other in range(1, mask.ndim) if other != axis)
    used = to_host(namespace(mask).any(mask, axis=others))
    start = used.argmax(axis=1)
    stop = used.shape[1] - used[:, ::-1].argmax(axis=1)
    return np.stack([start, stop * used.any(axis=1)], axis=1)
