"""What streaming and Dask share: sampling an image piece by piece, and denoising one tile of it.

A tile has a core, which is its share of the result, and around that a halo. Windows here are on
the spatial axes of the internal layout.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend.arrays import Array, HostArray, Window
from ..backend.namespace import to_host
from ..denoisers.base import Needs
from ..noise.survey import Lattice
from ..pipeline.apply import apply_on_device
from ..pipeline.pixels import Pixels
from ..pipeline.plan import Plan, needs_of_series
from ..pipeline.request import Request
from ..pipeline.series import Placed, apply_to_series
from ..series.merging import REACH


def starts(window: Window) -> tuple[int, ...]:
    """Where a window starts along each axis."""
    return tuple(part.start for part in window)


def lengths(window: Sequence[slice]) -> tuple[int, ...]:
    """A window's shape."""
    return tuple(part.stop - part.start for part in window)


def windows(shape: Iterable[int], steps: Iterable[int]) -> Iterator[Window]:
    """Cover a shape in C order, with windows of these lengths."""

    def along(length: int, step: int) -> list[slice]:
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    return itertools.product(*map(along, shape, steps))


def relative_to(part: Window, whole: Sequence[slice]) -> Window:
    """The window that finds `part` in an array that holds `whole`."""
    return tuple(
        slice(inner.start - outer.start, inner.stop - outer.start) for inner, outer in zip(part, whole, strict=True)
    )


def within(part: Window, whole: Window) -> Window:
    """Like `relative_to`, for an array that has batch and channel axes first."""
    return (slice(None), slice(None), *relative_to(part, whole))


def with_halo(core: Window, needs: Needs, shape: Sequence[int]) -> Window:
    """The core with the halo that is needed, aligned as needed, and ending at the image's border."""
    alignment = needs.alignment
    return tuple(
        slice(max(0, part.start - halo) // alignment * alignment, min(length, part.stop + halo))
        for part, halo, length in zip(core, needs.halo, shape, strict=True)
    )


def _needed_part(held: Window, core: Window, needs: Needs, shape: Sequence[int]) -> Window:
    """What a core needs of the window that is held. A rare alignment may cost a little of the halo."""
    return tuple(
        slice(max(wanted.start, -(-part.start // needs.alignment) * needs.alignment), wanted.stop)
        for wanted, part in zip(with_halo(core, needs, shape), held, strict=True)
    )


def denoise_tile(plan: Plan, pixels: Pixels, held: Window, core: Window) -> Array:
    """Denoise `core`. The pixels cover `held`, which must contain it with the plan's halo."""
    window = _needed_part(held, core, plan.needs, plan.request.settings.space.shape)
    with np.errstate(over="ignore", under="ignore"):
        result = apply_on_device(plan, pixels[within(window, held)].with_holes_marked(), starts(window))
    return result[within(core, window)]


def denoise_tile_of_series(plans: Sequence[Plan], pixels: Pixels, held: Window, core: Window, frames: range) -> Array:
    """Likewise for some frames of one series. There is a plan for each frame that is held."""
    request = plans[0].request
    window = _needed_part(held, core, needs_of_series(plans), request.settings.space.shape)
    placed = [Placed(plan, np.array([frame])) for frame, plan in enumerate(plans)]
    pixels = pixels[within(window, held)].with_holes_marked()
    with np.errstate(over="ignore", under="ignore"):
        result = apply_to_series(placed, pixels, np.arange(len(plans))[None], frames, starts(window))
    return result[within(core, window)]


def with_neighbours(core: Window, request: Request) -> tuple[Window, range]:
    """A window on the user's axes, widened by the frames that help its own; and where those lie in it."""
    axis = request.time_axis
    assert axis is not None
    own = core[axis]
    held = slice(max(0, own.start - REACH), min(request.layout.shape[axis], own.stop + REACH))
    return (*core[:axis], held, *core[axis + 1 :]), range(own.start - held.start, own.stop - held.start)


def places_in(lattice: Lattice, window: Window) -> list[HostArray] | None:
    """Along each axis, which of a lattice's indices lie in a window; None if the window holds none."""
    places = [
        np.flatnonzero((indices >= part.start) & (indices < part.stop))
        for indices, part in zip(lattice.indices, window, strict=True)
    ]
    if not all(map(len, places)):
        return None
    return places


@dataclass(frozen=True)
class Piece:
    """The part of a lattice's pixels that one tile holds, on the host."""

    places: list[HostArray]  # along each axis, among the lattice's indices
    pixels: Pixels

    @classmethod
    def of(cls, lattice: Lattice, pixels: Pixels, window: Window) -> "Piece | None":
        """The piece in the pixels that cover a window; None if they hold none of the lattice."""
        places = places_in(lattice, window)
        if places is None:
            return None
        local = [
            indices[place] - part.start for indices, place, part in zip(lattice.indices, places, window, strict=True)
        ]
        # A view would keep the whole tile in memory.
        return cls(places, pixels.at(local).with_holes_marked().map(lambda array: np.array(to_host(array))))


def assembled(lattice: Lattice, pieces: Iterable[Piece | None]) -> Pixels:
    """Put the pieces from all tiles together, as the image at the lattice's indices."""
    values: HostArray = np.empty(0)
    valid: HostArray = np.empty(0, bool)
    for piece in filter(None, pieces):
        if not values.size:
            shape = (*piece.pixels.values.shape[:2], *map(len, lattice.indices))
            values = np.empty(shape, piece.pixels.values.dtype)
            valid = np.ones(shape, bool)
        where: Any = (..., *np.ix_(*piece.places))
        values[where] = piece.pixels.values
        if piece.pixels.valid is not None:
            valid[where] = piece.pixels.valid
    if valid.all():
        return Pixels(values)
    return Pixels(values, valid)
