"""Denoises within a memory budget, from any array that can be sliced into any that can be assigned to."""

import collections
import functools
import itertools
import math
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..backend import cpu, devices
from ..backend.namespace import Array
from ..noise.survey import Extent, Lattice
from ..pipeline.apply import apply_plan
from ..pipeline.pilot import is_huge, pilot_lattice
from ..pipeline.pixels import Pixels
from ..pipeline.plan import Plan, make_plans, removes_impulses
from ..pipeline.request import Request
from ..pipeline.statistics import NextStatistic, ReplayedThenStopped
from ..pipeline.whole import denoise_whole, moved, pilot_on_device
from .tiles import ALIGNMENT, Piece, Window, assembled, batch_request, denoise_tile, padded, pixels_of, starts, within

Reader = Callable[[Window], tuple[Array, Array]]  # a window on the user's axes -> its values, and its mask or None
Writer = Callable[[Window, Array], None]
_SMALLEST_SHIPMENT = 1 << 20  # pixels
_Item = TypeVar("_Item")
_Loaded = TypeVar("_Loaded")


def bytes_per_pixel(request: Request) -> int:
    """An upper estimate of what a run holds for each pixel of a tile, over all channels."""
    channels, ndim = request.layout.inner_shape[1], len(request.spacing)
    floats = 8 * channels if request.method == "learned" else 6 * channels + 2 * ndim + 3
    floats += 4 * channels * removes_impulses(request)
    if request.engine == "array" or not cpu.extension() or request.options.get("stepper") == "theta":
        floats *= 4
    return floats * request.precision.itemsize + channels * (4 * request.dtype.itemsize + 2)


def tiling(shape: Sequence[int], halo: Sequence[int], most_pixels: float) -> list[Window]:
    """Cores that fit with their halos, wasting as little as they can. None is much thinner than its halo."""

    def held(counts: list[int]) -> int:
        margins = (
            min(count - 1, 2) * width + ALIGNMENT * (count > 1) for count, width in zip(counts, halo, strict=True)
        )
        return math.prod(min(n, math.ceil(n / c) + m) for n, c, m in zip(shape, counts, margins, strict=True))

    counts = [1] * len(shape)
    while held(counts) > most_pixels:
        splittable = [axis for axis, n in enumerate(shape) if n / (counts[axis] + 1) >= max(halo[axis], ALIGNMENT)]
        if not splittable:
            break
        counts[max(splittable, key=lambda axis: shape[axis] / counts[axis] / (halo[axis] or 1e-3 * 1e3**axis))] += 1
    cuts = ([n * k // count for k in range(count + 1)] for n, count in zip(shape, counts, strict=True))
    return list(itertools.product(*([slice(*pair) for pair in itertools.pairwise(edges)] for edges in cuts)))


def read_ahead(load: Callable[[_Item], _Loaded], items: Iterable[_Item]) -> Iterator[tuple[_Item, _Loaded]]:
    """Yield each item with what `load` gives for it, loading the next in the meantime."""
    with ThreadPoolExecutor(1) as pool:
        waiting = None
        for item in items:
            current, waiting = waiting, (item, pool.submit(load, item))
            if current:
                yield current[0], current[1].result()
        if waiting:
            yield waiting[0], waiting[1].result()


def denoise_streaming(
    request: Request,
    read: Reader,
    write: Writer,
    memory: float,
    progress: Callable[[float], None] = lambda share: None,
    client: Any = None,
) -> Plan:
    """Returns the first image's plan. `progress` is told each finished share of the work.

    With a Dask `client`, its workers do the denoising; reading, surveying and writing stay here.
    """
    layout, plans = request.layout, list[Plan]()
    in_flight = 2 * max(1, sum(client.nthreads().values())) if client else 1
    most_pixels = memory / bytes_per_pixel(request)
    if client:  # small enough to keep every worker busy, and for the tiles under way to fit here
        total = math.prod(layout.shape) / layout.inner_shape[1]
        most_pixels = min(most_pixels * min(1, 6 / in_flight), max(total / in_flight, _SMALLEST_SHIPMENT))
    together = int(most_pixels // math.prod(layout.inner_shape[2:]))

    def tasks() -> Iterator[tuple[Window, tuple[Any, ...]]]:
        for window in _batches(request, max(together, 1)):
            part = batch_request(request, window)
            if together:
                yield window, (_whole_images, part, pixels_of(layout, *read(window)))
            else:
                yield from _TiledImage(part, window, read, most_pixels).tasks()

    done = _on_cluster(client, tasks(), in_flight) if client else ((w, call[0](*call[1:])) for w, call in tasks())
    for window, (result, plan) in done:
        part = layout.with_shape([piece.stop - piece.start for piece in window])
        write(window, part.outward(result))
        progress(math.prod(part.shape) / math.prod(layout.shape))
        plans = plans or [plan]
        del result
    return plans[0]


def _whole_images(request: Request, pixels: Pixels) -> tuple[Array, Plan]:
    result, plans = denoise_whole(request, pixels)
    return result, next(plan for plan in plans if 0 in plan.images)


def _one_tile(plan: Plan, pixels: Pixels, held: Window, core: Window) -> tuple[Array, Plan]:
    return denoise_tile(plan, pixels, held, core), plan


def _on_cluster(
    client: Any, tasks: Iterable[tuple[Window, tuple[Any, ...]]], in_flight: int
) -> Iterator[tuple[Window, Any]]:
    """Pixels travel inside their task, so the scheduler can run it again if a worker dies."""
    waiting: collections.deque[tuple[Window, Any]] = collections.deque()
    for window, (function, *arguments) in tasks:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            waiting.append(
                (window, client.submit(functools.partial(function, *arguments), key=f"denoise-{uuid.uuid4()}"))
            )
        if len(waiting) >= in_flight:
            window, future = waiting.popleft()
            yield window, future.result()
    yield from ((window, future.result()) for window, future in waiting)


def _batches(request: Request, most: int) -> Iterator[Window]:
    """Windows of at most `most` whole images."""
    layout, lengths = request.layout, list(request.layout.shape)
    for axis in reversed(layout.batch):
        lengths[axis] = max(1, min(lengths[axis], most))
        most //= layout.shape[axis]
    pieces = (
        [slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(layout.shape, lengths, strict=True)
    )
    return itertools.product(*pieces)


class _TiledImage:
    """One image that is too large: passes for its extent, its survey and its statistics, then the work."""

    def __init__(self, request: Request, window: Window, read: Reader, most_pixels: float) -> None:
        self.request, self.window, self.read, self.most_pixels = request, window, read, most_pixels
        self.shape = request.layout.inner_shape[2:]
        self.bands = tiling(self.shape, (0,) * len(self.shape), most_pixels)

    def _outer(self, tile: Window) -> Window:
        spatial = dict(zip(self.request.layout.spatial[::-1], tile[::-1], strict=False))
        return tuple(spatial.get(axis, part) for axis, part in enumerate(self.window))

    def _load(self, tile: Window) -> Pixels:
        return pixels_of(self.request.layout, *self.read(self._outer(tile)))

    def _sample(self, lattice: Lattice) -> Pixels:
        bands = (band for band in self.bands if Piece.places_in(lattice, band))
        return assembled(lattice, (Piece.of(lattice, pixels, band) for band, pixels in read_ahead(self._load, bands)))

    def _tiles(self, plan: Plan) -> Iterator[tuple[Window, Window, Pixels]]:
        cores = tiling(self.shape, plan.halo, self.most_pixels)
        for core, pixels in read_ahead(lambda core: self._load(padded(core, plan.halo, self.shape)), cores):
            yield core, padded(core, plan.halo, self.shape), pixels

    def tasks(self) -> Iterator[tuple[Window, tuple[Any, ...]]]:
        extent = Extent.merge(
            [pixels.inspected(starts(band))[1] for band, pixels in read_ahead(self._load, self.bands)]
        )
        [plan] = make_plans(self.request, extent, lambda _, lattice: self._sample(lattice))
        if plan.is_global and is_huge(self.request):
            lattice = pilot_lattice(self.request, extent)
            plan = pilot_on_device(plan, lattice, self._sample(lattice))
        elif plan.is_global:
            plan = self._with_exact_statistics(plan)
        for core, held, pixels in self._tiles(plan):
            yield self._outer(core), (_one_tile, plan, pixels, held, core)

    def _with_exact_statistics(self, plan: Plan) -> Plan:
        """Each statistic depends on those before it, so each takes a pass over all tiles."""
        known = np.zeros((0, 2))
        while True:
            parts = [self._next_statistic(plan, known, *tile) for tile in self._tiles(plan)]
            if parts[0] is None:
                return replace(plan, statistics=known)
            means, peaks, counts = np.array(parts).T
            known = np.vstack([known, [means @ counts / max(counts.sum(), 1), peaks.max()]])

    def _next_statistic(self, plan: Plan, known: Array, core: Window, held: Window, pixels: Pixels) -> Array:
        """A tile's mean, peak and pixel count; None if the run asks for nothing more."""
        pixels = pixels.marked()
        counted = np.zeros((1, 1, *pixels.values.shape[2:]), bool)
        counted[within(core, held)] = True
        count = (counted if pixels.valid is None else counted & pixels.valid[:, plan.channels].any(axis=1)).sum()
        gpu = devices.choose(self.request.device, pixels.values)
        try:
            with devices.working_on(gpu):
                pixels = moved(pixels, gpu)
                statistics = ReplayedThenStopped(known, pixels.values)
                apply_plan(plan, pixels, starts(held), statistics, devices.move(counted, gpu))
        except NextStatistic as stop:
            return (*stop.args[0], count)
        return None
