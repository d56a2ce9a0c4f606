"""What streaming and Dask share: surveying an image piece by piece, and denoising one tile of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend.layout import Layout
from ..backend.namespace import Array, as_array, to_host
from ..models.learned import LEVELS
from ..noise.survey import Lattice
from ..pipeline.pixels import Pixels
from ..pipeline.plan import Plan
from ..pipeline.request import Request
from ..pipeline.whole import apply_on_device

Window = tuple[slice, ...]
ALIGNMENT = 2 ** (LEVELS - 1)  # a tile's pyramid must line up with the image's


def pixels_of(layout: Layout, block: Array, mask: Array = None) -> Pixels:
    """A block of the user's array, in the internal layout."""
    layout, array = layout.with_shape(block.shape), as_array(block)
    mask = layout.full_mask(block, array, mask)
    return Pixels(layout.inward(array), None if mask is None else layout.inward(mask))


def inner(layout: Layout, window: Sequence[slice]) -> Window:
    """The internal spatial axes of a window on the user's array."""
    spatial = tuple(window[axis] for axis in layout.spatial)
    return (slice(0, 1), *spatial) if len(spatial) == 1 else spatial


def starts(window: Window) -> tuple[int, ...]:
    return tuple(part.start for part in window)


def padded(core: Window, halo: Sequence[int], shape: Sequence[int]) -> Window:
    """The core with its halo, starting at a multiple of ALIGNMENT."""
    return tuple(
        slice(max(0, part.start - width) // ALIGNMENT * ALIGNMENT, min(n, part.stop + width))
        for part, width, n in zip(core, halo, shape, strict=True)
    )


def within(part: Window, whole: Window) -> tuple[slice, ...]:
    """Indexes `part` in an array of the internal layout that holds `whole`."""
    spatial = (slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True))
    return (slice(None), slice(None), *spatial)


def batch_request(request: Request, window: Sequence[slice]) -> Request:
    """The request for the whole images that a window on the user's array selects."""
    layout = request.layout
    part = layout.with_shape([s.stop - s.start if a in layout.batch else layout.shape[a] for a, s in enumerate(window)])
    if request.sigma is None:
        return replace(request, layout=part)
    sigma = request.sigma.reshape(*layout.sizes(layout.batch), -1)[tuple(window[axis] for axis in layout.batch)]
    return replace(request, layout=part, sigma=sigma.reshape(part.inner_shape[:2]))


@dataclass(frozen=True)
class Piece:
    """The part of a lattice's pixels that one tile holds, on the host."""

    places: list[Array]  # along each axis, among the lattice's indices
    pixels: Pixels

    @staticmethod
    def places_in(lattice: Lattice, window: Window) -> list[Array] | None:
        places = [np.flatnonzero((i >= w.start) & (i < w.stop)) for i, w in zip(lattice.indices, window, strict=True)]
        return places if all(map(len, places)) else None

    @classmethod
    def of(cls, lattice: Lattice, pixels: Pixels, window: Window) -> "Piece | None":
        places = cls.places_in(lattice, window)
        if places is None:
            return None
        picked = pixels.picked(
            [i[p] - w.start for i, p, w in zip(lattice.indices, places, window, strict=True)]
        ).marked()
        return cls(
            places, Pixels(np.array(to_host(picked.values)), None if picked.valid is None else to_host(picked.valid))
        )


def assembled(lattice: Lattice, pieces: Iterable[Piece | None]) -> Pixels:
    values = valid = np.empty(0)
    for piece in filter(None, pieces):
        if not values.size:
            shape = (*piece.pixels.values.shape[:2], *map(len, lattice.indices))
            values, valid = np.empty(shape, piece.pixels.values.dtype), np.ones(shape, bool)
        where: Any = (..., *np.ix_(*piece.places))
        values[where] = piece.pixels.values
        if piece.pixels.valid is not None:
            valid[where] = piece.pixels.valid
    return Pixels(values, None if valid.all() else valid)


def denoise_tile(plan: Plan, pixels: Pixels, held: Window, core: Window) -> Array:
    """Denoise `core`. The pixels cover `held`, which must contain it with the plan's halo."""
    window = padded(core, plan.halo, plan.request.layout.inner_shape[2:])
    with np.errstate(over="ignore", under="ignore"):
        result = apply_on_device(plan, pixels[within(window, held)].marked(), starts(window))
    return result[within(core, window)]
