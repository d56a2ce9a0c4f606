"""`denoise` on Dask arrays. Nothing is computed until the result is."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from ..backend import devices
from ..backend.namespace import Array, as_array
from ..noise.survey import Extent, Lattice
from ..pipeline.pilot import pilot_lattice
from ..pipeline.plan import Plan, make_plans, may_be_global, widest_halo
from ..pipeline.request import Request
from ..pipeline.whole import denoise_whole, pilot_on_device
from .tiles import ALIGNMENT, Piece, Window, assembled, batch_request, denoise_tile, inner, pixels_of, starts

_NO_OBJECTS = np.empty(0, object)


@dataclass(frozen=True)
class _Chunking:
    """The tasks that run on each chunk. Their last argument, if any, is the mask's chunk."""

    request: Request
    edges: tuple[tuple[int, ...], ...]
    depth: tuple[int, ...]

    @classmethod
    def of(cls, request: Request, image: Array, depth: tuple[int, ...] = ()) -> "_Chunking":
        return cls(request, tuple((0, *itertools.accumulate(sizes)) for sizes in image.chunks), depth)

    def _window(self, block_id: tuple[int, ...]) -> Window:
        return tuple(slice(*edges[i : i + 2]) for edges, i in zip(self.edges, block_id, strict=True))

    def _boxed(self, value: object) -> Array:
        box = np.empty((1,) * len(self.edges), object)
        box.flat[0] = value
        return box

    def whole(self, block: Array, mask: Array = None, block_id: Any = None) -> Array:
        request = batch_request(self.request, self._window(block_id))
        result = request.layout.outward(denoise_whole(request, pixels_of(request.layout, block, mask))[0])
        return _masked_like(block, result, ...)

    def extent(self, block: Array, mask: Array = None, block_id: Any = None) -> Array:
        layout = self.request.layout
        with devices.working_on(devices.choose(None, block)):
            return self._boxed(
                pixels_of(layout, block, mask).inspected(starts(inner(layout, self._window(block_id))))[1]
            )

    def merge(self, extents: Array) -> Array:
        return self._boxed(Extent.merge(list(extents.flat)))

    def _lattices(self, extent: Extent) -> list[Lattice]:
        survey = Lattice.for_noise(extent.box[0], extent.low.shape[1])
        return [survey, pilot_lattice(self.request, extent)] if may_be_global(self.request) else [survey]

    def pieces(self, extent: Array, block: Array, mask: Array = None, block_id: Any = None) -> Array:
        layout = self.request.layout
        with devices.working_on(devices.choose(None, block)):
            pixels, window = pixels_of(layout, block, mask), inner(layout, self._window(block_id))
            return self._boxed([Piece.of(lattice, pixels, window) for lattice in self._lattices(extent.item())])

    def plan(self, extent: Array, pieces: Array, block_id: Any = None) -> Array:
        lattices = self._lattices(extent.item())
        samples = [assembled(lattice, (part[i] for part in pieces.flat)) for i, lattice in enumerate(lattices)]
        [plan] = make_plans(batch_request(self.request, self._window(block_id)), extent.item(), lambda *_: samples[0])
        return self._boxed(pilot_on_device(plan, lattices[1], samples[1]) if plan.is_global else plan)

    def tile(self, plan: Array, block: Array, mask: Array = None, block_id: Any = None) -> Array:
        layout, core = self.request.layout, self._window(block_id)
        held = [
            slice(max(0, s.start - d), min(n, s.stop + d))
            for s, d, n in zip(core, self.depth, layout.shape, strict=True)
        ]
        with devices.working_on(devices.choose(None, block)):
            result = denoise_tile(plan.item(), pixels_of(layout, block, mask), inner(layout, held), inner(layout, core))
            result = layout.with_shape([part.stop - part.start for part in core]).outward(result)
        return _masked_like(
            block, result, tuple(slice(c.start - h.start, c.stop - h.start) for c, h in zip(core, held, strict=True))
        )


def _masked_like(block: Array, result: Array, core: Any) -> Array:
    return np.ma.MaskedArray(result, np.ma.getmaskarray(block)[core]) if np.ma.isMaskedArray(block) else result


def _arrays(request: Request, image: Array, mask: Array, chunks: dict[int, Any]) -> list[Array]:
    """The image, then the mask if there is one, chunked alike and with all channels together."""
    image = image.rechunk(chunks | dict.fromkeys(request.layout.channel, -1))
    if mask is None:
        return [image]
    mask = mask if isinstance(mask, da.Array) else da.from_array(as_array(mask), asarray=False)
    return [image, da.broadcast_to(mask.reshape(request.layout.mask_shape(mask)), image.shape).rechunk(image.chunks)]


def _plans(request: Request, arrays: list[Array]) -> Array:
    """An array of objects with a plan for each image. Each batch axis must be in chunks of 1."""
    tasks, ndim = _Chunking.of(request, arrays[0]), arrays[0].ndim

    def boxes(task: Any, *inputs: Array) -> Array:
        return da.map_blocks(task, *inputs, chunks=(1,) * ndim, dtype=object, meta=_NO_OBJECTS.reshape((0,) * ndim))

    def by_image(array: Array) -> Array:
        return array.rechunk(dict.fromkeys(request.layout.spatial, -1), method="tasks")

    extents = boxes(tasks.merge, by_image(boxes(tasks.extent, *arrays)))
    return boxes(tasks.plan, extents, by_image(boxes(tasks.pieces, extents, *_loaded_again(arrays, extents))))


def _loaded_again(arrays: list[Array], after: Array) -> list[Array]:
    """Without this, Dask would hold every chunk in memory from one pass until the next."""
    return [bind(array, after, seed=after.name) for array in arrays]


def denoise_lazily(request: Request, image: Array, mask: Array) -> Array:
    layout = request.layout
    halo = dict(zip(layout.spatial[::-1], widest_halo(request)[::-1], strict=False))
    meta = image._meta.astype(request.dtype)
    if all(image.numblocks[axis] == 1 for axis in layout.spatial):
        arrays = _arrays(request, image, mask, {})
        result = da.map_blocks(_Chunking.of(request, arrays[0]).whole, *arrays, dtype=request.dtype, meta=meta)
        return result.rechunk(image.chunks)
    chunks: dict[int, Any] = dict.fromkeys(layout.batch, 1)
    depth = [0] * image.ndim
    for axis, width in halo.items():
        # Dask takes a halo from the nearest chunk only, so smaller chunks are joined.
        width += ALIGNMENT - 1
        chunks[axis] = da.overlap.ensure_minimum_chunksize(min(width, image.shape[axis]), image.chunks[axis])
        depth[axis] = width if len(chunks[axis]) > 1 else 0
    arrays = _arrays(request, image, mask, chunks)
    plans = _plans(request, arrays)
    with_halos = [da.overlap.overlap(array, tuple(depth), "none") for array in _loaded_again(arrays, plans)]
    tasks = _Chunking.of(request, arrays[0], tuple(depth))
    result = da.map_blocks(tasks.tile, plans, *with_halos, chunks=arrays[0].chunks, dtype=request.dtype, meta=meta)
    return result.rechunk(image.chunks)


def plan_now(request: Request, image: Array, mask: Array) -> list[Plan]:
    """Compute each image's plan, for `estimate_noise` and its kin."""
    plans = _plans(request, _arrays(request, image, mask, dict.fromkeys(request.layout.batch, 1))).compute()
    return [replace(plan, images=np.array([index])) for index, plan in enumerate(plans.flat)]
