"""`denoise` on Dask arrays. Nothing is computed until the result is.

The graph has three passes over the chunks: one measures, one samples, and one denoises. Extents,
samples and plans travel between them in arrays of objects, with one object to a chunk.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from ..backend import devices
from ..backend.arrays import Array, HostArray, UserArray, Window
from ..backend.namespace import as_array
from ..noise.extent import Extent
from ..noise.survey import Lattice
from ..pipeline.pixels import Pixels
from ..pipeline.plan import Plan, worst_needs
from ..pipeline.planning import plan_run
from ..pipeline.request import Request
from ..pipeline.sampling import measure, noise_lattices
from ..pipeline.statistics_pass import sampled_statistics, statistics_lattice
from ..pipeline.whole import denoise_whole
from ..series.merging import REACH
from .tiles import Piece, assembled, denoise_tile, denoise_tile_of_series, lengths, relative_to, starts, with_neighbours

_DaskArray: TypeAlias = da.Array
_BlockId: TypeAlias = tuple[int, ...]

# With shorter chunks, most of the work would go into the neighbours that are denoised only to help.
_FEWEST_FRAMES_IN_A_CHUNK = 2 * REACH


@dataclass(frozen=True)
class _Gathered:
    """A `Source` for one image whose extent and samples earlier tasks have gathered."""

    extent: Extent
    samples: list[tuple[Lattice, Pixels]]

    def measure(self) -> Extent:
        return self.extent

    def sample(self, images: HostArray, lattice: Lattice) -> Pixels:
        wanted = lattice.indices
        return next(pixels for known, pixels in self.samples if all(map(np.array_equal, known.indices, wanted)))

    def exact_statistics(self, plan: Plan) -> HostArray:
        return sampled_statistics(plan, self)  # the sample of an image that is not huge is all of it


@dataclass(frozen=True)
class _ChunkTasks:
    """The tasks that run on each chunk. Dask passes `block_id`, and `mask` is the mask's chunk if there is one."""

    request: Request
    edges: tuple[tuple[int, ...], ...]  # of the chunks, along each of the user's axes
    uses_statistics: bool = False
    overlap: tuple[int, ...] = ()  # with the neighbouring chunks

    @classmethod
    def of(cls, request: Request, image: _DaskArray, **fields: Any) -> "_ChunkTasks":
        return cls(request, tuple((0, *itertools.accumulate(sizes)) for sizes in image.chunks), **fields)

    def denoise_images(self, block: Array, mask: Array | None = None, block_id: _BlockId = ()) -> UserArray:
        """Do everything for a chunk that holds whole images."""
        core = self._window(block_id)
        held = self._with_overlap(core)
        request = self.request.for_images(held)
        result = denoise_whole(request, Pixels.of(request.layout, block, mask), self._own_frames(core))
        values = request.layout.with_shape(lengths(core)).to_outer(result.values)
        return _masked_like(block, values, relative_to(core, held))

    def measure(self, block: Array, mask: Array | None = None, block_id: _BlockId = ()) -> HostArray:
        """The extent of one chunk."""
        layout = self.request.layout
        with devices.working_where(block):
            origin = starts(layout.inner_window(self._window(block_id)))
            _, extent = measure(self.request, Pixels.of(layout, block, mask), origin)
        return self._boxed(extent)

    def merge(self, extents: HostArray) -> HostArray:
        """The extent of one image, from those of its chunks."""
        return self._boxed(Extent.merge(list(extents.flat)).around_subjects())

    def sample(self, extent: HostArray, block: Array, mask: Array | None = None, block_id: _BlockId = ()) -> HostArray:
        """One chunk's piece of each lattice."""
        layout = self.request.layout
        window = layout.inner_window(self._window(block_id))
        with devices.working_where(block):
            pixels = Pixels.of(layout, block, mask)
            return self._boxed([Piece.of(lattice, pixels, window) for lattice in self._lattices(extent.item())])

    def plan(self, extent: HostArray, pieces: HostArray, block_id: _BlockId = ()) -> HostArray:
        """The plan of one image, from the pieces of all its chunks."""
        samples = [
            (lattice, assembled(lattice, (of_chunk[index] for of_chunk in pieces.flat)))
            for index, lattice in enumerate(self._lattices(extent.item()))
        ]
        [plan] = plan_run(self.request.for_images(self._window(block_id)), _Gathered(extent.item(), samples))
        return self._boxed(plan)

    def denoise(self, plan: HostArray, block: Array, mask: Array | None = None, block_id: _BlockId = ()) -> UserArray:
        """Denoise one chunk, which comes with its overlap."""
        layout = self.request.layout
        core = self._window(block_id)
        held = self._with_overlap(core)
        inner = (layout.inner_window(held), layout.inner_window(core))
        with devices.working_where(block):
            pixels = Pixels.of(layout, block, mask)
            if frames := self._own_frames(core):
                result = denoise_tile_of_series(list(plan.flat), pixels, *inner, frames)
            else:
                result = denoise_tile(plan.item(), pixels, *inner)
            result = layout.with_shape(lengths(core)).to_outer(result)
        return _masked_like(block, result, relative_to(core, held))

    def _with_overlap(self, core: Window) -> Window:
        return tuple(
            slice(max(0, part.start - overlap), min(length, part.stop + overlap))
            for part, overlap, length in zip(core, self.overlap, self.request.layout.shape, strict=True)
        )

    def _own_frames(self, core: Window) -> range | None:
        """Where a chunk's own frames lie among those that it holds; None without a time axis."""
        if self.request.time_axis is None:
            return None
        return with_neighbours(core, self.request)[1]

    def _lattices(self, extent: Extent) -> list[Lattice]:
        """Every lattice that planning may ask for."""
        lattices = noise_lattices(self.request, extent)
        if self.uses_statistics:
            lattices.append(statistics_lattice(self.request, extent))
        return lattices

    def _window(self, block_id: _BlockId) -> Window:
        return tuple(slice(edges[index], edges[index + 1]) for edges, index in zip(self.edges, block_id, strict=True))

    def _boxed(self, value: object) -> HostArray:
        box = np.empty((1,) * len(self.edges), object)
        box.flat[0] = value
        return box


def _masked_like(block: UserArray, result: UserArray, core: Any) -> UserArray:
    """A masked array's chunk comes back with its mask."""
    if np.ma.isMaskedArray(block):
        return np.ma.MaskedArray(result, np.ma.getmaskarray(block)[core])
    return result


@dataclass(frozen=True)
class _Inputs:
    """The user's arrays, and the chunks that the work is to be done in."""

    request: Request
    image: _DaskArray
    mask: UserArray
    chunks: dict[int, Any]

    def loaded(self, after: _DaskArray | None = None) -> list[_DaskArray]:
        """The image, then the mask if there is one, chunked alike and with all channels together.

        With `after`, they are loaded afresh once that is done. Dask would otherwise hold every chunk in
        memory from one pass until the next.
        """
        layout = self.request.layout
        image = _bound(self.image, after).rechunk(self.chunks | dict.fromkeys(layout.channel, -1))
        mask = self.mask
        if mask is None:
            return [image]
        if not isinstance(mask, da.Array):
            mask = da.from_array(as_array(mask), asarray=False)
        mask = da.broadcast_to(_bound(mask, after).reshape(layout.mask_shape(mask)), image.shape)
        return [image, mask.rechunk(image.chunks)]


def _bound(array: _DaskArray, after: _DaskArray | None) -> _DaskArray:
    """This must come before any rechunking, through which Dask does not carry it."""
    if after is None:
        return array
    return bind(array, after, seed=after.name)


def _lazy_plans(inputs: _Inputs, uses_statistics: bool) -> _DaskArray:
    """An array of objects with a plan for each image. Each batch axis must be in chunks of 1."""
    request = inputs.request
    arrays = inputs.loaded()
    tasks = _ChunkTasks.of(request, arrays[0], uses_statistics=uses_statistics)
    ndim = arrays[0].ndim

    def one_object_per_chunk(task: Callable[..., HostArray], *sources: _DaskArray) -> _DaskArray:
        return da.map_blocks(task, *sources, chunks=(1,) * ndim, dtype=object, meta=np.empty((0,) * ndim, object))

    def gathered_by_image(objects: _DaskArray) -> _DaskArray:
        return objects.rechunk(dict.fromkeys(request.layout.spatial, -1), method="tasks")

    chunk_extents = one_object_per_chunk(tasks.measure, *arrays)
    extents = one_object_per_chunk(tasks.merge, gathered_by_image(chunk_extents))
    pieces = one_object_per_chunk(tasks.sample, extents, *inputs.loaded(after=extents))
    return one_object_per_chunk(tasks.plan, extents, gathered_by_image(pieces))


def denoise_lazily(request: Request, image: _DaskArray, mask: UserArray) -> _DaskArray:
    """Build the graph that denoises a Dask array. The result is chunked as the image is."""
    layout = request.layout
    like_result = {"dtype": request.dtype, "meta": da.utils.meta_from_array(image).astype(request.dtype)}
    chunks: dict[int, Any] = {}
    overlap = [0] * image.ndim

    def overlap_along(axis: int, width: int, shortest: int) -> None:
        """Dask takes an overlap from the nearest chunk only, so smaller chunks are joined."""
        chunks[axis] = da.overlap.ensure_minimum_chunksize(min(shortest, image.shape[axis]), image.chunks[axis])
        if len(chunks[axis]) > 1:
            overlap[axis] = width

    def on_each_chunk(task: Callable[..., UserArray], arrays: list[_DaskArray], *plans: _DaskArray) -> _DaskArray:
        tasks = _ChunkTasks.of(request, arrays[0], overlap=tuple(overlap))
        held = [da.overlap.overlap(array, tuple(overlap), "none") if any(overlap) else array for array in arrays]
        result = da.map_blocks(functools.partial(task, tasks), *plans, *held, chunks=arrays[0].chunks, **like_result)
        return result.rechunk(image.chunks)

    time = request.time_axis
    if time is not None:
        overlap_along(time, REACH, _FEWEST_FRAMES_IN_A_CHUNK)
    if all(image.numblocks[axis] == 1 for axis in layout.spatial):
        return on_each_chunk(_ChunkTasks.denoise_images, _Inputs(request, image, mask, chunks).loaded())

    needs = worst_needs(request)
    for axis, halo in layout.by_spatial_axis(needs.halo).items():
        width = halo + needs.alignment - 1
        overlap_along(axis, width, width)
    one_by_one = dict.fromkeys(layout.batch, 1)
    plans = _lazy_plans(_Inputs(request, image, mask, chunks | one_by_one), needs.uses_statistics)
    arrays = _Inputs(request, image, mask, one_by_one | chunks).loaded(after=plans)
    if time is not None:  # a chunk needs the plan of every frame that it holds
        plans = da.overlap.overlap(plans.rechunk({time: chunks[time]}, method="tasks"), {time: overlap[time]}, "none")
    return on_each_chunk(_ChunkTasks.denoise, arrays, plans)


def plan_now(request: Request, image: _DaskArray, mask: UserArray) -> list[Plan]:
    """Compute each image's plan, for `explain` and the estimates."""
    inputs = _Inputs(request, image, mask, dict.fromkeys(request.layout.batch, 1))
    plans = _lazy_plans(inputs, worst_needs(request).uses_statistics).compute()
    return [replace(plan, images=np.array([index])) for index, plan in enumerate(plans.flat)]
